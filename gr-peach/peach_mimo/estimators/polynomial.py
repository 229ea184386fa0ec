"""Estimators of the form G p(Z) d. The polynomial is held, and applied, as a Chebyshev series."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .. import checks
from ..frames import Array, Filter
from ..model.diagonal import Diagonal
from ..model.link import Link
from ..model.simulator import random_phases
from .base import Estimator
from .each_user import EachUser
from .spectrum import Normalized, Spectrum

# Below this bound on the growth of rounding errors, single precision is safe without a trial.
_TAME = 1e4


class PolynomialEstimator(Estimator):
    """A subclass finds p on [0, top], in the units of `Normalized`, and hands it to `_adopt`.

    For a polynomial for each user it calls `_split` instead.
    """

    def __init__(self, link: Link, degree: int, epsilon: float | None = None) -> None:
        super().__init__(link)
        self._degree = checks.integer("degree", degree, 0, checks.MAX_DEGREE)
        if epsilon is not None:
            self._assumed = _classical(link, epsilon)
        self._users: EachUser[Any] | None = None
        self._spectrum: Spectrum | None = None  # The exact one, where building has paid for it.

    @cached_property
    def _problem(self) -> Normalized:
        return Normalized(self._assumed)

    def _split(self, build: Callable[[int, Link], "PolynomialEstimator"]) -> None:
        self._users = EachUser(self._assumed, build)
        self._batch = min((each._batch for each in self._users.estimators if each), default=self._batch)

    @property
    def degree(self) -> int:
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
        self._step = self._problem.space.affine(self._problem.covariance, 4 / float(series.domain[1]), -2.0)
        if np.abs(series.coef).sum() * (self._degree + 1) ** 2 * series.domain[1] > _TAME:
            link, z = self._link, self._problem.covariance
            trial = random_phases(np.random.default_rng(0), (2, link.n_pilots, link.n_rx))
            trial += z.apply(trial) / np.float32(np.sqrt(series.domain[1]))
            with np.errstate(over="ignore", invalid="ignore"):
                single, double = self._filter(trial), self._filter(trial.astype(complex))
                self._needs_double = not np.linalg.norm(single - double) < 1e-3 * np.linalg.norm(double)

    def _filter(self, centred: Array) -> Array:
        if self._users is not None:
            return self._users.filter(centred)
        problem = self._problem
        frames = centred.astype(complex, copy=False) if self._needs_double else centred
        solved = clenshaw(self._step, problem.gain * self._series.coef, problem.space.enter(frames))
        return problem.space.leave(problem.g(solved)).astype(centred.dtype, copy=False)

    def _mse(self, truth: Link) -> float:
        if truth is not self._assumed or self._spectrum is None:
            return super()._mse(truth)
        unit = self._problem.level * self._problem.gain**2
        return max(0.0, truth.channel.trace() + unit * self._spectrum.excess(self._series))

    def __repr__(self) -> str:
        per_user = ", per_user=True" if self._users else ""
        return f"{type(self).__name__}({self._link}, degree={self._degree}{per_user})"


def _classical(link: Link, epsilon: float) -> Link:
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


def clenshaw(step: Filter, coefficients: Array, frames: Array) -> Array:
    """Σₗ cₗ Tₗ(t) on a stack, with one product for each degree. `step` applies 2t and returns a new array."""
    # The last step needs t and not 2t. Working at half scale until then saves a pass over the frames.
    remaining = [coefficients[0].item(), *(coefficients[1:] / 2).tolist()]
    current, previous = remaining.pop() * frames, None
    while remaining:
        following = step(current)
        following += remaining.pop() * frames
        if previous is not None:
            following -= previous
            if not remaining:
                following -= previous
        current, previous = following, current
    return current
