"""What samples show without a frame to go by. All take finite samples, (count, n_rx)."""

import numpy as np
from scipy import fft, signal
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ... import checks
from ...frames import Array, adjoint
from ...significance import STANDARD_ERRORS
from ...waveforms.ofdm import MAX_FFT, MIN_FFT

_RAIL = 0.99  # of full scale: values beyond this are taken to be clipped,
_BELOW_RAIL = 0.9  # if they outnumber those between this and the rail
_FEWEST_LEVELS = 16  # With fewer, the outermost level is common without any clipping.
_POWER_BLOCK = 64  # samples over which the power is averaged, to look for bursts
_COLOURED = 2  # A radio's filters leave noise up to this many times fewer independent samples.
_PERIOD_VALUES = 2**16  # that are examined for the number of antennas
_PROMINENCE = 4  # of a correlation peak over the lags around it
_PEAKS = 16  # of the autocorrelation that are tried
_REPEATED = 0.45  # Over one FFT size, a prefix correlates less than this, and repeated training more.
_SEGMENT_SYMBOLS = 10  # enough to resolve the symbol rate, and too few to resolve the frame rate


def clipped_share(samples: Array) -> float:
    """The share of I and Q values that pile up at the ends of their range, or 0 if none do."""
    parts = np.concatenate([samples.real, samples.imag], 1).astype(float)
    parts = parts[:, [len(np.unique(each)) >= _FEWEST_LEVELS for each in parts.T]]
    if not parts.size:
        return 0.0
    levels = np.abs(2 * (parts - parts.min(0)) / np.ptp(parts, axis=0) - 1)
    at_rail, near_rail = np.mean(levels >= _RAIL), np.mean(levels >= _BELOW_RAIL)
    return float(at_rail) if at_rail > near_rail - at_rail else 0.0


def looks_like_noise(samples: Array) -> bool:
    """Whether, DC aside, the samples are Gaussian, steady in power and independent between antennas."""
    varying = samples[:, (samples != samples[0]).any(0)].astype(complex)
    if not varying.size:
        return True
    varying -= varying.mean(0)
    varying /= varying.std(0)
    (count, n_rx), powers = varying.shape, np.abs(varying) ** 2
    independent = count / _COLOURED
    # The largest eigenvalue that independent noise gives (Marchenko and Pastur), with room for chance.
    edge = (1 + (n_rx / independent) ** 0.5) ** 2 + STANDARD_ERRORS / independent**0.5
    correlated = np.linalg.eigvalsh(adjoint(varying) @ varying / count)[-1] > edge
    blocks = powers[: count - count % _POWER_BLOCK].reshape(-1, _POWER_BLOCK * n_rx)
    bursts = (blocks.mean(1) > 1 + STANDARD_ERRORS * (_COLOURED / blocks.shape[1]) ** 0.5).any()
    # Gaussian samples have a kurtosis of 2, with a standard error of 2 / √count.
    gaussian = abs(np.mean(powers**2) - 2) < 2 * STANDARD_ERRORS / (independent * n_rx) ** 0.5
    return bool(gaussian and not correlated and not bursts)


def likely_antenna_counts(values: Array) -> list[int]:
    """How many antennas may be interleaved in the flat `values`, the likeliest first.

    The product of two neighbours has its own mean for each pair of antennas, so its mean repeats with their
    number. Each period is scored by an analysis of variance.
    """
    first = max(len(values) - _PERIOD_VALUES, 0) // 2
    values = values[first : first + _PERIOD_VALUES].astype(complex)
    products = values[1:] * values[:-1].conj()
    if len(products) < 2 or not (deviation := products.std()):
        return []
    products = (products - products.mean()) / deviation
    scores = {}
    for period in range(2, min(checks.MAX_RX, len(products) // 2) + 1):
        rows = products[: len(products) - len(products) % period].reshape(-1, period)
        explained = np.sum(np.abs(rows.sum(0)) ** 2) / len(rows)
        scores[period] = (explained - period) / period**0.5
    return sorted((each for each in scores if scores[each] > STANDARD_ERRORS), key=lambda n: -scores[n])


def ofdm_size(samples: Array) -> int | None:
    """The FFT size, if the samples are OFDM with a cyclic prefix.

    A prefix is a copy of the samples one FFT size later, so the autocorrelation has a peak at that lag (van
    de Beek, Sandell and Börjesson, 1997).
    """
    centred = samples.astype(complex) - samples.mean(0)
    count = len(centred)
    lags = np.arange(MIN_FFT, min(MAX_FFT, count // (_SEGMENT_SYMBOLS + 1)) + 1)
    if not len(lags) or not centred.any():
        return None
    spectrum = np.sum(np.abs(fft.fft(centred, fft.next_fast_len(2 * count), axis=0)) ** 2, 1)
    correlation = np.abs(fft.ifft(spectrum))
    # Echoes, tones and the frames' own period give peaks too, so several are tried.
    for lag in lags[np.argsort(-correlation[lags])[:_PEAKS]].tolist():
        around = correlation[lag - lag // 4 : lag + lag // 4 + 1]
        floor = max(_PROMINENCE * np.median(around), _PROMINENCE * correlation[0] / count**0.5)
        if correlation[lag] == around.max() > floor and _comes_with_each_symbol(centred, lag):
            return int(lag)
    return None


def _comes_with_each_symbol(samples: Array, lag: int) -> bool:
    """Whether the likeness at `lag` recurs every 1 to 1.5 lags. That of a repeated preamble does not."""
    products = np.sum(samples[lag:] * samples[:-lag].conj(), 1)
    powers = uniform_filter1d(np.sum(np.abs(samples[lag:]) ** 2 + np.abs(samples[:-lag]) ** 2, 1) / 2, lag)
    products[maximum_filter1d(np.abs(uniform_filter1d(products, lag)) > _REPEATED * powers, lag)] = 0
    if abs(products.sum()) <= _PROMINENCE * np.linalg.norm(products):
        return False
    segment = _SEGMENT_SYMBOLS * lag
    rates, lines = signal.welch(products, nperseg=segment, nfft=4 * segment, return_onesided=False)
    rates = rates * lag  # in cycles a lag
    peak = int(np.argmax(lines * ((rates > 1 / 1.5) & (rates < 1))))
    # A line stands out from the spectrum halfway, in octaves, to its harmonics.
    beside = max(lines[round(0.7 * peak)], lines[round(1.4 * peak)])
    return bool(lines[peak] > 2 * beside)
