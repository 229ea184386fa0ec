"""The receiver: its stages, called in order."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from ..model.link import Link, checked_link
from ..waveforms.frame import Frame, check_fit, checked_frame
from ..waveforms.ofdm import OFDMFrame
from . import own_offsets
from .combining import Equalizer, checked_method, noise_changed
from .disturbance import Disturbance, Shape
from .estimation import GivenLinkStage, GridStage, LearnedLinkStage, Run, WhitenedStage
from .follower import Follower
from .result import Result
from .synchronizer import Arrival, Found, Synchronizer

_PIECE_VALUES = 2**19  # samples over all antennas at a time, so that the stages work in cache


class Receiver:
    """Samples in, one `Result` a frame out. It synchronizes, estimates the channel, combines and tracks.

    frame        what is on the air
    link         the statistics to use; by default they are learned from the air
    method       the combiner: "mmse", "zf" or "mr"
    max_loss_db  how much more error than MMSE the channel estimate may have
    false_alarm  at most this chance that one sample starts a false frame, at any signal level
    background   refit the statistics in a thread, so that a live stream is not held up. Without it the
                 results do not depend on the pieces that the samples come in
    """

    def __init__(
        self,
        frame: Frame,
        n_rx: int,
        link: Link | None = None,
        method: str = "mmse",
        max_loss_db: float = 0.05,
        false_alarm: float = 1e-10,
        background: bool = False,
    ) -> None:
        self._frame, self._n_rx = checked_frame(frame), checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._synchronizer = Synchronizer(frame, self._n_rx, false_alarm)
        self._method = checked_method(method, self._n_rx, frame.n_tx)
        checks.fits("the channel of one symbol", frame.carriers * self._n_rx * frame.n_tx)
        max_loss_db = checks.number("max_loss_db", max_loss_db, 0, 100)
        self._options = max_loss_db, background
        self._estimation: GivenLinkStage | GridStage | LearnedLinkStage | WhitenedStage
        if link is None:
            self._estimation = self._learning(None)
        else:
            self._estimation = GivenLinkStage(frame, self._checked(link), max_loss_db)
        self._shape: Shape | None = None  # of the disturbance, which the learning stage is behind
        self._follower = Follower(frame, unmix=method != "mr")
        self._frames = 0
        self._equalizer: tuple[Equalizer, Disturbance, Array] | None = None  # and what it was built for

    @property
    def frames(self) -> int:
        """How many results there have been."""
        return self._frames

    @property
    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def link(self) -> Link:
        """The statistics of one carrier, as given or as learned so far."""
        return self._estimation.link()

    def set_link(self, link: Link) -> None:
        """For a receiver that was given a link: use this one from the next frame on."""
        if not isinstance(self._estimation, GivenLinkStage):
            raise ValueError("this receiver learns its statistics; to give them, build it with link=")
        self._estimation.set_link(self._checked(link))

    def mark_break(self) -> None:
        """Say that samples were lost, or the radio retuned, before the next ones.

        A frame across is dropped.
        """
        self._synchronizer.mark_break(self._synchronizer.position)

    def __call__(self, samples: ArrayLike) -> list[Result]:
        """Take the next samples, (count, n_rx), and return the frames that end within them."""
        samples = checks.numeric("samples", samples)
        samples = samples[:, None] if samples.ndim == 1 and self._n_rx == 1 else samples
        if samples.ndim != 2 or samples.shape[1] != self._n_rx:
            hint = "; transpose them" if samples.shape[:1] == (self._n_rx,) and samples.ndim == 2 else ""
            raise ValueError(
                f"samples must have shape (count, n_rx = {self._n_rx}), not {samples.shape}{hint}"
            )
        results: list[Result] = []
        step = max(_PIECE_VALUES // self._n_rx, self._frame.length)
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(samples), step):
                if found := self._synchronizer.push(
                    samples[start : start + step].astype(np.complex64, copy=False)
                ):
                    results += self._decode(found)
        return results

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
        arrival = replace(arrival, present=arrival.present | good)
        self._frames += 1
        changed = run.channels.changed & (index == 0)
        return Result(self._frames - 1, symbols, variances, good, changed, arrival, run, index, turns)

    def _checked(self, link: Link) -> Link:
        check_fit(checked_link(link), self._frame)
        if link.n_rx != self._n_rx:
            raise ValueError(f"the link has {link.n_rx} receive antennas, but the receiver has {self._n_rx}")
        return link

    def __repr__(self) -> str:
        return f"Receiver({self._frame}, {self._n_rx} antennas)"
