"""How far a measurement may stray by chance. The thresholds of the grid estimator all follow from this.

Each test takes noise for an event with the probability `FALSE_ALARM`. It is low because a receiver makes
some tens of tests in each of thousands of frames a second, and a false alarm costs time or accuracy.
"""

from functools import lru_cache

from scipy.special import gammainccinv, ndtri

FALSE_ALARM = 1e-6
STANDARD_ERRORS = -float(ndtri(FALSE_ALARM))  # by which a Gaussian variable then lies above its mean: 4.75


@lru_cache(256)
def power_limit(count: float, tries: int = 1) -> float:
    """The most that the mean power of `count` complex Gaussian values reaches, over its expectation.

    With several `tries`, it is the most for the largest of so many such means.
    """
    return float(gammainccinv(count, FALSE_ALARM / tries) / count)
