"""The stages for frames with a preamble and training, called in order."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from ..frames import Array
from ..model.link import Link, checked_link
from ..waveforms.frame import TrainedFrame, check_fit
from ..waveforms.ofdm import OFDMFrame
from . import own_offsets
from .combining import Equalizer, checked_method, noise_changed
from .disturbance import Disturbance, Shape
from .estimation import GivenLinkStage, GridStage, LearnedLinkStage, Run, WhitenedStage
from .follower import Follower
from .result import Result, decode_payloads
from .synchronizer import Arrival, Found, Synchronizer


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
        self._follower = Follower(frame, unmix=method != "mr")
        self.frames = 0
        self._equalizer: tuple[Equalizer, Disturbance, Array] | None = None  # and what it was built for

    def link(self) -> Link:
        return self._estimation.link()

    def set_link(self, link: Link) -> None:
        if not isinstance(self._estimation, GivenLinkStage):
            raise ValueError("this receiver learns its statistics; to give them, build it with link=")
        self._estimation.set_link(self._checked(link))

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
        (training, data), arrivals, done = self._frame.spectra(found.samples), found.arrivals, 0
        for index, arrival in enumerate(arrivals):
            if arrival.user_offsets.any():
                training[index] = own_offsets.steady_training(
                    self._frame, found.samples[index], arrival.user_offsets
                )
        for shape, group in groupby(arrivals, lambda arrival: arrival.disturbance.shape):
            levels = np.array(
                [
                    each.disturbance.level * own_offsets.noise_gain(self._frame, each.user_offsets)
                    for each in group
                ]
            )
            if shape is not self._shape and not isinstance(self._estimation, GivenLinkStage):
                self._estimation = self._learning(shape)
            self._shape = shape
            for run in self._estimation(training[done : done + len(levels)], levels):
                frames = slice(done, done + len(run.channels.modes))
                for index, combined in enumerate(self._combine(run, data[frames], arrivals[frames])):
                    yield self._result(run, index, arrivals[done + index], *combined)
                done = frames.stop

    def _combine(self, run: Run, data: Array, arrivals: list[Arrival]) -> Iterator[tuple[Array, Array]]:
        """Each frame's symbols and their noise variances, both (symbols, carriers, n_tx)."""
        frame, (basis, modes), done = self._frame, (run.channels.basis, run.channels.modes), 0
        errors = run.channels.error_variance.sum(2)
        for equalizer, group in groupby(self._equalizer_for(run, each.disturbance) for each in arrivals):
            frames = range(done, done := done + len(list(group)))
            part = slice(frames.start, frames.stop)
            for index, symbols, variances in zip(
                frames, *equalizer(basis, modes[part], errors, data[part]), strict=True
            ):
                if isinstance(frame, OFDMFrame) and own_offsets.leaks(
                    frame, offsets := arrivals[index].user_offsets
                ):
                    cleaned = data[index] - own_offsets.interference(
                        frame, basis, modes[index], symbols, offsets
                    )
                    symbols = equalizer(basis, modes[index, None], errors, cleaned[None])[0][0]
                yield symbols, variances

    def _equalizer_for(self, run: Run, disturbance: Disturbance) -> Equalizer:
        uncertainty = run.channels.error_covariance
        if self._equalizer is not None:
            equalizer, built_for, built_with = self._equalizer
            same = built_with is uncertainty and built_for.shape is disturbance.shape
            if same and not noise_changed(np.array([built_for.level]), np.array([disturbance.level])):
                return equalizer
        self._equalizer = (
            Equalizer(self._method, disturbance.covariance, uncertainty),
            disturbance,
            uncertainty,
        )
        return self._equalizer[0]

    def _result(self, run: Run, index: int, arrival: Arrival, symbols: Array, variances: Array) -> Result:
        turns = own_offsets.turns(self._frame, arrival.user_offsets) if arrival.user_offsets.any() else None
        symbols, variances, good = self._follower(symbols, variances, turns, arrival.present)
        if payloads := decode_payloads(self._frame, symbols, variances):
            good = np.array([payload is not None for payload in payloads])
        arrival = replace(arrival, present=arrival.present | good)
        self.frames += 1
        changed, channel = run.channels.changed & (index == 0), partial(_channel, run, index, turns)
        return Result(
            self.frames - 1,
            symbols,
            variances,
            payloads,
            good,
            changed,
            self._frame,
            arrival,
            channel,
            run.link,
        )

    def _checked(self, link: Link) -> Link:
        check_fit(checked_link(link), self._frame)
        if link.n_rx != self._n_rx:
            raise ValueError(f"the link has {link.n_rx} receive antennas, but the receiver has {self._n_rx}")
        return link


def _channel(run: Run, index: int, turns: Array | None, symbols: slice) -> Array:
    """The run's channel is without the users' own offsets, and the `turns` put them back."""
    channel = run.channels.expanded(index, symbols)
    return channel if turns is None else channel * turns[symbols, :, None]
