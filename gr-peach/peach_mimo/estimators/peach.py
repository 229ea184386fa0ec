"""The unweighted PEACH estimator."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.polynomial import polyval

from .. import checks
from ..frames import Array
from ..model.link import Link
from ..model.pilots import despreader, pilot_rank
from .lanczos import extreme_eigenvalues
from .polynomial import PolynomialEstimator
from .prediction import sampled_mse
from .spectrum import exact_spectrum

ALPHAS = ("lanczos", "exact", "trace", "gershgorin")

_CHECKING_STEPS = (
    120  # Lanczos steps for λmax when a given α is checked, since it may lie close to the limit.
)
# Comparing with least squares starts with a rough MSE, which settles it if it is four standard errors lower.
_ROUGH_STANDARD_ERROR = 0.05
_CLEARLY_BETTER = 0.8
_CLEARLY_WORSE = 1.001  # A ratio closer to 1 is a tie.


class PEACH(PolynomialEstimator):
    """ĥ = h̄ + R P̃ᴴ Σₗ α (I − αZ)ˡ d for l = 0 … L: MMSE, with a truncated Neumann series for Z⁻¹.

    link      the pilots and statistics
    degree    L; a frame takes L products with Z
    alpha     α: a number below 2 / λmax(Z), or a way to get 2 / (λmax + λmin). "lanczos" takes a few products
              with Z, "exact" a dense eigendecomposition, and "gershgorin" the Gershgorin discs of Z's terms.
              "trace" puts tr(Z) for the sum, which is safe and very slow to converge.
    seed      of the random vector that "lanczos" starts from
    epsilon   ε > 0 for the MVU form, which ignores the channel statistics: R is I and Z is P̃P̃ᴴ + εS
    per_user  whether the pilots are despread, and each user gets its own polynomial of its own covariance.
              Use it where the users' powers differ, since one polynomial would have to span them all. It
              ignores any correlation between the users. `alpha` is then for the despread pilots, and may
              be (n_tx,).
    """

    def __init__(
        self,
        link: Link,
        degree: int,
        alpha: str | float | Array = "lanczos",
        seed: int = 0,
        epsilon: float | None = None,
        per_user: bool = False,
    ) -> None:
        super().__init__(link, degree, epsilon)
        seed = checks.seed(seed)
        if per_user:
            alphas = list(np.ravel(alpha)) if np.ndim(alpha) else link.n_tx * [alpha]
            if len(alphas) != link.n_tx:
                raise ValueError(f"alpha must be one number, or one for each of {link.n_tx} users")
            self._split(lambda user, alone: PEACH(alone, degree, alphas[user], seed))
            return
        if isinstance(alpha, str):
            step = 2 / (self._eigenvalue_sum(checks.choice("alpha", alpha, ALPHAS), seed) or 1.0)
        else:
            step = self._checked_step(checks.number("alpha", alpha), seed)
        self._alpha = step / self._problem.level

        def neumann_series(eigenvalues: Array) -> Array:
            return polyval(1 - step * eigenvalues, np.full(self._degree + 1, step))

        # Interpolating a polynomial at its own degree is exact, and only changes its basis.
        self._adopt(Chebyshev.interpolate(neumann_series, self._degree, [0, 2 / step]))

    @property
    def alpha(self) -> float | Array:
        """α. With `per_user` it is (n_tx,), and 0 for a silent user."""
        if self._users is not None:
            return np.array([0.0 if each is None else each.alpha for each in self._users.estimators])
        return self._alpha

    def _loss_to_least_squares(self) -> float | None:
        """The ratio of its predicted error to that of least squares, if that is clearly above 1."""
        link, despread = self._link, despreader(self._link.pilots)
        if pilot_rank(link.pilots) < link.n_tx:
            return None
        least_squares = float(link.disturbance_covariance._variances(despread, despread).real.sum())
        if not least_squares:
            return None
        # A rough estimate is enough to clear the usual case, and costs little more than building did.
        if sampled_mse(self._filter, link, _ROUGH_STANDARD_ERROR).sum() < _CLEARLY_BETTER * least_squares:
            return None
        ratio = self._mse(link) / least_squares
        return ratio if ratio > _CLEARLY_WORSE else None

    def _eigenvalue_sum(self, method: str, seed: int) -> float:
        """λmax + λmin of the normalized Z, or an estimate that is no less than λmax."""
        z = self._problem.covariance
        if method == "lanczos":
            # The error bound is added too, since Lanczos approaches λmax from below.
            return sum(extreme_eigenvalues(self._problem, seed))
        if method == "exact":
            self._spectrum = exact_spectrum(self._problem)
            return float(self._spectrum.nodes[0] + self._spectrum.nodes[-1])
        if method == "trace":
            return max(z.trace(), 2.0)  # With a single eigenvalue, 2 / tr(Z) would not converge.
        sums = z.row_sums()
        noise = self._assumed.noise / self._problem.level if isinstance(self._assumed.noise, float) else 0.0
        greatest = sums.max()
        least = max((2 * z.diagonal() - sums).min(), noise)  # the left edge of the discs, or the noise floor
        return float(greatest + least)

    def _checked_step(self, alpha: float, seed: int) -> float:
        """α for the normalized Z, if the series converges with it."""
        greatest = extreme_eigenvalues(self._problem, seed, _CHECKING_STEPS)[1] * self._problem.level
        if not 0 < alpha * greatest < 2:
            raise ValueError(
                f"PEACH diverges with alpha = {alpha:.6g}: alpha must lie between 0 and 2 / λmax = "
                f'{2 / greatest:.6g}. Leave it at "lanczos" to have it chosen'
            )
        return alpha * self._problem.level
