"""The loops around the FFTs of `sync/matched_filter.py`, which works by overlap-save.

A *block* is the FFT's length of samples at each antenna, (n_rx, length). Blocks begin `hop` samples apart,
and each gives the filter's output at its first `hop` positions.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..frames import Array
from .compiler import kernel

_BLOCKS = "const complex64[:,:,:]"
_ROUNDING = 1e-9  # of a block's energy: the FFT spreads so much over all of it, silence included


def _load_twin(samples: Array, blocks: Array, weights: Array) -> None:
    """Fill `blocks`, (count, n_rx, length), from `samples`, each antenna's at unit energy and without DC.

    `weights`, (count, n_rx, hop), get one over the energy of the length − hop samples from each position on.
    NaN, Inf and what lies past the samples' end count as 0, and zeros stay zeros.
    """
    (count, n_rx, length), hop = blocks.shape, weights.shape[2]
    padded = np.zeros((n_rx, (count - 1) * hop + length), complex)
    padded[:, : len(samples)] = samples[: padded.shape[1]].T
    padded[~np.isfinite(padded)] = 0
    windows = sliding_window_view(padded, length, 1)[:, ::hop].swapaxes(0, 1)
    sent = windows != 0
    windows = (windows - windows.sum(2, keepdims=True) / np.maximum(sent.sum(2, keepdims=True), 1)) * sent
    running = np.pad(windows.real**2 + windows.imag**2, ((0, 0), (0, 0), (1, 0))).cumsum(2)
    totals = np.where(running[..., -1:] > 0, running[..., -1:], np.inf)
    blocks[...] = windows / np.sqrt(totals)
    weights[...] = 1 / ((running[..., length - hop : length] - running[..., :hop]) / totals + _ROUNDING)


@kernel(_load_twin, "const complex64[:,:]", "complex64[:,:,:]", "float32[:,:,:]")
def load_blocks(samples: Array, blocks: Array, weights: Array) -> None:
    (count, n_rx, length), hop, index = blocks.shape, weights.shape[2], np.uint64
    running, parts = np.zeros(length + 1), blocks.view(np.float32)
    real, imag = np.zeros(length), np.zeros(length)
    for block, antenna in np.ndindex(count, n_rx):
        first, held = index(block * hop), max(min(len(samples) - block * hop, length), 0)
        for n in range(index(held)):
            real[n], imag[n] = samples[first + n, antenna].real, samples[first + n, antenna].imag
        real[held:], imag[held:] = 0, 0
        sum_real = sum_imag = sent = total = 0.0
        for n in range(index(length)):
            is_finite = abs(real[n]) + abs(imag[n]) < np.inf
            real[n], imag[n] = real[n] if is_finite else 0.0, imag[n] if is_finite else 0.0
            sum_real, sum_imag = sum_real + real[n], sum_imag + imag[n]
            sent += 1.0 if abs(real[n]) + abs(imag[n]) > 0 else 0.0
        for n in range(index(length)):
            share = 1 / max(sent, 1.0) if abs(real[n]) + abs(imag[n]) > 0 else 0.0
            real[n], imag[n] = real[n] - share * sum_real, imag[n] - share * sum_imag
        for n in range(index(length)):
            total += real[n] * real[n] + imag[n] * imag[n]
            running[n + index(1)] = total
        inverse = 1 / total if total > 0 else 0.0
        scale = np.sqrt(inverse)
        for n in range(length):
            parts[block, antenna, 2 * n], parts[block, antenna, 2 * n + 1] = scale * real[n], scale * imag[n]
        for n in range(index(hop)):
            share = (running[n + index(length - hop)] - running[n]) * inverse
            weights[block, antenna, n] = np.float32(1) / np.float32(share + _ROUNDING)


def _correlate_twin(spectra: Array, filters: Array, first: int, out: Array) -> None:
    """out[i] = spectra[b]* · filters[f], for the pairs (b, f) in C order from the number `first` on.

    `spectra` is (blocks, n_rx, length), and `filters` is (count, length). The FFT of this is the conjugate of
    the circular correlation, times the length.
    """
    blocks, which = np.divmod(first + np.arange(len(out)), len(filters))
    out[...] = spectra[blocks].conj() * filters[which, None]


@kernel(_correlate_twin, _BLOCKS, "const complex64[:,:]", "int64", "complex64[:,:,:]")
def cross_spectra(spectra: Array, filters: Array, first: int, out: Array) -> None:
    for row, antenna in np.ndindex(len(out), out.shape[1]):
        block, which = np.uint64((first + row) // len(filters)), np.uint64((first + row) % len(filters))
        for n in range(out.shape[2]):
            out[row, antenna, n] = spectra[block, antenna, n].conjugate() * filters[which, n]


def _powers_twin(correlations: Array, weights: Array, first: int, out: Array) -> None:
    """out[f, b] = Σ |correlations[i]|² · weights[b] over the antennas, for the same pairs (b, f).

    `out` is (filters, blocks, hop).
    """
    blocks, which = np.divmod(first + np.arange(len(correlations)), len(out))
    out[which, blocks] = (np.abs(correlations[..., : out.shape[2]]) ** 2 * weights[blocks]).sum(1)


@kernel(_powers_twin, _BLOCKS, "const float32[:,:,:]", "int64", "float32[:,:,:]")
def weighted_powers(correlations: Array, weights: Array, first: int, out: Array) -> None:
    filters, _, hop = out.shape
    for row in range(len(correlations)):
        block, which = np.uint64((first + row) // filters), np.uint64((first + row) % filters)
        for n in range(hop):
            out[which, block, n] = 0
        for antenna in range(correlations.shape[1]):
            for n in range(hop):
                value = correlations[row, antenna, n]
                power = value.real * value.real + value.imag * value.imag
                out[which, block, n] += power * weights[block, antenna, n]
