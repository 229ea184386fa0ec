"""A metric's value over independent trials, with its 95% confidence interval.

The frames of one trial share their cell and their receiver, so their errors come in bursts. The intervals
therefore rest on the scatter between the k trials. The ratio r = Σ aᵢ / Σ bᵢ of their sums has the variance

    v = k / (k − 1) · Σ (aᵢ − r bᵢ)² / (Σ bᵢ)²,

and the interval is r ± t √v, with Student's t for k − 1 degrees of freedom. For a ratio of powers it is taken
on the logarithm. An error rate gets the Clopper-Pearson interval for the number of independent tries that
would have that variance, r (1 − r) / v. That is the method of Korn and Graubard, 1998.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from ..frames import Array
from ..metrics import decibels
from ..scenarios.score import Metric

_TAIL = 0.025  # on either side


class Measured(NamedTuple):
    """NaN stands for what does not exist: the NMSE of the true channel, or an interval from one trial."""

    value: float
    low: float
    high: float
    worst_user: float


def measured(metric: Metric, sums: Array) -> Measured:
    """`sums` is (trials, 2, users): the numerators and the denominators."""
    users = sums[:, 0].sum(0) / sums[:, 1].sum(0)
    worst = users.min() if metric.higher_is_better else users.max()
    numerators, denominators = sums.sum(2).T
    if metric.kind == "sum":
        denominators = denominators / len(users)
    ratio, trials = numerators.sum() / denominators.sum(), len(sums)
    scatter = np.sum((numerators - ratio * denominators) ** 2) / denominators.sum() ** 2
    variance = scatter * trials / (trials - 1) if trials > 1 else np.nan
    half_width = stdtrit(trials - 1, 1 - _TAIL) * np.sqrt(variance)
    if metric.kind == "power":
        if not ratio:
            return Measured(*[np.nan] * 4)
        value, half_width = decibels(ratio), 10 / np.log(10) * half_width / ratio
        return Measured(*map(float, (value, value - half_width, value + half_width, decibels(worst))))
    low, high = ratio - half_width, ratio + half_width
    if metric.kind == "errors" and trials > 1:
        low, high = _error_rate_interval(ratio, half_width, denominators.sum())
    return Measured(*map(float, (ratio, low, high, worst)))


def _error_rate_interval(rate: float, half_width: float, tries: float) -> tuple[float, float]:
    """It is never narrower than that of independent errors, which is all there is at a rate of 0 or 1."""
    if half_width and 0 < rate < 1:
        tries = min(tries, rate * (1 - rate) * (ndtri(1 - _TAIL) / half_width) ** 2)
    errors = rate * tries
    low = betaincinv(errors, tries - errors + 1, _TAIL) if rate > 0 else 0
    high = betaincinv(errors + 1, tries - errors, 1 - _TAIL) if rate < 1 else 1
    return low, high
