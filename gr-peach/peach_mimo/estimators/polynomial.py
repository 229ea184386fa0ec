"""Estimators of the form ĥ = h̄ + G p(Z) d, with G = R P̃ᴴ, the centred pilots d and their covariance Z.

The polynomial p approximates 1/λ. It is held as a Chebyshev series on [0, λmax] and applied by Clenshaw's
recurrence, since the paper's powers of Z cancel badly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .. import checks
from ..frames import Array
from ..model.diagonal import Diagonal
from ..model.link import Link
from .base import Estimator
from .clenshaw import clenshaw
from .each_user import EachUser
from .normalized import Normalized
from .probes import random_phases
from .spectrum import Spectrum

# Single precision has seven digits. It is safe without a test while rounding errors grow by less than this.
_SAFE_ERROR_GROWTH = 1e4
# Otherwise its estimates must come this close to double precision's: an error 60 dB below them.
_SINGLE_TOLERANCE = 1e-3


class PolynomialEstimator(Estimator):
    """A subclass finds p on [0, λmax], in the units of `Normalized`, and hands it to `_adopt`.

    For a polynomial for each user it calls `_split` instead.
    """

    def __init__(self, link: Link, degree: int, epsilon: float | None = None) -> None:
        super().__init__(link)
        self._degree = checks.integer("degree", degree, 0, checks.MAX_DEGREE)
        self._epsilon = epsilon
        if epsilon is not None:
            self._assumed = _mvu_link(link, epsilon)
        self._users: EachUser[Any] | None = None
        self._spectrum: Spectrum | None = None  # The exact one, where building has paid for it.

    @cached_property
    def _problem(self) -> Normalized:
        return Normalized(self._assumed)

    def _split(self, build: Callable[[int, Link], PolynomialEstimator]) -> None:
        """Estimate each user on its own, with the estimator that `build(user, its link)` gives."""
        self._users = EachUser(self._assumed, build)
        self._batch = min((each._batch for each in self._users.estimators if each), default=self._batch)

    @property
    def degree(self) -> int:
        """L, the degree of the polynomial: a frame takes L products with Z."""
        return self._degree

    @property
    def weights(self) -> Array:
        """The paper's w with α_w = 1: the estimate is h̄ + R P̃ᴴ Σ wₗ Zˡ d.

        Powers of Z cancel badly, so expect these to lose about a digit for each degree. With `per_user`
        they are (n_tx, degree + 1), for each user's despread pilots.
        """
        if self._users is not None:
            silent = np.zeros(self._degree + 1)
            return np.array([silent if each is None else each.weights for each in self._users.estimators])
        powers = self._series.convert(kind=Polynomial).coef
        powers = np.pad(powers, (0, self._degree + 1 - len(powers)))
        return powers / self._problem.level ** np.arange(1.0, self._degree + 2)

    def _adopt(self, series: Chebyshev) -> None:
        """Take `series` as the polynomial, and see whether single precision can apply it.

        A spectrum with wide gaps lets the best polynomial swing wildly between them. Rounding can then
        cost many dB, so such a polynomial runs in double precision whatever the frames are.
        """
        self._series, self._needs_double = series, False
        problem, top = self._problem, series.domain[1]
        # The product with 2t, where t = 2z/λmax − I maps the series' domain onto [−1, 1].
        self._twice_argument = problem.space.affine(problem.covariance, 4 / float(top), -2.0)
        # Clenshaw's recurrence can amplify rounding by Σ|cₗ| (L + 1)², against a result as small as 1/λmax.
        error_growth = np.abs(series.coef).sum() * (self._degree + 1) ** 2 * top
        if error_growth > _SAFE_ERROR_GROWTH:
            self._needs_double = not self._precisions_agree(top)

    def _precisions_agree(self, top: float) -> bool:
        """Whether single and double precision give the same estimates for two random frames."""
        link = self._link
        frames = random_phases(np.random.default_rng(0), (2, link.n_pilots, link.n_rx))
        # Like real frames, they are white noise plus much more power along the strong eigenvectors of z.
        frames += self._problem.covariance.apply(frames) / np.float32(np.sqrt(top))
        with np.errstate(over="ignore", invalid="ignore"):
            single, double = self._filter(frames), self._filter(frames.astype(complex))
            return bool(np.linalg.norm(single - double) < _SINGLE_TOLERANCE * np.linalg.norm(double))

    def _filter(self, centred: Array) -> Array:
        if self._users is not None:
            return self._users.filter(centred)
        problem = self._problem
        frames = centred.astype(complex, copy=False) if self._needs_double else centred
        solved = clenshaw(self._twice_argument, problem.gain * self._series.coef, problem.space.enter(frames))
        return problem.space.leave(problem.g(solved)).astype(centred.dtype, copy=False)

    def _mse(self, truth: Link) -> float:
        if truth is not self._assumed or self._spectrum is None:
            return super()._mse(truth)
        less_prior = self._problem.mse_unit * self._spectrum.mse_less_prior(self._series)
        return max(0.0, truth.channel.trace() + less_prior)

    def _settings(self) -> dict[str, object]:
        settings: dict[str, object] = {"degree": self._degree}
        if self._epsilon is not None:
            settings["epsilon"] = self._epsilon
        if self._users is not None:
            settings["per_user"] = True
        return settings


def _mvu_link(link: Link, epsilon: float) -> Link:
    """The link whose MMSE estimate is the regularized MVU one, P̃ᴴ (P̃P̃ᴴ + εS)⁻¹ (y − n̄)."""
    if not checks.number("epsilon", epsilon, 0):
        raise ValueError("epsilon must be above 0; MVU is the limit at 0")
    return link.replace(
        channel=Diagonal(np.ones((link.n_rx, link.n_tx))),
        interferers=[epsilon * interferer for interferer in link.interferers],
        noise=epsilon * link.noise,
        channel_mean=None,
        check=False,
    )
