"""Estimating a batch of grids with given models, on all cores, and measuring what those leave unexplained."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels import parallel
from ..kernels.samples import energies
from .joint import Degree, solve
from .model import Model
from .pilots import Pilots

BATCH_VALUES = 2**19  # received values, 4 MiB: enough to spread the cost of the calls
_PART_VALUES = BATCH_VALUES // 2  # what one thread takes at a time
_RELAXED_SHARE = 1.0  # of the MMSE: the error that the polynomial may add when a rough estimate will do


@dataclass(frozen=True)
class BatchEstimate:
    """An entry for each model. Each array has the grids on its first axis, and energies are over the noise.

    models             those that were used
    coefficients       the estimate, as `joint.solve` gives it
    despread           the user's despread pilots less the other users' leakage: what fits learn from
    residual_energies  (grids,): of those pilots less the user's own estimate
    channel_energies   (grids,): of the estimate
    """

    models: list[Model]
    coefficients: list[Array]
    despread: list[Array]
    residual_energies: list[Array]
    channel_energies: list[Array]


def estimate_batch(
    pilots: Sequence[Pilots],
    models: list[Model],
    received: Array,
    noise: float,
    degree: Degree,
    relaxed: bool,
) -> BatchEstimate:
    """For `received`, (grids, pilot symbols, carriers, n_rx), with the variance `noise` that the models have.

    The leakage that a fixed degree leaves must not be learned, or it would grow from fit to fit. So a fixed
    degree only gives the coefficients, and all else comes from a second solve that runs until it is accurate.
    """
    if all(own.is_alone for own in pilots):
        return _estimate_each_alone(pilots, models, received, noise)
    sigma = np.float32(noise**0.5)
    accurate = Degree(share=max(degree.share, _RELAXED_SHARE) if relaxed else degree.share)

    def estimate(grids: slice) -> BatchEstimate:
        scaled = received[grids] * (1 / sigma)
        found = solve(pilots, models, scaled, accurate)
        wanted = found if degree.fixed is None else solve(pilots, models, scaled, degree)
        return BatchEstimate(
            models,
            wanted.coefficients,
            despread=[sigma * (a + b) for a, b in zip(found.residuals, found.block_means, strict=True)],
            residual_energies=[own.energy(each) for own, each in zip(pilots, found.residuals, strict=True)],
            channel_energies=[energies(each) for each in found.coefficients],
        )

    parts = parallel.each(estimate, parallel.slices(len(received), _PART_VALUES // received[0].size))
    if len(parts) == 1:
        return parts[0]
    return BatchEstimate(
        models,
        _joined([part.coefficients for part in parts]),
        _joined([part.despread for part in parts]),
        _joined([part.residual_energies for part in parts]),
        _joined([part.channel_energies for part in parts]),
    )


def _estimate_each_alone(
    pilots: Sequence[Pilots], models: list[Model], received: Array, noise: float
) -> BatchEstimate:
    """Where no users share a pilot, A of `joint` is diagonal, and each one's own Wiener filter is exact."""

    def estimate(index: int) -> tuple[Array, Array, Array, Array]:
        despread = pilots[index].despread(received)
        coefficients, residuals = models[index].alone(despread)
        residuals -= despread
        return coefficients, despread, pilots[index].energy(residuals) / noise, energies(coefficients)

    found = parallel.each(estimate, range(len(models)), values=received.size)
    return BatchEstimate(models, *map(list, zip(*found, strict=True)))


def _joined(parts: Sequence[list[Array]]) -> list[Array]:
    """Each model's array, from those of consecutive runs of grids."""
    return [np.concatenate(each) for each in zip(*parts, strict=True)]
