"""Giving each NR slot its users and neighbours, whether it comes as a grid or from samples."""

import copy

import numpy as np

from .. import checks
from ..frames import Array
from ..sync.grids import Grids, slot_grids
from ..sync.nr.matching import Matcher
from ..sync.nr.synchronizer import SlotSynchronizer
from ..waveforms.frame import Frame
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.grants import Grants
from ..waveforms.nr.numerology import LAST_SLOT
from .baselines import Choice
from .radio_frames import FrameHunt
from .result import Result
from .slots import Plan, SlotReceiver


class SlotStream:
    """The NR half of `Receiver`, whose methods describe the arguments. Results get the `number` given."""

    def __init__(self, synchronizer: SlotSynchronizer, n_rx: int, method: str, max_loss_db: float) -> None:
        self._frame, self.schedule = synchronizer.frame, synchronizer.schedule
        self.receiver, self._hunt = SlotReceiver(n_rx, method, max_loss_db), FrameHunt(self.schedule)
        self._neighbours: Grants | Frame = ()
        self._next_grid = self._frame.slot

    def set_neighbours(self, neighbours: Grants | Frame) -> None:
        self.receiver.plan(self._frame, neighbours)  # That checks them.
        self._neighbours = neighbours if isinstance(neighbours, Frame) else copy.deepcopy(neighbours)

    def add(self, slot: int, grants: Grants, neighbours: Grants | Frame | None) -> None:
        self.schedule.add(slot, grants, neighbours, self._plan)

    def from_grid(
        self,
        grid: Array,
        slot: int | None,
        grants: Grants | None,
        neighbours: Grants | Frame | None,
        choice: Choice,
        number: int,
    ) -> Result:
        slot = self._next_grid if slot is None else checks.integer("slot", slot, 0, LAST_SLOT)
        plan = self._plan(self._frame if grants is None else self.schedule.frame_for(grants), neighbours)
        # A number that goes back has wrapped with the radio frame.
        idle = slot - self._next_grid if slot >= self._next_grid else (slot - self._next_grid) % self._slots
        self._next_grid = slot + 1
        grids = slot_grids(plan.frame, grid, number * self._frame.length, slot, 0.0, idle)
        return self.receiver(plan, grids, choice, number)

    def from_samples(self, grids: Grids, choice: Choice, number: int) -> Result:
        """For the `grids` that the synchronizer has made."""
        for grants in self.schedule.newly_missed():
            self.receiver.miss(self.schedule.frame_for(grants))
        (arrival,), grid = grids.arrivals, grids.data[0]

        def receive(receiver: SlotReceiver, count: int) -> Result:
            plan = self._plan(*(self.schedule.at(count) or (self._frame, None)))
            own = slot_grids(plan.frame, grid, arrival.start, count, arrival.offset, grids.idle // len(grid))
            return receiver(plan, own, choice, number)

        def trial(count: int) -> Array:
            scheduled = self.schedule.at(count)
            if not scheduled or not Matcher(scheduled.frame).may_be_in(grid, count):
                return np.zeros(1, bool)
            return receive(self.receiver.afresh(), count).decoded

        result = receive(self.receiver, arrival.count)
        if not self.schedule.given or (right := self._hunt(result, grids.is_acquired, trial)) is None:
            return result
        # What was learned under the wrong grants belongs to other users.
        self.schedule.renumber(arrival.count, right)
        self.receiver = self.receiver.afresh()
        return receive(self.receiver, right)

    @property
    def _slots(self) -> int:
        return self._frame._numerology.slots

    def _plan(self, frame: NRFrame, neighbours: Grants | Frame | None) -> Plan:
        return self.receiver.plan(frame, self._neighbours if neighbours is None else neighbours)
