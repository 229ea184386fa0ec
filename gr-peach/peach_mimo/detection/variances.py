"""Each symbol's noise variance: the equalizer's, brought into line with the errors that the decisions show.

The equalizer knows only what the pilots showed. It misses a burst that hits one OFDM symbol, a spur on one
carrier, a transmitter's distortion, and a channel that moved untrained. So the errors are tested along each
block, each carrier and each whole row, and a variance is changed where they clearly disagree with it.
"""

import numpy as np

from ..frames import Array
from ..significance import TINY, power_limit, significant
from ..waveforms.layout import Band
from .decisions import RELIABLE, SIZES, behaviour, variance_behind
from .tracker import Rows, Tracked

_LEAKING = 2.5  # times their due power. Eleven symbols of 256-QAM never have so much.


def with_leaks(band: Band, symbols: Array, variances: Array) -> Array:
    """The equalizer's `variances`, with any power that the `band.dc_carriers` clearly have beyond their data.

    Both arrays are (frames, layers, data symbols, carriers).
    """
    if band.dc_carriers:
        variances = np.broadcast_to(variances, symbols.shape).copy()
    for layer, carrier in band.dc_carriers.items():
        place = np.s_[:, layer, band.sends[layer, :, carrier], carrier]
        if symbols[place].size:
            power, due = (
                each.mean(1, keepdims=True) for each in (abs(symbols[place]) ** 2, 1 + variances[place])
            )
            variances[place] += np.where(power > due * _LEAKING, power - due, 0)
    return variances


def erase_leaks(band: Band, rows: Rows, errors: Array) -> None:
    """Zero the weights and `errors` on any of the `band.dc_carriers` where those errors show a leak.

    A leak of less power than the data does not show in their power. Its errors reach only to the nearest
    point, and so understate it.
    """
    for layer, carrier in band.dc_carriers.items():
        own = slice(layer, None, len(band.layers))
        weights, counts = rows.weights[own, :, carrier], np.count_nonzero(rows.weights[own], 1)
        means = _sums(errors[own], 1) / np.maximum(counts, 1)  # (frames, carriers)
        usual = np.maximum(_median(means, counts > 0), behaviour(rows.kinds[own], rows.variances[own]).error)
        is_odd = means[:, carrier] > usual * power_limit(np.maximum(counts[:, carrier], 1))
        fits = errors[own, :, carrier].sum(1) * SIZES[rows.kinds[own]] < RELIABLE * weights.sum(1)
        if layer not in band.precoded:  # Its symbols are not on any one carrier.
            weights[is_odd & ~fits] = errors[own, :, carrier][is_odd & ~fits] = 0


def calibrated(rows: Rows, tracked: Tracked, variances: Array, trusted: Array) -> Array:
    """New `variances`, (rows, blocks, width). Only the `trusted` rows have a constellation to decide by."""
    result = _by_decisions(rows, tracked.errors, variances)
    if len(poor := np.flatnonzero(~trusted | (rows.misfits(tracked.errors) > RELIABLE))):
        kept = np.where(trusted[poor, None, None], result[poor], variances[poor])
        result[poor] = np.maximum(kept, _gain_errors(rows[poor], tracked.symbols[poor])[..., None])
    return result


def _gain_errors(rows: Rows, symbols: Array) -> Array:
    """For each block. Any symbols have the power 1 + noise, and a wrong gain g shows as |g − 1|² at least."""
    summed, squares = _sums(rows.weights, 2) + TINY, _sums(rows.weights**2, 2) + TINY
    expected = summed + rows.variances[:, None] * np.count_nonzero(rows.weights, 2)
    gains = np.sqrt(_sums(rows.weights * np.abs(symbols) ** 2, 2) / expected)
    return significant(gains - 1, squares / (4 * summed.astype(float) ** 2)) ** 2


def _by_decisions(rows: Rows, errors: Array, variances: Array) -> Array:
    weights, used = rows.weights, (rows.weights > 0).astype(np.float32)
    expected, floors = behaviour(rows.kinds, rows.variances).error, []
    for axis in 2, 1:  # Each block, and then each carrier without the blocks that stood out.
        counts, summed = _sums(used, axis), _sums(errors, axis)
        means = summed / (counts + TINY)
        usual = np.maximum(_median(means, counts > 0), expected)
        odd = means > usual[:, None] * power_limit(np.maximum(counts, 1))
        if odd.any():
            floor = np.zeros(odd.shape, np.float32)
            kinds = rows.kinds[odd.nonzero()[0]]
            floor[odd] = variance_behind(kinds, summed[odd] / _sums(weights, axis)[odd])
            floors.append(np.expand_dims(floor, axis))
            errors, used = (each * np.expand_dims(~odd, axis) for each in (errors, used))

    counts = np.maximum(used.sum((1, 2)), 1)
    measured, limit = errors.sum((1, 2)) / counts, power_limit(counts)
    added = (variance_behind(rows.kinds, measured) - rows.variances).clip(0) * (measured > expected * limit)
    # The tracker takes out some of the channel estimate's error, which the equalizer's variances include.
    is_lower = (measured * limit < expected) & (measured * SIZES[rows.kinds] < RELIABLE) & (measured > 0)
    factors = np.where(is_lower, measured / expected, 1)
    variances = variances * np.float32(factors[:, None, None]) + np.float32(added[:, None, None])
    for floor in floors:
        variances = np.maximum(variances, floor)
    return variances


def _sums(values: Array, axis: int) -> Array:
    """Along axis 1 or 2. A product is several times faster than `sum` on such short axes."""
    ones = np.ones(values.shape[axis], values.dtype)
    return values @ ones if axis == 2 else ones @ values


def _median(values: Array, valid: Array) -> Array:
    """The lower median of each row's `valid` entries."""
    ordered = np.sort(np.where(valid, values, np.inf), 1)
    return ordered[np.arange(len(values)), (np.maximum(valid.sum(1), 1) - 1) // 2]
