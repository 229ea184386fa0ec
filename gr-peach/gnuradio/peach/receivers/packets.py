"""The receiver for coded frames, with PDUs out."""

from __future__ import annotations

from typing import Any

import pmt

import peach_mimo as pm
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.frame import coded
from peach_mimo.waveforms.nr.grants import Grants

from ..base.messages import pdu, user_ports
from .whole import ReceiverBlock


class packet_receiver(ReceiverBlock):
    """Receives NR slots, or other coded frames, and gives each user's PDUs. It learns all statistics.

    frame       an `NRFrame`, or another frame with a `code_rate`
    n_rx        the number of antennas
    packets     whether the payloads hold a `packet_transmitter`'s packets
    neighbours  for NR, another cell's `NRFrame` or a list of its grants. They are estimated and nulled

    in        samples, vlen n_rx
    messages  out `out0`, `out1` …, or `out` for a single user: PDUs with `user`, `sequence` and `sinr_db`.
              Out `report`: a dictionary of each frame's tags, in which `decoded` is each user's CRC
    out       all optional: data symbols, vec(Ĥ) and soft bits, as from `ofdm_receiver`

    What fails its CRC is never delivered, and shows as a gap in `sequence`. Without `packets`, each transport
    block is one PDU as it is, and `sequence` is the frame's number. For NR it also has `rnti` and `slot`.
    """

    def __init__(
        self,
        frame: pm.Frame,
        n_rx: int,
        packets: bool = True,
        method: str = "mmse",
        max_loss_db: float = 0.05,
        false_alarm: float = 1e-10,
        sample_rate: float = 0.0,
        *,
        background: bool = False,
        estimator: str = "auto",
        degree: int = 4,
        neighbours: Grants | pm.Frame = (),
    ) -> None:
        options = method, max_loss_db, false_alarm, background, estimator
        receiver = pm.Receiver(coded(frame), n_rx, None, *options, degree=degree, neighbours=neighbours)
        super().__init__(receiver, sample_rate or getattr(frame, "sample_rate", 0.0), needs_output=False)
        self._assembler = pm.PacketAssembler(frame) if packets else None
        self._delivered, self._failed = [0] * frame.n_users, [0] * frame.n_users
        self._ports = user_ports("out", frame.n_users)
        for port in self._ports:
            self.message_port_register_out(port)

    def delivered_packets(self) -> list[int]:
        """How many PDUs each user has had."""
        return list(self._delivered)

    def lost_packets(self) -> list[int]:
        """For each user: those missing from the sequence, or without `packets`, the blocks that failed."""
        return list(self._failed) if self._assembler is None else self._assembler.lost

    def set_neighbours(self, neighbours: Grants | pm.Frame) -> None:
        """Take these neighbours to send from the next slot on."""
        with self._refusing("new neighbours"), self._lock:
            self._receiver.set_neighbours(neighbours)

    def _deliver(self, result: Result) -> None:
        if self._assembler is not None:
            for packet in self._assembler(result):
                self._emit(packet.user, packet.data, {"sequence": packet.sequence, "sinr_db": packet.sinr_db})
            if any(self._assembler.foreign):
                self._warn(
                    "a payload holds no packets of ours; for whole blocks, set packets=False", "foreign"
                )
            return
        for user, payload in enumerate(result.payloads):
            fields = {"sequence": result.number, "sinr_db": float(result.sinr_db[user])}
            if isinstance(self._frame, pm.NRFrame) and result.slot is not None:
                fields |= {"rnti": self._frame.rntis[user], "slot": result.slot}
            if payload is None:
                self._failed[user] += bool(result.present[user])
            else:
                self._emit(user, payload, fields)

    def _emit(self, user: int, data: bytes, fields: dict[str, Any]) -> None:
        self._delivered[user] += 1
        if not pmt.is_null(self.message_subscribers(self._ports[user])):
            self.message_port_pub(self._ports[user], pdu({"user": user, **fields}, data))
