"""`peach_mimo.Receiver` as a block."""

from __future__ import annotations

import threading
from functools import reduce
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo.coding.constellations import bits_per_symbol
from peach_mimo.frames import Array, finite_frames
from peach_mimo.receiver.result import Result, is_decoded
from peach_mimo.waveforms.frame import check_fit, checked_frame

from ..base.block import BAD_FRAME, LINK, RESTART, Port
from ..base.framed import Pairs, Tag, at_frame_start
from ..base.messages import flags, link_to_pmt, users_to_pmt, vector
from ..base.searching import SearchingBlock

SINR_DB = pmt.intern("sinr_db")
DECODED = pmt.intern("decoded")
SLOT = pmt.intern("slot")
RNTIS = pmt.intern("rntis")
REPORT = pmt.intern("report")

_CONTAMINATED = {  # by whether the frame is NR's
    False: "the data show pilot contamination: others send our pilots. Give each its own, and list them all",
    True: "the data show pilot contamination: another cell sends our DM-RS. Give its users as the neighbours",
}


class ReceiverBlock(SearchingBlock):
    """The ports, tags and counters that all receivers share. They all take:

    method       the combiner: "mmse", "zf" or "mr"
    max_loss_db  how much more error than MMSE the channel estimate may have
    false_alarm  at most this chance that one sample starts a false frame, at any signal level
    sample_rate  in Hz, for `rx_time`. An `rx_rate` tag replaces it, and 0 means unknown
    background   refit the statistics in a thread, so that a live stream is not held up
    estimator    "auto" for ours, "least_squares" for the textbook baseline, or the paper's "peach", "wpeach",
                 "diagonalized", "mmse" or "mvu"
    degree       of the polynomial of "peach" and "wpeach"

    settling_time  seconds after a new `rx_freq` whose samples are left out
    """

    def __init__(
        self, receiver: pm.Receiver, sample_rate: float, settling_time: float, needs_output: bool
    ) -> None:
        self._receiver, self._frame, n_rx = receiver, receiver._frame, receiver._n_rx
        frame = self._frame
        outputs = [
            Port(max(frame.n_tx, 1), data_items(frame), optional=not needs_output),
            Port(n_rx * max(frame.n_tx, 1), frame.carriers, optional=True),
            Port(max(frame.n_users, 1), _most_bits(frame), np.float32, optional=True),
        ]
        super().__init__(receiver._synchronizer, n_rx, outputs, sample_rate, settling_time)
        self._restarts, self._decoded = np.zeros(frame.n_users, int), 0
        self._announced = -1  # the number of the last link that a tag has carried
        self._lock = threading.Lock()  # Setters run in another thread than work.
        self.message_port_register_out(REPORT)

    def decoded_frames(self) -> int:
        """In how many of the frames somebody was present, and all who were have been decoded."""
        return self._decoded

    def restarts(self) -> list[int]:
        """For each user, how often it has changed, so that learning started afresh."""
        return self._restarts.tolist()

    def set_estimator(self, estimator: str) -> None:
        """Use this estimator from the next frame on."""
        with self._refusing("a new estimator"), self._lock:
            self._receiver.set_estimator(estimator)

    def set_degree(self, degree: int) -> None:
        """Use this degree from the next frame on."""
        with self._refusing("a new degree"), self._lock:
            self._receiver.set_estimator(self._receiver._choice.name, degree)

    def _received(self, samples: Array) -> list[Result]:
        return self._receiver(samples)

    def _deliver(self, result: Result) -> None:
        """Called for each frame."""

    def _push(self, samples: Array, connected: int) -> int:
        with self._lock:
            results = self._received(samples)
        if not results:
            return 0
        reports = []
        for index, result in enumerate(results):
            pairs = self._tags(index, result._arrival)
            pairs += [(SINR_DB, vector(result.sinr_db)), (DECODED, flags(result.decoded))]
            self._decoded += is_decoded(result)
            if result.contaminated:
                self._warn(_CONTAMINATED[result.slot is not None], once="contamination")
            if result.slot is not None:
                pairs.append((SLOT, pmt.from_long(result.slot)))
            if result._frame is not self._frame:  # An SRS counts as the RNTI 0, which no phone has.
                sizes = result._frame.payload_bytes
                rntis = [rnti * bool(size) for rnti, size in zip(result.rntis, sizes, strict=True)]
                pairs.append((RNTIS, pmt.init_u32vector(len(rntis), rntis)))
            elif any(result.changed.tolist()):
                self._restarts += result.changed
                pairs.append((RESTART, users_to_pmt(result.changed)))
            reports.append(pairs)
            self._deliver(result)
        self._publish(REPORT, lambda index: _as_dictionary(reports[index]), len(reports))
        own = [index for index, result in enumerate(results) if result._frame is self._frame]
        self._send_streams([results[index] for index in own], [reports[index] for index in own], connected)
        return len(results)

    def _send_streams(self, results: list[Result], reports: list[Pairs], connected: int) -> None:
        """Only frames with the frame's own users have the shapes that the outputs need."""
        if not results:
            return
        outputs = [np.array([self._items(result, port) for result in results]) for port in range(connected)]
        passed = []
        for index, result in enumerate(results):
            passed += self._passed_tags(index, result._arrival)
        all_tags = [at_frame_start(passed) + _bad_frames(each) for each in outputs]
        if connected > 1:
            all_tags[1] += self._link_tags(results)
        self._send(outputs, all_tags, reports)

    def _items(self, result: Result, port: int) -> Array:
        if not (port or self._frame.symbols):
            return np.zeros((1, self._frame.n_tx), np.complex64)
        if port < 2:
            return result._first_channel().swapaxes(1, 2) if port else result.symbols
        padded = np.zeros((self._outputs[port].per_frame, self._frame.n_users), np.float32)
        for user, ratios in enumerate(result.soft_bits):
            padded[: len(ratios), user] = ratios
        return padded

    def _link_tags(self, results: list[Result]) -> list[Tag]:
        """The statistics go with the estimates wherever they change, as they do from a learner."""
        tags = []
        for index, result in enumerate(results):
            if result._link is not None and result._link_number != self._announced:
                self._announced = result._link_number
                tags.append(Tag(index, 0, LINK, link_to_pmt(result._link())))
        return tags


def data_items(frame: pm.Frame) -> int:
    """On a receiver's data output, for each frame. Pilots only give one item of zeros, to carry the tags."""
    return frame.data_length if frame.symbols else 1


def _most_bits(frame: pm.Frame) -> int:
    """That one user sends in a frame."""
    coded = [code.length * code.layers * bits_per_symbol(code.modulation) for code in frame._codes]
    return max(coded, default=frame.data_length * bits_per_symbol(frame.modulation or "bpsk"))


def _as_dictionary(pairs: list[tuple[Any, Any]]) -> Any:
    return reduce(lambda message, pair: pmt.dict_add(message, *pair), pairs, pmt.make_dict())


def _bad_frames(frames: Array) -> list[Tag]:
    return [Tag(index, 0, BAD_FRAME, pmt.PMT_T) for index in np.flatnonzero(~finite_frames(frames)).tolist()]


class SymbolReceiver(ReceiverBlock):
    """What the receivers of uncoded frames share.

    link   gives the number of antennas and, without `learn`, the statistics. Its pilots are not used
    frame  what is on the air
    learn  whether to learn the statistics from the air

    in        samples, vlen n_rx
    out 0     data symbols, vlen n_tx; for a frame of pilots only, one item of zeros
    out 1     optional: vec(Ĥ) at the first data symbol, one item for each carrier
    out 2     optional: ln P(1) / P(0) of each bit, one float for each user, if the frame has a modulation
    messages  out `report`: a dictionary of each frame's tags

    The first item of each frame has the tags of `frame_synchronizer`; `sinr_db` and `decoded`, for each user;
    and `restart` if users have changed. The input's other tags go there too.
    """

    _kind: type[pm.Frame]

    def __init__(
        self,
        link: pm.Link,
        frame: pm.Frame,
        learn: bool = True,
        method: str = "mmse",
        max_loss_db: float = 0.05,
        false_alarm: float = 1e-10,
        sample_rate: float = 0.0,
        *,
        background: bool = False,
        estimator: str = "auto",
        degree: int = 4,
        settling_time: float = 0.0,
    ) -> None:
        check_fit(link, checked_frame(frame, self._kind))
        given, self._learn = None if learn else link, learn
        options = method, max_loss_db, false_alarm, background, estimator
        receiver = pm.Receiver(frame, link.n_rx, given, *options, degree=degree)
        super().__init__(receiver, sample_rate, settling_time, needs_output=True)

    def link(self) -> pm.Link:
        """The statistics in use."""
        return self._receiver.link()

    def set_link(self, link: pm.Link) -> None:
        """Use `link` from the next frame on. A receiver that learns takes no notice."""
        if not self._learn:
            with self._refusing("a new link"):
                self._receiver.set_link(link)


class mimo_receiver(SymbolReceiver):
    """The receiver for single-carrier frames."""

    _kind = pm.SingleCarrierFrame
