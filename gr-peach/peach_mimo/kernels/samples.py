"""The loops that touch every sample."""

import numpy as np

from ..frames import Array
from .compiler import kernel

_ROWS, _PLACES = "const complex64[:,:]", "const int64[:]"


def _cut_twin(
    samples: Array, starts: Array, frames: Array, dc: Array, leads: Array, ramps: Array, out: Array
) -> None:
    """out[w, n] = (samples[starts[w] + n] − dc[f]) · leads[w] · ramps[f, n], where f = frames[w].

    `samples` is (count, n_rx), and `out` is (windows, size, n_rx).
    """
    windows = samples[starts[:, None] + np.arange(out.shape[1])] - dc[frames, None]
    out[...] = windows * (leads[:, None] * ramps[frames])[..., None]


@kernel(_cut_twin, _ROWS, _PLACES, _PLACES, _ROWS, "const complex64[:]", _ROWS, "complex64[:,:,:]")
def cut(
    samples: Array, starts: Array, frames: Array, dc: Array, leads: Array, ramps: Array, out: Array
) -> None:
    for window in range(len(starts)):
        start, frame = np.uint64(starts[window]), np.uint64(frames[window])
        for n in range(np.uint64(out.shape[1])):
            turn = leads[window] * ramps[frame, n]
            for antenna in range(samples.shape[1]):
                out[window, n, antenna] = (samples[start + n, antenna] - dc[frame, antenna]) * turn


def _repetition_twin(values: Array, lag: int, block: int) -> Array:
    """For each `block` of flat `values` y: Σ y(n + lag) y*(n), and the mean of both sides' energies."""
    count = (len(values) - lag) // block * block
    early, late = (values[start : start + count].reshape(-1, block) for start in (0, lag))
    energies = (np.abs(early) ** 2 + np.abs(late) ** 2).sum(1) / 2
    return np.stack([(late * early.conj()).sum(1), energies], 1).astype(np.complex64)


@kernel(_repetition_twin, "const complex64[:]", "int64", "int64")
def repetition(values: Array, lag: int, block: int) -> Array:
    sums = np.empty(((len(values) - lag) // block, 2), np.complex64)
    for index in range(len(sums)):
        first, second = np.uint64(index * block), np.uint64(index * block + lag)
        real = imag = energy = np.float32(0)
        for n in range(np.uint64(block)):
            early, late = values[first + n], values[second + n]
            real += late.real * early.real + late.imag * early.imag
            imag += late.imag * early.real - late.real * early.imag
            energy += early.real**2 + early.imag**2 + late.real**2 + late.imag**2
        sums[index, 0], sums[index, 1] = complex(real, imag), energy / 2
    return sums
