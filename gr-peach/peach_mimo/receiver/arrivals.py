"""Measuring what the radios have done to one frame, from its known part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array, phasors
from ..model.pilots import despreader
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .disturbance import RESOLUTION, Disturbance
from .known import KnownPart
from .offsets import Steady, TrainingOffsets, common_offset, distinct, preamble_offsets, turned_pilots
from .search import Search, Sighting
from .symbol_timing import REACH, PreambleDelay, advanced
from .timing import Timing

_MOST_ROUNDS = 10
# In cycles over half a pair: an offset this close to the last leaves no trace, and one that far is a new one.
_SETTLED, _RETUNED = 0.003, 0.4
_EXACT = 1e-5  # After a search, the result must not depend on where that ended.
_JOINING, _STAYING = 3.5, 2  # standard errors by which a new user, and a known one, must top the noise
_NOISE_ERROR = 0.05  # of the measured noise level


@dataclass(frozen=True, eq=False)
class Radios:
    """What lasts from frame to frame. Offsets are in cycles a sample."""

    offset: float  # the one that is taken out of the samples
    user_offsets: Array  # (n_tx,): what remains of each user's
    present: Array  # (n_tx,): whose pilots stand above the noise
    disturbance: Disturbance
    delay: float = 0.0  # the fraction of a sample that is taken out of a single carrier

    @cached_property
    def frequency_offsets(self) -> Array:
        """Each user's whole offset, or NaN."""
        return np.where(self.present, self.offset + self.user_offsets, np.nan)

    @cached_property
    def noise(self) -> Array:
        """The power of the disturbance at each antenna."""
        return self.disturbance.measured.diagonal().real.copy()


@dataclass(frozen=True, eq=False, slots=True)
class Arrival:
    """One frame. Frames that are as the one before share its `radios`."""

    start: int  # in the stream; with echoes allowed, a few samples before the first path
    delays: Array  # (n_tx,): each user's mean delay after the start, in samples
    radios: Radios

    @property
    def offset(self) -> float:
        return self.radios.offset

    @property
    def frequency_offsets(self) -> Array:
        return self.radios.frequency_offsets

    @property
    def timing(self) -> Array:
        return np.where(self.radios.present, self.delays, np.nan)

    @property
    def present(self) -> Array:
        return self.radios.present

    @property
    def noise(self) -> Array:
        return self.radios.noise


class Meter:
    """It keeps running means over the frames that it has measured."""

    def __init__(self, frame: TrainedFrame, search: Search, n_rx: int) -> None:
        self._frame, self._search, self.known = frame, search, KnownPart(frame, n_rx)
        self.timing = Timing(frame) if isinstance(frame, OFDMFrame) else None
        self._preamble_delay = None if self.timing else PreambleDelay(frame.sequence)
        self._training_offsets = TrainingOffsets(frame) if self.timing and frame.n_tx > 1 else None
        self._offset, self._user_offsets = Steady.unknown(1), Steady.unknown(frame.n_tx)
        self._disturbance, self._present = Disturbance.unknown(n_rx), np.zeros(frame.n_tx, bool)

    def cuts(self, starts: Sequence[int], radios: Sequence[Radios], length: int) -> Cuts:
        """The first `length` samples of the frames at these `starts`, without what their `radios` did."""
        cuts = Cuts(
            self._search.samples,
            np.array(starts) - self._search.origin,
            np.array([each.offset for each in radios]),
            np.array([each.disturbance.dc for each in radios], np.complex64),
        )
        if not (delays := np.array([each.delay for each in radios])).any():
            return cuts
        # The head of a frame is measured before any sample past the frame's end need be in.
        stop = length + REACH if length == self._frame.length else min(length + REACH, self._frame.length)
        samples, late = cuts.rows(0, length), np.flatnonzero(delays)
        samples[late] = advanced(cuts[late].rows(-REACH, REACH + stop), delays[late])[
            :, REACH : REACH + length
        ]
        return Cuts.whole(samples)

    def __call__(self, sighting: Sighting, due: int) -> Arrival:
        """At the period so far, the frame would start at `due`.

        The offset, the cut and the disturbance each need the others, so a change takes a few rounds.
        """
        frame, known, disturbance = self._frame, self.known, self._disturbance
        start, delay = sighting.position - frame.spread // 2, sighting.tuning.delay
        offset, nobody = self._first_offset(sighting), np.zeros(frame.n_tx)
        for repeats in range(_MOST_ROUNDS):
            used, used_offset = disturbance, offset
            head = self.cuts([start], [Radios(offset, nobody, nobody, used, delay)], known.length).rows(
                0, known.length
            )[0]
            # One more antenna shows what becomes of DC.
            dc_wave = phasors(-2 * np.pi * (offset * np.arange(known.length) % 1))
            halves = known.halves(Cuts.whole(np.column_stack([head, dc_wave])[None]))[0]
            white = used.whiten(halves[..., :-1])
            # Such a frame will come out as NaN, and must not spoil the running means.
            if not np.isfinite(white).all() or not (self.timing or np.isfinite(head).all()):
                return Arrival(start, np.nan * nobody, Radios(offset, nobody, nobody > 0, self._disturbance))

            turn, variance = common_offset(white, known.size)
            # A turn tells the offset only up to whole spacings, and a spur may have misled the last round.
            spacings = np.round((offset + turn - sighting.tuning.offset) * known.size)
            measured = offset + turn - spacings / known.size
            steady = self._offset.updated(np.array([measured]), np.array([variance]))
            offset = float(steady.values[0])
            shift, fraction, timing = self._cut(sighting, start, white, delay)
            wanted = start + shift - due
            if self.timing is not None and not self.timing.moves(wanted):
                shift, timing = shift - wanted, timing + wanted
            start, delay = start + shift, delay + fraction
            if not fraction:  # Else the symbols' interference would be taken for the disturbance.
                leftover, count = known.leftover(known.delayed(halves, shift))
                with_dc = leftover[:, :-1] + np.outer(leftover[:, -1], used.dc)
                floor = RESOLUTION * _mean_power(halves[..., :-1])
                disturbance = self._disturbance.updated(with_dc, leftover[:, -1], count, floor)
            # A later cut only turns the phases, for as long as the training's double prefix covers it.
            in_place = 0 <= shift <= frame.spread * (not sighting.searched) and not fraction
            tuned = abs(offset - used_offset) * known.size < (_EXACT if sighting.searched else _SETTLED)
            if in_place and tuned and _same_correction(used, disturbance, self._disturbance):
                break
            if not repeats and disturbance.shape is not used.shape:
                offset = used_offset  # What was measured may be a spur's, which the next round has nulled.
        self._offset, self._disturbance = steady, disturbance
        self._search.refine(offset)
        if self.timing is not None:
            self.timing.note(wanted)
        user_offsets, present = self._users(white, used.whiten(head[-frame.n_pilots :]), used_offset)
        return Arrival(start, timing, Radios(offset, user_offsets, present, disturbance, delay))

    def _first_offset(self, sighting: Sighting) -> float:
        """The offset of the frames before, unless this one was found far from it."""
        usual, found = float(self._offset.values[0]), sighting.tuning.offset
        near = abs(usual - found) * self.known.size < _RETUNED
        return usual if near and np.isfinite(self._offset.variances[0]) else found

    def _cut(self, sighting: Sighting, start: int, halves: Array, delay: float) -> tuple[int, float, Array]:
        """How many samples later to cut, what fraction of one, and each user's delay after that start."""
        frame = self._frame
        if self.timing is not None:
            wanted, timing = self.timing(halves[frame.has_preamble :].sum(1))
            slack = max(min(frame.spread, frame.length - 2 * frame.spread - self.known.length), 0)
            cut = sighting.position if wanted is None else start + wanted
            shift = int(np.clip(cut, sighting.position - 2 * frame.spread, sighting.position + slack)) - start
            return shift, 0.0, timing - shift
        assert self._preamble_delay is not None
        fraction, by_chance = self._preamble_delay(
            (halves * frame.sequence[:, None]).reshape(-1, halves.shape[-1])
        )
        fraction *= abs(fraction) > by_chance / (4 if delay else 1) and abs(delay + fraction) < 1
        return 0, fraction, np.full(frame.n_tx, delay + fraction)

    def _users(self, halves: Array, last_samples: Array, measured_at: float) -> tuple[Array, Array]:
        """Each user's remaining offset, and whether it is there, from whitened samples."""
        frame, noise = self._frame, self._disturbance.level
        if not noise:
            return np.zeros(frame.n_tx), np.zeros(frame.n_tx, bool)
        if self._training_offsets is not None:
            offsets, variances = self._training_offsets(halves[frame.has_preamble :], noise)
        elif frame.n_tx > 1:
            offsets, variances = preamble_offsets(
                frame, halves.reshape(-1, halves.shape[-1]), last_samples, noise
            )
        else:
            offsets, variances = np.zeros(1), np.full(1, np.inf)
        self._user_offsets = self._user_offsets.updated(measured_at + offsets, variances)
        remaining = distinct(self._user_offsets, float(self._offset.values[0]))

        training = last_samples if self.timing is None else halves[frame.has_preamble :]
        despread = despreader(turned_pilots(frame, remaining)[0])
        channels = despread @ training.reshape(despread.shape[1], -1)
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        powers = np.mean(np.abs(channels) ** 2, 1)
        self._present = present = is_present(powers, errors, channels.shape[1], self._present)
        return remaining * present, present


def is_present(powers: Array, errors: Array, count: int, was_present: Array) -> Array:
    """Whether the mean `powers` of `count` despread values stand above their noise, the `errors`."""
    standard_errors = np.where(was_present, _STAYING, _JOINING)
    return powers > ((1 + standard_errors / (3 * count**0.5)) ** 3 + _NOISE_ERROR) * errors


def _mean_power(values: Array) -> float:
    return float(np.mean(np.abs(values).astype(float) ** 2))


def _same_correction(used: Disturbance, found: Disturbance, before: Disturbance) -> bool:
    """Whether a round that `used` one disturbance would see the same with the one that it `found`."""
    moved = _mean_power(found.whiten(found.dc - used.dc))
    return moved <= 0.1 * found.level and (
        found.shape is used.shape or (used is not before and found.shape is not None)
    )
