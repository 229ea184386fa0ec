"""Giving each NR slot its users and neighbours, whether it comes as a grid or from samples."""

import copy
from collections.abc import Sequence

import numpy as np

from .. import checks
from ..frames import Array
from ..grid.prediction import Prediction, predicted
from ..sync.grids import Grids, slot_grids
from ..sync.nr.matching import Matcher
from ..sync.nr.synchronizer import SlotSynchronizer
from ..waveforms.frame import Frame
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.grants import Grants
from ..waveforms.nr.numerology import LAST_SLOT, SYMBOLS
from .baselines import Choice
from .radio_frames import FrameHunt
from .result import Result
from .slots import Plan, SlotReceiver
from .timeline import Timeline


class SlotStream:
    """The NR half of `Receiver`, whose methods describe the arguments. Results get the `number` given."""

    def __init__(self, synchronizer: SlotSynchronizer, n_rx: int, method: str, max_loss_db: float) -> None:
        self._frame, self.schedule = synchronizer.frame, synchronizer.schedule
        self.receiver, self._hunt = SlotReceiver(n_rx, method, max_loss_db), FrameHunt(self.schedule)
        self._neighbours: Grants | Frame = ()
        self._next_grid, self._n_rx = self._frame.slot, n_rx
        self._timeline = Timeline(self._frame)
        self._lead = 0  # of the slots' numbers over the estimator's time, in symbols
        self._senders = self._frame  # the latest slot that had any users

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
        return self._noted(self.receiver(plan, grids, choice, number), is_grid=True)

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
            return self._noted(result)
        # What was learned under the wrong grants belongs to other users.
        self.schedule.renumber(arrival.count, right)
        self.receiver = self.receiver.afresh()
        self._timeline = Timeline(self._frame)
        return self._noted(receive(self.receiver, right))

    def _noted(self, result: Result, is_grid: bool = False) -> Result:
        time, arrival = self.receiver.time, result._arrival
        self._timeline.add(
            time, round(time * self._timeline.unit) if is_grid else arrival.start, np.array([arrival.offset])
        )
        self._lead = SYMBOLS * arrival.count - time
        self._senders = (
            result._frame if isinstance(result._frame, NRFrame) and result.rntis else self._senders
        )
        return result

    def symbols_at(self, positions: Array) -> Array:
        """The numbers of the symbols at these samples, as `predict` takes them."""
        return self._timeline.time_at(positions) + self._lead

    def predict(self, times: Array, rntis: Sequence[int] | None) -> Prediction:
        layers = (self._frame if self._frame.n_users else self._senders)._layer_counts
        if rntis is not None:
            if np.ndim(rntis) != 1:
                raise ValueError(f"rntis must be a list, such as [17], not {rntis!r}")
            layers = {checks.integer("each of rntis", rnti, 0, 2**16 - 1): 0 for rnti in rntis}
        users, count = self.receiver.known(layers)
        shape = self._frame.carriers, self._n_rx, count
        return predicted(users, times - self._lead, shape, self._timeline.corrections)

    @property
    def _slots(self) -> int:
        return self._frame._numerology.slots

    def _plan(self, frame: NRFrame, neighbours: Grants | Frame | None) -> Plan:
        return self.receiver.plan(frame, self._neighbours if neighbours is None else neighbours)
