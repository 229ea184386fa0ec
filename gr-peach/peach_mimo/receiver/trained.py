"""The stages for frames with a preamble and training, called in order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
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
from .arrivals import Arrival, Radios
from .combining import NEARLY_WHITE, Equalizer, checked_method, noise_changed
from .disturbance import Disturbance, Shape
from .estimation import GivenLinkStage, GridStage, LearnedLinkStage, LeastSquaresStage, Run, WhitenedStage
from .follower import Combined, Follower
from .result import Result, decode_payloads, repeated, sinr_db
from .synchronizer import Found, Synchronizer

_CACHED_VALUES = 2**20  # samples over all antennas

Item = TypeVar("Item")


class TrainedChain:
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
        self._options = max_loss_db, background
        self._estimation: GivenLinkStage | GridStage | LearnedLinkStage | WhitenedStage
        if link is None:
            self._estimation = self._learning(None)
        else:
            self._estimation = GivenLinkStage(frame, self._checked(link), max_loss_db)
        self._shape: Shape | None = None  # of the disturbance, which the learning stage is behind
        self._least_squares: LeastSquaresStage | None = None
        self._follower = Follower(frame, unmix=method != "mr")
        self.frames = 0
        self._equalizer: tuple[Equalizer, Disturbance, Array] | None = None  # and what it was built for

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
        """A stage that knows nothing yet, for a disturbance of this shape."""
        stage: GridStage | LearnedLinkStage
        if isinstance(self._frame, OFDMFrame):
            stage = GridStage(self._frame, self._n_rx, *self._options)
        else:
            stage = LearnedLinkStage(self._frame, self._n_rx, *self._options)
        return stage if shape is None else WhitenedStage(stage, shape)

    def _decode(self, found: Found) -> Iterator[Result]:
        frame, arrivals = self._frame, found.arrivals
        training, levels = found.training(), np.empty(len(arrivals))
        for radios, part in _runs(arrival.radios for arrival in arrivals):
            levels[part] = radios.disturbance.level * own_offsets.noise_gain(frame, radios.user_offsets)
            if radios.user_offsets.any():
                training[part] = own_offsets.steady_training(frame, found.cuts[part], radios.user_offsets)
        done = 0
        for shape, part in _runs(arrival.radios.disturbance.shape for arrival in arrivals):
            if shape is not self._shape and not isinstance(self._estimation, GivenLinkStage):
                self._estimation = self._learning(shape)
            self._shape = shape
            for run in self._estimates(training[part], levels[part]):
                frames = slice(done, done := done + len(run.channels.modes))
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
        equalizers: list[Equalizer] = []
        for radios, part in _runs(arrival.radios for arrival in arrivals):
            equalizers += [self._equalizer_for(run, radios.disturbance)] * (part.stop - part.start)
        done = 0
        for equalizer, part in _runs(equalizers):
            combined = partial(self._combined, equalizer, run.channels, cuts, arrivals)
            for followed in self._follower(range(part.start, part.stop), combined):
                columns = followed.symbols, followed.variances, sinr_db(followed.noise), followed.decoded
                for index, row in enumerate(zip(*columns, strict=True), done):
                    yield self._result(run, index, arrivals[index], *row)
                done += len(followed.symbols)

    def _combined(
        self, equalizer: Equalizer, channels: Channels, cuts: Cuts, arrivals: list[Arrival], frames: slice
    ) -> Combined:
        """These `frames` of a run. A few are transformed at a time, and combined while they are in cache."""
        frame, basis, errors = self._frame, channels.basis, channels.error_variance.sum(2)
        modes, cuts, radios = channels.modes[frames], cuts[frames], [each.radios for each in arrivals[frames]]
        offsets = np.array([each.user_offsets for each in radios])

        def combine(part: slice) -> tuple[Array, Array]:
            data = frame.received_data(cuts[part])
            symbols, variances = equalizer(basis, modes[part], errors, data)
            if not own_offsets.leaks(frame, offsets[part]):
                return symbols, variances
            for received, *own in zip(data, modes[part], symbols, offsets[part], strict=True):
                if isinstance(frame, OFDMFrame) and own_offsets.leaks(frame, own[-1]):
                    received -= own_offsets.interference(frame, basis, *own)
            return equalizer(basis, modes[part], errors, data)

        parts = parallel.slices(len(radios), _CACHED_VALUES // (frame.length * self._n_rx))
        done = parallel.each(combine, parts)
        symbols, variances = done[0] if len(done) == 1 else map(np.concatenate, zip(*done, strict=True))
        return Combined(symbols, variances, offsets, np.array([each.present for each in radios]))

    def _equalizer_for(self, run: Run, disturbance: Disturbance) -> Equalizer:
        uncertainty = run.channels.error_covariance
        if self._equalizer is not None:
            equalizer, built_for, built_with = self._equalizer
            same = built_with is uncertainty and built_for.shape is disturbance.shape
            if same and not noise_changed(np.array([built_for.level]), np.array([disturbance.level])):
                return equalizer
        self._equalizer = (
            Equalizer(self._method, disturbance.covariance, uncertainty, NEARLY_WHITE),
            disturbance,
            uncertainty,
        )
        return self._equalizer[0]

    def _result(
        self,
        run: Run,
        index: int,
        arrival: Arrival,
        symbols: Array,
        variances: Array,
        sinrs: Array,
        good: Array,
    ) -> Result:
        frame, radios, payloads = self._frame, arrival.radios, []
        if frame._codes:
            payloads = decode_payloads(frame, symbols, repeated(variances, len(symbols)))
            good = np.array([payload is not None for payload in payloads])
        if any(good > radios.present):
            arrival = replace(arrival, radios=replace(radios, present=radios.present | good))
        changed, channel = run.channels.changed & (index == 0), partial(_channel, frame, run, index, radios)
        self.frames += 1
        return Result(
            self.frames - 1,
            symbols,
            sinrs,
            payloads,
            good,
            changed,
            variances,
            frame,
            arrival,
            channel,
            run.link,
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
        yield item, slice(done, done := done + len(list(group)))


def _channel(frame: TrainedFrame, run: Run, index: int, radios: Radios, symbols: slice) -> Array:
    """The run's channel is without the users' own offsets, which are put back here."""
    channel = (run.reported or run.channels).expanded(index, symbols)
    if not radios.user_offsets.any():
        return channel
    return channel * phasors(own_offsets.phases(frame, radios.user_offsets).T[symbols, None, None])
