"""The unweighted PEACH estimator."""

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.polynomial import polyval

from .. import checks
from ..frames import Array
from ..model.link import Link
from ..model.pilots import despreader, spare_dimensions
from .polynomial import PolynomialEstimator
from .prediction import sampled_mse
from .spectrum import exact_spectrum, extreme_eigenvalues

ALPHAS = ("lanczos", "exact", "trace", "gershgorin")


class PEACH(PolynomialEstimator):
    """ĥ = h̄ + R P̃ᴴ Σₗ α (I − αZ)ˡ d for l = 0 … `degree`.

    `alpha` is a number below 2 / λmax(Z), or a way to get 2 / (λmax + λmin):
      "lanczos"     from a few products with Z, started at a random vector of `seed`
      "exact"       from a dense eigendecomposition
      "gershgorin"  from the Gershgorin discs of Z's terms
      "trace"       with tr(Z) for the sum: safe, and very slow to converge

    With `epsilon` it is the MVU form, which ignores the channel statistics: R is I and Z is P̃P̃ᴴ + εS.

    With `per_user` the pilots are despread, and each user gets its own polynomial of its own covariance.
    Use it where the users' powers differ, since one polynomial would have to span them all. It ignores any
    correlation between the users. `alpha` is then for the despread pilots, and may differ by user.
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
        ones = np.full(self._degree + 1, step)
        self._adopt(Chebyshev.interpolate(lambda z: polyval(1 - step * z, ones), self._degree, [0, 2 / step]))

    @property
    def alpha(self) -> float | Array:
        """α. With `per_user` it is (n_tx,), and 0 for a silent user."""
        if self._users is not None:
            return np.array([0.0 if each is None else each.alpha for each in self._users.estimators])
        return self._alpha

    def _loss_to_least_squares(self) -> float | None:
        """The ratio of its predicted error to that of least squares, if that is clearly above 1."""
        link, despread = self._link, despreader(self._link.pilots)
        if link.n_pilots - len(spare_dimensions(link.pilots)) < link.n_tx:
            return None
        plain = float(link.disturbance_covariance.variances(despread, despread).real.sum())
        # A rough estimate is enough to clear the usual case, and costs little more than building did.
        if not plain or sampled_mse(self._filter, link, 0.05).sum() < 0.8 * plain:
            return None
        ratio = self._mse(link) / plain
        return ratio if ratio > 1.001 else None

    def _eigenvalue_sum(self, method: str, seed: int) -> float:
        z = self._problem.covariance
        if method == "lanczos":
            return sum(extreme_eigenvalues(self._problem, seed))
        if method == "exact":
            self._spectrum = exact_spectrum(self._problem)
            return float(self._spectrum.nodes[0] + self._spectrum.nodes[-1])
        if method == "trace":
            return max(z.trace(), 2.0)  # With a single eigenvalue, 2 / tr(Z) would not converge.
        sums = z.row_sums()
        noise = self._assumed.noise / self._problem.level if isinstance(self._assumed.noise, float) else 0.0
        return float(sums.max() + max((2 * z.diagonal() - sums).min(), noise))

    def _checked_step(self, alpha: float, seed: int) -> float:
        greatest = extreme_eigenvalues(self._problem, seed, steps=120)[1] * self._problem.level
        if not 0 < alpha * greatest < 2:
            raise ValueError(
                f"PEACH diverges with alpha = {alpha:.6g}: alpha must lie between 0 and 2 / λmax = "
                f'{2 / greatest:.6g}. Leave it at "lanczos" to have it chosen'
            )
        return alpha * self._problem.level
