"""Cutting frames out of a stream of samples, and measuring what the radios have done to them."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..frames import Array
from ..model.pilots import despreader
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
class Arrival:
    """What the known part of one frame shows. Offsets are in cycles a sample."""

    start: int  # in the stream; with echoes allowed, a few samples before the first path
    offset: float  # the one that is taken out of the samples
    user_offsets: Array  # (n_tx,): what remains of each user's
    delays: Array  # (n_tx,): each user's mean delay after the start, in samples
    present: Array  # (n_tx,): whose pilots stand above the noise
    disturbance: Disturbance
    delay: float = 0.0  # the fraction of a sample that is taken out of a single carrier

    @property
    def frequency_offsets(self) -> Array:
        """Each user's whole offset, or NaN."""
        return np.where(self.present, self.offset + self.user_offsets, np.nan)

    @property
    def timing(self) -> Array:
        return np.where(self.present, self.delays, np.nan)

    @property
    def noise(self) -> Array:
        """The power of the disturbance at each antenna."""
        return self.disturbance.measured.diagonal().real


@dataclass(frozen=True)
class Found:
    """A batch of frames, with their DC and their common carrier offset taken out."""

    arrivals: list[Arrival]
    samples: Array  # (frames, frame.length, n_rx)


class Synchronizer:
    """Takes samples in pieces of any size, and returns each frame as soon as its last sample is in.

    A frame is dropped if the next preamble, or a break that the caller reports, falls inside it.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        frame.check_size(checks.integer("n_rx", n_rx, 1, checks.MAX_RX))
        self.frame, self._search, self._known = (
            frame,
            Search(frame, n_rx, false_alarm),
            KnownPart(frame, n_rx),
        )
        self._timing = Timing(frame) if isinstance(frame, OFDMFrame) else None
        self._preamble_delay = None if self._timing else PreambleDelay(frame.sequence)
        self._training_offsets = TrainingOffsets(frame) if self._timing and frame.n_tx > 1 else None
        self._breaks: deque[int] = deque()
        self._waiting: tuple[Sighting, Arrival] | None = None
        self._offset, self._user_offsets = Steady.unknown(1), Steady.unknown(frame.n_tx)
        self._disturbance, self._present = Disturbance.unknown(n_rx), np.zeros(frame.n_tx, bool)

    @property
    def dropped(self) -> int:
        return self._search.dropped

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._search.origin + len(self._search.samples)

    @property
    def oldest(self) -> int:
        """No frame still to come starts before this position."""
        return self._search.origin

    def mark_break(self, position: int) -> None:
        """Samples were lost, or the radio was retuned, just before `position`.

        Call it before they are pushed.
        """
        self._breaks.append(position)

    def push(self, samples: Array) -> Found | None:
        search, frame, whole = self._search, self.frame, []
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            search.push(samples)
            while search.sightings and (arrival := self._whole(search.sightings[0])):
                search.sightings.popleft()
                if any(
                    arrival.start + frame.spread < at < arrival.start + frame.length for at in self._breaks
                ):
                    search.dropped += 1
                else:
                    whole.append(arrival)
            while self._breaks and self._breaks[0] < search.origin:
                self._breaks.popleft()
            if not whole:
                return None
            cut = [
                self._corrected(each.start, frame.length, each.offset, each.disturbance.dc, each.delay)
                for each in whole
            ]
            return Found(whole, cut[0][None] if len(cut) == 1 else np.array(cut))

    def _whole(self, sighting: Sighting) -> Arrival | None:
        """The frame's arrival, once all its samples are in."""
        frame = self.frame
        if self._waiting is None or self._waiting[0] is not sighting:
            if self.position < sighting.position + max(frame.length - 2 * frame.spread, self._known.length):
                return None
            self._waiting = sighting, self._measure(sighting)
        arrival = self._waiting[1]
        return (
            arrival if arrival.start + frame.length + REACH * bool(arrival.delay) <= self.position else None
        )

    def _corrected(self, start: int, length: int, offset: float, dc: Array, delay: float) -> Array:
        margin = REACH * bool(delay)
        # The head of a frame is measured before any sample past the frame's end need be in.
        stop = length + margin if length == self.frame.length else min(length + margin, self.frame.length)
        samples = self._search.samples[start - margin - self._search.origin :][: margin + stop]
        if dc.any():
            samples = samples - dc.astype(np.complex64)
        return _undone(samples, offset, delay, margin)[:length]

    def _measure(self, sighting: Sighting) -> Arrival:
        """The offset, the cut and the disturbance each need the others, so a change takes a few rounds."""
        frame, known, disturbance = self.frame, self._known, self._disturbance
        start, offset, delay = (
            sighting.position - frame.spread // 2,
            self._first_offset(sighting),
            sighting.tuning.delay,
        )
        for repeats in range(_MOST_ROUNDS):
            used, used_offset = disturbance, offset
            head = self._corrected(start, known.length, offset, used.dc, delay)
            # One more antenna shows what becomes of DC.
            halves = known.halves(np.column_stack([head, _rotation(offset, known.length)]))
            white = used.whiten(halves[..., :-1])
            # Such a frame will come out as NaN, and must not spoil the running means.
            if not np.isfinite(white).all() or not (self._timing or np.isfinite(head).all()):
                nobody = np.zeros(frame.n_tx)
                return Arrival(start, offset, nobody, np.nan * nobody, nobody > 0, self._disturbance)

            turn, variance = common_offset(white, known.size)
            # A turn tells the offset only up to whole spacings, and a spur may have misled the last round.
            spacings = np.round((offset + turn - sighting.tuning.offset) * known.size)
            measured = offset + turn - spacings / known.size
            steady = self._offset.updated(np.array([measured]), np.array([variance]))
            offset = float(steady.values[0])
            shift, fraction, timing = self._cut(sighting, start, white, delay)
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
        user_offsets, present = self._users(white, used.whiten(head[-frame.n_pilots :]), used_offset)
        return Arrival(start, offset, user_offsets, timing, present, disturbance, delay)

    def _first_offset(self, sighting: Sighting) -> float:
        """The offset of the frames before, unless this one was found far from it."""
        usual, found = float(self._offset.values[0]), sighting.tuning.offset
        near = abs(usual - found) * self._known.size < _RETUNED
        return usual if near and np.isfinite(self._offset.variances[0]) else found

    def _cut(self, sighting: Sighting, start: int, halves: Array, delay: float) -> tuple[int, float, Array]:
        """How many samples later to cut, what fraction of one, and each user's delay after that start."""
        frame = self.frame
        if self._timing is not None:
            wanted, timing = self._timing(halves[frame.has_preamble :].sum(1))
            slack = max(min(frame.spread, frame.length - 2 * frame.spread - self._known.length), 0)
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
        frame, noise = self.frame, self._disturbance.level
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

        training = last_samples if self._timing is None else halves[frame.has_preamble :]
        despread = despreader(turned_pilots(frame, remaining)[0])
        channels = despread @ training.reshape(despread.shape[1], -1)
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        standard_errors = np.where(self._present, _STAYING, _JOINING)
        by_chance = (1 + standard_errors / (3 * channels.shape[1] ** 0.5)) ** 3 + _NOISE_ERROR
        self._present = present = np.mean(np.abs(channels) ** 2, 1) > by_chance * errors
        return remaining * present, present


def _rotation(offset: float, length: int) -> Array:
    """exp(−j 2π offset n), from two short tables."""
    coarse, fine = (
        np.exp(-2j * np.pi * offset * steps) for steps in (np.arange(0, length, 64), np.arange(64))
    )
    return np.outer(coarse, fine).astype(np.complex64).ravel()[:length]


def _undone(samples: Array, offset: float, delay: float, margin: int) -> Array:
    """Without the carrier offset and the delay, from `margin` samples in, where the phase is 0."""
    turned = samples * _rotation(offset, len(samples))[:, None]
    return (
        advanced(turned, delay)[margin:] * np.exp(2j * np.pi * offset * margin, dtype="F")
        if delay
        else turned
    )


def _mean_power(values: Array) -> float:
    return float(np.mean(np.abs(values).astype(float) ** 2))


def _same_correction(used: Disturbance, found: Disturbance, before: Disturbance) -> bool:
    """Whether a round that `used` one disturbance would see the same with the one that it `found`."""
    moved = _mean_power(found.whiten(found.dc - used.dc))
    return moved <= 0.1 * found.level and (
        found.shape is used.shape or (used is not before and found.shape is not None)
    )
