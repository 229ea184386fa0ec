"""What synchronization hands on, whatever the kind of frame."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..grid.interference import Interference
from ..waveforms.nr.frame import NRFrame


@dataclass(frozen=True, eq=False, slots=True)
class Arrival:
    """When and how one frame came. The fields are those of `Result`, but for the common carrier `offset`.

    That has been taken out of the samples. NR's synchronizer leaves the arrays NaN and nobody present, since
    those show only in the channel estimate.
    """

    start: int
    offset: float
    frequency_offsets: Array
    timing: Array
    present: Array
    noise: Array
    slot: int | None = None
    count: int = 0  # the slot's number, counted on past the radio frame

    def with_present(self, present: Array) -> "Arrival":
        """For these users. The others have no offset or timing."""
        offsets, timing = (np.where(present, each, np.nan) for each in (self.frequency_offsets, self.timing))
        return Arrival(self.start, self.offset, offsets, timing, present, self.noise, self.slot, self.count)


@dataclass(frozen=True, eq=False)
class Grids:
    """Consecutive frames after the FFT. `pilots` and `data` are (frames, symbols, carriers, n_rx).

    offsets       (n_tx,): each layer's own carrier offset. It is out of the pilots, and still in the data.
    interference  in the data, or None if the frame has no known part to measure it in
    pilot_noise   the noise variance of the pilots, over that of the data
    idle          how many symbols have passed since the frame before ended
    is_acquired   for NR, whether the slot clock has started anew with it
    dc            (n_rx,): what has been taken out of the samples, for a frame with a known part
    """

    arrivals: list[Arrival]
    pilots: Array
    data: Array
    offsets: Array
    interference: Interference | None = None
    pilot_noise: float = 1.0
    idle: int = 0
    is_acquired: bool = False
    dc: Array | None = None


def slot_grids(
    frame: NRFrame,
    grid: Array,
    start: int,
    count: int,
    offset: float,
    idle_slots: int,
    is_acquired: bool = False,
) -> Grids:
    """For one slot's `grid`, (14, carriers, n_rx), which holds both the pilots and the data."""
    offsets, timing, noise = (
        np.full(count, np.nan) for count in (frame.n_users, frame.n_users, grid.shape[2])
    )
    present, slot = np.zeros(frame.n_users, bool), count % frame._numerology.slots
    arrival = Arrival(start, offset, offsets, timing, present, noise, slot, count)
    return Grids(
        [arrival],
        grid[None],
        grid[None],
        np.zeros(frame.n_tx),
        idle=idle_slots * frame.symbols,
        is_acquired=is_acquired,
    )
