"""Seeded draws of channels, interference and noise."""

import math
from collections.abc import Iterator

import numpy as np

from .. import checks
from ..frames import Array
from .covariance import Covariance
from .signal_model import SignalModel

# The keys of the generators. Changing one changes what every seed draws.
_CHANNEL, _INTERFERER, _INTERFERER_DATA, _NOISE = range(4)
_QPSK = np.exp(0.25j * np.pi * np.array([1, 3, 5, 7])).astype(np.complex64)


class Simulator:
    """Draws complex64 stacks.

    Each random quantity has a generator of its own, and takes a fixed number of words for each frame.
    A frame therefore depends on its position alone, not on how the frames are batched.
    """

    def __init__(self, seed: int) -> None:
        self._seed = checks.seed(seed)
        self._generators: dict[tuple[int, ...], np.random.SFC64] = {}

    def channels(self, link: SignalModel, frames: int) -> Array:
        """Draw H as (frames, n_tx, n_rx)."""
        channels = self._gaussian(link.channel, (frames, link.n_tx, link.n_rx), _CHANNEL)
        if link.channel_mean is not None:
            channels += link.channel_mean.T
        return channels

    def receive(self, link: SignalModel, channels: Array, sent: Array) -> Array:
        """Pass frames of pilots and then data, (frames, symbols, n_tx), to the antennas.

        Interferers send the link's pilots and then unit-power QPSK. Coloured noise repeats its covariance
        every n_pilots symbols. The disturbance mean belongs to the pilots alone.
        """
        frames, symbols, _ = sent.shape
        cells = list(self.interferers(link, frames, symbols - link.n_pilots))
        if cells:  # All cells in one product, as if they were more transmit antennas.
            pilots = np.broadcast_to(link.pilots.T.astype(np.complex64), (frames, link.n_pilots, link.n_tx))
            sent = np.concatenate([sent, *(np.concatenate([pilots, data], 1) for data, _ in cells)], 2)
            channels = np.concatenate([channels, *(theirs for _, theirs in cells)], 1)
        received: Array = sent @ channels
        received += self.noise(link, frames, symbols)
        if link.disturbance_mean is not None:
            received[:, : link.n_pilots] += link.disturbance_mean.T
        return received

    def interferers(
        self, link: SignalModel, frames: int, symbols: int, taps: int = 1
    ) -> Iterator[tuple[Array, Array]]:
        """The data, (frames, symbols, n_tx), and the channels, (frames · taps, n_tx, n_rx), of each cell."""
        for index, interferer in enumerate(link.interferers):
            if interferer.trace():
                words = self._words((frames, symbols, link.n_tx), _INTERFERER_DATA, index)
                channels = self._gaussian(
                    interferer, (frames * taps, link.n_tx, link.n_rx), _INTERFERER, index
                )
                top_two_bits = (words >> np.uint64(62)).astype(np.intp)
                yield _QPSK[top_two_bits], channels

    def noise(self, link: SignalModel, frames: int, symbols: int) -> Array:
        """Draw N as (frames, symbols, n_rx)."""
        if not isinstance(link.noise, Covariance):
            return self._white((frames, symbols, link.n_rx), _NOISE, variance=link.noise)
        repeats = math.ceil(symbols / link.n_pilots)
        shape = (frames * repeats, link.n_pilots, link.n_rx)
        return self._gaussian(link.noise, shape, _NOISE).reshape(frames, -1, link.n_rx)[:, :symbols]

    def _white(self, shape: tuple[int, ...], *key: int, variance: float = 1.0) -> Array:
        """White circular Gaussian values, by the Box-Muller transform, which vectorizes as NumPy's does not.

        The two halves of a 64-bit word give u in (0, 1] and θ in [−π, π). Then √(−ln u) cos θ and
        √(−ln u) sin θ are independent Gaussian values of variance 1/2. Every step works in place.
        """
        halves = self._words(shape, *key).view(np.int32).reshape(shape[0], 2, -1)
        radius, angle = halves[:, 0].astype(np.float32), halves[:, 1].astype(np.float32)
        np.abs(radius, out=radius)
        radius += np.float32(0.5)
        radius *= np.float32(2.0**-31)
        np.log(radius, out=radius)
        np.sqrt(np.abs(radius, out=radius), out=radius)
        if variance != 1:
            radius *= np.float32(variance**0.5)
        angle *= np.float32(np.pi * 2.0**-31)
        # Cosines and sines are all independent, so they may be paired into complex values in any order.
        parts = halves.view(np.float32)
        np.multiply(np.cos(angle), radius, out=parts[:, 0])
        np.multiply(np.sin(angle, out=angle), radius, out=parts[:, 1])
        return parts.reshape(shape[0], -1).view(np.complex64).reshape(shape)

    def _gaussian(self, covariance: Covariance, shape: tuple[int, ...], *key: int) -> Array:
        """A stack of this covariance: the sum of an independent draw for each of its terms."""
        parts = [term._colour(self._white(shape, *key, index)) for index, term in enumerate(covariance.terms)]
        return sum(parts[1:], parts[0])

    def _words(self, shape: tuple[int, ...], *key: int) -> Array:
        """Random 64-bit words from the generator of `key`."""
        if key not in self._generators:
            self._generators[key] = np.random.SFC64(np.random.SeedSequence(self._seed, spawn_key=key))
        return np.asarray(self._generators[key].random_raw(shape))
