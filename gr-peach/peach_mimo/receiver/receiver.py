"""The receiver: samples in, one result a frame out."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks, kernels
from ..model.link import Link
from ..waveforms.frame import Frame, checked_frame
from ..waveforms.nr.dmrs import SYMBOLS
from ..waveforms.nr.frame import NRFrame
from .nr.chain import SlotChain
from .result import Result
from .trained import TrainedChain

ESTIMATORS = ("auto", "least_squares")

_PIECE_VALUES = 2**22  # samples over all antennas at a time: a batch of frames for each of a few threads


class Receiver:
    """Samples in, one `Result` a frame out. It synchronizes, estimates the channel, combines and decodes.

    frame        what is on the air: a `SingleCarrierFrame`, an `OFDMFrame` or an `NRFrame`
    n_rx         the number of antennas
    link         the statistics to use; by default they are learned from the air, and for NR always
    method       the combiner: "mmse", "zf" or "mr"
    max_loss_db  how much more error than MMSE the channel estimate may have
    false_alarm  at most this chance that one sample starts a false frame, at any signal level
    background   refit a single carrier's statistics in a thread, so that a live stream is not held up.
                 Without it the results do not depend on the pieces that the samples come in
    estimator    "auto" for ours, or "least_squares" for the textbook baseline; see `set_estimator`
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
        estimator: str = "auto",
    ) -> None:
        self._frame, self._n_rx = checked_frame(frame, Frame), checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        frame.check_size(self._n_rx)
        checks.fits("the channel of one symbol", frame.carriers * self._n_rx * frame.n_tx)
        max_loss_db = checks.number("max_loss_db", max_loss_db, 0, 100)
        false_alarm = checks.number("false_alarm", false_alarm, 1e-30, 0.1)
        self._method = method
        options = method, max_loss_db, false_alarm
        self._chain: SlotChain | TrainedChain
        if not isinstance(frame, NRFrame):
            self._chain = TrainedChain(checked_frame(frame), self._n_rx, link, *options, background)
        elif link is None:
            self._chain = SlotChain(frame, self._n_rx, *options)
        else:
            raise ValueError("an NR receiver learns its statistics from the DM-RS; leave link= out")
        self._synchronizer = self._chain.synchronizer
        self.set_estimator(estimator)
        kernels.load()

    @property
    def frames(self) -> int:
        """How many results there have been."""
        return self._chain.frames

    @property
    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def link(self) -> Link:
        """The statistics of one carrier, as given or as learned so far."""
        return self._trained().link()

    def set_link(self, link: Link) -> None:
        """For a receiver that was given a link: use this one from the next frame on.

        link  the new statistics, for the same antennas and users
        """
        self._trained().set_link(link)

    def set_estimator(self, name: str) -> None:
        """Choose the channel estimator, from the next frame on.

        Least squares despreads the pilots and interpolates linearly, with no smoothing and no statistics. All
        other stages stay the same, and `noise_variance` and `sinr_db` include its error. Our estimator goes
        on learning beside it, so switching back costs nothing, and least squares saves no time.

        name  "auto" or "least_squares"
        """
        self._chain.use_least_squares(checks.choice("estimator", name, ESTIMATORS) == "least_squares")
        self._estimator = name

    def _trained(self) -> TrainedChain:
        if not isinstance(self._chain, TrainedChain):
            raise ValueError("no one Link describes an NR slot, whose users may be on different carriers")
        return self._chain

    def mark_break(self) -> None:
        """Say that samples were lost, or the radio retuned, before the next ones.

        A frame across is dropped.
        """
        self._synchronizer.mark_break(self._synchronizer.position)

    def __call__(self, samples: ArrayLike) -> list[Result]:
        """Take the next samples, (count, n_rx), and return the frames that end within them.

        samples  complex, (count, n_rx), in pieces of any size. One antenna's may be a vector
        """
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
                results += self._chain(samples[start : start + step].astype(np.complex64, copy=False))
        return results

    def from_grid(self, received: ArrayLike, slot: int | None = None) -> Result:
        """One NR slot after the FFT, as a fronthaul or a simulator gives it.

        received  the slot's resource grid, (14, carriers, n_rx)
        slot      its number in the radio frame. By default it is the frame's first, and then the next
        """
        if not isinstance(self._chain, SlotChain):
            raise ValueError("only an NRFrame can be received from a grid; call the receiver with samples")
        grid, shape = checks.numeric("the grid", received), (SYMBOLS, self._frame.carriers, self._n_rx)
        if grid.shape != shape:
            raise ValueError(
                f"the grid must have shape (symbols, carriers, n_rx) = {shape}, not {grid.shape}"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            return self._chain.from_grid(grid.astype(np.complex64, copy=False), slot)

    def __repr__(self) -> str:
        settings = f"method={self._method!r}, estimator={self._estimator!r}"
        return f"Receiver({self._frame}, {self._n_rx} antennas, {settings})"
