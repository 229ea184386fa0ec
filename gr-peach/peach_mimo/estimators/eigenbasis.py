"""One gain for each coefficient, in the basis that diagonalizes the channel and most of the disturbance.

In units of the white noise, Z = T₀ ⊗ C₀ + S, with the pilots in the transmit factors T. The disturbance is
S = Σᵢ Tᵢ ⊗ Cᵢ over the interferers and the noise, I ⊗ I. Its partial traces give a nearby Kronecker product,
T̄ ⊗ C̄. Let Uₜ hold the generalized eigenvectors of T₀ and T̄, and Uᵣ those of C₀ and C̄. For U = Uₜ ⊗ Uᵣ,

    Uᴴ Z U = Λ + Σᵢ Lᵢ ⊗ Mᵢ = D + E,    Lᵢ = Uₜᴴ Tᵢ Uₜ,    Mᵢ = Uᵣᴴ Cᵢ Uᵣ,

where Λ is diagonal, D is the whole diagonal, and E is what lies off it. The estimate is G U D⁻¹ Uᴴ d, with
G = R P̃ᴴ. With wᵢ the mean eigenvalue of Lᵢ, C̄ is Σ wᵢ Cᵢ, and so Σ wᵢ Mᵢ = I. If no Lᵢ / wᵢ has an eigenvalue
below γ, then D + E ≥ Λ + γ I, and user k's MSE beyond that of MMSE is

    tr(Gₖ U D⁻¹ E (D + E)⁻¹ E D⁻¹ Uᴴ Gₖᴴ) ≤ ‖Gₖ U D⁻¹ E (Λ + γ I)^(−1/2)‖².
"""

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs
from scipy.special import gammaincinv

from ..frames import Array, Operand, adjoint, user_energy
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.simulator import random_phases
from .base import Estimator
from .certificate import RISK
from .mmse import coupling_factors
from .spaces import ComplexSpace, RealSpace
from .spectrum import SINGLE_CONDITION
from .trial import gamma_shape

_SMALLEST = 500  # With fewer coefficients than this, an exact solve takes little longer.
_PROBES, _PROBE_VALUES = 6, 8000  # Small links average over fewer values, and get more probes.
_LEAST_FLOOR = 1e-9  # Where γ is zero the bound is of no use, but must stay finite.


class Eigenbasis(Estimator):
    """ĥ = h̄ + G U D⁻¹ Uᴴ d, for a link that it `suits`. It is set up in single precision."""

    @staticmethod
    def suits(link: Link) -> bool:
        """Whether a large link is Kronecker cells in white noise, with no basis that decouples them all."""
        cells = (link.channel, *link.interferers)
        separable = [cell for cell in cells if isinstance(cell, Kronecker)]
        if link.n_rx * link.n_tx < _SMALLEST or len(separable) < len(cells):
            return False
        if not isinstance(link.noise, float) or coupling_factors(link) is not None:
            return False
        largest = sum(  # The Frobenius norm bounds the largest eigenvalue.
            np.linalg.norm(link.pilots.T @ cell.left @ link.pilots.conj()) * cell.right.relative_norm
            for cell in separable
        )
        return bool(largest < SINGLE_CONDITION * link.noise)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        assert isinstance(link.noise, float)
        cells = [cell for cell in (link.channel, *link.interferers) if isinstance(cell, Kronecker)]
        real = all(cell.right.real_form is not None for cell in cells)
        space = self._space = RealSpace() if real else ComplexSpace()
        single = np.empty(0, np.float32 if real else np.complex64)

        # Outside the span of the pilots there is only noise, which would make γ zero.
        span = np.linalg.qr(link.pilots.T)[0] if link.n_pilots > link.n_tx else np.eye(link.n_pilots)
        pilots = link.pilots @ span.conj() / np.sqrt(link.noise)
        own_tx, *txs = pilots.T @ np.array([cell.left for cell in cells]) @ pilots.conj()
        disturbing = np.array([*txs, np.eye(len(own_tx))])
        tx_eigenvalues, tx = _generalized_eigh(own_tx, disturbing.sum(0))
        self._lefts = adjoint(tx) @ disturbing @ tx
        spectra = np.linalg.eigvalsh(self._lefts)
        weights = spectra.sum(1) / len(tx)
        gamma = (spectra[weights > 0, 0] / weights[weights > 0]).min()  # An interferer may be silent.

        # Frames are rows, so the receive factors are transposed and multiply from the right.
        own_rx, *rxs = (space.factor(cell.right).like(single) for cell in cells)
        mean_rx: Array = np.diag(np.full(link.n_rx, weights[-1], single.dtype))
        for weight, factor in zip(weights[:-1].tolist(), rxs, strict=True):
            mean_rx += weight * factor
        rx_eigenvalues, rx = _generalized_eigh(own_rx, mean_rx)
        self._rights = [*(adjoint(rx) @ factor @ rx for factor in rxs), adjoint(rx) @ rx]

        self._signal = np.outer(tx_eigenvalues, rx_eigenvalues)  # Λ
        self._floor = np.maximum(self._signal + gamma, _LEAST_FLOOR)  # Λ + γ I
        rx_diagonals = np.array([right.diagonal().real for right in self._rights])
        self._diagonal = self._signal + self._lefts.diagonal(0, 1, 2).real.T @ rx_diagonals  # D
        # G U = A ⊗ Bᵀ. A is held for users of unit power, so that single precision serves at any scale.
        own = cells[0]
        self._powers = own.left.diagonal().real
        amplitudes = np.sqrt(self._powers)[:, None]
        self._a = own.left @ pilots.conj() @ tx / np.where(amplitudes > 0, amplitudes, 1)
        self._b = Operand(adjoint(rx) @ own_rx)

        self._forward = space.product([adjoint(span @ tx) / np.sqrt(link.noise)], [Operand(rx)])
        self._gains = Operand(space.weights(1 / self._diagonal))
        self._back = space.product([amplitudes * self._a], [self._b])

    def _filter(self, centred: Array) -> Array:
        coefficients = self._forward(self._space.enter(centred))
        coefficients *= self._gains.like(coefficients)
        return self._space.leave(self._back(coefficients))

    def assess(self, seed: int) -> tuple[float, float]:
        """The MSE of all users together, and a bound on any user's excess as a share of its least MSE."""
        heard = self._powers > 0
        errors, excess = self._errors()[heard], self._excess_bounds(seed)[heard]
        worst = (excess / (errors - excess)).max() if (excess < errors).all() else np.inf
        return float(self._powers[heard] @ errors), float(worst)

    def _errors(self) -> Array:
        """Each user's MSE at unit power: tr(Rₖ) − 2 tr(Gₖ U D⁻¹ Uᴴ Gₖᴴ) + tr(Gₖ U D⁻¹ Uᴴ Z U D⁻¹ Uᴴ Gₖᴴ)."""
        a, gram, inverse = self._a, self._b.values @ adjoint(self._b.values), 1 / self._diagonal
        explained = np.abs(a) ** 2 @ ((2 - self._signal * inverse) * inverse @ gram.diagonal().real)
        inverse = inverse.astype(gram.dtype)
        passed = sum(
            left * (inverse @ (gram * right.T) @ inverse.T)
            for left, right in zip(self._lefts, self._rights, strict=True)
        )
        return self._link.n_rx - explained + (a @ passed * a.conj()).real.sum(1)

    def _excess_bounds(self, seed: int) -> Array:
        """Each user's bound at unit power, by Hutchinson's trace estimate, on the high side."""
        space, count = self._space, max(_PROBES, _PROBE_VALUES // self._diagonal.size)
        single = self._b.values.dtype
        probes = random_phases(np.random.default_rng(seed), (count, *self._diagonal.shape))
        # They are as white in one space as in another, so they need not enter it.
        probes = probes.view(single).reshape(count, -1, self._link.n_rx)
        probes *= space.weights(self._floor**-0.5).astype(single)
        leaked = space.product(list(self._lefts), [Operand(right) for right in self._rights])(probes)
        leaked -= space.weights(self._diagonal - self._signal).astype(single) * probes
        leaked *= self._gains.like(leaked)
        samples = space.product([self._a], [self._b])(leaked).reshape(count, space.energy, len(self._a), -1)
        samples = samples.transpose(2, 0, 1, 3).reshape(len(self._a), count, -1)  # each user's, as rows
        # An excess that lies in few directions is one that few probes can miss.
        shapes = count * gamma_shape(samples) / space.energy
        return user_energy(samples).sum(1) / count * shapes / gammaincinv(shapes, RISK)


def _generalized_eigh(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """λ and U with Uᴴ matrix U = diag(λ) and Uᴴ metric U = I, in the precision of the arguments.

    It whitens by the Cholesky factor of `metric`, as LAPACK's own driver does, but with faster products.
    """
    factorize, invert = get_lapack_funcs(("potrf", "trtri"), (metric,))
    whiten = Operand(invert(factorize(metric, lower=True)[0], lower=True)[0], unit_level=True).like(metric)
    eigenvalues, vectors = eigh(whiten @ matrix @ adjoint(whiten), driver="evd", check_finite=False)
    return eigenvalues, adjoint(whiten) @ vectors
