"""Estimating a batch of grids with given models, on all cores, and measuring what those leave unexplained."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels import parallel
from .joint import Degree, solve
from .model import Model
from .observation import Observation
from .pilots import Pilots

BATCH_VALUES = 2**19  # received values, 4 MiB: enough to spread the cost of the calls
_PART_VALUES = BATCH_VALUES // 2  # what one thread takes at a time


@dataclass(frozen=True, eq=False)
class TileEstimate:
    """One `model`'s part of a batch: its `coefficients` and `residuals`, as `joint.solve` gives them."""

    model: Model
    coefficients: Array
    residuals: Array

    def __len__(self) -> int:
        return len(self.residuals)

    def __getitem__(self, grids: slice) -> "TileEstimate":
        return TileEstimate(self.model, self.coefficients[grids], self.residuals[grids])

    @classmethod
    def joined(cls, runs: Sequence["TileEstimate"]) -> "TileEstimate":
        """From those of consecutive runs of grids."""
        arrays = zip(*((each.coefficients, each.residuals) for each in runs), strict=True)
        return runs[0] if len(runs) == 1 else cls(runs[0].model, *map(np.concatenate, arrays))

    def observation(self) -> Observation:
        """The despread pilots without the other users' leakage: its own estimate, plus the residual."""
        model, tile = self.model, self.model.tile
        estimate = model.at_rows(
            self.coefficients, model.frequency.everywhere[tile.offsets[tile.columns]].mean(1)
        )
        return Observation(
            tile, estimate + (model.noise**0.5 * tile.density[..., None]).astype("f") * self.residuals
        )


def estimate_batch(
    pilots: Sequence[Pilots], models: Sequence[Model], received: Array, degree: Degree
) -> list[TileEstimate]:
    """For each of the `models`, from `received`, (grids, pilot symbols, carriers, n_rx)."""

    def part(grids: slice) -> list[TileEstimate]:
        solved = solve(pilots, models, received[grids] * np.float32(models[0].noise ** -0.5), degree)
        return [TileEstimate(*each) for each in zip(models, *solved, strict=True)]

    parts = parallel.each(part, parallel.slices(len(received), _PART_VALUES // received[0].size))
    return [TileEstimate.joined(each) for each in zip(*parts, strict=True)]
