"""Estimating one covariance matrix from few noisy samples, by cross-validated shrinkage.

The samples are z = h + n, and the covariance R of h is wanted. That of the disturbance, N, is known or
measured. R is called a *factor* because it may be either factor of a Kronecker product tx ⊗ rx; it may also
be one user's covariance, or all users'.

The plain estimate C = mean(z zᴴ) − N has noisy eigenvectors, and its eigenvalues are spread too far. A Wiener
filter that believes too small an eigenvalue throws signal away, and can do worse than least squares. So the
frames come split into `Folds`. With C_f the estimate from fold f alone, and C_−f that from all the others:

1. Eigenvectors, by linear shrinkage. A *shrinkage target* Tₖ(C) is a version of C with more structure and so
   less sampling error: its diagonal, a Toeplitz fit, or a multiple of I. C itself is usually among them. The
   eigenvectors are those of Σₖ bₖ Tₖ(C), for the weights b ≥ 0 with which Σₖ bₖ Tₖ(C_−f) best predicts C_f.
   (Bartz, Höhne and Müller, "Multi-Target Shrinkage", 2014, with cross-validation for the weights.)
2. Eigenvalues, by nonlinear shrinkage. Let u be the i-th eigenvector, from the weakest up, as found without
   fold f. Then uᴴ C_f u is a fair measure of the power along u, since u was not fitted to that fold. Its mean
   over the folds becomes the i-th eigenvalue, and isotonic regression puts these in ascending order.
   (Bartz, "Cross-validation based Nonlinear Shrinkage", 2016.)
3. Subtracting N leaves some eigenvalues negative. They are raised smoothly above zero, the more so where N is
   strong along u. Unless N is white, that can undo their order.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..frames import Array, adjoint
from .folds import leave_one_out, weighted_sum
from .targets import SampleCovariances, Targets

# Targets can be linearly dependent, so this share of their Gram matrix's trace is added to its diagonal.
_RIDGE = 1e-9
# Added to the weight of the first target, the one nearest to C. If all weights are 0, it gives the vectors.
_TIE_BREAK = 1e-6
# The least diagonal loading in `_eigenvectors`, as a share of the total power. It bounds W's condition.
_LEAST_LOADING = 1e-6
# Up to this size the targets of all folds are made in one call, since calls cost more than the arithmetic.
# Larger matrices go one at a time, which bounds the memory of the Toeplitz fit.
_LARGEST_BATCHED = 32
# Without noise, this share of the largest power stands in for it, so that no eigenvalue becomes exactly 0.
_LEAST_NOISE = 1e-9
# Far more than the solver needs for one weight a target. It raises an error at its limit.
_NNLS_ITERATIONS = 1000


@dataclass(frozen=True)
class Factor:
    """The estimate R = U diag(λ) Uᴴ.

    eigenvalues       λ, (size,): positive, and ascending but for step 3
    vectors           U, (size, size)
    fold_eigenvalues  (folds, size): λ with each fold left out of the mean in step 2
    fold_vectors      (folds, size, size): U as found without each fold

    The last two let a caller score the estimate on each fold, and so choose between structures. A fold is
    not wholly unseen in them: it has a part in the weights b, and in the vectors u of the other folds.
    """

    eigenvalues: Array
    vectors: Array
    fold_eigenvalues: Array
    fold_vectors: Array

    def matrix(self) -> Array:
        return (self.vectors * self.eigenvalues) @ adjoint(self.vectors)


def fit_factor(
    observed: Array, disturbance: Array, shares: Array, count: float, targets: Targets, amplitudes: Array
) -> Factor:
    """Estimate R in the three steps above.

    observed     (folds, size, size): each fold's mean of z zᴴ
    disturbance  (folds, size, size): N in each fold
    shares       (folds,): each fold's weight in a mean over the folds; they sum to 1
    count        the effective number of vectors z in all folds together: fewer if their weights are unequal
    targets      the function that makes the shrinkage targets. A multiple of I is always added to them.
    amplitudes   (size,): what each entry of z has been divided by, to make the noise alike in all. The
                 Toeplitz targets undo that, since only the undivided covariance is Toeplitz.
    """
    signal = observed - disturbance  # C_f
    if observed.shape[-1] == 1:
        all_vectors = np.ones((1 + len(shares), 1, 1), complex)
    else:
        all_vectors = _eigenvectors(signal, observed, disturbance, shares, count, targets, amplitudes)
    vectors, fold_vectors = all_vectors[0], all_vectors[1:]

    held_out_powers = powers_along(fold_vectors, signal)  # (folds, size)
    eigenvalues, fold_eigenvalues = leave_one_out(held_out_powers, shares)
    eigenvalues = isotonic_regression(eigenvalues)
    fold_eigenvalues = np.array([isotonic_regression(each) for each in fold_eigenvalues])

    noise = shares @ powers_along(fold_vectors, disturbance)
    return Factor(
        made_positive(eigenvalues, noise, count),
        vectors,
        made_positive(fold_eigenvalues, noise, count),
        fold_vectors,
    )


def _eigenvectors(
    signal: Array,
    observed: Array,
    disturbance: Array,
    shares: Array,
    count: float,
    targets: Targets,
    amplitudes: Array,
) -> Array:
    """Step 1. The result is (1 + folds, size, size): U from all folds, and then U without each fold.

    A prediction error E is measured as tr(W E W E). The plain Frobenius norm, W = I, would heed only the
    strongest directions, because the sampling error along a direction is proportional to the power of z
    there. W is therefore the inverse of mean(z zᴴ), which makes weak directions count as much as strong ones.
    Few samples can leave that mean nearly singular, so N is added to it, and I times 1 / count of its trace.
    The W_f that judges the prediction of fold f takes the mean without that fold.
    """
    size = observed.shape[-1]
    # Every matrix is divided by the trace of mean(z zᴴ), so that the samples' unit does not matter.
    total_power = float(np.einsum("f,fii->", shares, observed).real) or 1.0
    loading = weighted_sum(shares, disturbance) / total_power + (1 / count + _LEAST_LOADING) * np.eye(size)
    held_out = signal / total_power
    samples = SampleCovariances(
        matrix=_all_and_all_but_one(held_out, shares),  # C, and then each C_−f
        metric=np.linalg.inv(_all_and_all_but_one(observed / total_power, shares) + loading),
        amplitudes=amplitudes,
    )
    stacks = _target_stacks(samples, targets)
    weights = _shrinkage_weights(stacks[1:], samples.metric[1:], held_out)
    # The weights are real, so viewing the targets as real numbers halves the work.
    blends = np.array([weighted_sum(weights, stack.view(float)) for stack in stacks]).view(complex)
    return np.linalg.eigh(blends)[1]


def _all_and_all_but_one(values: Array, shares: Array) -> Array:
    """The mean over all folds, followed by the mean over all but each one: (1 + folds, ...)."""
    mean, without_each = leave_one_out(values, shares)
    return np.concatenate([mean[None], without_each])


def _target_stacks(samples: SampleCovariances, targets: Targets) -> list[Array]:
    """The targets of each C in `samples`, as (targets, size, size). The last is tr(C) / size · I."""
    n_matrices, size, _ = samples.matrix.shape
    batch_size = n_matrices if size <= _LARGEST_BATCHED else 1
    stacks: list[Array] = []
    for first in range(0, n_matrices, batch_size):
        chosen = slice(first, first + batch_size)
        batch = SampleCovariances(samples.matrix[chosen], samples.metric[chosen], samples.amplitudes)
        white = np.trace(batch.matrix, axis1=1, axis2=2).real[:, None, None] / size * np.eye(size)
        stacks.extend(np.ascontiguousarray(np.stack([*targets(batch), white], 1), complex))
    return stacks


def _shrinkage_weights(stacks: list[Array], metrics: Array, held_out: Array) -> Array:
    """The b ≥ 0, (targets,), that minimizes Σ_f tr(W_f E_f W_f E_f), for E_f = Σₖ bₖ Tₖ(C_−f) − C_f.

    For each fold f, `stacks` has the Tₖ(C_−f), `metrics` has W_f, and `held_out` has C_f. With the inner
    product ⟨A, B⟩ = Σ_f tr(A W_f B W_f), the cost is bᵀ G b − 2 pᵀ b + a constant, where Gₖₗ = ⟨Tₖ, Tₗ⟩ and
    pₖ = ⟨Tₖ, C_f⟩. For G = L Lᵀ, that is the non-negative least-squares problem min ‖Lᵀ b − L⁻¹ p‖².
    The weights need not sum to 1, since only the eigenvectors of the blend are used.
    """
    inner = np.zeros((len(stacks[0]) + 1,) * 2)
    for stack, metric, fold in zip(stacks, metrics, held_out, strict=True):
        inner += _inner_products(np.concatenate([stack, fold[None]]), metric)
    gram, projections = inner[:-1, :-1], inner[:-1, -1]  # G and p: C_f came last
    ridge = _RIDGE * gram.trace() or 1.0
    lower = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))
    weights, _ = nnls(lower.T, np.linalg.solve(lower, projections), maxiter=_NNLS_ITERATIONS)
    weights[0] += _TIE_BREAK
    return weights


def _inner_products(matrices: Array, metric: Array) -> Array:
    """tr(A W B W) for all pairs A, B of the `matrices`, (count, size, size). The result is (count, count)."""
    count, size, _ = matrices.shape
    products = (matrices.reshape(-1, size) @ metric).reshape(count, size, size)  # each A W
    # tr(X Y) is the dot product of X with the transpose of Y, both flattened.
    return (products.reshape(count, -1) @ products.T.reshape(-1, count)).real


def powers_along(vectors: Array, matrices: Array) -> Array:
    """uᴴ C u for each column u of the `vectors`: the diagonal of Uᴴ C U. Both are (..., size, size)."""
    return (vectors.conj() * (matrices @ vectors)).real.sum(-2)


def made_positive(powers: Array, noise: Array | float, count: float) -> Array:
    """(p + √(p² + s²)) / 2 for each of the `powers` p: a smooth max(p, 0).

    s = `noise` / √`count` is the standard error of a power that is measured where there is only noise. A p
    well above s stays as it is, 0 becomes s / 2, and a negative one becomes smaller still, but never 0.
    """
    standard_error = np.maximum(noise, _LEAST_NOISE * np.abs(powers).max()) / np.sqrt(count)
    return (powers + np.hypot(powers, standard_error)) / 2


def isotonic_regression(values: Array) -> Array:
    """The ascending sequence that is nearest to `values` in least squares, by pooling adjacent violators.

    Each value starts a pool, which swallows the pool before it for as long as that has the higher mean. All
    values of a pool become its mean. (Barlow, Bartholomew, Bremner and Brunk, "Statistical Inference under
    Order Restrictions", 1972.)
    """
    sums: list[float] = []
    counts: list[int] = []
    for value in values.tolist():
        total, count = value, 1
        while sums and sums[-1] * count > total * counts[-1]:  # The two means, cross-multiplied.
            total += sums.pop()
            count += counts.pop()
        sums.append(total)
        counts.append(count)
    return np.divide(sums, counts).repeat(counts)
