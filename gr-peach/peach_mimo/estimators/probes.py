"""Random probes for Hutchinson's trace estimate, and how far such an estimate can be trusted.

If E[v vᴴ] = I, then E[vᴴ A v] = tr(A). So a few products with A stand in for its trace (Hutchinson, "A
Stochastic Estimator of the Trace of the Influence Matrix for Laplacian Smoothing Splines", 1989).
"""

import math

import numpy as np
from scipy.special import gammaincinv

from ..frames import Array, adjoint, user_energy
from ..model.link import Link

_RISK = 1e-3  # the accepted probability that a trace estimate falls below `lowest_share` of the trace


def random_signs(generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent values of ±1 in single precision, from one random bit each."""
    count = math.prod(shape)
    bits = np.unpackbits(generator.bit_generator.random_raw(count // 64 + 1).view(np.uint8), count=count)
    return (bits.astype(np.float32) * 2 - 1).reshape(shape)


def random_phases(generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent values of (±1 ± j)/√2. At unit magnitude, A's diagonal adds no variance to vᴴ A v."""
    return (random_signs(generator, (*shape[:-1], 2 * shape[-1])) * np.float32(0.5**0.5)).view(np.complex64)


def channel_probes(link: Link, count: int, generator: np.random.Generator) -> Array:
    """A stack of probes v, (count, n_tx, n_rx), scaled so that the sum of vᴴ A v estimates tr(A).

    Where H has no more than `count` entries, they are its unit vectors instead, and the sum is exact.
    """
    size = link.n_rx * link.n_tx
    if size <= count:
        return np.eye(size, dtype=np.complex64).reshape(size, link.n_tx, link.n_rx)
    return random_phases(generator, (count, link.n_tx, link.n_rx)) * np.float32(count**-0.5)


def gamma_shape(samples: Array) -> Array:
    """ν = tr(C)² / tr(C²), the effective number of dimensions of random vectors x of covariance C.

    `samples` is (..., count, size) with an x in each row, and the result is (...). For complex Gaussian x,
    ‖x‖² has the mean and variance of a gamma distribution of shape ν (Satterthwaite, 1946); for real x, of
    shape ν/2. The estimate uses E‖x‖² = tr(C), and E|xᴴy|² = tr(C²) for two different rows. It is kept
    between 1 and `size`, and is 1 where the rows say nothing.
    """
    count, size = samples.shape[-2:]
    if count < 2:
        return np.ones(samples.shape[:-2])
    samples = np.ascontiguousarray(samples)
    # X Xᴴ and Xᴴ X have the same Frobenius norm, so the smaller serves.
    gram = samples @ adjoint(samples) if count <= size else adjoint(samples) @ samples
    powers = user_energy(samples)
    # These two estimate tr(C²) and tr(C)², each times count · (count − 1).
    cross_energy = user_energy(gram).sum(-1) - (powers**2).sum(-1)
    squared_trace = (count - 1) / count * powers.sum(-1) ** 2
    inverse = np.divide(cross_energy, squared_trace, out=np.ones_like(squared_trace), where=squared_trace > 0)
    return 1 / np.minimum(np.maximum(inverse, 1 / size), 1)


def lowest_share(shape: Array | float) -> Array:
    """The share of its mean that a gamma variable of this `shape` falls below with probability `_RISK`.

    Dividing a trace estimate by it gives an upper confidence limit. It is 0.18 at a shape of 6 and 0.72 at
    100: a trace that lies in few directions is one that few probes can miss.
    """
    return gammaincinv(shape, _RISK) / shape
