"""One user in a stream of grids: when it learns, and how fast it forgets.

A step of learning has a fixed cost, so small grids are learned from in *groups*, which share their models.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .batch import TileEstimate
from .contradiction import Residual
from .history import History, extended
from .model import Model
from .observation import Observation
from .pattern import Tile
from .soundings import Sounding
from .statistics import Setting, Statistics, weight_of

MOST_SILENT_USERS = 256  # With more, the statistics of those who were heard longest ago are dropped.
LONGEST_SILENCE = 280_000  # symbols, after which a user's statistics are dropped. It is 10 s of NR at 30 kHz.

Name = TypeVar("Name")

_GROUP_VALUES = 2**15  # despread values in a group at most,
_USUAL_ANTENNAS = 64  # or more with more antennas than this, since the fixed cost grows with their cube.
_LARGEST_GROUP = 32  # grids
_NOISE_PERIOD = 8  # grids
_GROUP_SHARE = 1 / 2  # A group is also at most this share of the grids since the last contradiction.
_MEMORY = 16  # grids: the time constant of the running means,
_MEMORY_IN_GROUPS = 4  # or so many of the largest groups, if that is longer
_GAP_MEMORY = 1400  # symbols: the time constant while a user is not heard. It is 100 slots of NR.
SHORT_GAP = _GAP_MEMORY / _MEMORY  # symbols. A user keeps its models over a shorter one.
_WIDE_TILE = 24  # columns. On fewer, even short echoes need most of the modes.
_WEIGHT_AFTER_GAP = 0.5  # grids that the past is still worth after any gap
_WEIGHT_AFTER_MISS = 2  # grids that the past is worth at most, beside one that has contradicted it


@dataclass(frozen=True, eq=False)
class User:
    """An immutable value, so that a trial can be thrown away.

    heard       the time at the end of its last grid
    models      one for each of its tiles, or none if they are yet to be made
    waiting     for each run of grids that has not been learned from, the estimate of each tile
    excess      their `Residual.excess`
    agreed      how many grids have agreed with the statistics since the last that did not
    confirmed   whether any has. Young statistics have not seen all that a steady user does.
    doubted     whether its last grid showed another channel. If the next does too, the statistics go.
    soundings   its last estimates that were wide
    history     its pilots in the grids that it has learned from
    starts      the times at which the waiting grids began
    """

    statistics: Statistics
    heard: int
    models: Sequence[Model] = ()
    waiting: tuple[Sequence[TileEstimate], ...] = ()
    excess: float = 0.0
    agreed: int = 0
    confirmed: bool = False
    doubted: bool = False
    soundings: Sequence[Sounding] = ()
    history: History = ()
    starts: tuple[int, ...] = ()

    @property
    def _largest_group(self) -> int:
        growth = max(len(self.models[0].antennas) / _USUAL_ANTENNAS, 1) ** 2
        values = sum(model.values for model in self.models)
        return int(min(max(growth * _GROUP_VALUES // values, 1), _LARGEST_GROUP))

    @property
    def room(self) -> int:
        """How many more grids its models serve before it learns."""
        waiting = sum(len(run[0]) for run in self.waiting)
        return min(max(int(_GROUP_SHARE * (self.agreed - waiting)), 1), self._largest_group) - waiting

    @property
    def shows_the_noise(self) -> bool:
        """Whether to measure it in the waiting grids. Changing allocations never fill a group."""
        return self.room <= 0 or (len(self.starts) == 1 and self.agreed % _NOISE_PERIOD == 0)

    @property
    def has_taken_in_others(self) -> bool:
        """Whether it has echoes at most delays of a wide tile, as from learning another cell's pilots.

        Such users explain any grid between them, and so never find out.
        """
        return any(model.is_rough and len(model.tile.columns) >= _WIDE_TILE for model in self.models)

    def suits(self, tiles: Sequence[Tile], setting: Setting, time: int) -> bool:
        """Whether its models are for these `tiles` of a grid that starts at that `time`."""
        return (
            [model.tile.key for model in self.models] == [tile.key for tile in tiles]
            and self.room > 0
            and (self.models[0].noise, len(self.models[0].time.everywhere))
            == (setting.noise, setting.symbols)
            and self.statistics.directions.is_behind(setting.whitener)
            and time - self.heard < SHORT_GAP
        )

    def numbered(self, tiles: Sequence[Tile]) -> "User":
        """With its models on these `tiles`, which they suit, but which may number the user otherwise."""
        if self.models[0].tile.user == tiles[0].user:
            return self
        return replace(
            self, models=[replace(model, tile=tile) for model, tile in zip(self.models, tiles, strict=True)]
        )

    def ready(self, tiles: Sequence[Tile], setting: Setting, time: int) -> "User":
        """With new models that suit."""
        user = self.learned()
        statistics = user.statistics.prepared(tiles, setting.whitener).after_gap(time - self.heard)
        factor = np.clip(
            np.exp((self.heard - time) / _GAP_MEMORY), _WEIGHT_AFTER_GAP / statistics.profile.count, 1
        )
        statistics, agreed = statistics.discounted(factor), round(factor * self.agreed)
        return replace(
            user, statistics=statistics, models=statistics.models(tiles, setting), heard=time, agreed=agreed
        )

    def after(self, found: Sequence[TileEstimate], starts: range) -> "User":
        """With more grids that agreed with the statistics, and had these `starts`."""
        agreed, excess = self.agreed + len(found[0]), Residual(found, self.excess).excess[-1]
        waiting = *self.waiting, found
        return replace(
            self,
            heard=starts.stop,
            starts=(*self.starts, *starts),
            waiting=waiting,
            excess=excess,
            agreed=agreed,
            confirmed=True,
            doubted=False,
        )

    def waiting_tiles(self) -> list[TileEstimate]:
        """For each tile, the estimate of all waiting grids."""
        return [TileEstimate.joined(runs) for runs in zip(*self.waiting, strict=True)]

    def learned(self) -> "User":
        """With the waiting grids in the statistics, and without models."""
        statistics, history = self.statistics, self.history
        if found := self.waiting_tiles():
            memory = max(_MEMORY, _MEMORY_IN_GROUPS * self._largest_group)
            statistics = statistics.discounted(np.exp(-len(found[0]) / memory))
            seen = [each.observation() for each in found]
            statistics, history = (
                statistics.updated(self.models, seen),
                self.with_history(self.models, seen, self.starts),
            )
        return replace(
            self, statistics=statistics, history=history, starts=(), models=(), waiting=(), excess=0.0
        )

    def with_history(
        self, models: Sequence[Model], seen: Sequence[Observation], starts: Sequence[int]
    ) -> History:
        """Its `history`, and after that the grids with these `starts`."""
        return extended(self.history, np.array(starts), models, seen, self.statistics.directions.whitener)

    def whole_history(self) -> History:
        """With the waiting grids."""
        seen = [each.observation() for each in self.waiting_tiles()]
        return self.with_history(self.models, seen, self.starts) if seen else self.history

    @property
    def meets_motion(self) -> bool:
        """Whether its pilots can show for the first time how it moves. An SRS on one symbol cannot."""
        return not self.statistics.doppler.lags and any(len(model.tile.rows) > 1 for model in self.models)

    def with_motion(self, seen: Sequence[Observation]) -> "User":
        """With the Doppler spectrum that its tiles have shown, and without models."""
        return replace(self, statistics=self.statistics.with_motion(self.models, seen)).learned()

    def overruled(self, seen: Sequence[Observation]) -> "User":
        """With a grid that has contradicted the statistics, and so gets a large share of them at once."""
        factor = min(_WEIGHT_AFTER_MISS * weight_of(self.models) / self.statistics.weight, 1)
        statistics = self.statistics.discounted(factor).updated(self.models, seen)
        return User(
            statistics, self.heard, confirmed=self.confirmed, soundings=self.soundings, history=self.history
        )


def remembered(
    users: dict[Name, User], present: Collection[Name], time: int, rest: float = 0
) -> dict[Name, User]:
    """Without those who are silent too long, or too many. After `rest` symbols, only statistics stay."""
    users = {name: user for name, user in users.items() if time - user.heard <= LONGEST_SILENCE}
    silent = sorted(users.keys() - present, key=lambda name: users[name].heard)
    for name in silent[:-MOST_SILENT_USERS]:
        del users[name]
    resting = [name for name in silent[-MOST_SILENT_USERS:] if time - users[name].heard >= rest]
    users |= {name: users[name].learned() for name in resting if users[name].models}
    stale = [name for name in resting if users[name].soundings and time - users[name].heard > _GAP_MEMORY]
    return users | {name: replace(users[name], soundings=()) for name in stale}
