"""The receiver: samples in, one result a frame out."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks, kernels
from ..model.link import Link
from ..sync.grids import slot_grids
from ..sync.nr.synchronizer import SlotSynchronizer
from ..sync.synchronizer import Synchronizer
from ..waveforms.frame import Frame, check_fit, checked_frame
from ..waveforms.nr.frame import NRFrame
from .estimation import BandEstimator
from .narrow_band import GivenLink
from .path import Path
from .result import Result

ESTIMATORS = ("auto", "least_squares")

_PIECE_VALUES = 2**22  # samples over all antennas at a time: a batch of frames for each of a few threads


def synchronizer_for(frame: Frame, n_rx: int, false_alarm: float) -> Synchronizer | SlotSynchronizer:
    """The synchronizer for that kind of frame."""
    if isinstance(frame, NRFrame):
        return SlotSynchronizer(frame, n_rx, false_alarm)
    return Synchronizer(checked_frame(frame), n_rx, false_alarm)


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
        self._method, self._next_slot = method, frame.slot if isinstance(frame, NRFrame) else 0
        self._synchronizer = synchronizer_for(frame, self._n_rx, false_alarm)
        if link is not None and isinstance(frame, NRFrame):
            raise ValueError("an NR receiver learns its statistics from the DM-RS; leave link= out")
        self._path = Path(
            frame, self._n_rx, None if link is None else self._checked(link), method, max_loss_db, background
        )
        self.set_estimator(estimator)
        kernels.load()

    @property
    def frames(self) -> int:
        """How many results there have been."""
        return self._path.frames

    @property
    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def link(self) -> Link:
        """The statistics of one carrier, as given or as learned so far."""
        return self._only_band().link()

    def set_link(self, link: Link) -> None:
        """For a receiver that was given a link: use this one from the next frame on.

        link  the new statistics, for the same antennas and users
        """
        if not isinstance(estimator := self._only_band().ours, GivenLink):
            raise ValueError("this receiver learns its statistics; to give them, build it with link=")
        estimator.set_link(self._checked(link))

    def set_estimator(self, name: str) -> None:
        """Choose the channel estimator, from the next frame on.

        Least squares despreads the pilots and interpolates linearly, with no smoothing and no statistics. All
        other stages stay the same, and `noise_variance` and `sinr_db` include its error. Our estimator goes
        on learning beside it, so switching back costs nothing, and least squares saves no time.

        name  "auto" or "least_squares"
        """
        wanted = checks.choice("estimator", name, ESTIMATORS) == "least_squares"
        for estimator in self._path.estimators:
            estimator.use_least_squares(wanted)
        self._estimator = name

    def _only_band(self) -> BandEstimator:
        if isinstance(self._frame, NRFrame):
            raise ValueError("no one Link describes an NR slot, whose users may be on different carriers")
        return self._path.estimators[0]

    def _checked(self, link: Link) -> Link:
        check_fit(link, self._frame)
        if link.n_rx != self._n_rx:
            raise ValueError(f"the link has {link.n_rx} receive antennas, but the receiver has {self._n_rx}")
        return link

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
                for grids in self._synchronizer.grids(
                    samples[start : start + step].astype(np.complex64, copy=False)
                ):
                    results += self._path(grids)
        return results

    def from_grid(self, received: ArrayLike, slot: int | None = None) -> Result:
        """One NR slot after the FFT, as a fronthaul or a simulator gives it.

        received  the slot's resource grid, (14, carriers, n_rx)
        slot      its number in the radio frame. By default it is the frame's first, and then the next
        """
        if not isinstance(frame := self._frame, NRFrame):
            raise ValueError("only an NRFrame can be received from a grid; call the receiver with samples")
        grid, shape = checks.numeric("the grid", received), (frame.symbols, frame.carriers, self._n_rx)
        if grid.shape != shape:
            raise ValueError(
                f"the grid must have shape (symbols, carriers, n_rx) = {shape}, not {grid.shape}"
            )
        slot = self._next_slot if slot is None else slot
        number, idle = frame._slot_number(slot), slot - self._next_slot
        # A number that goes back has wrapped with the radio frame.
        idle, self._next_slot = idle if idle >= 0 else idle % frame._numerology.slots, slot + 1
        with np.errstate(invalid="ignore", over="ignore"):
            grid = grid.astype(np.complex64, copy=False)
            (result,) = self._path(slot_grids(frame, grid, self.frames * frame.length, number, 0.0, idle))
        return result

    def __repr__(self) -> str:
        settings = f"method={self._method!r}, estimator={self._estimator!r}"
        return f"Receiver({self._frame}, {self._n_rx} antennas, {settings})"
