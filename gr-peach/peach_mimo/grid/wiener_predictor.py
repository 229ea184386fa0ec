"""Predicting a channel from its past, with a Doppler spectrum for each delay.

Each path has one Doppler shift, and the paths of one delay have few between them (Yin, Wang, Liu and Gesbert,
arXiv 1912.11330). So at each delay, the gain in every direction is taken to be

    x(t) = Σᵥ g(ν) exp(j 2π ν t) + unit noise,

with independent g(ν) on a fine grid of shifts ν. Their powers p(ν) are the delay's spectrum times the
direction's power. With the phasors E at the times of the pilots, x has the covariance C = E diag(p) Eᴴ + I,
and the Wiener estimate of g is p · Eᴴ C⁻¹ x. The times need not be evenly spaced.

The spectrum starts as the likeliest Gaussian. The fixed-point steps of sparse Bayesian learning (Tipping,
2001) then fit one spectrum for all delays, one for each of the strongest, and last the directions' powers.
"""

import numpy as np

from ..frames import Array, adjoint
from ..significance import TINY
from .doppler_band import Band, Fit
from .modes import squared

_COMMON_STEPS, _OWN_STEPS, _POWER_STEPS = 4, 2, 2  # Twice as many gain under 0.1 dB, but for aliases.
_OWN_SPECTRA = 6  # delays at most, each with at least the share
_OWN_SHARE = 0.01
_FLOOR = 0.03  # of the spectrum that a fit starts from is kept everywhere, so that no shift is ruled out
_RESOLVED = 0.05  # cycles over the history. With a narrower spectrum, only its width shows.
_MOST_GROWTH = 4  # times the power that a weak direction has shown, as its share in the error
_WIDE = 0.5  # likewise. With a narrower one, the delays gain nothing from their own.
_MANY_ROWS = 32  # of pilots, from which the fit no longer needs the best Gaussian to start from
_STRONG = 6  # standard errors: a direction with more than the noise's energy by so many shapes the spectra
_NEGLIGIBLE = 0.02  # of the noise: a time mode with less power is left out


def predict(fit: Fit, past: Array, times: Array) -> tuple[Array, Array]:
    """The gains, (times, delays, directions), and their summed MSE, (times,).

    past   (delays, time modes, directions): the pilots in the modes of the `fit`'s band, in unit noise
    times  counted from the last of the pilots
    """
    band, count = fit.band, past.shape[1]
    energies, rows = squared(past).sum(1, float), len(band.modes)
    is_strong = (energies > count + _STRONG * count**0.5) | (energies == energies.max())
    columns = past.swapaxes(0, 1)[:, is_strong].astype(complex)
    covariance = columns @ adjoint(columns) / columns.shape[1]
    common, width = _gaussian(band, fit.spread * (rows >= _MANY_ROWS), covariance, rows)
    if width * fit.span > _RESOLVED:
        start = (1 - _FLOOR) * common + _FLOOR / len(common)
        steps = _COMMON_STEPS * (2 if fit.has_aliases else 1)
        (common,) = _fitted(band.phasors, start, covariance[None], rows, steps)

    # In the eigenvectors of E diag(p) Eᴴ, the inverse of C is diagonal for any direction's power.
    powers, vectors = np.linalg.eigh((band.phasors * common) @ adjoint(band.phasors))
    kept = (powers * covariance.trace().real / rows > _NEGLIGIBLE) | (powers == powers[-1])
    phasors, past = adjoint(vectors[:, kept]) @ band.phasors, adjoint(vectors[:, kept]).astype("F") @ past
    ahead = np.exp(2j * np.pi * np.outer(times, band.shifts)) * _fading(times, band.shifts)[:, None]
    powers = np.tile(powers[kept], (len(past), 1))  # (delays, modes)
    cross = np.tile((ahead * common) @ adjoint(phasors), (len(past), 1, 1))  # (delays, times, modes)

    by_delay = (energies * is_strong).sum(1)
    delays = np.argsort(-by_delay)[:_OWN_SPECTRA]
    if len(delays := delays[by_delay[delays] > _OWN_SHARE * by_delay.sum()]) > 1 and width * fit.span > _WIDE:
        strong = (past[delays] * is_strong[delays, None]).astype(complex)
        covariances = strong @ adjoint(strong) / is_strong[delays].sum(1)[:, None, None]
        spectra = (1 - _FLOOR) * _fitted(phasors, common, covariances, rows, _OWN_STEPS) + _FLOOR * common
        powers[delays], bases = np.linalg.eigh((phasors * spectra[:, None]) @ adjoint(phasors))
        cross[delays] = (ahead * spectra[:, None]) @ adjoint(phasors) @ bases
        past[delays] = adjoint(bases).astype(np.complex64) @ past[delays]

    by_mode = powers.clip(0).astype(np.float32)[..., None]
    measured = _direction_powers(squared(past), by_mode, rows)  # (delays, 1, directions)
    # The directions were fitted to this same past, so the weak ones will hold more than they have shown.
    expected = np.sqrt(measured) * np.sqrt(measured.max(2, keepdims=True))
    gains = expected / (1 + expected * by_mode)
    result = (cross.astype(np.complex64) @ (gains * past)).swapaxes(0, 1)
    unexplained = np.maximum(1 - squared(cross) @ gains, 0)  # (delays, times, directions)
    error = np.minimum(expected * unexplained, _MOST_GROWTH * measured).sum((0, 2), dtype=float)
    most = np.minimum(expected, _MOST_GROWTH * measured).sum(dtype=float)
    # A small error stays as it is. Far ahead it is the true power, which the directions' growth leaves alone.
    power = max(energies.sum() - energies.size * count, 1) / rows
    return result, error / (1 + error * (1 / power - 1 / most))


def _gaussian(band: Band, spread: float, covariance: Array, rows: int) -> tuple[Array, float]:
    """The likeliest Gaussian spectrum for a sample `covariance`, with the sum 1; and its width.

    A known `spread` is taken as it is.
    """
    step = band.shifts[1] - band.shifts[0]
    widths = (
        np.array([spread]) if spread > step else step / 2 * 2.0 ** np.arange(np.log2(len(band.shifts) / 2))
    )
    spectra = np.exp(-0.5 * (band.shifts / widths[:, None]) ** 2)
    spectra /= spectra.sum(1, keepdims=True)
    if len(widths) == 1:
        return spectra[0], widths[0]
    power = max(covariance.trace().real - len(covariance), 1) / rows
    expected = (band.phasors * power * spectra[:, None]) @ adjoint(band.phasors) + np.eye(len(covariance))
    costs = (
        np.linalg.slogdet(expected)[1] + np.einsum("ntt->n", np.linalg.solve(expected, covariance[None])).real
    )
    return spectra[costs.argmin()], widths[costs.argmin()]


def _fitted(phasors: Array, start: Array, covariances: Array, rows: int, steps: int) -> Array:
    """For each sample covariance S, (n, modes, modes), a spectrum with the sum 1: (n, shifts).

    With the filter w = C⁻¹ e of each shift, a step multiplies p by wᴴ S w / eᴴ w. It then smooths p, since
    the paths' shifts do not lie on the grid.
    """
    identity = np.eye(len(phasors))
    spectra = np.outer(np.maximum(np.einsum("ntt->n", covariances).real - len(phasors), 1) / rows, start)
    for _ in range(steps):
        filters = np.linalg.inv((phasors * spectra[:, None]) @ adjoint(phasors) + identity) @ phasors
        heard, due = (_real_products(each, filters) for each in (covariances @ filters, phasors[None]))
        rough = spectra * np.maximum(heard, TINY) / np.maximum(due, TINY)
        spectra = rough / 2
        spectra[:, 1:] += rough[:, :-1] / 4
        spectra[:, :-1] += rough[:, 1:] / 4
    return spectra / spectra.sum(1, keepdims=True)


def _real_products(one: Array, other: Array) -> Array:
    """Re aᴴ b for each pair of columns: from (n, modes, shifts) to (n, shifts)."""
    parts = np.einsum("...ts,...ts->...s", one.view(float), other.view(float))
    return parts[:, ::2] + parts[:, 1::2]


def _direction_powers(heard: Array, powers: Array, rows: int) -> Array:
    """From what was `heard` in each time mode, where a direction of the power 1 has the `powers`."""
    count = heard.shape[1]
    result = np.maximum(heard.sum(1, keepdims=True) - count, 0.1 * count**0.5) / np.float32(rows)
    for _ in range(_POWER_STEPS):
        left = 1 / (1 + result * powers)
        gains = result * powers * left
        result = (
            result
            * (heard * gains * left).sum(1, keepdims=True)
            / (gains.sum(1, keepdims=True) + np.float32(TINY))
        )
    return result


def _fading(times: Array, shifts: Array) -> Array:
    """A grid of shifts repeats in time. So the prediction falls from 1 to 0 within half of that period."""
    return np.cos(np.pi / 2 * np.minimum(2 * np.abs(times) * (shifts[1] - shifts[0]), 1) ** 4)
