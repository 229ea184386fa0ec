"""The loops that touch every sample."""

import numpy as np

from ..frames import Array, energy
from .compiler import kernel

_ROWS = "const complex64[:,:]"
_PLACES = "const int64[:]"
_MANY_ANTENNAS = 32  # With this many, a loop over the antennas is long enough to vectorize well.


def _cut_twin(
    samples: Array, starts: Array, frames: Array, dc: Array, leads: Array, ramps: Array, out: Array
) -> None:
    """Cut windows w out of a stream, less their frame's DC, and turned back by its frequency offset.

        out[w, n] = (samples[starts[w] + n] − dc[f]) · leads[w] · ramps[f, n],    where f = frames[w]

    `samples` is (count, n_rx), `dc` is (frames, n_rx), and `out` is (windows, size, n_rx). `leads` has the
    phasor at each window's first sample, and `ramps`, (frames, size), how it goes on from there.
    """
    windows = samples[starts[:, None] + np.arange(out.shape[1])] - dc[frames, None]
    out[...] = windows * (leads[:, None] * ramps[frames])[..., None]


@kernel(_cut_twin, _ROWS, _PLACES, _PLACES, _ROWS, "const complex64[:]", _ROWS, "complex64[:,:,:]")
def cut(
    samples: Array, starts: Array, frames: Array, dc: Array, leads: Array, ramps: Array, out: Array
) -> None:
    (windows, size, n_rx), index = out.shape, np.uint64
    if size == 0:  # the data of a frame with pilots only
        return
    if n_rx >= _MANY_ANTENNAS:
        for window in range(windows):
            start, frame = index(starts[window]), index(frames[window])
            for n in range(index(size)):
                turn = leads[window] * ramps[frame, n]
                for antenna in range(n_rx):
                    out[window, n, antenna] = (samples[start + n, antenna] - dc[frame, antenna]) * turn
        return
    # A few antennas fill no vector. So a window is one flat run, and the ramp and DC are spread to match.
    source, target = samples.reshape(-1), out.reshape(windows, -1)
    turns, offsets = np.empty((size, n_rx), np.complex64), np.zeros((size, n_rx), np.complex64)
    flat_turns, flat_offsets = turns.reshape(-1), offsets.reshape(-1)
    for window in range(windows):
        start, frame, lead = index(starts[window] * n_rx), index(frames[window]), leads[window]
        if window == 0 or frames[window] != frames[window - 1]:
            for antenna in range(n_rx):
                for n in range(size):
                    turns[n, antenna] = ramps[frame, n]
                if offsets[0, antenna] != dc[frame, antenna]:
                    for n in range(size):
                        offsets[n, antenna] = dc[frame, antenna]
        for n in range(index(size * n_rx)):
            target[window, n] = (source[start + n] - flat_offsets[n]) * (lead * flat_turns[n])


def _pick_twin(spectra: Array, bins: Array, gains: Array, out: Array) -> None:
    """out[w, c] = spectra[w, bins[c]] · gains[w, c], for windows w of all antennas. `gains` may be empty."""
    out[...] = spectra[:, bins] * (gains[..., None] if len(gains) else 1)


@kernel(_pick_twin, "const complex64[:,:,:]", _PLACES, _ROWS, "complex64[:,:,:]")
def pick(spectra: Array, bins: Array, gains: Array, out: Array) -> None:
    (windows, carriers, n_rx), index = out.shape, np.uint64
    if len(gains):
        for window, carrier in np.ndindex(len(gains), carriers):
            gain, row = gains[window, carrier], index(bins[carrier])
            for antenna in range(n_rx):
                out[window, carrier, antenna] = spectra[window, row, antenna] * gain
        return
    source, target, first = spectra.reshape(windows, -1), out.reshape(windows, -1), 0
    for last in range(carriers):
        if last + 1 == carriers or bins[last + 1] != bins[last] + 1:  # Neighbours are copied in one run.
            start, place = index(bins[first] * n_rx), index(first * n_rx)
            for window in range(windows):
                for n in range(index((last + 1 - first) * n_rx)):
                    target[window, place + n] = source[window, start + n]
            first = last + 1


@kernel(energy, "const float32[:,:]")
def row_energies(parts: Array) -> Array:
    sums = np.empty(len(parts))
    for row in range(len(parts)):
        total = np.float64(0)
        for n in range(parts.shape[1]):
            total += np.float64(parts[row, n]) * np.float64(parts[row, n])
        sums[row] = total
    return sums


def energies(frames: Array) -> Array:
    """`energy`, by a compiled loop where the frames are complex64."""
    if frames.dtype != np.complex64:
        return energy(frames)
    return row_energies(np.ascontiguousarray(frames).reshape(len(frames), -1).view(np.float32))
