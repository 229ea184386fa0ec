"""Packets from the receiver's results."""

from __future__ import annotations

from ..coding.packets import Joiner, Packet
from ..coding.stock import Sequencer
from ..copying import Stateful
from ..waveforms.frame import Frame, coded
from ..waveforms.stock import StockFrame
from .result import Result


class PacketAssembler(Stateful):
    """Puts together what a `PacketTransmitter` has sent. Call it with each of a `Receiver`'s results.

    A packet is returned whole, or not at all.

    frame  the coded frame that the transmitter and the receiver use. With the frame `gnuradio`, each
           payload is one packet, and its `sequence` is the number in its header

    These lists count for each user:

    delivered  the packets that were returned
    lost       those missing from the sequence, counted from 0. A gap shows with the next payload that arrives
    foreign    payloads that passed their CRC, but did not come from a `PacketTransmitter`
    """

    def __init__(self, frame: Frame) -> None:
        self._joiners: list[Joiner | Sequencer] = [Joiner(user) for user in range(coded(frame).n_users)]
        if isinstance(frame, StockFrame):
            self._joiners = [Sequencer()]
        self.foreign = [0] * frame.n_users

    @property
    def delivered(self) -> list[int]:
        """For each user, how many packets were returned."""
        return [joiner.delivered for joiner in self._joiners]

    @property
    def lost(self) -> list[int]:
        """For each user, how many packets are missing from its sequence."""
        return [joiner.lost for joiner in self._joiners]

    def __call__(self, result: Result) -> list[Packet]:
        """The packets that end in this frame. Each has its `user`, `sequence`, `data` and `sinr_db`.

        result  the receiver's next `Result`
        """
        if not isinstance(result, Result) or len(result.payloads) != len(self._joiners):
            raise ValueError("give one result at a time, from a Receiver for the same frame")
        packets = []
        for user, (joiner, payload) in enumerate(zip(self._joiners, result.payloads, strict=True)):
            if payload is None:
                continue
            sinr_db = float(result.sinr_db[user])
            try:
                if isinstance(joiner, Sequencer):
                    packets.append(joiner(result.symbols[:, user], payload, sinr_db))
                else:
                    packets += joiner(payload, sinr_db)
            except ValueError:
                self.foreign[user] += 1
        return packets

    def __repr__(self) -> str:
        return f"PacketAssembler(delivered {self.delivered}, lost {self.lost})"
