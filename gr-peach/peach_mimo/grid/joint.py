"""The MMSE estimate of all users' channels at once, with a polynomial in place of the matrix inverse.

Each user's channel is a sum of basis functions over symbols, carriers and antennas, with uncorrelated
coefficients (see `model`). With all users' coefficients in one vector c, a grid's received pilots are

    y = Φ c + n,    E[c cᴴ] = P,  which is diagonal,    E[n nᴴ] = I.

Φ builds each user's channel, multiplies it by that user's pilots, and adds the users up. y and c have been
divided by the noise's standard deviation σ, so P holds SNRs. The linear MMSE estimate solves

    A c = Φᴴ y,    A = ΦᴴΦ + P⁻¹.

A would be diagonal if the channels were constant within each block of orthogonal pilots, and all pilot
symbols used the same carriers. But echoes and Doppler turn a channel within a cover code, so the users leak
into each other, and A is too large to invert. With the Wiener gains as the preconditioner M, the product M A
is still close to I, so a short polynomial in it stands in for its inverse:

    c ≈ Σₗ wₗ (M A)ˡ M Φᴴ y,    l = 0 … degree.

That is the paper's polynomial expansion. Degree 0 is a Wiener filter for each user alone, and each further
degree cancels more leakage. The weights wₗ are never formed: starting from degree 0, each step of
preconditioned conjugate gradients raises the degree by one, with weights fitted to this very y. (Hestenes
and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems", 1952.)

Where the interference has a covariance Q for each subband, Φᴴ becomes Φᴴ Ω throughout, with Ω = σ² Q⁻¹.
Pilots that are not orthogonal only need a higher degree, and shared ones a better `preconditioner`.

Each model's part of a vector such as c is an array (grids, time modes, frequency modes, n_rx). A model is one
user on one *tile*, which is a stretch of the band. A *block* is a smallest patch of pilots on which the users
are orthogonal. See `pattern` for both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from .model import Model
from .pilots import Layout
from .preconditioner import Preconditioner
from .subbands import Subbands

_MAX_DEGREE = 32  # It bounds the time for a grid that does not converge. A few steps are usual.
_SHARED_ERROR = 30  # Shared pilots leave at least so many times the error that the Wiener gains show.
_ROUNDING = 1e-11  # of the received energy. Single precision cannot get closer, so the steps stop there.


@dataclass(frozen=True)
class Degree:
    """How far the polynomial goes.

    fixed  a degree for all grids, or None to stop each grid as soon as `share` is met
    share  the error that the polynomial may add for any user, as a share of its MMSE; 0.02 is 0.09 dB
    """

    fixed: int | None = None
    share: float = 0.02


class Measurement:
    """Φ and Φᴴ for a `layout` and its tiles' `models`; the `subbands` behind Ω; and the preconditioner.

    Vectors are real here, (grids, size): the real and imaginary parts of all models' coefficients in turn.
    """

    def __init__(self, layout: Layout, models: Sequence[Model], subbands: Subbands | None = None) -> None:
        self.layout, self.models, self.subbands = layout, models, subbands
        self.precondition = Preconditioner(layout, models, subbands)
        self._shape, pilots = (*layout.values.shape[:2], len(models[0].antennas)), layout.by_tile
        self._maps = [own.sending(model.time) for own, model in zip(pilots, models, strict=True)]
        self._adjoints = [each.adjoint() for each in self._maps]
        self._shapes = [model.snrs.shape for model in models]
        self._edges = [0, *accumulate(2 * math.prod(each) for each in self._shapes)]

    def diagonal(self, by_model: Sequence[Array]) -> Array:
        """A real diagonal matrix, (size,), from each model's."""
        return np.concatenate([each.ravel() for each in by_model]).repeat(2)

    def by_model(self, vectors: Array) -> list[Array]:
        """Each model's complex coefficients."""
        parts = zip(pairwise(self._edges), self._shapes, strict=True)
        return [vectors[:, a:b].copy().view(np.complex64).reshape(-1, *shape) for (a, b), shape in parts]

    def sums(self, vectors: Array) -> Array:
        """Over each model's entries: (models, grids)."""
        return np.add.reduceat(vectors, self._edges[:-1], 1, float).T

    def __call__(self, vectors: Array) -> Array:
        """Φ `vectors`: the grids that all users' pilots give through these channels, without noise."""
        grids = np.zeros((len(vectors), *self._shape), np.complex64)
        for model, send, coefficients in zip(self.models, self._maps, self.by_model(vectors), strict=True):
            send(model.synthesize(coefficients), out=grids)
        return grids

    def adjoint(self, grids: Array) -> Array:
        """Φᴴ `grids`: the matched filter for each coefficient."""
        pairs = zip(self.models, self._adjoints, strict=True)
        parts = [model.analyse(matched(grids)).reshape(len(grids), -1) for model, matched in pairs]
        return np.concatenate(parts, 1).view(np.float32)


def solve(
    phi: Measurement, received: Array, degree: Degree, start: Array | None = None
) -> tuple[Array, Array]:
    """Estimate c from `received`, which is y: (grids, pilot symbols, carriers, n_rx), already over σ.

    The steps go from a `start`, if there is one. They are slow in the directions that Ω nulls.

    Return c, and the misfit e = y − Φ c. Each grid is solved on its own. With the preconditioner M,
    a step is

        r = Φᴴ Ω e − P⁻¹ c             the residual Φᴴ Ω y − A c of the linear system
        ρ = rᴴ M r
        d ← M r + β d,    β = ρ / ρ of the step before
        c ← c + α d,      α = ρ / (dᴴ A d),    dᴴ A d = (Φ d)ᴴ Ω (Φ d) + dᴴ P⁻¹ d

    Stopping short of the solution adds at most rᴴ A⁻¹ r to the squared error at the pilots. That is about ρ,
    since M is about A⁻¹. So a grid is finished when each model's part of ρ is within its tolerance. It then
    gets α = 0, and does not depend on the other grids of the batch.
    """
    models, subbands = phi.models, phi.subbands
    weigh = subbands.weigh if subbands else np.asarray
    coefficients = phi.precondition(phi.adjoint(weigh(received))) if start is None else start.copy()
    misfit = received - phi(coefficients)
    if (
        all(own.is_alone for own in phi.layout.by_tile) and not subbands
    ):  # Then so is A, and degree 0 is exact.
        return coefficients, misfit

    precisions = phi.diagonal([(1 / model.snrs).astype(np.float32) for model in models])
    tolerance, most_steps = _ROUNDING * energies(received), degree.fixed
    if most_steps is None:
        mmse = np.array([model.summed_gains for model in models])
        mmse *= _SHARED_ERROR if phi.layout.sharing else 1
        tolerance, most_steps = degree.share * mmse[:, None] + tolerance, _MAX_DEGREE
    direction, weighted_misfit = np.zeros_like(coefficients), weigh(misfit)
    unfinished, previous_rho = np.ones(len(misfit), bool), np.ones(len(misfit))
    for _ in range(most_steps):
        residual: Array = phi.adjoint(weighted_misfit) - precisions * coefficients
        preconditioned = phi.precondition(residual)
        rho_by_model = phi.sums(residual * preconditioned)
        unfinished &= (rho_by_model > tolerance).any(0)
        if not unfinished.any():
            break
        rho = rho_by_model.sum(0)
        direction = preconditioned + _per_grid(np.where(unfinished, rho / previous_rho, 0)) * direction
        sent = phi(direction)
        weighted = weigh(sent)
        at_pilots = (
            np.einsum("gn,gn->g", _real(sent), _real(weighted), dtype=float) if subbands else energies(sent)
        )
        curvature = at_pilots + phi.sums(precisions * direction * direction).sum(0)  # dᴴ A d
        alpha = _per_grid(rho / np.where(unfinished, curvature, np.inf))
        coefficients += alpha * direction
        _real(misfit)[...] -= alpha * _real(sent)
        if subbands:  # Else it is the misfit itself.
            _real(weighted_misfit)[...] -= alpha * _real(weighted)
        previous_rho = np.where(unfinished, rho, 1)
    return coefficients, misfit


def _real(grids: Array) -> Array:
    """A view of the real and imaginary parts, (grids, size)."""
    return grids.reshape(len(grids), -1).view(np.float32)


def _per_grid(values: Array) -> Array:
    """One number for each grid, in the shape and precision that multiply vectors."""
    return values.astype(np.float32)[:, None]
