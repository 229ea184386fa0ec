"""What the Packet Transmitter sends when grants say who sends in each slot."""

from collections import deque

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.sync.nr.schedule import Schedule
from peach_mimo.waveforms.nr.allocation import Allocation
from peach_mimo.waveforms.nr.grants import GrantError, Grants
from peach_mimo.waveforms.nr.numerology import SFN_PERIOD

_KEPT_BLOCKS = 4096  # for retransmissions, over all users and processes


class ScheduledSlots:
    """One slot after another, from the first that has grants. Those without any are silent.

    The `frame`'s users give each RNTI its queue of PDUs and its columns of the output. On a bare carrier all
    users share one column, and each PDU names its RNTI or goes with any.
    """

    def __init__(self, frame: pm.Frame) -> None:
        if not isinstance(frame, pm.NRFrame):
            raise ValueError("only an NRFrame can be sent as grants say")
        self._frame, self.schedule, self.frames = frame, Schedule(frame, np.inf), 0
        self._columns = {user.rnti: layers for user, layers in frame._pusch}
        self._queues: dict[int | None, deque[memoryview]] = {}  # by RNTI
        self.waiting = [0] * max(frame.n_users, 1)  # bytes, for each port
        self._sent: dict[tuple[int, int], bytes | None] = {}  # the latest block of each RNTI and process

    def add(self, slot: int, grants: Grants, neighbours: Grants | None) -> None:
        """Neighbours are not ours to send."""
        present, period = self.schedule.latest, SFN_PERIOD * self._frame._numerology.slots
        if self.schedule.given and slot > present + period:
            raise ValueError(f"it lies more than {SFN_PERIOD} radio frames after slot {present}")
        self.schedule.add(slot, grants, None, self._check)

    def _check(self, frame: pm.NRFrame, _: object) -> None:
        for index, user in enumerate(frame._allocations):
            columns = self._columns.get(user.rnti) if self._columns else slice(0, 1)
            if columns is None:
                raise GrantError("user", index, f"the frame has no user with the RNTI {user.rnti}; add one")
            if user.code.layers > columns.stop - columns.start:
                problem = f"the RNTI {user.rnti} has fewer layers than that; list it in the frame with enough"
                raise GrantError("user", index, problem)

    def send(self, user: int, data: bytes, rnti: int | None = None) -> None:
        """Queue a PDU from the port of that `user`."""
        owner = self._frame.rntis[user] if self._columns else rnti
        if data:
            self._queues.setdefault(owner, deque()).append(memoryview(data))
            self.waiting[user] += len(data)

    def has_only_new_data(self) -> bool:
        """Whether the next slot would be empty without PDUs."""
        scheduled = self.schedule.at(self.schedule.due)
        users = scheduled.frame._allocations if scheduled else []
        return bool(users) and all(user.new_data and not user.srs for user in users)

    def next_frame(self) -> Array:
        """The next slot's samples, (samples, n_tx)."""
        number, numerology = self.schedule.due, self._frame._numerology
        samples = np.zeros((numerology.length(number), max(self._frame.n_tx, 1)), np.complex64)
        if (scheduled := self.schedule.at(number)) and (frame := scheduled.frame).n_users:
            grid = frame.grid([self._payload(user) for user in frame._allocations], number)
            by_layer = numerology.modulate(grid, number)
            for user, layers in zip(frame._allocations, frame._layers, strict=True):
                first = self._columns[user.rnti].start if self._columns else 0
                samples[:, first : first + user.code.layers] += by_layer[:, layers]
        self.schedule.passed(number, is_received=True)
        self.frames += 1
        return samples

    def closing(self) -> Array:
        """Silence that carries the last slot through a channel's delays."""
        return self.next_frame()

    def _payload(self, user: Allocation) -> bytes | None:
        if user.srs:
            return None
        process = user.rnti, user.harq_id
        earlier = self._sent.pop(process, None)
        payload = self._next_block(user) if user.new_data else earlier
        self._sent[process] = payload
        if len(self._sent) > _KEPT_BLOCKS:
            del self._sent[next(iter(self._sent))]
        return payload if payload and len(payload) == user.code.size else None

    def _next_block(self, user: Allocation) -> bytes | None:
        """A PDU, filled up with zeros. One that is too long goes on in the user's next blocks."""
        if not (queue := self._queues.get(user.rnti) or self._queues.get(None)):
            return None
        block, queue[0] = queue[0][: user.code.size], queue[0][user.code.size :]
        if not queue[0]:
            queue.popleft()
        self.waiting[self._frame.rntis.index(user.rnti) if self._columns else 0] -= len(block)
        return bytes(block).ljust(user.code.size, b"\0")
