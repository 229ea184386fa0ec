"""From received symbols to the log-likelihood ratios of their bits."""

import numpy as np

from ..frames import Array
from ..kernels.soft_bits import gray_ratios
from .constellations import QAM_SIDES, bits_per_symbol, constellation, half_step

_LEAST_VARIANCE = 1e-12  # A symbol with no noise at all would give infinite ratios.
_NEVER = -40  # a log-likelihood ratio. Lower ones would give subnormal numbers, which are slow.


def soft_bits(symbols: Array, variances: Array, modulation: str) -> Array:
    """ln P(1) / P(0) for each bit of the index into `constellation`, highest bit first: (count, bits).

    For `symbols` y, (count,), in noise of the `variances` σ², the max-log approximation is

        (min |y − x|² over the points x with a 0, less the same over those with a 1) / σ².
    """
    weights = 1 / np.maximum(variances, _LEAST_VARIANCE)
    if modulation in QAM_SIDES:
        return _qam_ratios(symbols, weights, modulation)
    bits = bits_per_symbol(modulation)
    distances = np.abs(symbols[:, None] - constellation(modulation)) ** 2  # (count, points)
    has_one = ((np.arange(2**bits) >> np.arange(bits)[::-1, None]) & 1) > 0  # (bits, points)
    differences = np.stack([distances[:, ~ones].min(1) - distances[:, ones].min(1) for ones in has_one])
    return (differences * weights).astype(np.float32, copy=False).T


def soft_symbols(symbols: Array, variances: Array, modulation: str) -> tuple[Array, Array]:
    """The mean and the variance of the QAM or BPSK point that was sent, for `symbols` in noise."""
    if modulation == "bpsk":
        real_means = np.tanh(2 * symbols.real / np.maximum(variances, _LEAST_VARIANCE))
        return real_means.astype(np.complex64), 1 - real_means**2
    side, step = QAM_SIDES[modulation], half_step(QAM_SIDES[modulation])
    levels = (
        ((2 * np.arange(side) - side + 1) * step).astype(np.float32).reshape(-1, *[1] * (symbols.ndim + 1))
    )
    distances = (np.array([symbols.real, symbols.imag], np.float32) - levels) ** 2  # (levels, I and Q, …)
    likelihoods = np.exp(
        np.maximum((distances.min(0) - distances) / np.maximum(variances, _LEAST_VARIANCE), _NEVER)
    )
    total = likelihoods.sum(0)
    means, powers = (likelihoods * levels).sum(0) / total, (likelihoods * levels**2).sum(0) / total
    return means[0] + np.complex64(1j) * means[1], (powers - means**2).sum(0).clip(0)


def _qam_ratios(symbols: Array, weights: Array, modulation: str) -> Array:
    """Square QAM is two amplitude modulations, each with half of the bits. Q has the higher ones."""
    bits, side = bits_per_symbol(modulation), QAM_SIDES[modulation]
    step = half_step(side)  # In this unit the levels are the odd numbers.
    amplitudes = np.concatenate([symbols.imag, symbols.real], dtype=np.float32) / np.float32(step)
    ratios = gray_ratios(amplitudes, np.tile((weights * step**2).astype(np.float32), 2), side)
    by_axis = ratios.reshape(bits // 2, 2, -1).swapaxes(0, 1)  # (Q and I, bits of one axis, count)
    return by_axis.reshape(bits, -1).T
