"""The Lanczos recurrence (Lanczos, 1950), which learns a Hermitian matrix A from products with it.

From a start b it builds orthonormal vectors by βₖ qₖ₊₁ = A qₖ − αₖ qₖ − βₖ₋₁ qₖ₋₁. In their basis A is
tridiagonal, with the α on the diagonal and the β beside it. The eigenvalues of that small matrix, the Ritz
values, approximate those of A, and the extreme ones first.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ..frames import Array, Filter, vdot
from .normalized import Normalized

LanczosStep = tuple[float, float]  # αₖ and βₖ

_BREAKDOWN = 8  # A β below this many roundings of α is zero: the vectors span all that b reaches.


def inner(left: Array, right: Array) -> float:
    """Re leftᴴ right, taking each whole stack as one vector."""
    return float(vdot(left, right).real)


def lanczos(apply: Filter, start: Array) -> Iterator[LanczosStep]:
    """One step for each product `apply` with A. The whole stack `start` is taken as one vector."""
    vector = start * float(1 / np.sqrt(vdot(start, start).real))
    previous, beta = vector, 0.0
    while True:
        product = apply(vector)
        product -= beta * previous
        alpha = inner(vector, product)
        product -= alpha * vector
        beta = float(np.sqrt(vdot(product, product).real))
        yield alpha, beta
        if beta <= _BREAKDOWN * np.finfo(start.dtype).eps * abs(alpha):
            return
        product *= 1 / beta
        previous, vector = vector, product


def ritz_pairs(steps: Sequence[LanczosStep]) -> tuple[Array, Array]:
    """The ascending eigenvalues of the tridiagonal matrix, and its eigenvectors as columns."""
    alphas, betas = np.array(steps).T
    return np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))


def extreme_eigenvalues(problem: Normalized, seed: int, steps: int = 40) -> tuple[float, float, float]:
    """Estimates of the least and the greatest eigenvalue of z, and an error bound for the greatest.

    The bound is the norm of the Ritz pair's residual: the last β times the eigenvector's last entry.
    """
    link = problem.link
    start = np.random.default_rng(seed).standard_normal((1, link.n_pilots, 2 * link.n_rx), np.float32)
    steps = min(steps, 2 * link.n_rx * link.n_pilots)  # Half of that would find all, but for rounding.
    taken = list(islice(lanczos(problem.z, problem.space.enter(start.view(np.complex64))), steps))
    values, vectors = ritz_pairs(taken)
    _, last_beta = taken[-1]
    return max(float(values[0]), 0.0), float(values[-1]), last_beta * abs(float(vectors[-1, -1]))
