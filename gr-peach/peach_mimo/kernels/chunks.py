"""Correlations between short chunks of a stream, for the gate of `sync/gate.py`."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..frames import Array
from .compiler import kernel, part

_TILE = 256  # chunks times antennas at a time, which stay in the first cache


def _twin(samples: Array, starts: Array, length: int, lag: int, order: Array) -> Array:
    """Let u[c, a] be the `length` samples of the antenna `order[a]` from `starts[c]` on.

    Without DC and at unit energy, they give the result, (chunks, n_rx):

        out[c, a]        = u[c, a]ᴴ u[c, a + 1]
        out[c, n_rx − 1] = the mean of u[c, a]ᴴ u[c + lag, a] over the antennas

    A chunk counts as 0 if it is constant, has NaN or Inf, or lies past the last.
    """
    chunks = samples[np.add.outer(starts, np.arange(length))][..., order].astype(complex)
    chunks -= chunks[:, :1]  # A constant is then exactly 0.
    chunks -= chunks.mean(1, keepdims=True)
    norms = np.linalg.norm(chunks, axis=1, keepdims=True)
    units = np.divide(chunks, norms, np.zeros_like(chunks), where=(norms > 0) & np.isfinite(norms))
    out = np.zeros((len(starts), len(order)), np.complex64)
    out[:, :-1] = (units[..., :-1].conj() * units[..., 1:]).sum(1)
    out[:-lag, -1] = (units[:-lag].conj() * units[lag:]).sum(1).mean(1)
    return out


@part
def _normalize(real: Array, imag: Array, sums: Array) -> None:
    """Take the DC out of each column, and bring it to unit energy. `sums` is four rows of scratch."""
    (length, width), zero, one = real.shape, np.float32(0), np.float32(1)
    sum_real, sum_imag, scale, energy = sums[0], sums[1], sums[2], sums[3]
    sums[:] = 0
    for n in range(length):
        for j in range(width):
            sum_real[j], sum_imag[j] = sum_real[j] + real[n, j], sum_imag[j] + imag[n, j]
            scale[j] += abs(real[n, j]) + abs(imag[n, j])
    for j in range(width):
        scale[j] = one / scale[j]  # Squares at the samples' own level could overflow.
    share = np.float32(1 / length)
    for n in range(length):
        for j in range(width):
            x, y = (
                (real[n, j] - share * sum_real[j]) * scale[j],
                (imag[n, j] - share * sum_imag[j]) * scale[j],
            )
            real[n, j], imag[n, j], energy[j] = x, y, energy[j] + x * x + y * y
    for j in range(width):
        scale[j] = one / np.sqrt(energy[j]) if energy[j] > 0 else zero
    for n in range(length):
        for j in range(width):
            real[n, j] = real[n, j] * scale[j] if scale[j] else zero
            imag[n, j] = imag[n, j] * scale[j] if scale[j] else zero


@part
def _correlate(real: Array, imag: Array, shift: int, sums: Array) -> None:
    """The real and imaginary part of each column's inner product with the one `shift` further on."""
    sum_real, sum_imag = sums[0], sums[1]
    sums[:2] = 0
    for n in range(len(real)):
        x, y, later_x, later_y = real[n], imag[n], real[n, shift:], imag[n, shift:]
        for j in range(len(later_x)):
            sum_real[j] += x[j] * later_x[j] + y[j] * later_y[j]
            sum_imag[j] += x[j] * later_y[j] - y[j] * later_x[j]


@kernel(_twin, "const complex64[:,:]", "const int64[:]", "int64", "int64", "const int64[:]")
def chunk_correlations(samples: Array, starts: Array, length: int, lag: int, order: Array) -> Array:
    # A column is one chunk of one antenna, so that the loops vectorize with few antennas too.
    n_rx, index = samples.shape[1], np.uint64
    out, step = np.empty((len(starts), n_rx), np.complex64), max(_TILE // n_rx, 4 * lag)
    real = np.zeros((length, (step + lag) * n_rx), np.float32)
    imag, sums = np.zeros_like(real), np.empty((4, real.shape[1]), np.float32)
    for first in range(0, len(out), step):
        count = min(step, len(out) - first)
        held = min(step + lag, len(out) - first)
        real[:, held * n_rx :], imag[:, held * n_rx :] = 0, 0
        for c, a in np.ndindex(held, n_rx):
            start, antenna, column = index(starts[first + c]), index(order[a]), index(c * n_rx + a)
            reference = samples[start, antenna]  # It keeps a strong DC out of the sums.
            for n in range(index(length)):
                value = samples[start + n, antenna] - reference
                real[n, column], imag[n, column] = value.real, value.imag
        _normalize(real, imag, sums)
        _correlate(real, imag, 1, sums)
        _correlate(real, imag, lag * n_rx, sums[2:])
        for c in range(count):
            total = 0j
            for a in range(n_rx):
                column = index(c * n_rx + a)
                out[first + c, a] = complex(sums[0, column], sums[1, column])
                total += complex(sums[2, column], sums[3, column])
            out[first + c, n_rx - 1] = total * (1 / n_rx)
    return out


def _windows_twin(products: Array, delayed: Array, span: int, limits: Array) -> Array:
    """The windows w of `span` chunks in which the `products` of `chunk_correlations` reach one of two limits:

    |Σ products[w + c, n_rx − 1]|², over the chunks c in `delayed`;
    Σₐ |Σ products[w + c, a]|², over all chunks c and the other columns a.
    """
    windows = sliding_window_view(products, span, 0)
    repeats = np.abs(windows[:, -1, delayed].sum(1)) ** 2 >= limits[0]
    return np.flatnonzero(repeats | ((np.abs(windows[:, :-1].sum(2)) ** 2).sum(1) > limits[1]))


@kernel(_windows_twin, "const complex64[:,:]", "const int64[:]", "int64", "const float64[:]")
def passing_windows(products: Array, delayed: Array, span: int, limits: Array) -> Array:
    last, passes = products.shape[1] - 1, np.zeros(len(products) - span + 1, np.bool_)
    running = products[: span - 1].sum(0).astype(np.complex128)
    for w in range(len(passes)):
        total, spatial = 0j, 0.0
        for c in delayed:
            total += products[w + c, last]
        for a in range(last):
            value = running[a] + products[w + span - 1, a]
            spatial += value.real**2 + value.imag**2
            running[a] = value - products[w, a]
        passes[w] = total.real**2 + total.imag**2 >= limits[0] or spatial > limits[1]
    return np.flatnonzero(passes)
