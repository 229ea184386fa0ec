"""The preconditioner M ≈ A⁻¹ of the joint estimate. See `joint` for the symbols.

For users with pilots of their own it is diagonal, with the Wiener gains. But users who *share* pilots differ
only in their statistics, and conjugate gradients would take as many steps as the square root of their SNR to
split the sum between them. So for their strongest coefficients M is the exact inverse of that part of A,
which is the paper's MMSE estimator in the few dimensions where it matters.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import cpotrf, zpotrf

from ..frames import Array, adjoint
from .model import Model
from .pilots import Layout, Pilots
from .subbands import Subbands

_STRONG = 10  # the SNR of a coefficient from which it is solved for exactly. The others take a few steps.
_MOST_FOR_A_TILE, _MOST = 192, 1024  # such coefficients. The work grows with the cube of their number.
_SINGLE_PRECISION = 1e5  # the highest SNR at which it still factors A


class Preconditioner:
    """Call it with real vectors, (grids, size), as `joint.Measurement` lays them out."""

    def __init__(self, layout: Layout, models: Sequence[Model], subbands: Subbands | None) -> None:
        self._diagonal = np.concatenate([model.errors_behind(subbands).ravel() for model in models]).repeat(2)
        self._blocks: list[
            tuple[Array, Array]
        ] = []  # the places of some complex coefficients, and their factor
        firsts = np.cumsum([0, *(model.snrs.size for model in models)])
        for tiles in layout.sharing:
            places = np.concatenate([np.arange(firsts[tile], firsts[tile + 1]) for tile in tiles])
            own = [layout.by_tile[tile] for tile in tiles], [models[tile] for tile in tiles]
            if block := _strong_block(*own, subbands):
                self._blocks.append((places[block[0]], block[1]))

    def __call__(self, vectors: Array) -> Array:
        result = self._diagonal * vectors
        for places, factor in self._blocks:
            given = vectors.view(np.complex64)[:, places].T
            result.view(np.complex64)[:, places] = cho_solve((factor, True), given, check_finite=False).T
        return result


def _strong_block(
    pilots: Sequence[Pilots], models: Sequence[Model], subbands: Subbands | None
) -> tuple[Array, Array] | None:
    """Which coefficients are strong, counted through all `models`; and A's Cholesky factor there.

    An entry of ΦᴴΦ is a product over the pilots times a product over the antennas.
    """
    snrs, n_rx = np.concatenate([model.snrs.ravel() for model in models]), len(models[0].antennas)
    strong = np.flatnonzero(snrs > _STRONG)
    strong = np.sort(strong[np.argsort(-snrs[strong])[: min(_MOST_FOR_A_TILE * len(models), _MOST)]])
    if not len(strong):
        return None
    kind, factorize = (np.complex64, cpotrf) if snrs.max() < _SINGLE_PRECISION else (np.complex128, zpotrf)
    modes = np.concatenate([own.received_modes(model) for own, model in zip(pilots, models, strict=True)])
    modes = modes[:, modes.any(0)].astype(kind)
    antennas = np.hstack([model.antennas for model in models]).astype(kind)
    weighted = antennas if subbands is None else subbands.mean_weights(models[0].tile.served) @ antennas
    owners = np.searchsorted(np.cumsum([model.snrs.size for model in models]), strong, "right")
    mode, direction = strong // n_rx, owners * n_rx + strong % n_rx
    matrix = (modes.conj() @ modes.T)[mode][:, mode] * (adjoint(antennas) @ weighted)[direction][:, direction]
    matrix[np.diag_indices(len(strong))] += 1 / snrs[strong]
    factor, failed = factorize(matrix, lower=True, clean=False)
    return None if failed else (strong, factor)
