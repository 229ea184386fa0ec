"""What the channel estimates of one slot show of each user. Most is worked out only when it is asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import checks
from ...frames import Array
from ...grid.estimate import Channels
from ...waveforms.nr.frame import NRFrame
from ..disturbance import Disturbance
from .band import Band


@dataclass(frozen=True, eq=False)
class BandEstimate:
    """One band's channels in one slot."""

    band: Band
    channels: Channels
    disturbance: Disturbance  # The channels are behind its whitening filter.
    least_squares: Channels | None = None  # if given, it is combined with and reported instead

    def layers_of(self, frame: NRFrame, user: int) -> slice:
        """The user's among the band's."""
        first = int(np.searchsorted(self.band.layers, frame._layers[user].start))
        return slice(first, first + frame._codes[user].layers)


@dataclass(frozen=True, eq=False)
class SlotArrival:
    """It has what `result.Measured` asks for. `turns` are those that the data showed, in radians a symbol."""

    start: int
    offset: float
    present: Array
    frame: NRFrame
    estimates: list[BandEstimate]
    turns: Array

    def _users(self) -> Iterator[tuple[int, Array, Array]]:
        """Those present, with their time bases and modes: (symbols, layers, …) and (carriers, layers, …)."""
        for estimate in self.estimates:
            for user in filter(self.present.__getitem__, estimate.band.users):
                layers = estimate.layers_of(self.frame, user)
                yield user, estimate.channels.basis[:, layers], estimate.channels.modes[0, :, layers]

    @cached_property
    def frequency_offsets(self) -> Array:
        """From how the channel turns from each symbol to the next, between the outer DM-RS symbols.

        That turn is arg Σ h(t)ᴴ h(t + 1), which is summed in the time modes without building h.
        """
        turns = np.where(self.present, self.turns, np.nan)
        for user, basis, modes in self._users():
            pilots = self.frame._allocations[user].dmrs.symbols
            basis, grams = basis[pilots[0] : pilots[-1] + 1], (modes @ modes.conj().swapaxes(2, 3)).sum(0)
            turns[user] += np.angle(np.einsum("ski,kij,skj->", basis[1:], grams, basis[:-1].conj()))
        return self.offset + turns / (2 * np.pi * (self.frame.fft_size + self.frame._numerology.prefix))

    @cached_property
    def timing(self) -> Array:
        """From how it turns from each carrier to the next: a delay τ gives −2π τ / fft_size."""
        turns = np.full(self.frame.n_users, np.nan)
        for user, _, modes in self._users():
            turns[user] = np.angle(np.vdot(modes[1:], modes[:-1]))
        return turns * self.frame.fft_size / (2 * np.pi)

    @cached_property
    def noise(self) -> Array:
        """The mean over the bands in which it shows."""
        shown = [each for each in self.estimates if np.isfinite(each.channels.noise)]
        if not shown:
            return np.full(len(self.estimates[0].disturbance.dc), np.nan)
        levels = [each.channels.noise * each.disturbance.antenna_gains for each in shown]
        return np.average(levels, 0, [len(each.band.in_band) for each in shown])

    def channel(self, symbols: slice) -> Array:
        """H, which is 0 outside a user's PRBs: (symbols, carriers, n_rx, n_tx)."""
        frame = self.frame
        shape = len(range(frame.symbols)[symbols]), frame.carriers, len(self.noise), frame.n_tx
        checks.fits(f"H on {shape[0]} symbols", int(np.prod(shape)))
        channel = np.zeros(shape, np.complex64)
        for each in self.estimates:
            whitened = (each.least_squares or each.channels).expanded(0, symbols)
            coloured = each.disturbance.colour(whitened.swapaxes(2, 3)).swapaxes(2, 3)
            channel[:, each.band.carriers][..., each.band.layers] = coloured * each.band.in_band[:, None]
        return channel
