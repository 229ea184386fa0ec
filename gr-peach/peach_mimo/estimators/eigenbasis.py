"""One gain for each coefficient, in the basis that diagonalizes the channel and most of the disturbance.

In units of the white noise, Z = T₀ ⊗ C₀ + S, with the pilots in the transmit factors T. The disturbance is
S = Σᵢ Tᵢ ⊗ Cᵢ over the interferers and the noise, I ⊗ I. Its partial traces give a nearby Kronecker product,
T̄ ⊗ C̄. Let Uₜ hold the generalized eigenvectors of T₀ and T̄, and Uᵣ those of C₀ and C̄. For U = Uₜ ⊗ Uᵣ,

    Uᴴ Z U = Λ + Σᵢ Lᵢ ⊗ Mᵢ = D + E,    Lᵢ = Uₜᴴ Tᵢ Uₜ,    Mᵢ = Uᵣᴴ Cᵢ Uᵣ,

where Λ is diagonal, D is the whole diagonal, and E is what lies off it. The estimate is G U D⁻¹ Uᴴ d, with
G = R P̃ᴴ. With wᵢ the mean eigenvalue of Lᵢ, C̄ is Σ wᵢ Cᵢ, and so Σ wᵢ Mᵢ = I. If no Lᵢ / wᵢ has an eigenvalue
below γ, then D + E ≥ Λ + γ I, and user k's MSE beyond that of MMSE is

    tr(Gₖ U D⁻¹ E (D + E)⁻¹ E D⁻¹ Uᴴ Gₖᴴ) ≤ ‖Gₖ U D⁻¹ E (Λ + γ I)^(−1/2)‖².

That sum also gives one of the Mᵢ from the others, which spares its products.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgError, get_lapack_funcs

from ..frames import Array, Operand, adjoint, energy, user_energy
from ..model.kronecker import Kronecker
from ..model.link import Link
from .base import Estimator
from .direct import AGAINST_UNDERFLOW
from .mmse import coupling_factors
from .normalized import SINGLE_CONDITION
from .probes import gamma_shape, lowest_share, random_phases
from .spaces import ComplexSpace, RealSpace, kronecker_factors

_SMALLEST = 500  # With fewer coefficients than this, an exact solve takes little longer.
_PROBES = 6  # Enough on a large link, where each probe averages over many coefficients.
_PROBE_VALUES = 8000  # in all probes together, so that a smaller link gets more of them
_LEAST_FLOOR = 1e-9  # Where γ is zero the bound is of no use, but must stay finite.


class Eigenbasis(Estimator):
    """ĥ = h̄ + G U D⁻¹ Uᴴ d, for a link that it `suits`. It is set up in single precision."""

    @staticmethod
    def suits(link: Link) -> bool:
        """Whether a large link is Kronecker cells in white noise, with no basis that decouples them all."""
        cells = (link.channel, *link.interferers)
        separable = [cell._kronecker_factors() for cell in cells if isinstance(cell, Kronecker)]
        if link.n_rx * link.n_tx < _SMALLEST or len(separable) < len(cells):
            return False
        if not isinstance(link.noise, float) or coupling_factors(link) is not None:
            return False
        # Frobenius norms bound the largest eigenvalue.
        txs = link.pilots.T @ np.array([cell.tx for cell in separable]) @ link.pilots.conj()
        largest = np.sqrt(energy(txs)) @ [cell.rx.relative_norm for cell in separable]
        return bool(largest < SINGLE_CONDITION * link.noise)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        assert isinstance(link.noise, float)
        cells = [term for cell in (link.channel, *link.interferers) for term in kronecker_factors(cell)]
        real = all(cell.rx.real_form is not None for cell in cells)
        space = self._space = RealSpace() if real else ComplexSpace()
        single = np.empty(0, np.float32 if real else np.complex64)  # only its dtype is used

        # The transmit side: T₀, the Tᵢ with the noise's I last, Uₜ, the Lᵢ, the wᵢ and γ.
        # Outside the span of the pilots there is only noise, which would make γ zero.
        span = np.linalg.qr(link.pilots.T)[0] if link.n_pilots > link.n_tx else np.eye(link.n_pilots)
        pilots = link.pilots @ span.conj() / np.sqrt(link.noise)
        own_tx, *interferer_txs = pilots.T @ np.array([cell.tx for cell in cells]) @ pilots.conj()
        disturbing = np.array([*interferer_txs, np.eye(len(own_tx))])
        tx_eigenvalues, tx = _generalized_eigh(own_tx, disturbing.sum(0))
        lefts = adjoint(tx) @ disturbing @ tx
        left_eigenvalues = np.linalg.eigvalsh(lefts)
        weights = left_eigenvalues.sum(1) / len(tx)
        first, *others = active = np.flatnonzero(weights > 0).tolist()  # An interferer may be silent.
        gamma = (left_eigenvalues[active, 0] / weights[active]).min()

        # The receive side: C₀, the Cᵢ, C̄ and Uᵣ.
        # Frames are rows, so the receive factors are transposed and multiply from the right.
        own_rx, *interferer_rxs = (space.factor(cell.rx).like(single) for cell in cells)
        mean_rx: Array = np.full(own_rx.shape, AGAINST_UNDERFLOW, single.dtype)
        mean_rx.ravel()[:: link.n_rx + 1] = weights[-1]
        for weight, factor in zip(weights[:-1].tolist(), interferer_rxs, strict=True):
            mean_rx += weight * factor
        rx_eigenvalues, rx = _generalized_eigh(own_rx, mean_rx)
        rx_adjoint = adjoint(rx)

        # Σ Lᵢ ⊗ Mᵢ as `_white_left` ⊗ I + Σ `_lefts` ⊗ `_rights`, without the first Mᵢ.
        self._white_left = lefts[first] / weights[first]
        self._lefts = [lefts[index] - weights[index] * self._white_left for index in others]
        self._rights = [rx_adjoint @ (interferer_rxs[index] @ rx) for index in others[:-1]]
        self._rights += [rx_adjoint @ rx] * bool(others)

        self._signal = np.outer(tx_eigenvalues, rx_eigenvalues)  # Λ
        self._floor = np.maximum(self._signal + gamma, _LEAST_FLOOR)  # Λ + γ I
        self._diagonal = self._signal + self._white_left.diagonal().real[:, None]  # D
        for left, right in zip(self._lefts, self._rights, strict=True):
            self._diagonal += left.diagonal().real[:, None] * right.diagonal().real
        # G U = A ⊗ Bᵀ. A is held for users of unit power, so that single precision serves at any scale.
        own = cells[0]
        self._powers = own.tx.diagonal().real
        amplitudes = np.sqrt(self._powers)[:, None]
        self._a = own.tx @ pilots.conj() @ tx / np.where(amplitudes > 0, amplitudes, 1)
        self._b = Operand(rx_adjoint @ own_rx)

        self._forward = space.product([adjoint(span @ tx) / np.sqrt(link.noise)], [Operand(rx)])
        self._gains = Operand(space.weights(1 / self._diagonal))
        self._back = space.product([amplitudes * self._a], [self._b])

    def _filter(self, centred: Array) -> Array:
        coefficients = self._forward(self._space.enter(centred))
        coefficients *= self._gains.like(coefficients)
        return self._space.leave(self._back(coefficients))

    def assess(self, seed: int) -> tuple[float, float]:
        """The MSE of all users together, and a bound on any user's excess as a share of its least MSE."""
        active = self._powers > 0
        errors, excess = self._errors()[active], self._excess_bounds(seed)[active]
        worst = (excess / (errors - excess)).max() if (excess < errors).all() else np.inf
        return float(self._powers[active] @ errors), float(worst)

    def _errors(self) -> Array:
        """Each user's MSE at unit power: tr(Rₖ) − 2 tr(Gₖ U D⁻¹ Uᴴ Gₖᴴ) + tr(Gₖ U D⁻¹ Uᴴ Z U D⁻¹ Uᴴ Gₖᴴ)."""
        a, gram, inverse = self._a, self._b.values @ adjoint(self._b.values), 1 / self._diagonal
        # Uᴴ Z U is Λ + Σ Lᵢ ⊗ Mᵢ. The middle trace and Λ's part of the last give `explained`.
        explained = np.abs(a) ** 2 @ ((2 - self._signal * inverse) * inverse @ gram.diagonal().real)
        inverse = inverse.astype(gram.dtype)
        disturbance = self._white_left * ((inverse * gram.diagonal()) @ inverse.T)
        for left, right in zip(self._lefts, self._rights, strict=True):
            disturbance += left * (inverse @ (gram * right.T) @ inverse.T)
        return self._link.n_rx - explained + (a @ disturbance * a.conj()).real.sum(1)

    def _excess_bounds(self, seed: int) -> Array:
        """Each user's ‖Gₖ U D⁻¹ E (Λ + γ I)^(−1/2)‖² at unit power, as an upper confidence limit.

        By Hutchinson's trace estimate, that is the mean energy of white probes after the four factors.
        """
        space, count = self._space, max(_PROBES, _PROBE_VALUES // self._diagonal.size)
        single = self._b.values.dtype
        # They are as white in one space as in another, so they need not enter it.
        white = _white_probes(seed, (count, *self._diagonal.shape)).view(single)
        probes = white.reshape(count, -1, self._link.n_rx) * space.weights(self._floor**-0.5).astype(single)
        off_diagonal = space.left(self._white_left).astype(single) @ probes
        if self._lefts:
            off_diagonal += space.product(self._lefts, [Operand(right) for right in self._rights])(probes)
        off_diagonal -= space.weights(self._diagonal - self._signal).astype(single) * probes
        off_diagonal *= self._gains.like(off_diagonal)
        samples = space.product([self._a], [self._b])(off_diagonal)
        samples = samples.reshape(count, space.parts, len(self._a), -1)
        samples = samples.transpose(2, 0, 1, 3).reshape(len(self._a), count, -1)  # each user's, as rows
        # An excess that lies in few directions is one that few probes can miss.
        shapes = count * gamma_shape(samples) / space.parts
        return user_energy(samples).sum(1) / count / lowest_share(shapes)


@lru_cache(maxsize=2)  # Statistics change often, and their size and the seed seldom.
def _white_probes(seed: int, shape: tuple[int, ...]) -> Array:
    return random_phases(np.random.default_rng(seed), shape)


def _generalized_eigh(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """λ and U with Uᴴ matrix U = diag(λ) and Uᴴ metric U = I, in the precision of the arguments.

    On small matrices, `scipy.linalg.eigh` takes longer to check its arguments than LAPACK takes to solve.
    """
    solve = get_lapack_funcs("hegvd" if np.iscomplexobj(metric) else "sygvd", (metric,))
    eigenvalues, vectors, failed = solve(matrix, metric)
    if failed:
        raise LinAlgError(f"LAPACK found no generalized eigenvectors (its code is {failed})")
    return eigenvalues, vectors
