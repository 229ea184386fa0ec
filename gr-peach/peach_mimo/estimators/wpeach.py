"""The weighted PEACH estimator."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike

from .. import checks
from ..model.link import Link
from .lanczos import extreme_eigenvalues
from .polynomial import PolynomialEstimator
from .spaces import ComplexSpace
from .spectrum import exact_spectrum, probed_spectrum


class WPEACH(PolynomialEstimator):
    """ĥ = h̄ + R P̃ᴴ Σₗ wₗ Zˡ d for l = 0 … L, with the weights of least MSE.

    link      the pilots and statistics
    degree    L; a frame takes L products with Z
    weights   "probed" fits them on a few random probes, with products by Z alone, and "exact" on a dense
              eigendecomposition. An array, (L + 1,), is the paper's w for α_w = 1; for another α_w, pass
              wₗ α_w^(l+1).
    seed      of the random probes
    epsilon   ε > 0 for the MVU form, which ignores the channel statistics: R is I and Z is P̃P̃ᴴ + εS
    per_user  whether the pilots are despread, and each user gets its own polynomial of its own covariance.
              Use it where the users' powers differ, since one polynomial would have to span them all. It
              ignores any correlation between the users. `weights` may then be (n_tx, L + 1).
    """

    def __init__(
        self,
        link: Link,
        degree: int,
        weights: str | ArrayLike = "probed",
        seed: int = 0,
        epsilon: float | None = None,
        per_user: bool = False,
    ) -> None:
        super().__init__(link, degree, epsilon)
        seed = checks.seed(seed)
        if per_user:
            rows = self._rows(weights)
            self._split(lambda user, alone: WPEACH(alone, degree, rows[user], seed))
        elif not isinstance(weights, str):
            self._adopt(self._from_powers(weights, seed))
        elif checks.choice("weights", weights, ("probed", "exact")) == "probed":
            self._adopt(probed_spectrum(self._problem, self._degree, seed).fit(self._degree))
        else:
            self._spectrum = exact_spectrum(self._problem)
            self._adopt(self._spectrum.fit(self._degree))

    def _rows(self, weights: str | ArrayLike) -> list[str | ArrayLike]:
        """`weights` for each user."""
        if isinstance(weights, str) or (array := checks.numeric("weights", weights)).ndim < 2:
            return self._link.n_tx * [weights]
        if len(array) != self._link.n_tx:
            raise ValueError(f"weights must have a row for each of {self._link.n_tx} users, not {len(array)}")
        return list(array)

    def _from_powers(self, weights: ArrayLike, seed: int) -> Chebyshev:
        """The paper's weights as a Chebyshev series of the normalized Z."""
        powers = checks.constant("weights", weights)
        if powers.shape != (self._degree + 1,):
            raise ValueError(
                f"weights must have degree + 1 = {self._degree + 1} values, not shape {powers.shape}"
            )
        if powers.imag.any():
            self._problem.space = ComplexSpace()  # Real stacks take only real weights.
        else:
            powers = powers.real
        top = extreme_eigenvalues(self._problem, seed)[1] or 1.0
        normalized = Polynomial(powers * self._problem.level ** np.arange(1.0, self._degree + 2))
        return normalized.convert(kind=Chebyshev, domain=[0, top])
