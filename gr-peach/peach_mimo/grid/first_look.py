"""The despread pilots of new users, without the other cells, whom they would learn as their own channel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from .batch import estimate_batch
from .joint import Degree
from .measuring import Samples, measure
from .model import Model
from .observation import Observation
from .pilots import Layout
from .roughness import rough_part
from .statistics import Setting, Statistics
from .subbands import Subbands
from .user import User

# Interference in a few directions does not average out over the antennas as noise does. So it is taken for
# white noise of this many times its power.
_CAUTION = 2
_FALLING = 0.7  # The rounds go on while what is not smooth falls by this factor,
_MOST_ROUNDS = 12  # which is enough for 60 dB.
_LEAST_NOISE = 1e-8  # of the received power, for single precision

Seen = dict[int, list[Observation]]


def first_look(
    layout: Layout,
    known: Mapping[int, User],
    grid: Array,
    setting: Setting,
    time: int,
    are_short: bool | None,
) -> tuple[Seen, Subbands | None]:
    """For the users of the `layout` who are not `known`; and the interference, if some shows.

    Whatever is not smooth counts as noise for a cautious estimate. At first that includes what is left of the
    new users themselves, so the estimate is repeated as long as it falls. The rest is interference.
    `are_short` says so of the echoes, as for `rough_part`. With None, there is no interference but
    overlapping pilots.
    """
    new, left = layout.of_users(layout.tiles.keys() - known), grid
    if layout.overlaps and known:
        # Known users take their part first. In so much noise, they claim only their strong directions.
        cautious = setting._replace(noise=_CAUTION * _power(grid))
        ready = (known[each].ready(layout.tiles[each], cautious, time) for each in sorted(known))
        left = _estimate(layout.of_users(known), [model for user in ready for model in user.models], grid)[1]

    def rough_in(misfit: Array) -> Samples | None:
        return rough_part(new.by_tile, left, [misfit] * len(new.by_tile), bool(are_short) or layout.overlaps)

    def cautiously(seen: Seen, rough: Samples, subbands: Subbands | None) -> tuple[Seen, Array]:
        cautious = setting._replace(noise=max(_CAUTION * _power(rough.values), _LEAST_NOISE * _power(grid)))
        models = [model for own in seen.values() for model in Statistics.first(own, cautious)[1]]
        return _estimate(new, models, left, subbands)

    seen = plain = new.despread(left)
    rough = None if are_short is None and not new.overlaps else rough_in(left)
    if rough is None or not (new.overlaps or measure(replace(rough, own=0 * rough.values), grid.shape[2])):
        return plain, None
    for _ in range(_MOST_ROUNDS if rough.values.any() else 0):
        seen, misfit = cautiously(seen, rough, None)
        before, rough = rough, rough_in(misfit) or rough
        if _power(rough.values) >= _FALLING * _power(before.values):
            break
    if are_short is not None and (subbands := measure(rough, grid.shape[2])):
        return cautiously(seen, rough, subbands)[0], subbands
    return seen if new.overlaps else plain, None


def _estimate(
    layout: Layout, models: list[Model], grid: Array, subbands: Subbands | None = None
) -> tuple[Seen, Array]:
    """Each user's despread pilots without the others, and the misfit."""
    found, misfit = estimate_batch(layout, models, grid, Degree(), subbands)
    seen: Seen = {user: [] for user in layout.tiles}
    for each in found:
        seen[each.model.tile.user].append(each.observation())
    return seen, misfit * np.float32(models[0].noise ** 0.5)


def _power(values: Array) -> float:
    return float(energies(values).sum()) / values.size
