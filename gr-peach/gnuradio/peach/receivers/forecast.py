"""A receiver's message `channels`."""

from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.receiver.result import Result
from peach_mimo.sync.clock import Clock

from ..base.block import RX_TIME
from ..base.messages import dictionary, time_to_pmt

CHANNELS = pmt.intern("channels")
_LONGEST_LEAD = 2**40  # samples


class Forecast:
    """Call it after each frame. Unless it `predicts`, the channels are those of the frame's last pilots."""

    def __init__(self, receiver: pm.Receiver, lead: int, predicts: bool) -> None:
        self._receiver, self.predicts = receiver, bool(predicts)
        self._heard: dict[int, float] = {}  # by RNTI or number, the position of each user's last pilots
        self.set_lead(lead)

    def set_lead(self, lead: int) -> None:
        self._lead = checks.integer("lead, in samples,", lead, 0, _LONGEST_LEAD)

    def __call__(self, result: Result, clock: Clock) -> Any:
        frame, own = result._frame, self._receiver._frame
        position, pilots_at = result.start + frame.length + self._lead, result.start + _last_pilots(frame)
        found = self._receiver._predict_at(position if self.predicts else pilots_at)
        names = result.rntis or range(frame.n_users)
        self._heard |= {
            name: pilots_at for name, present in zip(names, result.present, strict=True) if present
        }
        listed = own if own.n_users else frame
        layers = np.repeat(
            getattr(listed, "rntis", range(listed.n_users)),
            [each.stop - each.start for each in listed._layers],
        )
        self._heard = {name: at for name, at in self._heard.items() if name in layers}
        ages = np.array([position - self._heard.get(name, -np.inf) for name in layers.tolist()], np.float32)
        fields = {"H": found.H[0], "error_variance": found.error_variance[0, :, 0], "age": ages}
        message = dictionary(fields | {"sample_offset": position})
        if stamp := clock.time(position, 1):
            message = pmt.dict_add(message, RX_TIME, time_to_pmt(*stamp))
        return message


def _last_pilots(frame: Any) -> float:
    """Their middle, in samples from the frame's start."""
    if isinstance(frame, pm.NRFrame):
        last = max((user.pilot_symbols[-1] for user in frame._allocations), default=0)
        return (last + 0.5) * frame.length / frame.symbols
    return float(frame.training_centres[-frame.n_pilots :].mean())
