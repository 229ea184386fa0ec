"""A change of basis and a scaling that bring Z close to I, so that a short polynomial can invert it.

Let d be the received pilots less their mean, and Z their covariance. The MMSE estimate is G Z⁻¹ d, where
G = R (Pᵀ ⊗ I)ᴴ for the channel covariance R and the sent pilots P, (n_tx, n_pilots). The degree that a
polynomial p needs to approximate Z⁻¹ grows with the spread of Z's eigenvalues. So choose a basis U in which Z
is nearly diagonal, and let D be the diagonal of Uᴴ Z U. Then

    F = D^(−1/2) Uᴴ,    B = F Z Fᴴ ≈ I,    G Z⁻¹ d = G Fᴴ B⁻¹ F d ≈ G Fᴴ p(B) F d.

This is Jacobi preconditioning in the basis U. The whitener F drops out of the exact estimate, so a poor basis
costs only a higher degree. There are three ways to choose U, by the structure of Z:

    Kronecker terms in white noise    U = Uₜ ⊗ Uᵣ, taken into each term's factors   `_rotate_factors`
    a covariance for each user        despreading, then each user's eigenvectors    `_rotate_users`
    anything else                     U = Uₜ ⊗ Uᵣ, applied to the frames            `_rotate_frames`

Uₜ acts across the pilot symbols and Uᵣ across the antennas. Uᵣ comes from the receive covariance of all of Z,
interferers included. On `paper_link` that needs degree 1 or 2 where the DFT basis needs 4 to 6.

All of this works on the `Normalized` problem, where Z has a mean diagonal of 1, and on stacks of shape
(frames, n_pilots, n_rx); G gives (frames, n_tx, n_rx). A frame X of a stack is the transpose of the received
matrix, with a row for each pilot symbol. So T ⊗ C acts on it as T X Cᵀ, and (Uₜ ⊗ Uᵣ)ᴴ as Uₜᴴ X conj(Uᵣ).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import Chebyshev

from .. import checks
from ..frames import Array, Chain, Filter, Operand, adjoint, left_product, per_column
from ..model.bases import Unitary
from ..model.covariance import Covariance
from ..model.per_user import SpreadUsers
from ..model.pilots import despreader, spare_dimensions
from .clenshaw import clenshaw
from .normalized import Normalized
from .spaces import is_separable, kronecker_factors, white_level

# Z has a mean diagonal of 1. Without noise an entry of D can be zero, and D^(−1/2) must stay finite.
_LEAST_DIAGONAL = 1e-12


@dataclass(frozen=True)
class Rotated:
    """A problem in the basis U, as products with stacks. Each returns a new array.

    U is square. It need not be unitary, but no singular value may be below 1. Then Z ≥ σ² I, for the noise
    floor σ², implies Uᴴ Z U ≥ σ² I, which the error bound of `conjugate_gradients` relies on.
    """

    diagonal: Array  # D, (n_pilots, n_rx)
    forward: Filter  # Uᴴ
    z: Filter  # Uᴴ Z U
    g: Filter  # G U
    g_adjoint: Filter  # Uᴴ Gᴴ


class Preconditioner:
    """The whitened problem. Its products take and give stacks of `problem.space`, real or complex."""

    def __init__(self, problem: Normalized) -> None:
        self.problem = problem
        if is_separable(problem.channel, problem.covariance):
            self._rotated = _rotate_factors(problem)
        elif has_user_covariances(problem.covariance):
            self._rotated = _rotate_users(problem)
        else:
            self._rotated = _rotate_frames(problem)
        self.diagonal = np.maximum(self._rotated.diagonal, _LEAST_DIAGONAL)  # D
        self._scale = Operand(problem.space.weights(self.diagonal**-0.5))

    def _scale_in_place(self, frames: Array) -> Array:
        frames *= self._scale.like(frames)
        return frames

    def whiten(self, frames: Array) -> Array:
        """The product with F."""
        return self._scale_in_place(self._rotated.forward(frames))

    def z(self, frames: Array) -> Array:
        """The product with B = F Z Fᴴ."""
        return self._scale_in_place(self._rotated.z(frames * self._scale.like(frames)))

    def g(self, frames: Array) -> Array:
        """The product with G Fᴴ."""
        return self._rotated.g(frames * self._scale.like(frames))

    def g_adjoint(self, frames: Array) -> Array:
        """The product with F Gᴴ."""
        return self._scale_in_place(self._rotated.g_adjoint(frames))

    def polynomial_filter(self, polynomial: Chebyshev, double: bool = False) -> Filter:
        """The estimator G Fᴴ p(B) F, from complex stacks of centred pilots to estimates in the link's units.

        `polynomial` is p, as a Chebyshev series on [0, λmax]. Clenshaw's recurrence applies it with one
        product by B for each degree. It runs in the frames' precision, unless `double` forces complex128.
        """
        return partial(self._estimates, polynomial, double)

    def _estimates(self, polynomial: Chebyshev, double: bool, centred: Array) -> Array:
        space, slope = self.problem.space, 4 / float(polynomial.domain[1])
        coefficients = self.problem.gain * polynomial.coef  # The gain undoes the scaling of `Normalized`.

        def twice_argument(frames: Array) -> Array:
            """The product with 2t, where t = 2B/λmax − I maps the series' domain onto [−1, 1]."""
            result = self.z(frames)
            result *= slope
            result -= 2 * frames
            return result

        whitened = self.whiten(space.enter(centred.astype(complex) if double else centred))
        estimates = space.leave(self.g(clenshaw(twice_argument, coefficients, whitened)))
        return estimates.astype(centred.dtype, copy=False)


def has_user_covariances(covariance: Covariance) -> bool:
    """Whether some term gives each user a receive covariance of its own, so that no one Uᵣ suits all."""
    return any(isinstance(term, SpreadUsers) for term in covariance.terms)


def _rotate_factors(problem: Normalized) -> Rotated:
    """For Z = σ² I + Σᵢ Tᵢ ⊗ Cᵢ: rotate each factor once, so that a product needs no transform of the frames.

    `space.factor` gives each Cᵢ with a mean diagonal of 1, so tᵢ = tr(Tᵢ) measures a term's power. Let term 0
    be the strongest, and put T̄ = T₀ / t₀ and C̄ = Σᵢ tᵢ Cᵢ. Then

        Z = σ² I + T̄ ⊗ C̄ + Σᵢ (Tᵢ − tᵢ T̄) ⊗ Cᵢ.

    Uₜ and Uᵣ are the eigenvectors of T̄ and C̄, so the main part, σ² I + T̄ ⊗ C̄, becomes exactly diagonal. The
    sum is the remainder. It is small where the Tᵢ are nearly proportional, and its term 0 vanishes, which
    saves one matrix product each time that Z is applied.
    """
    space = problem.space
    received_terms = kronecker_factors(problem.covariance, strongest_first=True)  # Tᵢ ⊗ Cᵢ
    channel_terms = kronecker_factors(problem.channel)  # R = Σⱼ Aⱼ ⊗ Cⱼ
    strongest, *weaker = received_terms

    # Receive factors multiply a frame from the right, so they are held as Cᵀ and `rx_vectors` is conj(Uᵣ).
    # For a symmetric antenna array, `space` gives them in a real form, on which all that follows works alike.
    rx_transposed = {term.rx: space.factor(term.rx).values for term in (*received_terms, *channel_terms)}
    tx_eigenvalues, tx_vectors = np.linalg.eigh(strongest.tx / strongest.tx.trace().real)
    rx_eigenvalues, rx_vectors = np.linalg.eigh(
        sum(term.tx.trace().real * rx_transposed[term.rx] for term in received_terms)
    )
    # Cᵀ conj(Uᵣ), once for each receive factor: Z and G have some in common.
    rx_times_vectors = {term.rx: rx_transposed[term.rx] @ rx_vectors for term in (*channel_terms, *weaker)}

    # Uᴴ Z U is the main part's diagonal, plus the remainder's factors Uₜᴴ (Tᵢ − tᵢ T̄) Uₜ and (Uᵣᴴ Cᵢ Uᵣ)ᵀ.
    main_diagonal = white_level(problem.covariance) + tx_eigenvalues[:, None] * rx_eigenvalues
    remainder_tx = [
        adjoint(tx_vectors) @ term.tx @ tx_vectors - np.diag(term.tx.trace().real * tx_eigenvalues)
        for term in weaker
    ]
    remainder_rx = [adjoint(rx_vectors) @ rx_times_vectors[term.rx] for term in weaker]
    diagonal = main_diagonal
    for tx, rx in zip(remainder_tx, remainder_rx, strict=True):
        diagonal = diagonal + tx.diagonal().real[:, None] * rx.diagonal().real

    def product(tx_factors: list[Array], rx_factors: list[Array]) -> Filter:
        """X ↦ Σ tx X rx, for each frame X."""
        return space.product(tx_factors, [Operand(rx, unit_level=True) for rx in rx_factors])

    main = Operand(space.weights(main_diagonal))
    remainder = product(remainder_tx, remainder_rx) if weaker else np.zeros_like

    # G U = Σⱼ (Aⱼ conj(P) Uₜ) ⊗ (Cⱼ Uᵣ).
    g_tx = [term.tx @ problem.pilots.conj() @ tx_vectors for term in channel_terms]
    g_rx_adjoint = [rx_times_vectors[term.rx] for term in channel_terms]
    return Rotated(
        diagonal,
        forward=product([adjoint(tx_vectors)], [rx_vectors]),
        z=partial(_plus_diagonal, remainder, main),
        g=product(g_tx, [adjoint(rx) for rx in g_rx_adjoint]),
        g_adjoint=product([adjoint(tx) for tx in g_tx], g_rx_adjoint),
    )


def _plus_diagonal(product: Filter, diagonal: Operand, frames: Array) -> Array:
    result = product(frames)
    result += diagonal.like(frames) * frames
    return result


def _rotate_users(problem: Normalized) -> Rotated:
    """For users with their own covariances: block Jacobi after despreading.

    A square matrix W first mixes the pilot symbols. Its first rows despread: they are (Pᵀ)⁺, so each of those
    rows of W X holds one user and the interferers on its pilot. The others cancel the pilots and leave noise.
    Each row is then rotated onto the eigenvectors of its own (n_rx, n_rx) covariance, whose eigenvalues make
    its row of D. Off the diagonal there remains only what different rows have in common, such as the noise of
    pilots that are not orthogonal. Such a problem's `space` is always the complex one.
    """
    link, noise_rows = problem.link, spare_dimensions(problem.pilots)
    pilot_rank = link.n_pilots - len(noise_rows)
    if pilot_rank == link.n_tx:
        unmixing = np.vstack([despreader(problem.pilots), noise_rows])  # W
        # `Rotated` requires that no singular value is below 1.
        unmixing /= np.linalg.svd(unmixing, compute_uv=False)[-1]
    else:  # The pilots cannot separate the users, so W only decorrelates the pilot symbols.
        unmixing = adjoint(np.linalg.eigh(problem.covariance.summed_over_antennas(link.n_pilots))[1])
    checks.fits("the eigenvectors of each user", link.n_pilots * link.n_rx**2, itemsize=16)
    row_covariances = [problem.covariance.mixed(row[None]).dense() for row in unmixing]
    eigenvalues, vectors = np.linalg.eigh(row_covariances)  # (n_pilots, n_rx) and (n_pilots, n_rx, n_rx)
    unmix, mix = (partial(left_product, Operand(matrix)) for matrix in (unmixing, adjoint(unmixing)))
    forward = Chain(unmix, partial(per_column, Operand(vectors.conj())), np.ascontiguousarray)
    back = Chain(partial(per_column, Operand(vectors.swapaxes(1, 2))), np.ascontiguousarray, mix)
    return _by_transforms(problem, eigenvalues, forward, back)


def _rotate_frames(problem: Normalized) -> Rotated:
    """For any other Z: Uₜ and Uᵣ are the eigenvectors of its two partial traces.

    These are the covariance between the pilot symbols, summed over the antennas, and that between the
    antennas, summed over the symbols: the "columns" of the received matrix. They would make Z exactly
    diagonal if it were one Kronecker product in white noise.
    """
    covariance, n_pilots = problem.covariance, problem.link.n_pilots
    _, tx_vectors = np.linalg.eigh(covariance.summed_over_antennas(n_pilots))
    _, rx_vectors = np.linalg.eigh(covariance.summed_over_columns(n_pilots))
    forward = problem.space.product([adjoint(tx_vectors)], [Operand(rx_vectors.conj())])
    back = problem.space.product([tx_vectors], [Operand(rx_vectors.T)])
    # The diagonal of (Uₜᴴ ⊗ Uᵣᴴ) Z (Uₜᴴ ⊗ Uᵣᴴ)ᴴ. The tx factor is given once for each side.
    diagonal = covariance._variances(adjoint(tx_vectors), adjoint(tx_vectors), Unitary(rx_vectors)).real
    return _by_transforms(problem, diagonal, forward, back)


def _by_transforms(problem: Normalized, diagonal: Array, forward: Filter, back: Filter) -> Rotated:
    """The rotated problem, with the transforms Uᴴ (`forward`) and U (`back`) around each product."""
    return Rotated(
        diagonal,
        forward,
        z=Chain(back, problem.z, forward),
        g=Chain(back, problem.g),
        g_adjoint=Chain(problem.g_adjoint, forward),
    )
