"""Estimating a stream of grids while learning from it.

Each grid is estimated with models from the statistics that the earlier grids gave, and is then learned from.
The grids between two steps of learning share their models, and are estimated as one batch.

A grid that contradicts a user's statistics wins at once, and is estimated again:

    the noise has changed           the noise is measured again, and the statistics stay
    the channels have done so too   that is a step in the receiver's gain, and all statistics go
    the estimate missed something   the user is *overruled*: it first learns from this grid, with a big share
    it shows another channel        the user is estimated *afresh*, with statistics from this grid alone

Interference that differs across the band is none of those. It is measured first, and nulled (`subbands`).
"""

import copy
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..frames import Array, leading_count
from ..kernels import parallel
from ..kernels.samples import energies
from .batch import BATCH_VALUES, TileEstimate, estimate_batch
from .contradiction import Residual, is_gain_step
from .estimate import Channels, assemble, without_signal
from .first_look import Seen, first_look
from .joint import Degree
from .measuring import measure
from .model import Model
from .modes import squared
from .noise import DRIFT, Noise, search_noise
from .observation import Observation
from .overlap import estimate_with_doubts
from .pilots import Layout
from .roughness import rough_part
from .soundings import aided, with_latest
from .statistics import Setting, Statistics
from .subbands import Subbands
from .user import User, remembered

_LEAST_NOISE = 1e-9  # of the received power. Single precision cannot work with a lower variance.
_UNKNOWN_NOISE = 1e-6  # of it is assumed where the noise does not show. The estimate is then least squares.
_POWER_RANGE = 1e30  # A received power above this, or below its inverse, would overflow single precision.
# Learning and estimating alternate until the despread pilots move by less than this share of their noise.
_SETTLED = 0.1
_MOST_ROUNDS = 4  # They stop after this many rounds in any case, which bounds the delay of one grid.
# Nulls that were fitted to a few dozen samples let up to this much more than the noise through. Unless it
# counts as noise, it is learned as echoes at all delays.
_BEHIND_NULLS = 1.4
_LOOK_PERIOD = 8  # grids. Strong interference contradicts the noise at once. Weak one is looked for so often.

Users = dict[int, User]
Found = dict[int, list[TileEstimate]]  # for each user who is present


class GridLearner:
    """Set the `layout`, and call `estimate`. `GridEstimator` and the receiver are built on it.

    `degree` says how far the polynomial of the joint estimate goes. `search_noise` explains
    `echoes_are_short`.

    layout          the pilots of the grids to come
    time            the number of the next grid's first symbol
    users           what is known of each, by its number
    draws_doubts    whether pilots that overlap get the second solve of `overlap`
    finds_subbands  whether to look for those, where the noise is not given

    These describe the latest grid:

    models    those that it was estimated with
    subbands  the interference that was nulled in it, if any
    misfit    (pilot symbols, carriers, n_rx): what the estimate has left of its pilots
    """

    def __init__(self, n_rx: int, degree: Degree, echoes_are_short: bool = False) -> None:
        self.layout, self.time = Layout(np.zeros((0, 0, 0)), np.arange(0), 0), 0
        self.users: Users = {}
        self.draws_doubts = self.finds_subbands = True
        self.models: list[Model] = []
        self.subbands: Subbands | None = None
        self.misfit = np.zeros((0, 0, n_rx), np.complex64)
        self.echoes_are_short, self._n_rx, self._degree = echoes_are_short, n_rx, degree
        self._noise, self._setting = Noise(), Setting(0, 0.0, None)  # as measured, and as the models take it
        self._ceiling, self._finds_noise = Noise(), False
        self._had_subbands = False  # in the grid before
        self._unlooked = 0  # grids since the last look for them

    @property
    def noise(self) -> float:
        """The variance that the models take."""
        return self._setting.noise

    def copy(self, users: Collection[int] | None = None) -> "GridLearner":
        """One that goes on by itself, with all or some `users`. That is cheap: statistics are immutable."""
        other = copy.copy(self)
        other.users = {
            number: user for number, user in self.users.items() if users is None or number in users
        }
        other.layout = self.layout if users is None else self.layout.of_users(users)
        return other

    def prepare(self) -> None:
        """Let the known users of the `layout` learn what is due, and make their models for the next grid."""
        setting, tiles = self._setting, self.layout.tiles
        known = [number for number in tiles if number in self.users] if setting.noise else []
        due = [number for number in known if not self.users[number].suits(tiles[number], setting, self.time)]
        self.users.update(zip(due, parallel.each(self._ready, due), strict=True))
        self.users.update({number: self.users[number].numbered(tiles[number]) for number in known})
        self.models = [model for number in known for model in self.users[number].models]

    def estimate(
        self, received: Array, noise: float | None, whitener: Array | None = None
    ) -> Iterator[Channels]:
        """Yield the estimates in order, in runs of grids that shared their models.

        received  complex64, (grids, pilot symbols, carriers, n_rx), in white noise
        noise     its variance; None measures it
        whitener  the matrix that made the noise white, if any. The estimates are behind it too.

        The result does not depend on how the grids are split between calls.
        """
        self._setting, self._ceiling = Setting(self.layout.length, self._setting.noise, whitener), Noise()
        self._finds_noise = noise is None
        if received[:, (no_pilot := ~self.layout.has_pilot)].any():  # Data may hold anything, even NaN.
            if noise is None and self.echoes_are_short:  # Few pilots can pass echoes off as noise.
                unused = received[0, no_pilot]
                self._ceiling = Noise(float(energies(unused).sum()) / unused.size, np.count_nonzero(unused))
            received = received.copy()
            received[:, no_pilot] = 0
        powers = energies(received) / received[0].size
        usable = (powers > 1 / _POWER_RANGE) & (powers < _POWER_RANGE)
        while len(received):
            self._had_subbands, self.subbands = self.subbands is not None, None
            if not usable[0]:
                shape = self.layout.length, *self.layout.values.shape[1:]
                channels = without_signal(0 if powers[0] == 0 else np.nan, shape, self._n_rx)
                self.misfit = np.zeros_like(received[0])
            else:
                if noise is not None:
                    self._set_noise(Noise(noise, np.inf), received[:1])
                channels = self._next_run(received[: leading_count(usable)])
            done = len(channels.modes)
            received, powers, usable = received[done:], powers[done:], usable[done:]
            self.time += done * self.layout.length
            yield channels

    def _next_run(self, received: Array) -> Channels:
        """Estimate at least the first grid."""
        # Statistics that were learned without knowing the noise have taken it for channel.
        self.users = remembered(self.users, self.layout.tiles, self.time) if self._noise.count else {}
        if self.echoes_are_short and (self.layout.overlaps or self._had_subbands):
            self.users = {number: user for number, user in self.users.items() if not user.has_taken_in_others}
        if self.layout.tiles.keys() - self.users.keys():
            return self._learn_and_estimate(received[:1], None)
        self.prepare()
        if moving := [number for number in self.layout.tiles if self.users[number].meets_motion]:
            seen = _observations(self._joint_estimate(received[:1]))
            self.users |= {number: self.users[number].with_motion(seen[number]) for number in moving}
            self.prepare()
        room = min(
            BATCH_VALUES // received[0].size, *(self.users[number].room for number in self.layout.tiles)
        )
        one_by_one = self._finds_noise or self.layout.overlaps
        self._unlooked += 1
        looks = self._finds_noise and (self._had_subbands or self._unlooked >= _LOOK_PERIOD)
        found = self._solve(received[: 1 if one_by_one else max(room, 1)], looks)
        residuals = [Residual(own, self.users[number].excess) for number, own in found.items()]
        follows_noise = self._finds_noise and not self.subbands
        failed = np.any([each.contradicts | (follows_noise & each.shows_less_noise) for each in residuals], 0)
        held = leading_count(~failed)
        found = {number: [each[: held or 1] for each in own] for number, own in found.items()}
        if not held:
            if self._finds_noise and not looks:
                self._unlooked = _LOOK_PERIOD
                return self._next_run(received)
            return self._learn_and_estimate(received[:1], found)
        channels = self._channels(received[:held], found, changed=())
        self._keep(found, received[:1])
        return channels

    def _learn_and_estimate(self, grid: Array, found: Found | None) -> Channels:
        """One grid that has new users, or that contradicts some as they were `found`."""
        known = {number: self.users[number] for number in self.layout.tiles if number in self.users}
        afresh = self.layout.tiles.keys() - known
        found = found or self._settled(grid, None, afresh, {}, self._finds_noise and not known)
        noise = self._noise
        if self._finds_noise and known and not self.subbands:
            noise = noise.checked(list(found.values()), self.echoes_are_short).capped(self._ceiling)
        if noise != self._noise:
            if is_gain_step([found[number] for number in known], noise.variance):
                afresh, known = set(self.layout.tiles), {}
            self._set_noise(noise, grid)
            found = self._settled(grid, found, afresh, {})

        residuals = {number: Residual(found[number], self.users[number].excess) for number in known}
        contradicted = {number for number in known if residuals[number].contradicts[0]}
        afresh |= {each for each in contradicted if known[each].confirmed and residuals[each].is_new()}
        overruled = {number: self._ready(number) for number in contradicted - afresh}
        if contradicted:
            found = self._settled(grid, found, afresh, overruled)
        if misled := {each for each in overruled if Residual(found[each]).is_worse_than_least_squares()}:
            afresh, overruled = afresh | misled, {each: overruled[each] for each in overruled.keys() - misled}
            found = self._settled(grid, found, afresh, overruled)

        # One odd grid must not cost what a user has learned. Its statistics go only if the next is odd too.
        changed = afresh & {number for number, user in known.items() if user.confirmed and not user.doubted}
        channels, end = self._channels(grid, found, changed), self.time + self.layout.length
        for number in afresh | overruled.keys():
            user, own = self.users[number], found[number]
            if number in changed:
                user = replace(known[number], doubted=True)
            else:
                seen = [each.observation() for each in own]
                user = replace(
                    user, history=user.with_history([each.model for each in own], seen, [self.time])
                )
            self.users[number] = replace(user.learned(), heard=end)
        self._keep({each: found[each] for each in found.keys() - afresh - overruled.keys()}, None)
        return channels

    def _settled(
        self, grid: Array, found: Found | None, afresh: set[int], overruled: Users, find_noise: bool = False
    ) -> Found:
        """Let these users learn from the `grid`, and estimate it, in turns.

        A user's despread pilots hold leakage from the others, which it would learn as its own channel. The
        joint estimate removes that, but only as well as the statistics allow. So each improves the other.
        """
        seen = _observations(found) if found else self._first_look(grid)
        for _ in range(_MOST_ROUNDS):
            if find_noise:
                self._set_noise(search_noise(list(seen.values()), self.echoes_are_short), grid)
            self._start({number: seen[number] for number in afresh})
            self.users |= {number: user.overruled(seen[number]) for number, user in overruled.items()}
            found = self._solve(grid, self._finds_noise)
            before, seen = seen, _observations(found)
            if not any(self._has_moved(before[each], seen[each]) for each in afresh | overruled.keys()):
                break
        assert found is not None
        return found

    def _first_look(self, grid: Array) -> Seen:
        known = {number: user for number, user in self.users.items() if number in self.layout.tiles}
        are_short = self.echoes_are_short if self._finds_noise and self.finds_subbands else None
        seen, self.subbands = first_look(self.layout, known, grid, self._setting, self.time, are_short)
        if self.subbands:
            self._set_noise(self._noise, grid)
        return seen

    def _set_noise(self, noise: Noise, grid: Array) -> None:
        noise = (
            Noise(_BEHIND_NULLS * self.subbands.noise, grid.size)
            if self.subbands
            else noise.capped(self._ceiling)
        )
        power = float(energies(grid).sum()) / grid.size
        variance = max(noise.variance, _LEAST_NOISE * power) if noise.count else _UNKNOWN_NOISE * power
        self._noise = replace(noise, variance=variance) if noise.count else noise
        if abs(variance - self._setting.noise) > DRIFT * self._setting.noise:
            self._setting = self._setting._replace(noise=variance)

    def _start(self, seen: Seen) -> None:
        """Give these users statistics from what was `seen` in this grid alone."""
        started = parallel.each(lambda own: Statistics.first(own, self._setting), list(seen.values()))
        for number, (statistics, models) in zip(seen, started, strict=True):
            self.users[number] = User(statistics, self.time, models)

    def _has_moved(self, before: list[Observation], after: list[Observation]) -> bool:
        """Whether one user's despread pilots differ by more than is _SETTLED."""
        sigma, pairs = np.float32(self._setting.noise**0.5), zip(before, after, strict=True)
        movement = sum(new.tile.energy((new.values - old.values) / sigma)[0] for old, new in pairs)
        return movement > _SETTLED * sum(np.count_nonzero(each.tile.weights) for each in after) * self._n_rx

    def _keep(self, found: Found, grid: Array | None) -> None:
        """These users will learn from their grids, which agreed. With one such `grid`, so does the noise."""
        length = self.layout.length
        for number, own in found.items():
            starts = range(self.time, self.time + len(own[0]) * length, length)
            self.users[number] = self.users[number].after(own, starts)
        due = [self.users[number] for number in found if self.users[number].shows_the_noise]
        if self._finds_noise and due and grid is not None:
            self._set_noise(self._noise.tracked([user.waiting_tiles() for user in due]), grid)

    def _ready(self, number: int) -> User:
        return self.users[number].ready(self.layout.tiles[number], self._setting, self.time)

    def _solve(self, received: Array, looks: bool) -> Found:
        """If it `looks` for interference, it does so in what an estimate leaves, and estimates again."""
        if not (looks and self.finds_subbands):
            return self._joint_estimate(received)
        found, before = self._joint_estimate(received), self.subbands
        # A model with echoes at most delays takes in the interference too, and so its misfit shows nothing.
        misfits = [
            received if model.is_rough and not self.layout.overlaps else self.misfit[None]
            for model in self.models
        ]
        rough = rough_part(self.layout.by_tile, received, misfits, self.echoes_are_short)
        self.subbands, self._unlooked = measure(rough, received.shape[2]) if rough else None, 0
        if self.subbands:
            self._set_noise(self._noise, received)
        return self._joint_estimate(received) if before or self.subbands else found

    def _joint_estimate(self, received: Array, fixed: int | None = None) -> Found:
        """Only one with no `fixed` degree is learned from. The leakage that such a one leaves would grow."""
        self.prepare()
        given = self.layout, self.models, received, Degree(fixed, self._degree.share), self.subbands
        has_doubts = self.layout.overlaps and self.draws_doubts
        found, misfit = estimate_with_doubts(*given, self.time) if has_doubts else estimate_batch(*given)
        if fixed is None:
            self.misfit = misfit[-1] * np.float32(self._setting.noise**0.5)
        return {user: list(own) for user, own in groupby(found, lambda each: each.model.tile.user)}

    def _channels(self, received: Array, found: Found, changed: Collection[int]) -> Channels:
        shape = self.layout.length, *self.layout.values.shape[1:]
        powers = np.zeros(shape[2])
        powers[list(self.users)] = [user.statistics.profile.powers.sum() for user in self.users.values()]
        found = found if self._degree.fixed is None else self._joint_estimate(received, self._degree.fixed)
        if len(received) == 1 and not (self.subbands or self.layout.overlaps):
            found = self._with_soundings(found)
        channels = assemble(found, shape, powers, np.isin(np.arange(shape[2]), list(changed)))
        if self._noise.count:
            return replace(channels, noise=self.subbands.noise) if self.subbands else channels
        # Any of what was received may be noise, and so be error.
        errors = np.maximum(channels.error_variance, squared(channels.modes).sum(3).mean((0, 1, 3)))
        return replace(channels, error_variance=errors, noise=np.nan)

    def _with_soundings(self, found: Found) -> Found:
        """Wide estimates are kept, and narrow ones improved by them."""
        result, whitener = {}, self._setting.whitener
        for number, own in found.items():
            user = self.users[number]
            result[number] = [aided(own[0], user.soundings, whitener)] if len(own) == 1 else own
            self.users[number] = replace(user, soundings=with_latest(user.soundings, own, whitener))
        return result


def _observations(found: Found) -> Seen:
    return {number: [each.observation() for each in own] for number, own in found.items()}
