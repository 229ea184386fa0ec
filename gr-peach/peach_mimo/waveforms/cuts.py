"""Frames where they lie in a stream. They are corrected as they are read, which spares a pass over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..frames import Array, phasors
from ..kernels import fourier
from ..kernels.samples import cut, pick

_FINE = 64  # samples in the finer of the two tables whose product is a long ramp of phases


@dataclass(frozen=True)
class Cuts:
    """Frames within a stream of samples, each with the DC and the carrier offset to take out of it.

    sample n of frame f = (samples[starts[f] + n] − dc[f]) · exp(−j 2π offsets[f] n)
    """

    samples: Array  # (count, n_rx), complex64 in C order
    starts: Array  # (frames,)
    offsets: Array  # (frames,), in cycles a sample
    dc: Array  # (frames, n_rx), complex64

    @classmethod
    def whole(cls, samples: Array) -> Cuts:
        """For frames that need no correction, (frames, length, n_rx)."""
        frames, length, n_rx = samples.shape
        flat = np.ascontiguousarray(samples, np.complex64).reshape(-1, n_rx)
        return cls(flat, length * np.arange(frames), np.zeros(frames), np.zeros((frames, n_rx), np.complex64))

    def __getitem__(self, frames: slice | Array) -> Cuts:
        return Cuts(self.samples, self.starts[frames], self.offsets[frames], self.dc[frames])

    def rows(self, first: int, length: int) -> Array:
        """So many samples of each frame, from its sample `first` on: (frames, length, n_rx)."""
        starts, frames, first_phasors = self._windows(np.array([first]), length)
        out = np.empty((len(starts), length, self.samples.shape[1]), np.complex64)
        cut(self.samples, starts, frames, self.dc, first_phasors, self._ramps(length), out)
        return out

    def spectra(self, firsts: Array, size: int, carriers: Array, gains: Array | None = None) -> Array:
        """The unitary FFT of the windows from the samples `firsts` on: (frames, windows, carriers, n_rx).

        It is multiplied by the `gains`, which broadcast against (windows, carriers).
        """
        starts, frames, first_phasors = self._windows(firsts, size)
        n_rx, bins = self.samples.shape[1], carriers % size
        ramps = self._ramps(size) * np.float32(size**-0.5)  # The FFT's scaling rides on the correction.
        out = np.empty((len(starts), len(carriers), n_rx), np.complex64)
        factors = np.zeros((0, len(carriers)), np.complex64)  # With no rows, `pick` only copies.
        if gains is not None:
            factors = np.empty((len(starts), len(carriers)), np.complex64)
            factors.reshape(len(self.starts), len(firsts), -1)[...] = gains

        def fill(part: slice, buffer: Array) -> None:
            cut(self.samples, starts[part], frames[part], self.dc, first_phasors[part], ramps, buffer)

        def read(part: slice, spectra: Array) -> None:
            pick(spectra, bins, factors[part], out[part])

        fourier.transform((len(starts), size, n_rx), fill, read)
        return out.reshape(len(self.starts), len(firsts), len(carriers), n_rx)

    def _windows(self, firsts: Array, size: int) -> tuple[Array, Array, Array]:
        """For all frames' windows in turn: the place in `samples`, the frame, and the first correction."""
        starts = np.add.outer(self.starts, firsts).ravel()
        if len(starts) and not 0 <= starts.min() <= starts.max() <= len(self.samples) - size:
            raise ValueError("the samples are fewer than a frame has")  # The kernel checks no index.
        frames = np.repeat(np.arange(len(self.starts)), len(firsts))
        return starts, frames, self._corrections(firsts).ravel()

    def _corrections(self, places: Array) -> Array:
        """exp(−j 2π offsets[f] n) for each n of `places`: (frames, places)."""
        cycles = np.outer(-self.offsets, places)
        return phasors(2 * np.pi * (cycles - np.rint(cycles)))

    def _ramps(self, length: int) -> Array:
        """The corrections of samples 0 to `length` − 1, (frames, length), from few sines and cosines."""
        coarse = self._corrections(np.arange(0, length, _FINE))
        fine = self._corrections(np.arange(_FINE))
        ramps = coarse[..., None] * fine[:, None]
        return np.ascontiguousarray(ramps.reshape(len(ramps), ramps.shape[1] * _FINE)[:, :length])
