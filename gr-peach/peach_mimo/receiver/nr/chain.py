"""The stages for NR slots, called in order."""

from collections.abc import Iterator

import numpy as np

from ...coding.constellations import constellation, nearest
from ...estimators.trial import allowed_excess
from ...frames import Array, energy
from ...grid.joint import Degree
from ...waveforms.nr.frame import NRFrame
from ..decisions import FITS
from ..result import Result, decode_payloads, sinr_db
from ..verdict import unexplained
from .arrival import BandEstimate, SlotArrival
from .band import Band, sharing_users
from .phase import SlotPhase
from .synchronizer import Cut, SlotSynchronizer

_PRESENT = 8  # times the power of its error. The estimate of a silent user reaches about 1, and seldom 4.


class SlotChain:
    def __init__(
        self, frame: NRFrame, n_rx: int, method: str, max_loss_db: float, false_alarm: float, background: bool
    ) -> None:
        self._frame, self.synchronizer = frame, SlotSynchronizer(frame, n_rx, false_alarm)
        degree = Degree(share=allowed_excess(max_loss_db))
        self.bands = [Band(frame, users, n_rx, method, degree, background) for users in sharing_users(frame)]
        self._phases = [SlotPhase(user) for user in frame._allocations]
        self._next_slot, self.frames = frame.slot, 0

    def __call__(self, samples: Array) -> Iterator[Result]:
        for cut, grid in self.synchronizer.push(samples):
            result = self._receive(grid, cut)
            self.synchronizer.steer(result.frequency_offset[result.decoded])
            yield result

    def from_grid(self, grid: Array, slot: int | None) -> Result:
        number = self._frame._slot_number(self._next_slot if slot is None else slot)
        self._next_slot = number + 1
        return self._receive(grid, Cut(self.frames * self._frame.length, number, 0.0))

    def _receive(self, grid: Array, cut: Cut) -> Result:
        estimates = []
        for band in self.bands:
            channels = band.estimate(grid, cut.slot)
            estimates.append(BandEstimate(band, channels, band.disturbance))
        return self.decode(grid, cut, estimates)

    def decode(self, grid: Array, cut: Cut, estimates: list[BandEstimate]) -> Result:
        frame = self._frame
        symbols = np.zeros((frame.data_length, frame.n_tx), np.complex64)
        variances = np.full(symbols.shape, np.inf, np.float32)
        (present, changed), turns = np.zeros((2, frame.n_users), bool), np.zeros(frame.n_users)
        for estimate in estimates:
            band, channels = estimate.band, estimate.channels
            combined = band.combine(channels, grid)
            for user in band.users:
                allocation, layers = frame._allocations[user], estimate.layers_of(frame, user)
                carriers = slice(*(allocation.carriers[[0, -1]] - band.carriers.start + [0, 1]))
                mask = allocation.data_mask[band.data_symbols]
                own, stated = (each[:, carriers, layers][mask] for each in combined)
                own, turns[user] = self._phases[user](own, float(stated.mean()))
                errors = np.mean(np.abs(own - nearest(own, allocation.code.modulation)) ** 2, 0)
                symbols[frame._places[user]] = own
                variances[frame._places[user]] = stated + unexplained(stated.mean(0), errors, len(own))
                modes = channels.modes[:, carriers, layers]
                power = energy(modes)[0] / modes[0, :, :, 0].size
                fits = errors.max() * len(constellation(allocation.code.modulation)) < FITS / 2
                present[user] = fits or power > _PRESENT * channels.error_variance[:, carriers, layers].mean()
                changed[user] = channels.changed[layers].any()
        payloads = decode_payloads(frame, symbols, variances)
        decoded = np.array([payload is not None for payload in payloads])
        for user in np.flatnonzero(~(present | decoded)):  # Its estimate is noise, and so are its symbols.
            variances[frame._places[user]] += np.inf
        arrival = SlotArrival(cut.start, cut.offset, present | decoded, frame, estimates, turns)
        self.frames += 1
        return Result(
            self.frames - 1,
            symbols,
            sinr_db(np.array([variances[place].mean(dtype=float) for place in frame._places])),
            payloads,
            decoded,
            changed,
            variances,
            frame,
            arrival,
            arrival.channel,
            slot=cut.slot,
        )
