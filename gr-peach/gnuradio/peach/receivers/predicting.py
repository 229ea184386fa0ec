"""Receivers that also tell a Precoding Transmitter the channels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.receiver.result import Result

from ..base.block import RX_TIME
from ..base.messages import dictionary, time_to_pmt
from .whole import ReceiverBlock, SymbolReceiver

CHANNELS = pmt.intern("channels")
_LONGEST_LEAD = 2**40  # samples


class PredictingBlock(ReceiverBlock):
    """After each frame, the message `channels` has `H` and its `error_variance` at a later instant.

    That instant is its `sample_offset` in the input, and its `rx_time`. Each user's `age` is the samples from
    its last pilots to then. Nothing is predicted unless the port is connected.

    lead     samples from the end of the frame to that instant
    predict  whether to predict. Otherwise the channels are those at the frame's last pilots
    """

    def _offer_channels(self, lead: int, predict: bool) -> None:
        self._lead, self._predicts = _checked_lead(lead), bool(predict)
        self._heard: dict[int, float] = {}  # by RNTI or number, the position of each user's last pilots
        self.message_port_register_out(CHANNELS)

    def set_lead(self, lead: int) -> None:
        """Predict so many samples past the end of each frame, from the next on."""
        with self._refusing("a new lead"):
            self._lead = _checked_lead(lead)

    def set_predict(self, predict: bool) -> None:
        """Predict from the next frame on, or hold the last estimate."""
        self._predicts = bool(predict)

    def _received(self, samples: Array) -> list[Result]:
        """A prediction may use only the frames before it, so the samples then go in a frame at a time."""
        if pmt.is_null(self.message_subscribers(CHANNELS)):
            return self._receiver(samples)
        results, step = [], self._frame.length // 2
        for start in range(0, len(samples), step):
            if new := self._receiver(samples[start : start + step]):
                results += new
                if new[-1]._frame.n_users:
                    self.message_port_pub(CHANNELS, self._channels_after(new[-1]))
        return results

    def _channels_after(self, result: Result) -> Any:
        frame = result._frame
        if self._lead < frame.length // 2 and isinstance(frame, pm.OFDMFrame):
            self._warn(
                f"with a lead of {self._lead} samples, a downlink frame as long would begin before the "
                f"uplink's has ended; give at least {frame.length // 2}, and time for the receiver to work",
                once="lead",
            )
        position, pilots_at = result.start + frame.length + self._lead, result.start + _last_pilots(frame)
        found = self._receiver._predict_at(position if self._predicts else pilots_at)
        names = np.array(result.rntis or range(frame.n_users))
        self._heard |= dict.fromkeys(names[result.present].tolist(), pilots_at)
        columns = _columns(self._frame if self._frame.n_users else frame)
        self._heard = {name: at for name, at in self._heard.items() if name in columns}
        ages = np.array([position - self._heard.get(name, -np.inf) for name in columns], np.float32)
        fields = {"H": found.H[0], "error_variance": found.error_variance[0, :, 0], "age": ages}
        message = dictionary(fields | {"sample_offset": position})
        if stamp := self._radio.clock.time(position, 1):
            message = pmt.dict_add(message, RX_TIME, time_to_pmt(*stamp))
        return message


def _checked_lead(lead: int) -> int:
    return checks.integer("lead, in samples,", lead, 0, _LONGEST_LEAD)


def _columns(frame: pm.Frame) -> list[int]:
    """For each column of a prediction, its user's RNTI or number."""
    if not isinstance(frame, pm.NRFrame):
        return list(range(frame.n_tx))
    return [rnti for rnti, count in frame._layer_counts.items() for _ in range(count)]


def _last_pilots(frame: Any) -> float:
    """Their middle, in samples from the frame's start."""
    if isinstance(frame, pm.NRFrame):
        last = max(user.pilot_symbols[-1] for user in frame._allocations)
        return (last + 0.5) * frame.length / frame.symbols
    return float(frame.training_centres[-frame.n_pilots :].mean())


class ofdm_receiver(PredictingBlock, SymbolReceiver):
    """The receiver for OFDM frames."""

    _kind = pm.OFDMFrame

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
        lead: int = 0,
        predict: bool = True,
        settling_time: float = 0.0,
    ) -> None:
        options = learn, method, max_loss_db, false_alarm, sample_rate
        super().__init__(
            link,
            frame,
            *options,
            background=background,
            estimator=estimator,
            degree=degree,
            settling_time=settling_time,
        )
        self._offer_channels(lead, predict)
