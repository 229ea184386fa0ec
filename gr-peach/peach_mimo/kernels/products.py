"""Batches of small matrix products.

BLAS takes one matrix a call, and for these sizes spends more on packing them than on the arithmetic. The
loops here work on the real and imaginary parts as they lie in memory, so that no vector has to be shuffled.
"""

import numpy as np

from ..frames import Array
from .compiler import kernel

_BY_CARRIER = "const complex64[:,:,:,:]"
_CACHED_WEIGHTS = 1024  # complex ones, of neighbouring carriers, whose data are then read in memory's order


def _matched_twin(vectors: Array, data: Array, scales: Array, hermitian: bool) -> Array:
    """out[f, k, s, c] = scales[f] · Σₐ vectors[f, c, k, a]* · data[f, s, c, a].

    That is a matched filter across the antennas a, by frame, vector, symbol and carrier. Say so if the
    result is `hermitian` in k and s, which spares the kernel half of it.
    """
    filters = (vectors.conj() * scales[:, None, None, None]).astype(data.dtype)
    return (filters @ data.transpose(0, 2, 3, 1)).transpose(0, 2, 3, 1)


@kernel(_matched_twin, _BY_CARRIER, _BY_CARRIER, "const float64[:]", "boolean")
def matched(vectors: Array, data: Array, scales: Array, hermitian: bool) -> Array:
    # Two vectors and two symbols are taken at a time, so that each value that is loaded serves several sums.
    (frames, symbols, carriers, n_rx), count, index = data.shape, vectors.shape[2], np.uint64
    out = np.empty((frames, count, symbols, carriers), np.complex64)
    parts = data.view(np.float32)
    # A vector's weights on those parts, for the real and for the imaginary part of the result.
    band = max(min(_CACHED_WEIGHTS // (count * n_rx), carriers), 1)
    to_real = np.empty((band, count, 2 * n_rx), np.float32)
    to_imag = np.empty_like(to_real)

    def set_weights(frame: int, carrier: np.uint64, c: np.uint64) -> None:
        """For the carrier that has the place c in the band."""
        scale = scales[frame]
        for k in range(count):
            for antenna in range(n_rx):
                value = vectors[frame, carrier, k, antenna]
                real, imag = np.float32(value.real * scale), np.float32(value.imag * scale)
                to_real[c, k, 2 * antenna], to_real[c, k, 2 * antenna + 1] = real, imag
                to_imag[c, k, 2 * antenna], to_imag[c, k, 2 * antenna + 1] = -imag, real

    def two_by_two(frame: int, carrier: np.uint64, c: np.uint64, symbol: int, vector: int) -> None:
        """The symbols s and t with the vectors j and k. An odd one out is done twice."""
        s, t = index(symbol), index(min(symbol + 1, symbols - 1))
        j, k = index(vector), index(min(vector + 1, count - 1))
        js_real = js_imag = ks_real = ks_imag = jt_real = jt_imag = kt_real = kt_imag = np.float32(0)
        for n in range(2 * n_rx):
            at_s, at_t = parts[frame, s, carrier, n], parts[frame, t, carrier, n]
            js_real, js_imag = js_real + to_real[c, j, n] * at_s, js_imag + to_imag[c, j, n] * at_s
            ks_real, ks_imag = ks_real + to_real[c, k, n] * at_s, ks_imag + to_imag[c, k, n] * at_s
            jt_real, jt_imag = jt_real + to_real[c, j, n] * at_t, jt_imag + to_imag[c, j, n] * at_t
            kt_real, kt_imag = kt_real + to_real[c, k, n] * at_t, kt_imag + to_imag[c, k, n] * at_t
        out[frame, j, s, carrier] = complex(js_real, js_imag)
        out[frame, k, s, carrier] = complex(ks_real, ks_imag)
        out[frame, j, t, carrier] = complex(jt_real, jt_imag)
        out[frame, k, t, carrier] = complex(kt_real, kt_imag)

    for frame in range(frames):
        for first in range(0, carriers, band):
            stop = min(first + band, carriers)
            for carrier in range(first, stop):
                set_weights(frame, index(carrier), index(carrier - first))
            for symbol in range(0, symbols, 2):
                for carrier in range(first, stop):
                    for vector in range(0, symbol + 1 if hermitian else count, 2):
                        two_by_two(frame, index(carrier), index(carrier - first), symbol, vector)
        for vector in range(count if hermitian else 0):
            for symbol in range(vector):
                for carrier in range(carriers):
                    out[frame, vector, symbol, carrier] = out[frame, symbol, vector, carrier].conjugate()
    return out


def inner_products(left: Array, right: Array, scales: Array | float, hermitian: bool = False) -> Array:
    """scales[p] · Σₙ left[p, i, n]* · right[p, j, n]: (places, i, j). Single precision is compiled."""
    product = matched if left.dtype == right.dtype == np.complex64 else matched.twin
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    products = product(left[:, None], right[:, :, None], np.full(len(left), scales), hermitian)
    return np.ascontiguousarray(products[..., 0])
