"""Frames where they lie in a stream. They are corrected as they are read, which spares a pass over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, phasors
from ..kernels import fourier
from ..kernels.samples import cut, pick

_FINE = 64  # samples in the finer of the two tables whose product is a long ramp of phases


@dataclass(frozen=True)
class Cuts:
    """Frames within a stream of samples, each with the DC and the carrier offset to take out of it.

    sample n of frame f = (samples[starts[f] + n] − dc[f]) · exp(−j 2π offsets[f] n)

    A window that starts before `samples` is read from `earlier`, which runs on into them.
    """

    samples: Array  # (count, n_rx), complex64 in C order
    starts: Array  # (frames,)
    offsets: Array  # (frames,), in cycles a sample
    dc: Array  # (frames, n_rx), complex64
    earlier: Array | None = None  # like `samples`
    earlier_start: int = 0  # its first sample's place in `samples`, which is negative

    @classmethod
    def whole(cls, samples: Array) -> Cuts:
        """For frames that need no correction, (frames, length, n_rx)."""
        frames, length, n_rx = samples.shape
        flat = np.ascontiguousarray(samples, np.complex64).reshape(-1, n_rx)
        return cls(flat, length * np.arange(frames), np.zeros(frames), np.zeros((frames, n_rx), np.complex64))

    def __getitem__(self, frames: slice | Array) -> Cuts:
        return replace(self, starts=self.starts[frames], offsets=self.offsets[frames], dc=self.dc[frames])

    def rows(self, first: int, length: int) -> Array:
        """So many samples of each frame, from its sample `first` on: (frames, length, n_rx)."""
        out = np.empty((len(self.starts), length, self.samples.shape[1]), np.complex64)
        self._cutter(np.array([first]), length, 1.0)(slice(0, len(out)), out)
        return out

    def spectra(self, firsts: Array, size: int, carriers: Array, gains: Array | None = None) -> Array:
        """The unitary FFT of the windows from the samples `firsts` on: (frames, windows, carriers, n_rx).

        It is multiplied by the `gains`, which broadcast against (windows, carriers).
        """
        windows, n_rx, bins = len(self.starts) * len(firsts), self.samples.shape[1], carriers % size
        out = np.empty((windows, len(carriers), n_rx), np.complex64)
        factors = np.zeros((0, len(carriers)), np.complex64)  # With no rows, `pick` only copies.
        if gains is not None:
            factors = np.empty((windows, len(carriers)), np.complex64)
            factors.reshape(len(self.starts), len(firsts), -1)[...] = gains

        def read(part: slice, spectra: Array) -> None:
            pick(spectra, bins, factors[part], out[part])

        # The FFT's scaling rides on the correction.
        fourier.transform((windows, size, n_rx), self._cutter(firsts, size, size**-0.5), read)
        return out.reshape(len(self.starts), len(firsts), len(carriers), n_rx)

    def _cutter(self, firsts: Array, size: int, gain: float) -> Callable[[slice, Array], None]:
        """A function that writes some of all frames' windows, corrected and times `gain`, into an array."""
        starts = np.add.outer(self.starts, firsts).ravel()
        early = int(np.flatnonzero(starts < 0).max(initial=-1)) + 1  # So many windows come from `earlier`.
        earlier = self.samples[:0] if self.earlier is None else self.earlier
        starts[:early] -= self.earlier_start
        for places, source in (starts[:early], earlier), (starts[early:], self.samples):
            if len(places) and not 0 <= places.min() <= places.max() <= len(source) - size:
                raise ValueError("the samples are fewer than a frame has")  # The kernel checks no index.

        # Frames in a row often have the same corrections, which are then worked out once.
        is_new = np.ones(len(self.starts), bool)
        is_new[1:] = (self.offsets[1:] != self.offsets[:-1]) | (self.dc[1:] != self.dc[:-1]).any(1)
        kinds, offsets, dc = is_new.cumsum() - 1, self.offsets[is_new], self.dc[is_new]
        leads, ramps = _corrections(offsets, firsts)[kinds].ravel(), _ramps(offsets, size) * np.float32(gain)
        kinds = kinds.repeat(len(firsts))

        def fill(part: slice, out: Array) -> None:
            border = min(max(early, part.start), part.stop)
            for source, some in (
                (earlier, slice(part.start, border)),
                (self.samples, slice(border, part.stop)),
            ):
                if some.start < some.stop:
                    target = out[some.start - part.start : some.stop - part.start]
                    cut(source, starts[some], kinds[some], dc, leads[some], ramps, target)

        return fill


def _corrections(offsets: Array, places: Array) -> Array:
    """exp(−j 2π offsets[f] n) for each n of `places`: (offsets, places)."""
    cycles = np.outer(-offsets, places)
    return phasors(2 * np.pi * (cycles - np.rint(cycles)))


def _ramps(offsets: Array, length: int) -> Array:
    """The corrections of samples 0 to `length` − 1, (offsets, length), from few sines and cosines."""
    if length <= _FINE:
        return _corrections(offsets, np.arange(length))
    coarse, fine = (_corrections(offsets, each) for each in (np.arange(0, length, _FINE), np.arange(_FINE)))
    ramps = coarse[..., None] * fine[:, None]
    return ramps.reshape(len(ramps), ramps.shape[1] * _FINE)[:, :length]
