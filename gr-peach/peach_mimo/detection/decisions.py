"""How hard decisions behave in noise, for the symbols x = sent + noise and the nearest points d.

As the noise grows, decisions go wrong, |x − d|² falls behind the noise variance, and arg x d* shows less of a
phase error. These curves have no closed form for all constellations, so they are worked out numerically.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..coding.constellations import MODULATIONS, QAM_SIDES, constellation, nearest
from ..frames import Array
from ..kernels.symbols import BPSK, PILOT, PSK8, decided
from ..significance import TINY

# Rows name their constellations by the places in MODULATIONS, or by this for pilot tones, which are all 1.
TONES = len(MODULATIONS)
SIDES = np.array([*((QAM_SIDES | {"bpsk": BPSK, "8psk": PSK8})[name] for name in MODULATIONS), PILOT])
SIZES = np.array([*(len(constellation(name)) for name in MODULATIONS), 1])
# A constellation explains the symbols if their `misfit` is below this. Gaussian symbols give 1 or more.
FITS = 0.8
RELIABLE = FITS / 2  # With less misfit, under 1% of the decisions are wrong.

_LOG_VARIANCES = np.log(np.geomspace(1e-4, 1e2, 25))  # Below these, no decision is wrong.
_DRAWS = 4096  # for each of them, which leaves an error of 2%


class Behaviour(NamedTuple):
    """For each row."""

    error: Array  # E|x − d|²
    slope: Array  # κ: by how much arg E[x d*] rises with a phase error
    phase_variance: Array  # of the phase that one symbol measures, arg(x d*) / κ


def misfit(symbols: Array, modulation: str) -> Array:
    """The mean squared distance of (symbols, n_tx) from the constellation, times its size: (n_tx,)."""
    return np.mean(np.abs(symbols - nearest(symbols, modulation)) ** 2, 0) * len(constellation(modulation))


@cache
def _curves(kind: int) -> Array:
    """At each of the variances v, the logarithms of the three `Behaviour`s, the first and last over v."""
    if kind == TONES:
        return np.log(np.outer([1, 1, 0.5], np.ones(len(_LOG_VARIANCES))))
    variances, points = np.exp(_LOG_VARIANCES)[:, None], constellation(MODULATIONS[kind])
    unit = np.random.default_rng(0).normal(size=2 * _DRAWS).view(complex)
    noise = np.sqrt(variances / np.mean(np.abs(unit) ** 2)) * unit
    sent = np.resize(points, _DRAWS)
    d = decided(sent + noise, np.full(len(noise), SIDES[kind]))
    products = (sent + noise) * d.conj()
    along = products.real.mean(1)
    # By Stein's lemma, the slope is the correlation of Im x d* with the likelihood's own, 2 Im(x sent*) / v.
    score = 2 * (noise * sent.conj()).imag / variances
    slope = np.clip(
        (products.imag * score).mean(1) / (score**2).mean(1) * 2 / variances[:, 0] / along, 1e-3, 1
    )
    slope = np.minimum.accumulate(slope)
    error, phase_variance = (
        (np.abs(sent + noise - d) ** 2).mean(1),
        (products.imag**2).mean(1) / (along * slope) ** 2,
    )
    return np.log([error / variances[:, 0], slope, phase_variance / variances[:, 0]])


def behaviour(kinds: Array, variances: Array) -> Behaviour:
    """For rows with these constellations and noise `variances`."""
    factors = np.empty((3, len(kinds)))
    for kind in set(kinds.tolist()):
        own = kinds == kind
        factors[:, own] = [np.interp(np.log(variances[own]), _LOG_VARIANCES, each) for each in _curves(kind)]
    error, slope, phase_variance = np.exp(factors)
    return Behaviour(error * variances, slope, phase_variance * variances)


def variance_behind(kinds: Array, errors: Array) -> Array:
    """The noise variances at which these constellations give these mean `errors`, |x − d|²."""
    factors, logarithms = np.empty(len(kinds)), np.log(np.maximum(errors, TINY))
    for kind in set(kinds.tolist()):
        own, curve = kinds == kind, _curves(kind)[0]
        factors[own] = np.interp(logarithms[own], np.maximum.accumulate(_LOG_VARIANCES + curve), curve)
    return errors / np.exp(factors)
