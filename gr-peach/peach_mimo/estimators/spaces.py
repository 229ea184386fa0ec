"""The arithmetic that polynomials run in: complex stacks, or real ones at half the cost.

The receive covariance of a symmetric array (uniform linear or planar) satisfies J C J = C*, where J reverses
the antennas. With Q = (I + jJ)/√2, the matrix Qᴴ C Q is then real, so after a transform by Qᴴ the real and
imaginary parts of a frame go through real products. A *real stack* is (frames, 2 · columns, n_rx): all real
parts, then all imaginary parts.
"""

from collections.abc import Sequence

import numpy as np

from ..frames import Array, Filter, Operand, separable_product
from ..model.covariance import Covariance, Sum
from ..model.diagonal import Diagonal
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker


class ComplexSpace:
    """Stacks as they are. It takes any covariance."""

    energy = 1  # What `enter` multiplies squared norms by.

    def enter(self, frames: Array) -> Array:
        return frames

    def leave(self, frames: Array) -> Array:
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
        return separable_product([self.left(matrix) for matrix in lefts], rights)

    def operator(
        self, covariance: Covariance, after: Array | None = None, before: Array | None = None
    ) -> Filter:
        """(after ⊗ I) · covariance · (before ⊗ I) on stacks of this space. It returns a new array."""
        first, last = (None if matrix is None else Operand(matrix) for matrix in (before, after))

        def apply(frames: Array) -> Array:
            result = covariance.apply(frames if first is None else first.like(frames) @ frames)
            return result if last is None else last.like(frames) @ result

        return apply

    def affine(self, covariance: Covariance, gain: float = 1.0, shift: float = 0.0) -> Filter:
        """gain · covariance + shift · I on stacks of this space."""
        rest = [term for term in covariance.terms if not _is_white(term)]
        shift += gain * white_level(covariance)
        if not rest:
            return lambda frames: shift * frames
        product = self.operator(Sum(rest).scaled(gain))

        def apply(frames: Array) -> Array:
            result = product(frames)
            result += shift * frames
            return result

        return apply


class RealSpace(ComplexSpace):
    """Real stacks. It takes Kronecker terms with a real form, and white noise."""

    energy = 2

    def enter(self, frames: Array) -> Array:
        """√2 Qᴴ x."""
        count, columns, n_rx = frames.shape
        result = np.empty((count, 2, columns, n_rx), frames.real.dtype)
        np.add(frames.real, frames.imag[..., ::-1], out=result[:, 0])
        np.subtract(frames.imag, frames.real[..., ::-1], out=result[:, 1])
        return result.reshape(count, -1, n_rx)

    def leave(self, frames: Array) -> Array:
        """Q x / √2."""
        half = frames * frames.dtype.type(0.5)
        real, imag = half[:, : half.shape[1] // 2], half[:, half.shape[1] // 2 :]
        result = np.empty(real.shape, np.result_type(frames, np.complex64))
        np.subtract(real, imag[..., ::-1], out=result.real)
        np.add(imag, real[..., ::-1], out=result.imag)
        return result

    def factor(self, rx: Hermitian) -> Operand:
        assert rx.real_form is not None
        return rx.real_form

    def left(self, matrix: Array) -> Array:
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
        terms = kronecker_terms(covariance)
        assert len(terms) == len(covariance.terms)
        lefts = [term.left if before is None else term.left @ before for term in terms]
        lefts = lefts if after is None else [after @ left for left in lefts]
        return self.product(lefts, [self.factor(term.right) for term in terms])


def kronecker_terms(covariance: Covariance) -> list[Kronecker]:
    return [term for term in covariance.terms if isinstance(term, Kronecker)]


def _is_white(term: Covariance) -> bool:
    return isinstance(term, Diagonal) and term.is_white


def white_level(covariance: Covariance) -> float:
    return sum(float(term.diagonal()[0]) for term in covariance.terms if _is_white(term))


def is_separable(channel: Covariance, received: Covariance) -> bool:
    """Whether the channel is Kronecker terms alone, and all else in Z is too, or is white."""
    return all(isinstance(term, Kronecker) for term in channel.terms) and all(
        isinstance(term, Kronecker) or _is_white(term) for term in received.terms
    )


def best_space(channel: Covariance, received: Covariance) -> ComplexSpace:
    real = is_separable(channel, received) and all(
        term.right.real_form is not None for each in (channel, received) for term in kronecker_terms(each)
    )
    return RealSpace() if real else ComplexSpace()
