"""The arithmetic that polynomials run in: complex stacks, or real ones at half the cost.

The receive covariance C of a symmetric array, such as a uniform linear or planar one, is centro-Hermitian:
J C J = conj(C), where J reverses the antennas. With the unitary Q = (I + jJ)/√2, the matrix Qᴴ C Q is then
real (Lee, "Centrohermitian and Skew-Centrohermitian Matrices", 1980). This centro-Hermitian transform takes
only additions. After it, the real and imaginary parts of a frame each go through a real product.

A *real stack* is (frames, 2 · columns, n_rx): in each frame all real parts, then all imaginary parts. Code
that works in either space calls `enter` first and `leave` last, and builds its products through the space.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..frames import Array, Chain, Filter, Operand, SeparableProduct, left_product
from ..model.covariance import Covariance, KroneckerFactors, Sum
from ..model.diagonal import Diagonal
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker


class ComplexSpace:
    """Stacks as they are. It takes any covariance."""

    energy_gain = 1  # what `enter` multiplies squared norms by
    parts = 1  # how many entries of a stack one complex value takes

    def enter(self, frames: Array) -> Array:
        """From a complex stack to a stack of this space."""
        return frames

    def leave(self, frames: Array) -> Array:
        """The inverse of `enter`."""
        return frames

    def factor(self, rx: Hermitian) -> Operand:
        """The transpose of a receive factor in this space, at unit level."""
        return rx.transposed

    def left(self, matrix: Array) -> Array:
        """A matrix that mixes the columns of a frame, in the form that multiplies a stack."""
        return matrix

    def weights(self, values: Array) -> Array:
        """Real weights, (columns, n_rx), in the form that multiplies a stack."""
        return values.astype(complex)

    def product(self, lefts: Sequence[Array], rights: Sequence[Operand]) -> Filter:
        """X ↦ Σᵢ leftᵢ X rightᵢ for each frame X. The lefts are complex; the rights are of this space."""
        return SeparableProduct([self.left(matrix) for matrix in lefts], rights)

    def operator(
        self, covariance: Covariance, after: Array | None = None, before: Array | None = None
    ) -> Filter:
        """(after ⊗ I) · covariance · (before ⊗ I) on stacks of this space. It returns a new array."""
        first = [] if before is None else [partial(left_product, Operand(before))]
        last = [] if after is None else [partial(left_product, Operand(after))]
        return Chain(*first, covariance.apply, *last)

    def affine(self, covariance: Covariance, gain: float = 1.0, shift: float = 0.0) -> Filter:
        """gain · covariance + shift · I on stacks of this space. White terms join the shift."""
        rest = [term for term in covariance.terms if not _is_white(term)]
        shift += gain * white_level(covariance)
        if not rest:
            return partial(np.multiply, shift)
        return partial(_shifted, self.operator(Sum(rest)._scaled(gain)), shift)


def _shifted(product: Filter, shift: float, frames: Array) -> Array:
    result = product(frames)
    result += shift * frames
    return result


class RealSpace(ComplexSpace):
    """Real stacks. It takes Kronecker terms with a real form, and white noise."""

    energy_gain = 2  # `enter` leaves out the 1/√2 of Q, which saves a pass.
    parts = 2

    def enter(self, frames: Array) -> Array:
        """√2 Qᴴ x = x − j J x."""
        count, columns, n_rx = frames.shape
        result = np.empty((count, 2, columns * n_rx), frames.real.dtype)
        # With a reversed copy, each sum is one long loop.
        given, mirrored = frames.reshape(count, -1), frames[..., ::-1].copy().reshape(count, -1)
        np.add(given.real, mirrored.imag, out=result[:, 0])
        np.subtract(given.imag, mirrored.real, out=result[:, 1])
        return result.reshape(count, -1, n_rx)

    def leave(self, frames: Array) -> Array:
        """Q x / √2 = (x + j J x) / 2."""
        half = frames * frames.dtype.type(0.5)
        real, imag = half[:, : half.shape[1] // 2], half[:, half.shape[1] // 2 :]
        result = np.empty(real.shape, np.result_type(frames, np.complex64))
        np.subtract(real, imag[..., ::-1], out=result.real)
        np.add(imag, real[..., ::-1], out=result.imag)
        return result

    def factor(self, rx: Hermitian) -> Operand:
        return rx.real_form

    def left(self, matrix: Array) -> Array:
        """[[Re A, −Im A], [Im A, Re A]] for the matrix A."""
        rows, columns = matrix.shape
        real = np.empty((2 * rows, 2 * columns))
        real[:rows, :columns] = real[rows:, columns:] = matrix.real
        real[rows:, :columns], real[:rows, columns:] = matrix.imag, -matrix.imag
        return real

    def weights(self, values: Array) -> Array:
        return np.concatenate([values, values])

    def operator(
        self, covariance: Covariance, after: Array | None = None, before: Array | None = None
    ) -> Filter:
        terms = kronecker_factors(covariance)
        assert len(terms) == len(covariance.terms)
        lefts = [term.tx for term in terms]
        if before is not None:
            lefts = [left @ before for left in lefts]
        if after is not None:
            lefts = [after @ left for left in lefts]
        return self.product(lefts, [self.factor(term.rx) for term in terms])


def kronecker_factors(covariance: Covariance, strongest_first: bool = False) -> list[KroneckerFactors]:
    """The factors of each term that is a Kronecker product."""
    terms = [term for term in covariance.terms if isinstance(term, Kronecker)]
    if strongest_first:
        terms.sort(key=lambda term: -term.trace())
    return [term._kronecker_factors() for term in terms]


def _is_white(term: Covariance) -> bool:
    return isinstance(term, Diagonal) and term._is_white


def white_level(covariance: Covariance) -> float:
    """The σ² of the terms that are σ² I, added up."""
    return sum(float(term.diagonal()[0]) for term in covariance.terms if _is_white(term))


def is_separable(channel: Covariance, received: Covariance) -> bool:
    """Whether the channel is Kronecker terms alone, and all else in Z is too, or is white."""
    if not all(isinstance(term, Kronecker) for term in channel.terms):
        return False
    return all(isinstance(term, Kronecker) or _is_white(term) for term in received.terms)


def best_space(channel: Covariance, received: Covariance) -> ComplexSpace:
    """The real space if R and Z are separable and all their receive factors are centro-Hermitian."""
    if not is_separable(channel, received):
        return ComplexSpace()
    rx_factors = (term._rx for term in (*channel.terms, *received.terms) if isinstance(term, Kronecker))
    return RealSpace() if all(rx.is_centro_hermitian for rx in rx_factors) else ComplexSpace()
