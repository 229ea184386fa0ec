"""Taking the other users out of each one's symbols, by the decisions on them.

Phase noise during the training spoils the pilots' orthogonality. That mixes the users' estimates, and so
their symbols, by one matrix for all carriers. With the symbols X and the decisions D, both
(n_tx, data_length), least squares finds it:

    X ≈ M D,   M = X Dᴴ (D Dᴴ)⁻¹

Its diagonal is set to 1, since the gains are tracked elsewhere, and M⁻¹ X are the unmixed symbols.
"""

import numpy as np

from ..frames import Array
from ..kernels.products import inner_products

_WORTH = 0.03  # Users are unmixed if that takes this share off somebody's error,
SYMBOLS_PER_USER = 32  # and there are this many symbols for each of them to tell it by.
_WORST_CONDITION = 32  # of D Dᴴ. Users that send nearly the same cannot be told apart by it.
_DOMINANT = 0.9  # M has an inverse if the rest of each row sums to less than its diagonal (Gershgorin).


def unmixing(received: Array, expected: Array, errors: Array) -> tuple[Array, Array]:
    """The frames that are worth it, and for each the matrix U that makes U · `received` the unmixed symbols.

    `received` and `expected` are (frames, n_tx, data_length). `errors`, (frames, n_tx), is the mean squared
    error of each user, and 0 for one without decisions.
    """
    (_, n_tx, length), known = received.shape, errors > 0
    pairs, identity = known[:, :, None] & known[:, None], np.eye(n_tx)
    gram = inner_products(expected, expected, 1 / length, hermitian=True).astype(complex).conj()
    products = inner_products(received, expected, 1 / length).astype(complex).conj()
    gram, products = np.where(pairs, gram, identity), np.where(pairs, products, identity)
    users = known.sum(1)
    long_enough = (users > 1) & (users <= length / SYMBOLS_PER_USER)
    frames = np.flatnonzero(long_enough & _is_well_conditioned(gram))
    leaks = products[frames] @ np.linalg.inv(gram[frames]) * (1 - identity)
    worth = ((np.abs(leaks) ** 2).sum(2) > _WORTH * errors[frames]).any(1)
    mixing = identity + leaks[worth]
    invert = np.linalg.inv if np.abs(leaks[worth]).sum(2).max(initial=0) < _DOMINANT else np.linalg.pinv
    return frames[worth], invert(mixing).astype(np.complex64)


def _is_well_conditioned(grams: Array) -> Array:
    """For each Hermitian matrix. Gershgorin's bounds on the eigenvalues nearly always settle it."""
    row_sums, diagonals = np.abs(grams).sum(2), grams.diagonal(0, 1, 2).real
    highest, lowest = row_sums.max(1), (2 * diagonals - row_sums).min(1)
    if (highest > _WORST_CONDITION * lowest).any():
        lowest, highest = np.linalg.eigvalsh(grams).T[[0, -1]]
    return highest <= _WORST_CONDITION * lowest
