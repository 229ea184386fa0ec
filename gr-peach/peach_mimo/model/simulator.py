"""Seeded draws of channels, interference and noise."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..frames import Array
from .covariance import Covariance

if TYPE_CHECKING:
    from .link import Link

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

    def channels(self, link: "Link", frames: int) -> Array:
        """Draw H as (frames, n_tx, n_rx)."""
        channels = self._gaussian(link.channel, (frames, link.n_tx, link.n_rx), _CHANNEL)
        if link.channel_mean is not None:
            channels += link.channel_mean.T
        return channels

    def receive(self, link: "Link", channels: Array, sent: Array) -> Array:
        """Pass frames of pilots and then data, (frames, symbols, n_tx), to the antennas.

        Interferers send the link's pilots and then unit-power QPSK. Coloured noise repeats its covariance
        every n_pilots symbols. The disturbance mean belongs to the pilots alone.
        """
        frames, symbols, n_tx = sent.shape
        pilots = link.n_pilots
        received: Array = sent @ channels
        for index, interferer in enumerate(link.interferers):
            if interferer.trace():
                theirs = np.empty(sent.shape, np.complex64)
                theirs[:, :pilots] = link.pilots.T
                words = self._words((frames, symbols - pilots, n_tx), _INTERFERER_DATA, index)
                theirs[:, pilots:] = _QPSK[(words >> np.uint64(62)).astype(np.intp)]
                received += theirs @ self._gaussian(interferer, channels.shape, _INTERFERER, index)
        if isinstance(link.noise, Covariance):
            noise = self._gaussian(link.noise, (frames * -(-symbols // pilots), pilots, link.n_rx), _NOISE)
            received += noise.reshape(frames, -1, link.n_rx)[:, :symbols]
        else:
            received += self.white(received.shape, _NOISE, variance=link.noise)
        if link.disturbance_mean is not None:
            received[:, :pilots] += link.disturbance_mean.T
        return received

    def white(self, shape: tuple[int, ...], *key: int, variance: float = 1.0) -> Array:
        """White circular Gaussian values. Box-Muller vectorizes, which NumPy's own method does not."""
        halves = self._words(shape, *key).reshape(-1).view(np.int32).astype(np.float32)
        radius = np.abs(halves[0::2])
        radius += np.float32(0.5)
        radius *= np.float32(2.0**-31)
        np.sqrt(-np.log(radius, out=radius), out=radius)
        radius *= np.float32(variance**0.5)
        angle = halves[1::2] * np.float32(np.pi * 2.0**-31)
        np.multiply(np.cos(angle), radius, out=halves[0::2])
        np.multiply(np.sin(angle, out=angle), radius, out=halves[1::2])
        return halves.view(np.complex64).reshape(shape)

    def _gaussian(self, covariance: Covariance, shape: tuple[int, ...], *key: int) -> Array:
        parts = [term.colour(self.white(shape, *key, index)) for index, term in enumerate(covariance.terms)]
        return sum(parts[1:], parts[0])

    def _words(self, shape: tuple[int, ...], *key: int) -> Array:
        if key not in self._generators:
            self._generators[key] = np.random.SFC64(np.random.SeedSequence(self._seed, spawn_key=key))
        return np.asarray(self._generators[key].random_raw(shape))


def random_signs(generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    bits = np.unpackbits(generator.bit_generator.random_raw(count // 64 + 1).view(np.uint8), count=count)
    return (bits.astype(np.float32) * 2 - 1).reshape(shape)


def random_phases(generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Probes for trace estimates: unit magnitude, so that the diagonal adds no variance."""
    return (random_signs(generator, (*shape[:-1], 2 * shape[-1])) * np.float32(0.5**0.5)).view(np.complex64)
