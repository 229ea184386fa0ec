"""Z, rotated into a basis where it is nearly diagonal and scaled to a unit diagonal.

The basis is U = Uₜ ⊗ Uᵣ. Uᵣ holds the eigenvectors of Z's receive covariance, interferers included. On the
paper's scenario it needs degree 1 or 2 where the DFT basis needs 4 to 6. Where each user has its own
covariance, the pilots are despread instead, and each user gets its own eigenvectors.

With D the diagonal of Uᴴ Z U, the whitener is F = D^(−1/2) Uᴴ. The MMSE estimate is (G Fᴴ) (F Z Fᴴ)⁻¹ F d,
and the matrix in the middle is close to I, so a short polynomial inverts it.
"""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..frames import Array, Filter, Operand, adjoint
from ..model.bases import Unitary
from ..model.covariance import Covariance
from ..model.per_user import Spread
from ..model.pilots import despreader, spare_dimensions
from .spaces import is_separable, kronecker_terms, white_level
from .spectrum import Normalized


@dataclass(frozen=True)
class Rotated:
    """A problem in the basis U. No vector is shorter after `forward`, so Z keeps its noise floor."""

    diagonal: Array  # D, (n_pilots, n_rx)
    forward: Filter  # Uᴴ
    z: Filter  # Uᴴ Z U
    g: Filter  # G U
    g_adjoint: Filter


class Preconditioner:
    """`whiten` is F, `z` is F Z Fᴴ and `g` is G Fᴴ, all on stacks of the problem's space."""

    def __init__(self, problem: Normalized) -> None:
        self.problem = problem
        if is_separable(problem.channel, problem.covariance):
            self._rotated = _rotate_factors(problem)
        elif has_own_bases(problem.covariance):
            self._rotated = _rotate_users(problem)
        else:
            self._rotated = _rotate_frames(problem)
        self.diagonal = np.maximum(self._rotated.diagonal, 1e-12)
        self._scale = Operand(problem.space.weights(self.diagonal**-0.5))

    def _scaled(self, frames: Array) -> Array:
        frames *= self._scale.like(frames)
        return frames

    def whiten(self, frames: Array) -> Array:
        return self._scaled(self._rotated.forward(frames))

    def z(self, frames: Array) -> Array:
        return self._scaled(self._rotated.z(frames * self._scale.like(frames)))

    def g(self, frames: Array) -> Array:
        return self._rotated.g(frames * self._scale.like(frames))

    def g_adjoint(self, frames: Array) -> Array:
        return self._scaled(self._rotated.g_adjoint(frames))


def has_own_bases(covariance: Covariance) -> bool:
    return any(isinstance(term, Spread) for term in covariance.terms)


def _rotate_factors(problem: Normalized) -> Rotated:
    """For Kronecker terms: rotate each factor once, so that a product needs no transform.

    Write Σ Tᵢ ⊗ Cᵢ as T̄ ⊗ Σ tᵢ Cᵢ + Σ (Tᵢ − tᵢ T̄) ⊗ Cᵢ, with tᵢ = tr Tᵢ and T̄ the strongest Tᵢ at unit trace.
    The basis makes the first part diagonal, and the second has one term fewer than Z.
    """
    space, own = problem.space, kronecker_terms(problem.channel)
    strongest, *rest = terms = sorted(kronecker_terms(problem.covariance), key=lambda term: -term.trace())
    # Frames are rows, so the factors are transposed and `rx` is conjugated.
    factors = {term.right: space.factor(term.right).values for term in (*terms, *own)}
    tx_levels, tx = np.linalg.eigh(strongest.left / strongest.left.trace().real)
    rx_levels, rx = np.linalg.eigh(sum(term.left.trace().real * factors[term.right] for term in terms))
    halves = {term.right: factors[term.right] @ rx for term in (*own, *rest)}
    lefts = [adjoint(tx) @ term.left @ tx - np.diag(term.left.trace().real * tx_levels) for term in rest]
    rights = [adjoint(rx) @ halves[term.right] for term in rest]

    diagonal = white_level(problem.covariance) + tx_levels[:, None] * rx_levels
    first = Operand(space.weights(diagonal))
    for left, right in zip(lefts, rights, strict=True):
        diagonal = diagonal + left.diagonal().real[:, None] * right.diagonal().real
    second = (
        space.product(lefts, [Operand(right, unit_level=True) for right in rights]) if rest else np.zeros_like
    )

    def z(frames: Array) -> Array:
        result = second(frames)
        result += first.like(frames) * frames
        return result

    crossed = [term.left @ problem.pilots.conj() @ tx for term in own]
    return Rotated(
        diagonal,
        space.product([adjoint(tx)], [Operand(rx, unit_level=True)]),
        z,
        space.product(crossed, [Operand(adjoint(halves[term.right]), unit_level=True) for term in own]),
        space.product(
            [adjoint(each) for each in crossed],
            [Operand(halves[term.right], unit_level=True) for term in own],
        ),
    )


def _rotate_frames(problem: Normalized) -> Rotated:
    """For any other covariance: transform there and back around each product."""
    tx = np.linalg.eigh(problem.covariance.summed_over_antennas(problem.link.n_pilots))[1]
    rx = np.linalg.eigh(problem.covariance.summed_over_columns(problem.link.n_pilots))[1]
    forward = problem.space.product([adjoint(tx)], [Operand(rx.conj())])
    back = problem.space.product([tx], [Operand(rx.T)])
    diagonal = problem.covariance.variances(adjoint(tx), adjoint(tx), Unitary(rx)).real
    return _around(problem, diagonal, forward, back)


def _rotate_users(problem: Normalized) -> Rotated:
    """Block Jacobi after despreading: off the diagonal is only the noise that users have in common."""
    link, spare = problem.link, spare_dimensions(problem.pilots)
    if link.n_pilots - len(spare) == link.n_tx:
        split = np.vstack([despreader(problem.pilots), spare])
        split /= np.linalg.svd(split, compute_uv=False)[-1]
    else:  # The users cannot be separated, so take the strongest mixtures of them apart instead.
        split = adjoint(np.linalg.eigh(problem.covariance.summed_over_antennas(link.n_pilots))[1])
    checks.fits("the eigenvectors of each user", link.n_pilots * link.n_rx**2, 16)
    eigenvalues, vectors = np.linalg.eigh([problem.covariance.mixed(row[None]).dense() for row in split])
    left, into, out_of = Operand(split), Operand(vectors.conj()), Operand(vectors.swapaxes(1, 2))

    def each_column(frames: Array, transposed: Operand) -> Array:
        return np.ascontiguousarray((frames.swapaxes(0, 1) @ transposed.like(frames)).swapaxes(0, 1))

    return _around(
        problem,
        eigenvalues,
        lambda frames: each_column(left.like(frames) @ frames, into),
        lambda frames: adjoint(left.like(frames)) @ each_column(frames, out_of),
    )


def _around(problem: Normalized, diagonal: Array, forward: Filter, back: Filter) -> Rotated:
    return Rotated(
        diagonal,
        forward,
        lambda frames: forward(problem.z(back(frames))),
        lambda frames: problem.g(back(frames)),
        lambda frames: forward(problem.g_adjoint(frames)),
    )
