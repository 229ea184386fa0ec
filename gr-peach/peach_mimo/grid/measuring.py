"""Measuring the interference of each subband, and cleaning it of its sampling noise.

The directions are those eigenvectors of the sample covariance, in a window around the subband, that stand
above the edge of Marchenko and Pastur (1967). The other eigenvalues differ only by chance, and are set to
their mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, adjoint
from ..kernels.samples import energies
from ..significance import TINY, power_limit
from .modes import squared
from .subbands import WIDTH, Subbands

_WORTH = 2.0  # A direction or a level that is less than this above the noise costs the equalizer 0.2 dB.
_EDGE_MARGIN = 1.1  # over the Marchenko-Pastur edge, which a finite sample passes a little
_CHANCE = 2.5  # t: noise tops (√n_rx + √count + t)² / count about once in 10⁶ times (Tracy and Widom, 1994).
_MOST_DIRECTIONS = 0.7  # of the samples. The rest must show the noise.
_CROWDED = 0.4, 0.6  # directions for each sample, between which the weakest of them lose their worth
_EVEN = 0.25  # Those of loud white noise have at least this `_evenness`. A neighbour's fall off by decades.
_LOUD_MARGIN = 1.1  # Loud noise may cover only a part of a subband, and is louder there than the mean.
_FEWEST_SEEN = 3  # samples that a direction must show in. A notch in one of our channels shows in fewer.
_LARGE_ARRAY = 32  # antennas, from which the eigenvectors cost much more than a test for whiteness
_STRIDE = 2  # One window in so many still covers the band, and is enough for that test.


@dataclass(frozen=True, eq=False)
class Samples:
    """Noise and interference, (count, n_rx), without our users.

    carriers  (count,): where each lies
    worth     how many independent samples one counts for
    own       like `values`: what may be left of our users at most, and is no interferer; or None
    reach     carriers from a subband's centre to where its window ends
    """

    values: Array
    carriers: Array
    worth: float
    own: Array | None
    reach: float


@dataclass(frozen=True, eq=False)
class _Windows:
    """The `values` X around each subband, (subbands, rows, n_rx), tapered so that Xᵀ X* is a covariance.

    own     likewise
    counts  (subbands,): how many independent samples each is worth
    scale   the power that both were divided by, which keeps their products within single precision
    """

    values: Array
    own: Array
    counts: Array
    scale: float

    @classmethod
    def of(cls, samples: Samples, carriers: int, stride: int = 1) -> "_Windows":
        order = samples.carriers.argsort(kind="stable")
        places = samples.carriers[order]
        centres = (np.arange(0, carriers, WIDTH * stride) + (WIDTH - 1) / 2)[:, None]
        first, stop = (np.searchsorted(places, centres + side) for side in (-samples.reach, samples.reach))
        rows = first + np.arange(max((stop - first).max(), 1))
        is_inside, rows = rows < stop, np.minimum(rows, len(places) - 1)
        weights = is_inside * np.maximum(1 - ((places[rows] - centres) / samples.reach) ** 2, 0)
        weights /= np.maximum(weights.sum(1, keepdims=True), TINY)
        counts = samples.worth / np.maximum((weights**2).sum(1), TINY)
        scale = float(energies(samples.values).mean()) or 1.0
        roots = np.sqrt(weights / scale).astype(np.float32)[..., None]
        values = samples.values.take(order[rows], 0) * roots
        own = 0 * values[:, :1] if samples.own is None else samples.own.take(order[rows], 0) * roots
        return cls(values, own, np.where(weights.any(1), np.maximum(counts, 1), 1), scale)

    def are_louder(self, levels: Array, usual: float) -> Array:
        """Whether each of the `levels`, a power at one antenna, is clearly above the `usual` one."""
        n_rx = self.own.shape[2]
        return levels > _WORTH * power_limit(self.counts * n_rx) * usual + energies(self.own) / n_rx

    @property
    def limits(self) -> Array:
        """Over the noise: an eigenvalue that it hardly ever reaches."""
        return np.maximum((1 + (self.own.shape[2] ** 0.5 + _CHANCE) / self.counts**0.5) ** 2, _WORTH)


def measure(samples: Samples, carriers: int) -> Subbands | None:
    """For a band of so many `carriers`. None if the `samples` are white, and equally strong everywhere."""
    n_rx = samples.values.shape[1]
    if (
        n_rx >= _LARGE_ARRAY
        and samples.own is not None
        and _is_white(_Windows.of(samples, carriers, _STRIDE))
    ):
        return None
    windows = _Windows.of(samples, carriers)
    eigenvalues, directions = _eigenvectors(windows.values)
    counts, along = windows.counts[:, None], squared(windows.values @ adjoint(directions))
    ranks, floors = _ranks_and_floors(eigenvalues, counts, n_rx)
    stands_out = np.arange(eigenvalues.shape[1]) < ranks[:, None]
    is_ours = eigenvalues <= squared(windows.own @ adjoint(directions)).sum(1)
    is_rare = eigenvalues**2 < np.minimum(_FEWEST_SEEN, counts / 4) * (along**2).sum(1)
    found = stands_out & ~is_ours & ~is_rare
    # Some direction must be clear even if its floor has come out too low.
    limits = windows.limits * floors * power_limit((n_rx - ranks) * windows.counts)
    found &= (found & (eigenvalues > limits[:, None])).any()
    powers = floors[:, None] * _spikes(eigenvalues / floors[:, None], n_rx / counts) * found

    # Beside interference, what gets no null counts as noise. So does the share that the nulls will miss, if
    # they fill the samples.
    missed = np.interp(found.sum(1) / windows.counts, _CROWDED, [0, 1]) * np.minimum(
        _evenness(powers) / _EVEN, 1
    )
    floors += ((eigenvalues * (stands_out & ~found)).sum(1) * found.any(1) + missed * powers.sum(1)) / n_rx
    noise = float(np.median(floors[heard] if (heard := floors > 2 * TINY).any() else floors))
    levels = np.ones(len(floors))
    if (louder := windows.are_louder(floors, noise)).any():
        # A level needs few samples, so it is measured within the subband itself.
        close = _Windows.of(replace(samples, reach=WIDTH / 2 + 1), carriers).values
        nulled = (1 - missed) * (squared(close @ adjoint(directions)).sum(1) * found).sum(1)
        levels[louder] = np.maximum(_LOUD_MARGIN * (energies(close) - nulled)[louder] / (n_rx * noise), 1)
    if not found.any() and (levels == 1).all():
        return None
    kept = found.any(0) | (np.arange(found.shape[1]) == 0)
    powers = powers[:, kept] * ((1 - missed) / (noise * levels))[:, None]
    described = levels.astype(np.float32), directions[:, kept], powers.astype(np.float32)
    return Subbands(carriers, float(np.median(counts)), noise * windows.scale, *described)


def _is_white(windows: _Windows) -> bool:
    """Whether no subband has a direction or a level that stands out. It needs no eigenvectors.

    For a sample covariance S of white noise, scaled to the mean eigenvalue 1, ‖S‖² is n_rx + n_rx² / count
    (John, 1971). A direction with the power p above the noise adds p².
    """
    values, own, n_rx = windows.values, windows.own, windows.values.shape[2]
    levels = np.maximum(energies(values) / n_rx, TINY)
    if (
        levels.max() > TINY
        and windows.are_louder(levels, float(np.quantile(levels[levels > TINY], 1 / 3))).any()
    ):
        return False
    excess = _inner_product(values, values) / levels**2 - n_rx * (1 + n_rx / windows.counts)
    if not (odd := excess > (windows.limits - 1) ** 2).any():
        return True
    along_ours = _inner_product(values[odd], own[odd]) / levels[odd] - energies(own[odd])
    return bool((excess[odd] < along_ours / levels[odd]).all())


def _evenness(powers: Array) -> Array:
    """The harmonic mean of each row's positive entries, over their arithmetic mean."""
    reciprocals = np.divide(1, powers, out=np.zeros_like(powers), where=powers > 0)
    return np.count_nonzero(powers, 1) ** 2 / np.maximum(powers.sum(1) * reciprocals.sum(1), 1)


def _inner_product(one: Array, other: Array) -> Array:
    """tr(S T) for the sample covariances of two sets of windows."""
    if one.shape[1] < 2 * one.shape[2]:
        return energies(one @ adjoint(other))
    return np.einsum("bij,bji->b", adjoint(one) @ one, adjoint(other) @ other, dtype=complex).real


def _eigenvectors(values: Array) -> tuple[Array, Array]:
    """Of each window's covariance, the largest first: (subbands, count), and (subbands, count, n_rx)."""
    if values.shape[1] >= values.shape[2]:
        eigenvalues, vectors = np.linalg.eigh(values.swapaxes(1, 2) @ values.conj())
        directions = vectors.swapaxes(1, 2)
    else:  # The products between the samples have the same eigenvalues, and are fewer.
        eigenvalues, vectors = np.linalg.eigh(values @ adjoint(values))
        directions = adjoint(vectors) @ values
        directions = directions / np.maximum(
            np.linalg.norm(directions, axis=2, keepdims=True), np.float32(TINY)
        )
    return eigenvalues[:, ::-1].astype(float).clip(0), np.ascontiguousarray(directions[:, ::-1])


def _ranks_and_floors(eigenvalues: Array, counts: Array, n_rx: int) -> tuple[Array, Array]:
    """For each subband, the highest rank whose last eigenvalue stands out from the rest; and their noise.

    Each direction that is taken out takes one sample's worth of the noise with it.
    """
    ranks = np.arange(eigenvalues.shape[1])
    left = eigenvalues[:, ::-1].cumsum(1)[:, ::-1] + np.finfo(np.float32).eps * eigenvalues[:, :1]
    floors = left / ((n_rx - ranks) * np.maximum(1 - ranks / counts, 1 - _MOST_DIRECTIONS)) + TINY
    edges = np.maximum(_EDGE_MARGIN * (1 + (n_rx / counts) ** 0.5) ** 2, _WORTH)
    stands_out = (np.roll(eigenvalues, 1, 1) > edges * floors) & (ranks <= _MOST_DIRECTIONS * counts)
    rank = (stands_out * ranks).max(1)
    return rank, floors[np.arange(len(rank)), rank]


def _spikes(eigenvalues: Array, ratios: Array) -> Array:
    """The powers behind `eigenvalues` in unit noise, for the `ratios` n_rx / count.

    A direction of the power p gives the eigenvalue (1 + p) (1 + ratio / p) (Baik and Silverstein, 2006).
    """
    half = (eigenvalues - 1 - ratios) / 2
    return np.maximum(half + np.sqrt(np.maximum(half**2 - ratios, 0)), 0)
