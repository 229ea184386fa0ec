"""Estimating a stream of grids while learning from it.

Each grid is estimated with models from the statistics that the earlier grids gave, and is then learned from.
The grids between two steps of learning share their models, and are estimated as one batch.

A grid that contradicts a user's statistics wins at once, and is estimated again:

    the noise has changed           the noise is measured again, and the statistics stay
    the channels have done so too   that is a step in the receiver's gain, and all statistics go
    the estimate missed something   the user is *overruled*: it first learns from this grid, with a big share
    it shows another channel        the user is estimated *afresh*, with statistics from this grid alone
"""

import copy
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..frames import Array
from ..kernels import parallel
from ..kernels.samples import energies
from .batch import BATCH_VALUES, TileEstimate, estimate_batch
from .contradiction import Residual, is_gain_step
from .estimate import Channels, assemble, without_signal
from .joint import Degree
from .model import Model
from .modes import squared
from .noise import DRIFT, Noise, search_noise
from .observation import Observation
from .pilots import Layout
from .statistics import Setting, Statistics
from .user import User

MOST_SILENT_USERS = 256  # With more, the statistics of those who were heard longest ago are dropped.
LONGEST_SILENCE = 280_000  # symbols, after which a user's statistics are dropped. It is 10 s of NR at 30 kHz.

_LEAST_NOISE = 1e-9  # of the received power. Single precision cannot work with a lower variance.
_UNKNOWN_NOISE = 1e-6  # of it is assumed where the noise does not show. The estimate is then least squares.
_POWER_RANGE = 1e30  # A received power above this, or below its inverse, would overflow single precision.
# Learning and estimating alternate until the despread pilots move by less than this share of their noise.
_SETTLED = 0.1
_MOST_ROUNDS = 4  # They stop after this many rounds in any case, which bounds the delay of one grid.

Users = dict[int, User]
Found = dict[int, list[TileEstimate]]  # for each user who is present
Seen = dict[int, list[Observation]]  # likewise


class GridLearner:
    """Call `use` with the pilots, and then `estimate`. `GridEstimator` and the receiver are built on it.

    `degree` says how far the polynomial of the joint estimate goes. `search_noise` explains
    `echoes_are_short`. There are three attributes:

    time      the number of the next grid's first symbol
    models    those that the latest grid was estimated with
    restarts  (n_tx,): how often each user has changed
    """

    def __init__(self, n_rx: int, n_tx: int, degree: Degree, echoes_are_short: bool = False) -> None:
        self.time, self.restarts = 0, np.zeros(n_tx, int)
        self.models: list[Model] = []
        self._n_rx, self._n_tx, self._degree = n_rx, n_tx, degree
        self._users: Users = {}
        self._echoes_are_short, self._ceiling = echoes_are_short, Noise()
        self.use(np.zeros((0, 0, 0)), np.arange(0), 0)
        self._noise, self._setting = Noise(), Setting(0, 0.0, None)  # as measured, and as the models take it

    def copy(self) -> "GridLearner":
        """One that goes on from here by itself. It is cheap, since the statistics are immutable."""
        other = copy.copy(self)
        other._users = dict(self._users)
        return other

    def use(self, pilots: Array, symbols: Array, length: int) -> None:
        """The grids to come have `length` symbols, and those numbered `symbols` have the `pilots`."""
        self._layout = Layout(pilots, symbols, length)

    def estimate(
        self, received: Array, noise: float | None, whitener: Array | None = None
    ) -> Iterator[Channels]:
        """Yield the estimates in order, in runs of grids that shared their models.

        received  complex64, (grids, pilot symbols, carriers, n_rx), in white noise
        noise     its variance; None measures it
        whitener  the matrix that made the noise white, if any. The estimates are behind it too.

        The result does not depend on how the grids are split between calls.
        """
        self._setting, self._ceiling = Setting(self._layout.length, self._setting.noise, whitener), Noise()
        if received[:, (no_pilot := ~self._layout.values.any(2))].any():  # Data may hold anything, even NaN.
            if noise is None and self._echoes_are_short:  # Few pilots can pass echoes off as noise.
                unused = received[0, no_pilot]
                self._ceiling = Noise(float(energies(unused).sum()) / unused.size, np.count_nonzero(unused))
            received = received.copy()
            received[:, no_pilot] = 0
        powers = energies(received) / received[0].size
        usable = (powers > 1 / _POWER_RANGE) & (powers < _POWER_RANGE)
        while len(received):
            if not usable[0]:
                shape = self._layout.length, *self._layout.values.shape[1:]
                channels = without_signal(0 if powers[0] == 0 else np.nan, shape, self._n_rx)
            else:
                if noise is not None:
                    self._set_noise(Noise(noise, np.inf), received[:1])
                channels = self._next_run(received[: _leading_count(usable)], find_noise=noise is None)
            done = len(channels.modes)
            received, powers, usable = received[done:], powers[done:], usable[done:]
            self.time += done * self._layout.length
            yield channels

    def _next_run(self, received: Array, find_noise: bool) -> Channels:
        """Estimate at least the first grid."""
        self._forget_silent_users()
        if not self._noise.count:  # Statistics that were learned without it have taken the noise for channel.
            self._users = {}
        if self._layout.tiles.keys() - self._users.keys():
            return self._learn_and_estimate(received[:1], find_noise, None)
        self._prepare()
        room = min(self._users[number].room for number in self._layout.tiles)
        found = self._solve(received[: min(room, max(BATCH_VALUES // received[0].size, 1))])
        residuals = [Residual(own, self._users[number].excess) for number, own in found.items()]
        failed = np.any([each.contradicts | (find_noise & each.shows_less_noise) for each in residuals], 0)
        held = _leading_count(~failed)
        found = {number: [each[: held or 1] for each in own] for number, own in found.items()}
        if not held:
            return self._learn_and_estimate(received[:1], find_noise, found)
        channels = self._channels(received[:held], found, changed=())
        self._learn(found, received[:1], find_noise)
        return channels

    def _learn_and_estimate(self, grid: Array, find_noise: bool, found: Found | None) -> Channels:
        """One grid that has new users, or that contradicts some as they were `found`."""
        known = {number: self._users[number] for number in self._layout.tiles if number in self._users}
        afresh = self._layout.tiles.keys() - known
        found = found or self._settled(grid, None, afresh, {}, find_noise and not known)
        noise = self._noise
        if find_noise and known:
            noise = noise.checked(list(found.values()), self._echoes_are_short).capped(self._ceiling)
        if noise != self._noise:
            if is_gain_step([found[number] for number in known], noise.variance):
                afresh, known = set(self._layout.tiles), {}
            self._set_noise(noise, grid)
            found = self._settled(grid, found, afresh, {})

        residuals = {number: Residual(found[number], self._users[number].excess) for number in known}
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
        channels, end = self._channels(grid, found, changed), self.time + self._layout.length
        for number in afresh | overruled.keys():
            user = replace(known[number], doubted=True) if number in changed else self._users[number]
            self._users[number] = replace(user.learned(), heard=end)
        self._learn({each: found[each] for each in found.keys() - afresh - overruled.keys()}, grid, False)
        return channels

    def _settled(
        self, grid: Array, found: Found | None, afresh: set[int], overruled: Users, find_noise: bool = False
    ) -> Found:
        """Let these users learn from the `grid`, and estimate it, in turns.

        A user's despread pilots hold leakage from the others, which it would learn as its own channel. The
        joint estimate removes that, but only as well as the statistics allow. So each improves the other.
        """
        seen = _observations(found) if found else {each: self._layout.despread(grid, each) for each in afresh}
        for _ in range(_MOST_ROUNDS):
            if find_noise:
                self._set_noise(search_noise(list(seen.values()), self._echoes_are_short), grid)
            self._start({number: seen[number] for number in afresh})
            self._users |= {number: user.overruled(seen[number]) for number, user in overruled.items()}
            found = self._solve(grid)
            before, seen = seen, _observations(found)
            if not any(self._has_moved(before[each], seen[each]) for each in afresh | overruled.keys()):
                break
        assert found is not None
        return found

    def _set_noise(self, noise: Noise, grid: Array) -> None:
        noise, power = noise.capped(self._ceiling), float(energies(grid).sum()) / grid.size
        variance = max(noise.variance, _LEAST_NOISE * power) if noise.count else _UNKNOWN_NOISE * power
        self._noise = replace(noise, variance=variance) if noise.count else noise
        if abs(variance - self._setting.noise) > DRIFT * self._setting.noise:
            self._setting = self._setting._replace(noise=variance)

    def _start(self, seen: Seen) -> None:
        """Give these users statistics from what was `seen` in this grid alone."""
        started = parallel.each(lambda own: Statistics.first(own, self._setting), list(seen.values()))
        for number, (statistics, models) in zip(seen, started, strict=True):
            self._users[number] = User(statistics, self.time, models)

    def _has_moved(self, before: list[Observation], after: list[Observation]) -> bool:
        """Whether one user's despread pilots differ by more than is _SETTLED."""
        sigma, pairs = np.float32(self._setting.noise**0.5), zip(before, after, strict=True)
        movement = sum(new.tile.energy((new.values - old.values) / sigma)[0] for old, new in pairs)
        return movement > _SETTLED * sum(np.count_nonzero(each.tile.weights) for each in after) * self._n_rx

    def _learn(self, found: Found, grid: Array, find_noise: bool) -> None:
        """These users agreed with their grids, such as this one. Those whose group is full learn."""
        for number, own in found.items():
            end = self.time + len(own[0]) * self._layout.length
            self._users[number] = self._users[number].after(own, end)
        due = {number: self._users[number] for number in found if self._users[number].room <= 0}
        self._users.update(zip(due, parallel.each(User.learned, list(due.values())), strict=True))
        if find_noise and due:
            self._set_noise(self._noise.tracked([user.waiting_tiles() for user in due.values()]), grid)

    def _forget_silent_users(self) -> None:
        users = {key: user for key, user in self._users.items() if self.time - user.heard <= LONGEST_SILENCE}
        silent = sorted(users.keys() - self._layout.tiles, key=lambda number: users[number].heard)
        for number in silent[:-MOST_SILENT_USERS]:
            del users[number]
        self._users = users | {number: users[number].learned() for number in silent[-MOST_SILENT_USERS:]}

    def _prepare(self) -> None:
        """Give each user who is present its models for the next grid."""
        setting, tiles = self._setting, self._layout.tiles
        due = [number for number in tiles if not self._users[number].suits(tiles[number], setting, self.time)]
        self._users.update(zip(due, parallel.each(self._ready, due), strict=True))
        self.models = [model for number in tiles for model in self._users[number].models]

    def _ready(self, number: int) -> User:
        return self._users[number].ready(self._layout.tiles[number], self._setting, self.time)

    def _solve(self, received: Array, fixed: int | None = None) -> Found:
        """Only a solve with no `fixed` degree is learned from. The leakage that one leaves would grow."""
        self._prepare()
        found = estimate_batch(self._layout.by_tile, self.models, received, Degree(fixed, self._degree.share))
        return {user: list(own) for user, own in groupby(found, lambda each: each.model.tile.user)}

    def _channels(self, received: Array, found: Found, changed: Collection[int]) -> Channels:
        powers, is_changed = np.zeros(self._n_tx), np.zeros(self._n_tx, bool)
        powers[list(self._users)] = [user.statistics.profile.powers.sum() for user in self._users.values()]
        is_changed[list(changed)] = True
        self.restarts = self.restarts + is_changed
        found = found if self._degree.fixed is None else self._solve(received, self._degree.fixed)
        channels = assemble(found, (self._layout.length, *self._layout.values.shape[1:]), powers, is_changed)
        if self._noise.count:
            return channels
        # Any of what was received may be noise, and so be error.
        errors = np.maximum(channels.error_variance, squared(channels.modes).sum(3).mean((0, 1, 3)))
        return replace(channels, error_variance=errors, noise=np.nan)


def _observations(found: Found) -> Seen:
    return {number: [each.observation() for each in own] for number, own in found.items()}


def _leading_count(mask: Array) -> int:
    """How many entries are true before the first that is false."""
    return int(np.append(mask, False).argmin())
