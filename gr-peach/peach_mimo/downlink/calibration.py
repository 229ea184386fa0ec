"""Reciprocity calibration from antennas that sound each other.

With the transmit gains t, the receive gains r and a reciprocal coupling h, antenna i receives from antenna j

    M_ij = r_i h_ij t_j + noise,   so that   M_ij c_i = M_ji c_j   for   c = t / r.

Least squares on that equation (Rogalin et al., 2014) gains by shrinking c wherever it fits badly, and so
fails on long chains. With h unknown and white noise, the likelihood (Vieira et al., 2017) is greatest at the
minimum of Σ |e_ij|², in which the scale of c cancels:

    e_ij = (M_ij c_i − M_ji c_j) / √(|c_i|² + |c_j|²)
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_matrix
from scipy.special import gammaincc

from .. import checks
from ..frames import Array, vdot
from ..significance import STANDARD_ERRORS, TINY, power_limit

_MOST_STEPS = 10  # of Gauss-Newton. Three or four are usual.
_SETTLED = 1e-4  # a relative change of the coefficients, after which the next step would be far smaller
_DAMPING = 1e-12  # fixes the common factor, which the measurements leave open
_LEAST_POWER = 4  # over the noise, of a live antenna's pairs. Below it, its coefficient would be a guess.
_FALSE_PAIRS = 1e-3  # the share of the pairs in use that may be mere noise
_LOPSIDED = 0.01  # of the pairs' energy: a misfit that lasts over the carriers, and that no fair radio leaves


def reciprocity_calibration(M: ArrayLike) -> Array:
    """The coefficients c, (…, n_rx): the downlink channel is c times the uplink's, up to a scalar.

    M  (…, n_rx, n_rx), at any scale, usually with a matrix for each carrier. M[…, i, j] is what antenna i
       receives from antenna j, and NaN where that was not measured. The diagonal is ignored

    c is each antenna's transmit gain over its receive gain, fitted by maximum likelihood on each carrier.
    Its mean power is 1 over the antennas in use. The first of those is real and positive on the first
    carrier, and each further carrier has the common phase that brings it closest to the one before.

    An antenna with no two-way measurement above the noise gets the coefficient 0, and a warning. The noise
    is read off the misfit, so it goes unnoticed where the pairs close no loop, as in a bare chain. Groups of
    antennas with no two-way measurement between them raise ValueError. So do measurements on several
    carriers that are clearly not reciprocal, as with swapped cables.
    """
    c = coefficients(M)
    if message := dead_antennas(c):
        warnings.warn(message, stacklevel=2)
    return c


def coefficients(M: ArrayLike) -> Array:
    """`reciprocity_calibration` without the warning."""
    given = checks.numeric("M", M)
    if given.ndim < 2 or not given.size or not 2 <= given.shape[-1] == given.shape[-2]:
        raise ValueError(f"M must have shape (…, n_rx, n_rx) with at least 2 antennas, not {given.shape}")
    n_rx = checks.integer("n_rx", given.shape[-1], 2, checks.MAX_RX)
    checks.fits("M", given.size, 16)
    pairs = given.reshape(-1, n_rx, n_rx).astype(complex)  # (carriers, n_rx, n_rx), and 0 where not in use
    measured = np.isfinite(pairs) & (pairs != 0) & ~np.eye(n_rx, dtype=bool)
    pairs[~(measured & measured.swapaxes(1, 2))] = 0
    if pairs.any():
        pairs /= np.abs(pairs).max()
        pairs *= _above_noise(pairs)
    if not pairs.any():
        raise ValueError("no two antennas hear each other both ways above the noise")

    c = np.zeros(pairs.shape[:2], complex)
    previous = np.zeros(n_rx)
    for carrier in np.flatnonzero(pairs.any(axis=(1, 2))):
        groups = _groups(pairs[carrier])
        if len(groups) > 1:
            raise ValueError(
                f"the antennas fall into {len(groups)} groups with no two-way measurement between them"
                f"{f' on carrier {carrier}' if carrier else ''}: {', '.join(map(str, groups))}; "
                "measure a pair that joins them, or sound with more power"
            )
        fitted, live = _fit(pairs[carrier]), groups[0]
        phase = np.angle(vdot(previous, fitted) or fitted[live[0]])
        c[carrier] = previous = fitted * np.exp(-1j * phase) * np.sqrt(len(live)) / np.linalg.norm(fitted)
    return c.reshape(given.shape[:-1])


def dead_antennas(c: Array) -> str:
    """A warning that names the antennas with the coefficient 0, or "" if there are none."""
    dead = (c == 0).reshape(-1, c.shape[-1])
    if not dead.any():
        return ""
    antennas = np.flatnonzero(dead.any(axis=0))
    where = "" if dead[:, antennas].all() else " on some carriers"
    return (
        f"the antennas {antennas.tolist()} have no two-way measurement above the noise{where}, "
        "and get the coefficient 0"
    )


def _groups(M: Array) -> list[list[int]]:
    """The sets of two or more antennas that the pairs in `M` connect."""
    count, labels = csgraph.connected_components(csr_matrix(M != 0), directed=False)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def _above_noise(pairs: Array) -> Array:
    """Which pairs to use, (n_rx, n_rx). The noise is the misfit of a trial fit, over all carriers.

    Pairs of mere noise must go: on a long array they are most of the pairs, and tie its far ends together.
    """
    counts = np.count_nonzero(pairs, axis=0)
    errors = np.array([_linearized(M, _fit(M))[0] for M in pairs])
    _refuse_lopsided(pairs, errors)
    misfit = np.sum(np.abs(errors) ** 2, axis=(0, 2))  # over each antenna's pairs
    unknowns = sum(len(group) - 1 for M in pairs for group in _groups(M))
    noise = misfit.sum() / max(counts.sum() - 2 * unknowns, 1)  # Both sums take each pair twice.
    freedom = np.maximum(counts.sum(axis=1) - len(pairs), 1)
    noisier = misfit / freedom > power_limit(freedom) * noise  # as a broken radio may be
    own_noise = np.where(noisier, misfit / freedom, noise)

    energies = np.sum(np.abs(pairs) ** 2, axis=0)
    weaker = np.minimum(energies, energies.T)  # of a pair's two directions
    by_one_pair = (weaker > _limit(counts) * own_noise[:, None]).any(axis=1)
    by_all_pairs = weaker.sum(axis=1) > _limit(counts.sum(axis=1)) * own_noise
    live = by_one_pair | by_all_pairs

    # The threshold of Benjamini and Hochberg (1995) is low if most pairs are signal, and high if few are.
    chances = gammaincc(np.maximum(counts, 1), weaker / max(noise, TINY**2)) ** 2  # that noise is as strong
    ranked = np.sort(chances[counts > 0])
    most = ranked[ranked <= _FALSE_PAIRS * np.arange(1, len(ranked) + 1) / len(ranked)].max(initial=0)
    return (chances <= most) & live & live[:, None]


def _refuse_lopsided(pairs: Array, errors: Array) -> None:
    """Noise differs from carrier to carrier, but the `errors` e of a wrong cable are alike on neighbours."""
    steps = errors[1:] * errors[:-1].conj()
    common = np.exp(-1j * np.angle(np.sum(steps, axis=(1, 2), keepdims=True)))  # c's phase is arbitrary.
    lasting = np.sum((steps * common).real, axis=(0, 2))
    chance = STANDARD_ERRORS * np.sqrt(2 * np.sum(np.abs(steps) ** 2, axis=(0, 2)))
    shares = np.where(lasting > chance, lasting, 0) / (np.sum(np.abs(pairs) ** 2, axis=(0, 2)) + TINY)
    if shares.max() > _LOPSIDED:
        worst = sorted(np.flatnonzero(shares > shares.max() / 2).tolist())
        raise ValueError(
            f"the measurements are not reciprocal, most of all at the antennas {worst}; check that each "
            "radio sends and receives on the same antenna"
        )


def _limit(counts: Array) -> Array:
    """The energy of `counts` values, over the noise variance, above which they show a live antenna."""
    return counts * np.maximum(power_limit(np.maximum(counts, 1)), _LEAST_POWER)


def _fit(M: Array) -> Array:
    """Minimize Σ |e_ij|² on one carrier, by Gauss-Newton steps in log c. An antenna with no pair gets 0."""
    c, live = _along_strongest_pairs(M), M.any(axis=1)
    for _ in range(_MOST_STEPS):
        errors, slopes = _linearized(M, c)
        weights = np.abs(slopes) ** 2
        totals = weights.sum(axis=1)
        # This is also the Fisher information of log c, times the noise variance.
        laplacian = np.diag(np.where(totals > 0, totals * (1 + _DAMPING), 1)) - weights
        gradient = np.sum(slopes.conj() * errors, axis=1)
        step = np.linalg.solve(laplacian, -np.stack([gradient.real, gradient.imag], axis=1)) @ [1, 1j]
        c *= np.exp(step / np.maximum(np.abs(step), 1))  # The linear model holds for about a radian.
        if np.abs(step).max() < _SETTLED:
            break
    return c * live


def _linearized(M: Array, c: Array) -> tuple[Array, Array]:
    """e and a, both (n_rx, n_rx): adding δ to log c adds a_ij (δ_i − δ_j) to e_ij."""
    norms = np.hypot(np.abs(c)[:, None], np.abs(c))
    shares = c[:, None] / np.where(norms > 0, norms, 1)  # c_i / √(|c_i|² + |c_j|²)
    forward, projected = M * shares, M * shares.T.conj()
    return forward - forward.T, (projected + projected.T) * shares * shares.T


def _along_strongest_pairs(M: Array) -> Array:
    """A first c, which fits a spanning tree of the strongest pairs exactly."""
    tree = csgraph.minimum_spanning_tree(csr_matrix(-np.minimum(np.abs(M), np.abs(M.T))))
    c = np.ones(len(M), complex)
    for group in _groups(M):
        order, parents = csgraph.breadth_first_order(tree, group[0], directed=False)
        for j, i in zip(order[1:], parents[order[1:]], strict=True):
            c[j] = c[i] * M[i, j] / M[j, i]
    return c
