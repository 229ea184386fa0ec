"""`peach_mimo.Receiver` as a block."""

from functools import reduce
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo.frames import Array, finite_frames
from peach_mimo.receiver.result import Result, is_decoded
from peach_mimo.waveforms.frame import check_fit, checked_frame

from ..base.block import BAD_FRAME, LINK, RESTART, Port
from ..base.framed import Tag
from ..base.messages import flags, link_to_pmt, users_to_pmt, vector
from ..base.searching import SearchingBlock

SINR_DB = pmt.intern("sinr_db")
DECODED = pmt.intern("decoded")
REPORT = pmt.intern("report")


class ReceiverBlock(SearchingBlock):
    """in   samples, vlen n_rx
    out  0: data symbols, vlen n_tx; 1, optional: vec(Ĥ) at the first data symbol, one item for each carrier
    messages  out `report`: a dictionary of each frame's tags

    The first item of each frame has the tags of `frame_synchronizer`; `sinr_db` and `decoded`, for each user;
    and `restart` if users have changed.

    The frame's pilots replace the link's. With `learn`, nothing else of the link is used but its size. The
    other arguments are those of `peach_mimo.Receiver`, and `sample_rate` serves `rx_time`.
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
    ) -> None:
        check_fit(link, checked_frame(frame, self._kind))
        given = None if learn else link
        self._receiver = pm.Receiver(frame, link.n_rx, given, method, max_loss_db, false_alarm, background)
        outputs = [
            Port(link.n_tx, frame.data_length),
            Port(link.n_rx * link.n_tx, frame.carriers, optional=True),
        ]
        super().__init__(self._receiver._synchronizer, link.n_rx, outputs, sample_rate)
        self._learn, self._restarts = learn, np.zeros(link.n_tx, int)
        self._announced: Any = None
        self._decoded = 0
        self.message_port_register_out(REPORT)

    def decoded_frames(self) -> int:
        """In how many of the frames somebody was present, and all who were have been decoded."""
        return self._decoded

    def link(self) -> pm.Link:
        """The statistics in use."""
        return self._receiver.link()

    def set_link(self, link: pm.Link) -> None:
        """Use `link` from the next frame on. A receiver that learns takes no notice."""
        if not self._learn:
            with self._refusing("a new link"):
                self._receiver.set_link(link)

    def restarts(self) -> list[int]:
        """For each user, how often it has changed, so that learning started afresh."""
        return self._restarts.tolist()

    def _push(self, samples: Array, connected: int) -> int:
        if not (results := self._receiver(samples)):
            return 0
        tags, reports = [], []
        for index, result in enumerate(results):
            pairs = self._tags(index, result._arrival)
            pairs += [(SINR_DB, vector(result.sinr_db)), (DECODED, flags(result.decoded))]
            self._decoded += is_decoded(result)
            if result.changed.any():
                self._restarts += result.changed
                pairs.append((RESTART, users_to_pmt(result.changed)))
            tags += [Tag(index, 0, *pair) for pair in pairs]
            reports.append(pairs)
        self._publish(REPORT, lambda index: _as_dictionary(reports[index]), len(reports))
        outputs = [np.array([result.symbols for result in results])]
        if connected > 1:
            outputs.append(np.array([result._first_channel().swapaxes(1, 2) for result in results]))
        all_tags = [tags + _bad_frames(each) for each in outputs]
        if connected > 1:
            all_tags[1] += self._link_tags(results)
        self._send(outputs, all_tags)
        return len(results)

    def _link_tags(self, results: list[Result]) -> list[Tag]:
        """The statistics go with the estimates wherever they change, as they do from a learner."""
        tags = []
        for index, result in enumerate(results):
            if result._run.link is not self._announced:
                self._announced = result._run.link
                tags.append(Tag(index, 0, LINK, link_to_pmt(result._run.link())))
        return tags


def _as_dictionary(pairs: list[tuple[Any, Any]]) -> Any:
    return reduce(lambda message, pair: pmt.dict_add(message, *pair), pairs, pmt.make_dict())


def _bad_frames(frames: Array) -> list[Tag]:
    return [Tag(index, 0, BAD_FRAME, pmt.PMT_T) for index in np.flatnonzero(~finite_frames(frames)).tolist()]


class mimo_receiver(ReceiverBlock):
    """The receiver for single-carrier frames."""

    _kind = pm.SingleCarrierFrame


class ofdm_receiver(ReceiverBlock):
    """The receiver for OFDM frames."""

    _kind = pm.OFDMFrame
