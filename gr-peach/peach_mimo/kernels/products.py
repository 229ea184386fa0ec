"""Batches of small matrix products.

BLAS takes one matrix a call, and for these sizes spends more on packing them than on the arithmetic. The
loops here work on the real and imaginary parts as they lie in memory, so that no vector has to be shuffled.
"""

import numpy as np

from ..frames import Array
from .compiler import kernel

_MATRICES = "const complex64[:,:,:]"
_BY_CARRIER = "const complex64[:,:,:,:]"


def _matched_twin(vectors: Array, data: Array, scales: Array) -> Array:
    """out[f, k, s, c] = scales[f] · Σₐ vectors[f, c, k, a]* · data[f, s, c, a].

    That is a matched filter across the antennas a, by frame, vector, symbol and carrier.
    """
    filters = (vectors.conj() * scales[:, None, None, None]).astype(data.dtype)
    return (filters @ data.transpose(0, 2, 3, 1)).transpose(0, 2, 3, 1)


@kernel(_matched_twin, _BY_CARRIER, _BY_CARRIER, "const float64[:]")
def matched(vectors: Array, data: Array, scales: Array) -> Array:
    # Two vectors and two symbols are taken at a time, so that each value that is loaded serves several sums.
    (frames, symbols, carriers, n_rx), count, index = data.shape, vectors.shape[2], np.uint64
    out = np.empty((frames, count, symbols, carriers), np.complex64)
    parts = data.view(np.float32)
    # A vector's weights on those parts, for the real and for the imaginary part of the result.
    to_real, to_imag = np.empty((count, 2 * n_rx), np.float32), np.empty((count, 2 * n_rx), np.float32)

    def two_by_two(frame: int, carrier: int, s: np.uint64, t: np.uint64, j: np.uint64, k: np.uint64) -> None:
        """The symbols s and t with the vectors j and k."""
        js_real = js_imag = ks_real = ks_imag = jt_real = jt_imag = kt_real = kt_imag = np.float32(0)
        for n in range(2 * n_rx):
            at_s, at_t = parts[frame, s, carrier, n], parts[frame, t, carrier, n]
            js_real, js_imag = js_real + to_real[j, n] * at_s, js_imag + to_imag[j, n] * at_s
            ks_real, ks_imag = ks_real + to_real[k, n] * at_s, ks_imag + to_imag[k, n] * at_s
            jt_real, jt_imag = jt_real + to_real[j, n] * at_t, jt_imag + to_imag[j, n] * at_t
            kt_real, kt_imag = kt_real + to_real[k, n] * at_t, kt_imag + to_imag[k, n] * at_t
        out[frame, j, s, carrier] = complex(js_real, js_imag)
        out[frame, k, s, carrier] = complex(ks_real, ks_imag)
        out[frame, j, t, carrier] = complex(jt_real, jt_imag)
        out[frame, k, t, carrier] = complex(kt_real, kt_imag)

    for frame, carrier in np.ndindex(frames, carriers):
        scale = scales[frame]
        for vector in range(count):
            for antenna in range(n_rx):
                value = vectors[frame, carrier, vector, antenna]
                real, imag = np.float32(value.real * scale), np.float32(value.imag * scale)
                to_real[vector, 2 * antenna], to_real[vector, 2 * antenna + 1] = real, imag
                to_imag[vector, 2 * antenna], to_imag[vector, 2 * antenna + 1] = -imag, real
        for symbol in range(0, symbols, 2):
            next_symbol = index(min(symbol + 1, symbols - 1))  # An odd one out is done twice.
            for vector in range(0, count, 2):
                next_vector = index(min(vector + 1, count - 1))
                two_by_two(frame, carrier, index(symbol), next_symbol, index(vector), next_vector)
    return out


def inner_products(left: Array, right: Array, scales: Array | float) -> Array:
    """scales[p] · Σₙ left[p, i, n]* · right[p, j, n]: (places, i, j). Single precision is compiled."""
    product = matched if left.dtype == right.dtype == np.complex64 else matched.twin
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    return np.ascontiguousarray(product(left[:, None], right[:, :, None], np.full(len(left), scales))[..., 0])


@kernel(np.matmul, _MATRICES, _MATRICES)
def mixed(matrices: Array, rows: Array) -> Array:
    places, count, length = rows.shape
    out = np.zeros((places, matrices.shape[1], length), np.complex64)
    parts, sums = rows.view(np.float32), out.view(np.float32)
    turned = np.empty((count, 2 * length), np.float32)  # the parts of j times the rows
    for place in range(places):
        for j in range(count):
            for n in range(length):
                turned[j, 2 * n], turned[j, 2 * n + 1] = -rows[place, j, n].imag, rows[place, j, n].real
        for i in range(matrices.shape[1]):
            for j in range(count):
                weight = matrices[place, i, j]
                for n in range(2 * length):
                    sums[place, i, n] += weight.real * parts[place, j, n] + weight.imag * turned[j, n]
    return out
