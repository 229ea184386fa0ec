"""Hybrid ARQ: adding up the soft bits of all transmissions of a transport block."""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from ..frames import Array, vdot
from ..significance import STANDARD_ERRORS
from .segmentation import Segmentation
from .transport import TransportCode

Process = tuple[int, int]  # an RNTI, and the number of one of its HARQ processes

POOL_BYTES = 2**28  # It holds 16 processes of the largest blocks that NR has, each with all its coded bits.
LIFETIME = 400  # slots. Retransmissions come within a few radio frames.


@dataclass(frozen=True, eq=False)
class SoftBuffer:
    """What the transmissions so far have shown of one block.

    coded    (code blocks, coded bits): the sum of their soft bits
    payload  the latest that its process has delivered since it had new data
    """

    segmentation: Segmentation
    coded: Array
    payload: bytes | None


def combined(
    code: TransportCode, soft: Array, earlier: SoftBuffer | None
) -> tuple[bytes | None, SoftBuffer | None]:
    """The payload and the new buffer, from the result of `code.soft_bits` and any `earlier` transmissions.

    The grant that announced new data may have been lost. So where the sum gives a block that this
    transmission contradicts, or gives none while this transmission alone does, the earlier ones are dropped.
    """
    coded, blocks = code.recover(soft), code.segmentation
    if not (np.isfinite(coded).all() and coded.any()):
        return None, earlier
    if earlier is None or earlier.segmentation != blocks:
        return (payload := code.decode(coded)), SoftBuffer(blocks, coded, payload)
    shorter, longer = sorted((coded, earlier.coded), key=lambda each: each.shape[1])
    total = longer.copy()
    total[:, : shorter.shape[1]] += shorter
    payload = code.decode(total)
    if payload is not None and _agrees(coded, code.coded_bits(payload), payload == earlier.payload):
        return payload, SoftBuffer(blocks, total, payload)
    if (alone := code.decode(coded)) is None and payload is None:
        return None, SoftBuffer(blocks, total, earlier.payload)
    return alone, SoftBuffer(blocks, coded, alone or earlier.payload)


def _agrees(soft: Array, bits: Array, clearly: bool) -> bool:
    """Whether these `bits` were sent. A block that is known already must show `clearly`, and not by chance.

    With t = tanh(soft / 2), Σ t · (2 bits − 1) is then about Σ t². For other bits it is 0 ± √(Σ t²).
    """
    means = np.tanh(soft / 2)
    agreement, expected = vdot(means, np.float32(2) * bits - 1), vdot(means, means)
    return bool(agreement > max(expected / 2, clearly * STANDARD_ERRORS * expected**0.5))


class SoftBuffers:
    """A pool with one buffer for each process. Past `POOL_BYTES` or `LIFETIME`, the oldest go."""

    def __init__(self) -> None:
        self._buffers: OrderedDict[Process, tuple[int, SoftBuffer]] = OrderedDict()  # each with its slot
        self.bytes = 0

    def get(self, process: Process, slot: int) -> SoftBuffer | None:
        since, buffer = self._buffers.get(process, (slot, None))
        return buffer if slot - since <= LIFETIME else None

    def empty(self, process: Process) -> None:
        if process in self._buffers:
            self.bytes -= self._buffers.pop(process)[1].coded.nbytes

    def keep(self, process: Process, slot: int, buffer: SoftBuffer) -> None:
        self.empty(process)
        self._buffers[process] = slot, buffer
        self.bytes += buffer.coded.nbytes
        while self._buffers:
            oldest = next(iter(self._buffers))
            if self.bytes <= POOL_BYTES and self.get(oldest, slot):
                break
            self.empty(oldest)
