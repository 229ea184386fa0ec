"""What pilots that overlap leave in doubt.

Where two users share pilots, their statistics split the sum of their channels between them. What both could
have sent stays uncertain, and what one estimate has too much, the other lacks. No Wiener gain shows that
error, and the matrix A⁻¹ of `joint`, which does, is too large to form. But one draw of the error costs only
one more grid: simulate it from the statistics, estimate it, and subtract (Hoffman and Ribak, 1991). A user
has thousands of coefficients, so one draw gives its error variance well.

The draw also keeps the learning unbiased. An estimate is smaller than the channel, and statistics that were
learned from it would fade away. The estimate plus a draw of its error has the right size, as in stochastic
expectation-maximization (Celeux and Diebolt, 1985).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..frames import Array
from .batch import TileEstimate, tile_estimates
from .joint import Degree, Measurement, solve
from .model import Model
from .modes import squared
from .pilots import Layout
from .subbands import Subbands


def estimate_with_doubts(
    layout: Layout, models: Sequence[Model], grid: Array, degree: Degree, subbands: Subbands | None, seed: int
) -> tuple[list[TileEstimate], Array]:
    """As `batch.estimate_batch` for one `grid`, with the errors and the `doubts` of one draw."""
    phi, generator = Measurement(layout, models, subbands), np.random.default_rng(seed)
    deviations = phi.diagonal([np.sqrt(model.snrs / 2, dtype=np.float32) for model in models])
    channels = deviations * generator.standard_normal((1, len(deviations)), np.float32)
    noise = (generator.standard_normal((*grid.shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]
    both = np.concatenate([grid * np.float32(models[0].noise ** -0.5), phi(channels) + noise])
    estimates, misfits = solve(phi, both, degree)
    # With the error δ added to the estimate, the misfit is less by Φ δ: the simulated misfit without its
    # noise.
    errors, changes = phi.by_model(channels - estimates[1:]), layout.residuals(noise - misfits[1:], subbands)
    result = []
    for each, error, change in zip(
        tile_estimates(phi, estimates[:1], misfits[:1]), errors, changes, strict=True
    ):
        model = each.model
        doubts = model.at_blocks(error) * np.float32(model.noise**-0.5) + change
        model = replace(model, errors=squared(error[0]) + (model.errors - model.gains).clip(0))
        result.append(replace(each, model=model, doubts=doubts))
    return result, misfits[:1]
