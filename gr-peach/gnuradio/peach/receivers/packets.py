"""The receiver for coded frames, with PDUs out."""

from __future__ import annotations

from os import PathLike
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.frame import coded
from peach_mimo.waveforms.nr.grants import Grants

from ..base.grants import GRANTS, GrantReader
from ..base.messages import pdu, user_ports
from .predicting import PredictingBlock


class packet_receiver(PredictingBlock):
    """Receives NR slots, or other coded frames, and gives each user's PDUs. It learns all statistics.

    frame       an `NRFrame`, or another frame with a `code_rate`
    n_rx        the number of antennas
    packets     whether the payloads hold a `packet_transmitter`'s packets
    neighbours  for NR, another cell's `NRFrame` or a list of its grants. They are estimated and nulled
    grants      for NR, a file of grants for the whole stream, as `peach_mimo.load_grants` reads it

    in        samples, vlen n_rx
    messages  in `grants`: for NR, a grant with its `slot`, or a whole slot's, ahead of that slot's samples.
              Out `out0`, `out1` …, or `out` for a single user: PDUs with `user`, `sequence` and `sinr_db`.
              Out `report`: a dictionary of each frame's tags, in which `decoded` is each user's CRC
    out       all optional: data symbols, vec(Ĥ) and soft bits, as from `ofdm_receiver`

    What fails its CRC is never delivered, and shows as a gap in `sequence`. Without `packets`, each transport
    block is one PDU as it is, and `sequence` is the frame's number. For NR it also has `rnti`, `sfn`,
    `slot` and `harq_id`.

    The blocks of a slot with grants are always such PDUs, and each is delivered once. They leave by the port
    of the frame's user with their RNTI, or else by the first. Those slots put nothing on the stream outputs.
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
        grants: str | PathLike[str] = "",
        lead: int = 0,
        predict: bool = True,
        settling_time: float = 0.0,
    ) -> None:
        options = method, max_loss_db, false_alarm, background, estimator
        receiver = pm.Receiver(coded(frame), n_rx, None, *options, degree=degree, neighbours=neighbours)
        super().__init__(receiver, sample_rate, settling_time, needs_output=False)
        self._offer_channels(lead, predict)
        ports = max(frame.n_users, 1)
        self._assembler = pm.PacketAssembler(frame) if packets and frame.n_users else None
        self._delivered, self._failed = [0] * ports, [0] * ports
        self._grants = GrantReader(frame, receiver.schedule, self._warn)
        if grants:
            self._grants.read_file(grants, self)
        self._listen(GRANTS, self._take_grants)
        self._ports = user_ports("out", ports)
        for port in self._ports:
            self.message_port_register_out(port)

    def delivered_packets(self) -> list[int]:
        """How many PDUs each user has had."""
        return list(self._delivered)

    def lost_packets(self) -> list[int]:
        """For each user: those missing from the sequence, or without `packets`, the blocks that failed."""
        return np.add(self._failed, self._assembler.lost if self._assembler else 0).tolist()

    def skipped_grants(self) -> int:
        """How many grants were malformed, collided with another, or came too late."""
        return self._grants.skipped

    def missed_slots(self) -> int:
        """How many slots with grants have passed without all their samples."""
        return self._receiver.missed_slots

    def _stream_ended(self) -> None:
        if not (self._frame.n_users or self.frames()):
            self._warn(
                "no slot was received. A frame without users needs grants, from a file or on that port"
            )

    def _take_grants(self, message: Any) -> None:
        with self._lock:
            self._grants.read_message(message)

    def set_neighbours(self, neighbours: Grants | pm.Frame) -> None:
        """Take these neighbours to send from the next slot on."""
        with self._refusing("new neighbours"), self._lock:
            self._receiver.set_neighbours(neighbours)

    def _deliver(self, result: Result) -> None:
        if self._assembler is not None and result._frame is self._frame:
            for packet in self._assembler(result):
                self._emit(packet.user, packet.data, {"sequence": packet.sequence, "sinr_db": packet.sinr_db})
            if any(self._assembler.foreign):
                self._warn(
                    "a payload holds no packets of ours; for whole blocks, set packets=False", "foreign"
                )
            return
        listed: list[int] = getattr(self._frame, "rntis", [])
        for user, payload in enumerate(result.payloads):
            port = user
            fields: dict[str, Any] = {"sequence": result.number, "sinr_db": float(result.sinr_db[user])}
            if isinstance(result._frame, pm.NRFrame):
                own = result._frame._allocations[user]
                port = listed.index(own.rnti) if own.rnti in listed else 0
                fields |= {"rnti": own.rnti, "slot": result.slot, "sfn": result.sfn, "harq_id": own.harq_id}
            if payload is None:
                self._failed[port] += bool(result.present[user] and result._frame.payload_bytes[user])
            elif not result.duplicate[user]:
                self._emit(port, payload, fields)

    def _emit(self, user: int, data: bytes, fields: dict[str, Any]) -> None:
        self._delivered[user] += 1
        if not pmt.is_null(self.message_subscribers(self._ports[user])):
            self.message_port_pub(self._ports[user], pdu({"user": user, **fields}, data))
