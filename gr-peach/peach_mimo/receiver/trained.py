"""The stages for frames with a preamble and training, called in order. The package's docstring lists them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import TypeVar

import numpy as np

from ..frames import Array, phasors
from ..grid.estimate import Channels
from ..kernels import parallel
from ..model.link import Link, checked_link
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame, check_fit
from ..waveforms.ofdm import OFDMFrame
from . import own_offsets
from .arrivals import Arrival, Impairments
from .combining import checked_method, noise_changed
from .disturbance import Disturbance
from .equalizer import NEARLY_WHITE, Equalizer
from .estimation import GivenLinkStage, GridStage, LearnedLinkStage, LeastSquaresStage, Run, WhitenedStage
from .follower import Combined, Followed, Follower
from .noise_shape import Shape
from .result import Result, decode_payloads, repeated, sinr_db
from .synchronizer import Found, Synchronizer

_COMBINED_VALUES = 2**21  # samples over all antennas that are transformed and combined at a time

Item = TypeVar("Item")


@dataclass(frozen=True)
class _BuiltEqualizer:
    """An equalizer, and what it was built for."""

    equalizer: Equalizer
    disturbance: Disturbance
    uncertainty: Array

    def suits(self, disturbance: Disturbance, uncertainty: Array) -> bool:
        if uncertainty is not self.uncertainty or disturbance.shape is not self.disturbance.shape:
            return False
        return not noise_changed(np.array([self.disturbance.level]), np.array([disturbance.level]))


class TrainedChain:
    """The arguments are those of `Receiver`.

    A batch of frames is split wherever a stage's settings change, and each stage takes a whole part at once.
    """

    def __init__(
        self,
        frame: TrainedFrame,
        n_rx: int,
        link: Link | None,
        method: str,
        max_loss_db: float,
        false_alarm: float,
        background: bool,
    ) -> None:
        self._frame, self._n_rx = frame, n_rx
        self.synchronizer = Synchronizer(frame, n_rx, false_alarm)
        self._method = checked_method(method, n_rx, frame.n_tx)
        self._max_loss_db, self._background = max_loss_db, background
        self._grid_stage: GridStage | None = None
        self._estimation: GivenLinkStage | GridStage | LearnedLinkStage | WhitenedStage
        if link is None:
            self._estimation = self._learning(None)
        else:
            self._estimation = GivenLinkStage(frame, self._checked(link), max_loss_db)
        self._shape: Shape | None = None  # of the disturbance, which the learning stage is behind
        self._least_squares: LeastSquaresStage | None = None
        self._follower = Follower(frame, unmix=method != "mr")
        self.frames = 0
        self._equalizer: _BuiltEqualizer | None = None

    def link(self) -> Link:
        return self._estimation.link()

    def set_link(self, link: Link) -> None:
        if not isinstance(self._estimation, GivenLinkStage):
            raise ValueError("this receiver learns its statistics; to give them, build it with link=")
        self._estimation.set_link(self._checked(link))

    def use_least_squares(self, wanted: bool) -> None:
        self._least_squares = LeastSquaresStage(self._frame) if wanted else None

    def __call__(self, samples: Array) -> list[Result]:
        found = self.synchronizer.push(samples)
        return list(self._decode(found)) if found else []

    def _learning(self, shape: Shape | None) -> GridStage | LearnedLinkStage | WhitenedStage:
        """The stage for a disturbance of this shape. That of a single carrier starts afresh."""
        stage: GridStage | LearnedLinkStage
        if isinstance(self._frame, OFDMFrame):
            stage = self._grid_stage = self._grid_stage or GridStage(
                self._frame, self._n_rx, self._max_loss_db
            )
        else:
            stage = LearnedLinkStage(self._frame, self._n_rx, self._max_loss_db, self._background)
        return stage if shape is None else WhitenedStage(stage, shape)

    def _decode(self, found: Found) -> Iterator[Result]:
        frame, arrivals = self._frame, found.arrivals
        training, levels = found.training(), np.empty(len(arrivals))
        for impairments, part in _runs(arrival.impairments for arrival in arrivals):
            offsets = impairments.user_offsets
            levels[part] = impairments.disturbance.level * own_offsets.noise_gain(frame, offsets)
            if offsets.any():
                training[part] = own_offsets.training_without_offsets(frame, found.cuts[part], offsets)
        done = 0
        for shape, part in _runs(arrival.impairments.disturbance.shape for arrival in arrivals):
            if shape is not self._shape and not isinstance(self._estimation, GivenLinkStage):
                self._estimation = self._learning(shape)
            self._shape = shape
            for run in self._estimates(training[part], levels[part]):
                frames = slice(done, done + len(run.channels.modes))
                done = frames.stop
                yield from self._results(run, found.cuts[frames], arrivals[frames])

    def _estimates(self, training: Array, levels: Array) -> Iterator[Run]:
        """Our estimator runs in either case, so that it is up to date when it is wanted again."""
        done = 0
        for run in self._estimation(training, levels):
            frames = slice(done, done + len(run.channels.modes))
            done = frames.stop
            if self._least_squares is None:
                yield run
            else:
                yield from self._least_squares.instead_of(run, training[frames], levels[frames], self._shape)

    def _results(self, run: Run, cuts: Cuts, arrivals: list[Arrival]) -> Iterator[Result]:
        """Combine, follow and decode the frames of one run of the estimator."""
        equalizers: list[Equalizer] = []
        for impairments, part in _runs(arrival.impairments for arrival in arrivals):
            equalizers += [self._equalizer_for(run, impairments.disturbance)] * (part.stop - part.start)
        done = 0
        for equalizer, part in _runs(equalizers):
            combined = partial(self._combined, equalizer, run.channels, cuts, arrivals)
            for followed in self._follower(range(part.start, part.stop), combined):
                frames = slice(done, done + len(followed.symbols))
                yield from self._batch_results(run, done, arrivals[frames], followed)
                done = frames.stop

    def _combined(
        self, equalizer: Equalizer, channels: Channels, cuts: Cuts, arrivals: list[Arrival], frames: slice
    ) -> Combined:
        """These `frames` of a run. A few are transformed and combined at a time, which bounds the memory."""
        frame, basis, errors = self._frame, channels.basis, channels.error_variance.sum(2)
        modes, cuts, arrivals = channels.modes[frames], cuts[frames], arrivals[frames]
        offsets = np.array([each.impairments.user_offsets for each in arrivals])

        def combine(part: slice) -> tuple[Array, Array]:
            data = frame.received_data(cuts[part])
            symbols, variances = equalizer(basis, modes[part], errors, data)
            if not own_offsets.leaks(frame, offsets[part]):
                return symbols, variances
            # These symbols show the interference between carriers, which is cancelled for a second pass.
            assert isinstance(frame, OFDMFrame)
            for received, channel, first_pass, own in zip(
                data, modes[part], symbols, offsets[part], strict=True
            ):
                if own_offsets.leaks(frame, own):
                    received -= own_offsets.interference(frame, basis, channel, first_pass, own)
            return equalizer(basis, modes[part], errors, data)

        parts = parallel.slices(len(arrivals), _COMBINED_VALUES // (frame.length * self._n_rx))
        done = parallel.each(combine, parts)
        symbols, variances = done[0] if len(done) == 1 else map(np.concatenate, zip(*done, strict=True))
        return Combined(symbols, variances, offsets, np.array([each.present for each in arrivals]))

    def _equalizer_for(self, run: Run, disturbance: Disturbance) -> Equalizer:
        uncertainty = run.channels.error_covariance
        if self._equalizer is None or not self._equalizer.suits(disturbance, uncertainty):
            equalizer = Equalizer(self._method, disturbance.covariance, uncertainty, NEARLY_WHITE)
            self._equalizer = _BuiltEqualizer(equalizer, disturbance, uncertainty)
        return self._equalizer.equalizer

    def _batch_results(
        self, run: Run, first: int, arrivals: list[Arrival], followed: Followed
    ) -> Iterator[Result]:
        """For the frames that are in the `run` from the place `first` on."""
        frame, sinrs = self._frame, sinr_db(followed.noise)
        changed = np.zeros(followed.decoded.shape, bool)
        changed[0] = run.channels.changed & (first == 0)
        for row, arrival in enumerate(arrivals):
            symbols = followed.symbols[row]
            variances = followed.variances[row]
            decoded = followed.decoded[row]
            impairments, payloads = arrival.impairments, []
            if frame._codes:
                payloads = decode_payloads(frame, symbols, repeated(variances, len(symbols)))
                decoded = np.array([payload is not None for payload in payloads])
            # Whoever decodes is present, however weak its pilots.
            if not impairments.all_present and (decoded > impairments.present).any():
                present = impairments.present | decoded
                arrival = replace(arrival, impairments=replace(impairments, present=present))
            self.frames += 1
            yield Result(
                number=self.frames - 1,
                symbols=symbols,
                sinr_db=sinrs[row],
                payloads=payloads,
                decoded=decoded,
                changed=changed[row],
                _variances=variances,
                _frame=frame,
                _arrival=arrival,
                _channel=partial(_channel, frame, run, first + row, impairments),
                _link=run.link,
            )

    def _checked(self, link: Link) -> Link:
        check_fit(checked_link(link), self._frame)
        if link.n_rx != self._n_rx:
            raise ValueError(f"the link has {link.n_rx} receive antennas, but the receiver has {self._n_rx}")
        return link


def _runs(items: Iterable[Item]) -> Iterator[tuple[Item, slice]]:
    """Each stretch of one and the same object, and its place."""
    done = 0
    for item, group in groupby(items):
        part = slice(done, done + len(list(group)))
        done = part.stop
        yield item, part


def _channel(frame: TrainedFrame, run: Run, index: int, impairments: Impairments, symbols: slice) -> Array:
    """The run's channel is without the users' own offsets, which are put back here."""
    channels = run.reported or run.channels
    channel = channels.expanded(index, symbols)
    if not impairments.has_user_offsets:
        return channel
    return channel * phasors(own_offsets.phases(frame, impairments.user_offsets).T[symbols, None, None])
