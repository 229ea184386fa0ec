"""The stages for NR slots, called in order. The package's docstring lists them."""

from collections.abc import Iterator

import numpy as np

from ...coding.constellations import constellation
from ...estimators.trial import allowed_excess
from ...frames import Array
from ...grid.joint import Degree
from ...grid.least_squares import for_combining
from ...waveforms.nr.frame import NRFrame
from ..decisions import FITS
from ..result import Result, decode_payloads, sinr_db
from ..rows import as_rows, decide, errors
from ..verdict import unexplained
from .arrival import BandEstimate, SlotArrival
from .band import Band, sharing_users
from .phase import SlotPhase
from .synchronizer import Cut, SlotSynchronizer

_PRESENT = 8  # times the power of its error. The estimate of a silent user reaches about 1, and seldom 4.


class SlotChain:
    """The arguments are those of `Receiver`."""

    def __init__(
        self, frame: NRFrame, n_rx: int, method: str, max_loss_db: float, false_alarm: float
    ) -> None:
        self._frame, self.synchronizer = frame, SlotSynchronizer(frame, n_rx, false_alarm)
        degree = Degree(share=allowed_excess(max_loss_db))
        self.bands = [Band(frame, users, n_rx, method, degree) for users in sharing_users(frame)]
        self._phase_groups: dict[object, tuple[SlotPhase, list[int]]] = {}  # users that are followed together
        for user, phase in enumerate(map(SlotPhase, frame._allocations)):
            self._phase_groups.setdefault(phase.key, (phase, []))[1].append(user)
        self._next_slot, self.frames = frame.slot, 0
        self._least_squares = False

    def use_least_squares(self, wanted: bool) -> None:
        """Our estimator still runs, for the noise level, the disturbance and the users' offsets."""
        self._least_squares = wanted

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
            baseline = band.least_squares(grid, cut.slot, channels) if self._least_squares else None
            estimates.append(BandEstimate(band, channels, band.disturbance, baseline))
        return self.decode(grid, cut, estimates)

    def decode(self, grid: Array, cut: Cut, estimates: list[BandEstimate]) -> Result:
        """All stages after the channel estimate, for a slot's `grid` and an estimate for each band."""
        frame = self._frame
        symbols = np.zeros((frame.data_length, frame.n_tx), np.complex64)
        variances = np.full(symbols.shape, np.inf, np.float32)
        present, changed = np.zeros((2, frame.n_users), bool)
        for estimate in estimates:
            band, channels = estimate.band, estimate.channels
            used = channels if estimate.least_squares is None else for_combining(estimate.least_squares)
            band_symbols, band_variances = band.combine(used, grid)
            powers = band.powers(channels)
            for user in band.users:
                layers, places = estimate.layers_of(frame, user), band.data_places[user]
                symbols[frame._places[user]] = band_symbols.take(places)
                variances[frame._places[user]] = band_variances.take(places)
                power, error = powers[:, band.carriers_of(user), layers].mean((1, 2))
                present[user] = power > _PRESENT * error
                changed[user] = channels.changed[layers].any()
        turns, fits = self._follow(symbols, variances)
        present |= fits
        payloads = decode_payloads(frame, symbols, variances)
        decoded = np.array([payload is not None for payload in payloads])
        for user in np.flatnonzero(~(present | decoded)):  # Its estimate is noise, and so are its symbols.
            variances[frame._places[user]] += np.inf
        arrival = SlotArrival(cut.start, cut.offset, present | decoded, frame, estimates, turns)
        self.frames += 1
        return Result(
            number=self.frames - 1,
            symbols=symbols,
            sinr_db=sinr_db(np.array([variances[place].mean(dtype=float) for place in frame._places])),
            payloads=payloads,
            decoded=decoded,
            changed=changed,
            _variances=variances,
            _frame=frame,
            _arrival=arrival,
            _channel=arrival.channel,
            slot=cut.slot,
        )

    def _follow(self, symbols: Array, variances: Array) -> tuple[Array, Array]:
        """In place, take out each user's phase, and raise its variances to the error that decisions show.

        Return each user's turn in radians a symbol, and whether it clearly fits its constellation.
        """
        turns, fits = np.zeros(self._frame.n_users), np.zeros(self._frame.n_users, bool)
        for phase, users in self._phase_groups.values():
            places = [self._frame._places[user] for user in users]
            own, stated = (np.array([each[place] for place in places]) for each in (symbols, variances))
            means, (_, length, layers) = stated.mean(1), own.shape
            rows, turns[users] = phase(own.reshape(len(users), -1), means.mean(1))
            own = rows.reshape(own.shape)
            by_layer = as_rows(own[:, :, None])
            squared = errors(by_layer, decide(by_layer, phase.modulation)).squared.reshape(-1, layers)
            fits[users] = squared.max(1) * len(constellation(phase.modulation)) < FITS / 2
            stated += unexplained(means, squared, length).astype(np.float32)[:, None]
            for place, *values in zip(places, own, stated, strict=True):
                symbols[place], variances[place] = values
        return turns, fits
