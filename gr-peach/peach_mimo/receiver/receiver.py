"""The receiver: its stages, called in order."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from ..model.link import Link, checked_link
from ..waveforms.frame import Frame, check_fit, checked_frame
from ..waveforms.ofdm import OFDMFrame
from .combining import Equalizer, checked_method, noise_changed
from .estimation import GivenLinkStage, GridStage, LearnedLinkStage, Run
from .result import Result
from .synchronizer import Found, Synchronizer
from .tracking import in_order, tone_correction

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
        self._estimation: GivenLinkStage | GridStage | LearnedLinkStage
        if link is not None:
            self._estimation = GivenLinkStage(frame, self._checked(link), max_loss_db)
        elif isinstance(frame, OFDMFrame):
            self._estimation = GridStage(frame, self._n_rx, max_loss_db, background)
        else:
            self._estimation = LearnedLinkStage(frame, self._n_rx, max_loss_db, background)
        self._frames = 0
        self._equalizer: Equalizer | None = None
        self._noise: Array | None = None  # What the equalizer was built for,
        self._uncertainty: Array | None = None  # along with this.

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
        """Say that samples were lost before the next ones, so that a frame across the gap is dropped."""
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

    def _decode(self, found: Found) -> Iterator[Result]:
        (training, data), first = self._frame.spectra(found.samples), 0
        for run in self._estimation(training, found.noise):
            frames = slice(first, first + len(run.channels.modes))
            for index, (symbols, variances) in enumerate(
                self._combine(run, data[frames], found.noise[frames])
            ):
                offsets = np.full(self._frame.n_tx, found.frequency_offsets[first + index])
                start, noise = found.starts[first + index], found.noise[first + index]
                changed = run.channels.changed & (index == 0)
                yield Result(self._frames, start, symbols, variances, offsets, noise, changed, run, index)
                self._frames += 1
            first = frames.stop

    def _combine(self, run: Run, data: Array, noise: Array) -> Iterator[tuple[Array, Array]]:
        """Each frame's symbols and their noise variances, in the order that they were sent."""
        channels, frame, done = run.channels, self._frame, 0
        while done < len(data):
            renew = channels.error_covariance is not self._uncertainty or noise_changed(
                self._noise, noise[done]
            )
            if renew or self._equalizer is None:
                self._noise, self._uncertainty = noise[done], channels.error_covariance
                self._equalizer = Equalizer(self._method, np.diag(noise[done]), channels.error_covariance)
            stop = done + 1 + int(np.append(noise_changed(self._noise, noise[done + 1 :]), True).argmax())
            errors = channels.error_variance.sum(2)
            symbols, variances = self._equalizer(
                channels.basis, channels.modes[done:stop], errors, data[done:stop]
            )
            if isinstance(frame, OFDMFrame):
                correction = tone_correction(frame, symbols)
                symbols, variances = (
                    in_order(frame, symbols, correction),
                    in_order(frame, variances, abs(correction) ** 2),
                )
            shape = stop - done, frame.data_length, frame.n_tx
            yield from zip(symbols.reshape(shape), variances.reshape(shape), strict=True)
            done = stop

    def _checked(self, link: Link) -> Link:
        check_fit(checked_link(link), self._frame)
        if link.n_rx != self._n_rx:
            raise ValueError(f"the link has {link.n_rx} receive antennas, but the receiver has {self._n_rx}")
        return link

    def __repr__(self) -> str:
        return f"Receiver({self._frame}, {self._n_rx} antennas)"
