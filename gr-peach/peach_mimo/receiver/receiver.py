"""The receiver: samples in, one result a frame out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from .. import checks, kernels
from ..coding.stock import HEADER_CHANCE
from ..copying import Stateful
from ..frames import Array
from ..grid.prediction import Prediction, checked_times
from ..kernels import parallel
from ..model.link import Link
from ..sync.grids import Grids
from ..sync.nr.synchronizer import SlotSynchronizer
from ..sync.synchronizer import Synchronizer
from ..waveforms.frame import Frame, check_fit, checked_frame
from ..waveforms.layout import bands
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.grants import Grants
from ..waveforms.single_carrier import SingleCarrierFrame
from ..waveforms.stock import StockFrame
from .baselines import Choice
from .estimation import Estimate, TrainedEstimator
from .narrow_band import GivenLink
from .path import Path
from .result import Result
from .slot_stream import SlotStream
from .slots import SlotReceiver
from .stock import StockPayloads
from .wideband import Wideband

_MOST_FALSE_ALARM = 0.1
_PIECE_VALUES = 2**21  # samples over all antennas that are searched at a time


def synchronizer_for(frame: Frame, n_rx: int, false_alarm: float) -> Synchronizer | SlotSynchronizer:
    """The synchronizer for that kind of frame."""
    if isinstance(frame, NRFrame):
        return SlotSynchronizer(frame, n_rx, false_alarm)
    if isinstance(frame, StockFrame):  # A false frame must also pass the checks of its header.
        false_alarm = min(false_alarm / HEADER_CHANCE, _MOST_FALSE_ALARM)
    return Synchronizer(checked_frame(frame), n_rx, false_alarm)


class Receiver(Stateful):
    """Samples in, one `Result` a frame out. It synchronizes, estimates the channel, combines and decodes.

    frame        what is on the air: a `SingleCarrierFrame`, an `OFDMFrame` or an `NRFrame`
    n_rx         the number of antennas
    link         the statistics to use; by default they are learned from the air, and for NR always
    method       the combiner: "mmse", "zf" or "mr"
    max_loss_db  how much more error than MMSE the channel estimate may have
    false_alarm  at most this chance that one sample starts a false frame, at any signal level
    background   refit a single carrier's statistics in a thread, so that a live stream is not held up.
                 Without it the results do not depend on the pieces that the samples come in
    estimator    "auto" for ours, "least_squares", or one of the paper's; see `set_estimator`
    degree       of the polynomial of the estimators "peach" and "wpeach"
    neighbours   for NR, the grants of other cells' users; see `set_neighbours`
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
        *,
        degree: int = 4,
        neighbours: Grants | Frame = (),
    ) -> None:
        self._frame, self._n_rx = checked_frame(frame, Frame), checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        frame.check_size(self._n_rx)
        checks.fits("the channel of one symbol", frame.carriers * self._n_rx * frame.n_tx)
        if isinstance(frame, SingleCarrierFrame):  # Its `Link` would refuse this only after minutes.
            values = self._n_rx * max(frame.n_tx, frame.n_pilots)
            checks.integer("n_rx times the frame's users or pilots", values, 1, checks.MAX_CHANNEL_VALUES)
        max_loss_db = checks.number("max_loss_db", max_loss_db, 0, 100)
        false_alarm = checks.number("false_alarm", false_alarm, 1e-30, _MOST_FALSE_ALARM)
        self._method, self._frames, self._choice = method, 0, Choice()
        self._synchronizer = synchronizer_for(frame, self._n_rx, false_alarm)
        self._stream: SlotStream | None = None  # for NR
        self._trained: TrainedEstimator | None = None  # for other frames
        self._payloads: StockPayloads | None = None  # for GNU Radio's stock frame
        if isinstance(self._synchronizer, SlotSynchronizer):
            if link is not None:
                raise ValueError("an NR receiver learns its statistics from the DM-RS; leave link= out")
            self._stream = SlotStream(self._synchronizer, self._n_rx, method, max_loss_db)
        else:
            (band,), link = bands(frame), None if link is None else self._checked(link)
            self._trained = TrainedEstimator(
                checked_frame(frame), band, self._n_rx, link, max_loss_db, background
            )
            self._path = Path(frame, [band], self._n_rx, method)
            if isinstance(frame, StockFrame):
                self._payloads = StockPayloads(frame, band, self._n_rx, method)
        self.set_neighbours(neighbours)
        self.set_estimator(estimator, degree)
        kernels.load()

    @property
    def frames(self) -> int:
        """How many results there have been."""
        return self._frames

    @property
    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    @property
    def missed_slots(self) -> int:
        """How many slots were given to `schedule`, and have passed without all their samples."""
        return self._stream.schedule.missed if self._stream else 0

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

    def set_estimator(self, name: str, degree: int | None = None) -> None:
        """Choose the channel estimator, from the next frame on.

        Any but ours takes each carrier by itself and interpolates linearly. Least squares needs no
        statistics. The paper's estimators take the given link, or else what ours has learned. All other
        stages stay the same, and `noise_variance` and `sinr_db` include the estimator's error. Ours goes on
        learning beside the others, so switching back costs nothing, and none of them saves time.

        name    "auto", "least_squares", or the paper's "peach", "wpeach", "diagonalized", "mmse" or "mvu"
        degree  of the polynomial of "peach" and "wpeach"; by default it stays as it is
        """
        choice = Choice(name, self._choice.degree if degree is None else degree)
        if self._trained:
            self._trained.check(choice)
        self._choice = choice

    def set_neighbours(self, neighbours: Grants | Frame) -> None:
        """For NR: take these to send in every slot from the next on, unless the slot is given others.

        neighbours  a grant for each user of another cell, or that cell's `NRFrame`. They are estimated and
                    nulled, but not decoded
        """
        if self._stream:
            self._stream.set_neighbours(neighbours)
        elif neighbours:
            raise ValueError(
                "only an NRFrame takes neighbours as grants. For other frames, give a link with "
                "interferers, or make them users of the frame"
            )

    def schedule(self, slot: int, grants: Grants, neighbours: Grants | Frame | None = None) -> None:
        """For NR: give a slot's users, at any time before its last samples. They replace the frame's own.

        slot        its number, counted on: SFN times the slots in a radio frame, plus the slot. Numbers may
                    wrap with the SFN, or with each radio frame if they are under half a frame apart
        grants      our users, as `NRFrame` takes them. They join any that the slot has been given before
        neighbours  the grants of other cells' users in this slot; by default those of `set_neighbours`

        The receiver finds out by itself which slot the samples have reached. Grants that are wrong, or come
        too late, raise ValueError and change nothing.
        """
        if self._stream is None:
            raise ValueError("only an NRFrame has slots to schedule")
        self._stream.add(slot, grants, neighbours)

    @property
    def _slots(self) -> SlotReceiver:
        assert self._stream is not None
        return self._stream.receiver

    def _only_band(self) -> TrainedEstimator:
        if self._trained is None:
            raise ValueError("no one Link describes an NR slot, whose users may be on different carriers")
        return self._trained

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
        step = max(_PIECE_VALUES // self._n_rx, self._frame.length)
        pieces = [samples[start : start + step] for start in range(0, len(samples), step)]
        results: list[Result] = []
        with np.errstate(invalid="ignore", over="ignore"):
            for result in self._results(pieces):
                results.append(result)
                self._frames += 1
        return results

    def _results(self, pieces: list[Array]) -> Iterator[Result]:
        if self._stream:  # The slot clock follows what has been decoded, and so cannot run ahead.
            for grids in chain.from_iterable(map(self._grids, pieces)):
                yield self._stream.from_samples(grids, self._choice, self._frames)
        elif self._payloads:
            for piece in pieces:
                yield from self._packets(self._payloads, piece.astype(np.complex64, copy=False))
        else:  # The next piece is searched while this one's frames are decoded.
            frame_values = self._frame.length * self._n_rx
            with closing(
                parallel.ahead(lambda piece: list(self._grids(piece)), pieces, frame_values)
            ) as found:
                for grids in chain.from_iterable(found):
                    for _, results in self._decoded(grids):
                        yield from results

    def _grids(self, samples: Array) -> Iterator[Grids]:
        return self._synchronizer.grids(samples.astype(np.complex64, copy=False))

    def _packets(self, payloads: StockPayloads, samples: Array) -> Iterator[Result]:
        """For the stock frame, the grids are only the headers. A result needs a good one, and its payload."""
        payloads.append(samples)
        for grids in self._synchronizer.grids(samples):
            for estimate, headers in self._decoded(grids):
                yield from payloads.begin(headers, estimate, grids)
        yield from payloads.finish(self._synchronizer.oldest)

    def _decoded(self, grids: Grids) -> Iterator[tuple[Estimate, Iterator[Result]]]:
        """The results in runs of frames, each with its estimate."""
        done = 0
        for estimate in self._only_band()(grids, self._choice):
            some = slice(done, done := done + len(estimate.channels.modes))
            decoded = self._path.decode([estimate], grids.data[some], grids.offsets)
            results = self._path.results(
                grids.arrivals[some], [estimate], decoded, grids.data[some], grids.offsets, self._frames
            )
            yield estimate, results

    def from_grid(
        self,
        received: ArrayLike,
        slot: int | None = None,
        *,
        grants: Grants | None = None,
        neighbours: Grants | Frame | None = None,
    ) -> Result:
        """One NR slot after the FFT, as a fronthaul or a simulator gives it.

        received    the slot's resource grid, (14, carriers, n_rx)
        slot        its number, which may count on past the radio frame, and then also gives the time
                    between grids. By default it is the frame's first, and then the next
        grants      our users in this slot, as `NRFrame` takes them; by default the frame's. With an empty
                    list they are silent, and the slot only teaches the neighbours' statistics
        neighbours  the grants of other cells' users in this slot; by default those of `set_neighbours`

        Each RNTI keeps its statistics from slot to slot, and so does each neighbour's. The transmissions of
        a block are combined.
        """
        if self._stream is None:
            raise ValueError("only an NRFrame can be received from a grid; call the receiver with samples")
        grid, shape = (
            checks.numeric("the grid", received),
            (self._frame.symbols, self._frame.carriers, self._n_rx),
        )
        if grid.shape != shape:
            raise ValueError(
                f"the grid must have shape (symbols, carriers, n_rx) = {shape}, not {grid.shape}"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            grid = grid.astype(np.complex64, copy=False)
            result = self._stream.from_grid(grid, slot, grants, neighbours, self._choice, self._frames)
        self._frames += 1
        return result

    def predict(self, times: ArrayLike, rntis: Sequence[int] | None = None) -> Prediction:
        """Our users' channels at later times, for an `NRFrame`, or an `OFDMFrame` without a given link.

        times  for NR the numbers of some symbols, 14 times the slot plus the symbol; for OFDM the places of
               some samples in the stream, as `Result.start` counts them
        rntis  for NR, whose layers to predict, in this order; by default the frame's own users, or on a bare
               carrier those of the latest slot

        The result has `H`, (times, carriers, n_rx, n_tx), and its `error_variance`. H has the timing of the
        latest frame, and no carrier offset beyond it. Far ahead it fades to 0.
        """
        if self._stream:
            return self._stream.predict(checked_times(times), rntis)
        if not isinstance(estimator := self._only_band().ours, Wideband):
            raise ValueError(
                "prediction needs OFDM or NR, and learned statistics; leave link= out, or let a block learn"
            )
        if rntis is not None:
            raise ValueError("only the users of an NRFrame have RNTIs")
        return estimator.predict(checked_times(times))

    def _predict_at(self, position: float) -> Prediction:
        """At one sample of the stream, whatever the frame."""
        at = np.array([position], float)
        return self.predict(self._stream.symbols_at(at) if self._stream else at)

    def __repr__(self) -> str:
        settings = f"method={self._method!r}, estimator={self._choice.name!r}"
        return f"Receiver({self._frame}, {self._n_rx} antennas, {settings})"
