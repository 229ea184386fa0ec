"""Estimating a batch of grids with given models, on all cores, and measuring what those leave unexplained."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels import parallel
from .joint import Degree, Measurement, solve
from .model import Model
from .observation import Observation
from .pilots import Layout
from .subbands import Subbands

BATCH_VALUES = 2**19  # received values, 4 MiB: enough to spread the cost of the calls
_PART_VALUES = BATCH_VALUES // 2  # what one thread takes at a time


@dataclass(frozen=True, eq=False)
class TileEstimate:
    """One `model`'s part of a batch.

    coefficients  as `joint.solve` gives them
    residuals     its misfit, despread with this tile's pilots and in unit noise: (grids, rows, columns, n_rx)
    doubts        broadcast against those: a draw of what the other users' errors may have left in them
    """

    model: Model
    coefficients: Array
    residuals: Array
    doubts: Array

    def __len__(self) -> int:
        return len(self.residuals)

    def __getitem__(self, grids: slice) -> "TileEstimate":
        return TileEstimate(self.model, self.coefficients[grids], self.residuals[grids], self.doubts[grids])

    @classmethod
    def joined(cls, runs: Sequence["TileEstimate"]) -> "TileEstimate":
        """From those of consecutive runs of grids."""
        if len(runs) == 1:
            return runs[0]
        doubts = (np.broadcast_to(each.doubts, each.residuals.shape) for each in runs)
        arrays = (each.coefficients for each in runs), (each.residuals for each in runs), doubts
        return cls(runs[0].model, *(np.concatenate(list(each)) for each in arrays))

    def observation(self) -> Observation:
        """The despread pilots without the other users' leakage: its own estimate, plus the residual."""
        model, tile = self.model, self.model.tile
        scale = (model.noise**0.5 * tile.density[..., None]).astype("f")
        return Observation(tile, model.at_blocks(self.coefficients) + scale * (self.residuals + self.doubts))


def estimate_batch(
    layout: Layout, models: Sequence[Model], received: Array, degree: Degree, subbands: Subbands | None
) -> tuple[list[TileEstimate], Array]:
    """For each model, from `received`, (grids, pilot symbols, carriers, n_rx); and the misfit over σ."""
    phi, received = Measurement(layout, models, subbands), received * np.float32(models[0].noise ** -0.5)
    parts = parallel.slices(len(received), _PART_VALUES // received[0].size)
    solved = parallel.each(
        lambda grids: solve(phi, received[grids], degree, start(phi, received[grids])), parts
    )
    coefficients, misfit = solved[0] if len(parts) == 1 else map(np.concatenate, zip(*solved, strict=True))
    return tile_estimates(phi, coefficients, misfit), misfit


def start(phi: Measurement, received: Array) -> Array | None:
    """Amid interference, c as if there were none. Else the parts of H that it hides would stay near 0."""
    if phi.subbands is None or phi.layout.overlaps:
        return None
    return phi.diagonal([model.gains for model in phi.models]) * phi.adjoint(received)


def tile_estimates(phi: Measurement, coefficients: Array, misfit: Array) -> list[TileEstimate]:
    """From the results of `joint.solve`."""
    models = [model.amid(phi.subbands) for model in phi.models] if phi.subbands else phi.models
    found = zip(models, phi.by_model(coefficients), phi.layout.residuals(misfit, phi.subbands), strict=True)
    return [TileEstimate(*each, np.zeros((len(misfit), 1, 1, 1), np.complex64)) for each in found]
