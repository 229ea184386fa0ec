"""A carrier offset from symbols that are too noisy to decide, by their fourth power.

For BPSK and any square QAM, the mean of x⁴ is not 0. So a steady rate of the phase shows as a tone at four
times that rate (Viterbi and Viterbi, 1983). A tone with the SNR ρ over N blocks has a frequency with the
variance 6 / (ρ N²) (Rife and Boorstyn, 1974).
"""

import numpy as np
from scipy import fft

from ..significance import TINY, power_limit, significant
from .tracker import Rows, Track, turning

_NOISY = 0.02  # the variance from which decisions on 16-QAM begin to fail
_OVERSAMPLING = 16  # of the spectrum. Its grid then leaves at most 0.05 radians at the row's end.


def by_fourth_power(rows: Rows, known: Track) -> Track:
    """The `known` track, with the rate that is clearly left in the noisy rows."""
    if not len(noisy := np.flatnonzero(rows.variances > _NOISY)):
        return known
    symbols = (rows.symbols[noisy] * known[noisy].rotations(rows.places)).astype(complex)
    terms = rows.weights[noisy] * (symbols * symbols) ** 2
    blocks = np.rint(rows.times[0] - rows.times[0, 0]).astype(int)
    span = blocks[-1] + 1
    sums = np.zeros((len(noisy), span), complex)
    sums[:, blocks] = terms.sum(2)
    powers = np.abs(fft.fft(sums, _OVERSAMPLING * span)) ** 2
    snrs = powers.max(1) / ((np.abs(terms) ** 2).sum((1, 2)) + TINY) + TINY
    tones = 2 * np.pi * fft.fftfreq(powers.shape[1])[powers.argmax(1)]
    rates = np.zeros(len(rows.variances))
    rates[noisy] = significant(tones, 6 / (snrs * span**2)) / 4 * (snrs > power_limit(1, span))
    return known.plus(turning(rows, rates))
