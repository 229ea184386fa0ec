"""A file as PDUs."""

from __future__ import annotations

from pathlib import Path

import pmt

from peach_mimo import checks
from peach_mimo.coding.packets import LONGEST_PACKET
from peach_mimo.files.atomic import PathLike

from ..base.block import SYSTEM, Block
from ..base.inputs import note_inputs
from ..base.messages import pdu

PDUS = pmt.intern("pdus")


class file_pdu_source(Block):
    """Sends a whole file as PDUs, and then ends.

    file           any file of up to 256 MiB; all of it is queued at the first start
    packet_length  bytes in each PDU but the last, which may be shorter

    messages  out `pdus`

    The stock way, through a tagged stream, leaves out that last short packet.
    """

    def __init__(self, file: PathLike, packet_length: int = 1500) -> None:
        self._length = checks.integer("packet_length", packet_length, 1, LONGEST_PACKET)
        self._path = Path(file)
        if not self._path.is_file():
            raise ValueError(f"{file!r} is not a file")
        checks.integer(
            f"the size of {file} in bytes, which are all queued,",
            self._path.stat().st_size,
            0,
            LONGEST_PACKET,
        )
        super().__init__([], [])
        note_inputs(self, [file])
        self.message_port_register_out(PDUS)
        self._is_sent = False

    def _started(self) -> None:
        if not self._is_sent:  # The subscribers keep their queues over a stop or an unlock.
            with self._path.open("rb") as file:
                while data := file.read(self._length):
                    self.message_port_pub(PDUS, pdu({}, data))
            self._is_sent = True
        # A block without streams ends on this message, and then tells its subscribers.
        self.to_basic_block()._post(SYSTEM, pmt.cons(pmt.intern("done"), pmt.from_long(1)))
