"""How far a measurement may stray by chance. The receiver's tests for evidence all follow from this.

Each test takes noise for an event with the probability `FALSE_ALARM`. It is low because a receiver makes
some tens of tests in each of thousands of frames a second, and a false alarm costs time or accuracy. Only
the search for frames has a rate of its own, which its caller chooses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .frames import Array

FALSE_ALARM = 1e-6
STANDARD_ERRORS = -float(ndtri(FALSE_ALARM))  # by which a Gaussian variable then lies above its mean: 4.75
BREAK_EVEN = 2  # standard errors, from which correcting by a noisy value does more good than harm
TINY = 1e-30  # keeps a divisor above 0

_MEMORY = 16  # measurements: the time constant of a running mean


def power_limit(count: Any, tries: int = 1) -> Any:
    """The most that the mean power of `count` complex Gaussian values reaches, over its expectation.

    With several `tries`, it is the most for the largest of so many such means. The cube root of a mean power
    is nearly Gaussian, with the variance 1 / (9 count) (Wilson and Hilferty, 1931).
    """
    standard_errors = STANDARD_ERRORS if tries == 1 else -ndtri(FALSE_ALARM / tries)
    return (1 - 1 / (9 * count) + standard_errors / (3 * count**0.5)) ** 3


def significant(values: Any, variances: Any, standard_errors: float = STANDARD_ERRORS) -> Any:
    """Each value, shrunk to 0 unless it stands above its own error. Correcting by noise would add noise.

    The factor is 1 − (threshold / value)⁴. Unlike a switch it is continuous, and it leaves clear values
    alone.
    """
    ratios = np.minimum(standard_errors**2 * variances / np.maximum(np.abs(values) ** 2, TINY), 1)
    return values * (1 - ratios**2)


@dataclass(frozen=True, eq=False)
class RunningMean:
    """Inverse-variance weighted means with exponential forgetting, one for each entry.

    A measurement that clearly disagrees with its mean replaces it. One that is not finite is left out.
    """

    values: Array
    variances: Array  # inf where nothing has been measured

    @classmethod
    def unknown(cls, count: int) -> "RunningMean":
        return cls(np.zeros(count), np.full(count, np.inf))

    def updated(self, measured: Any, variances: Any) -> "RunningMean":
        valid = np.isfinite(measured + variances)
        agrees = np.abs(measured - self.values) ** 2 <= STANDARD_ERRORS**2 * (variances + self.variances)
        old_weight = (agrees | ~valid) * np.where(valid, 1 - 1 / _MEMORY, 1) / self.variances
        new_weight = np.where(valid, 1 / np.maximum(variances, TINY**2), 0)
        total = np.maximum(old_weight + new_weight, np.finfo(float).tiny)
        values = (old_weight * self.values + new_weight * np.where(valid, measured, 0)) / total
        return RunningMean(values, np.where(old_weight + new_weight > 0, 1 / total, np.inf))

    def significant(self, reference: float = 0.0) -> Array:
        """Each mean less the `reference`, as far as the measurements show a difference."""
        return significant(self.values - reference, self.variances)
