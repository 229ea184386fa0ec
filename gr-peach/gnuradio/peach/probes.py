"""Blocks that measure error."""

import gnuradio.gr as gr
import numpy as np
import pmt

from peach_mimo import Link
from peach_mimo.frames import Array, energy
from peach_mimo.metrics import RunningRatio, decibels
from peach_mimo.model.link import checked_link

from .block import Block, HoldsLink, Port
from .messages import dictionary

NMSE = pmt.intern("nmse")


class mse_probe(HoldsLink, Block):
    """Measures Σ‖Ĥ − H‖² / Σ‖H − E[H]‖² over the last `window` frames, or over all with `window` 0.

    in   0: vec(Ĥ); 1: vec(H)
    out  optional: the running NMSE in dB, one float a frame
    messages  out `nmse`: a dictionary of `frame`, `nmse` and `nmse_db` for each frame

    Frames with NaN or Inf are counted and left out.
    """

    def __init__(self, link: Link, window: int = 0) -> None:
        self._link = checked_link(link)
        channel = Port(link.n_rx * link.n_tx)
        super().__init__([channel, channel], [Port(1, dtype=np.float32, optional=True)])
        self._ratio = RunningRatio(window)
        self.message_port_register_out(NMSE)
        self.set_tag_propagation_policy(gr.TPP_DONT)

    def nmse(self) -> float:
        """The linear NMSE, or NaN before the first frame."""
        return self._ratio.value

    def frames(self) -> int:
        """How many frames have been measured."""
        return self._ratio.count

    def bad_frames(self) -> int:
        return self._ratio.skipped

    def reset(self) -> None:
        """Forget all frames so far."""
        self._ratio = RunningRatio(self._ratio.window)

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(items) for items in (*inputs, *outputs))
        estimates, truth = inputs[0][:count], inputs[1][:count]
        mean, first = self._link.channel_mean, self.nitems_read(0)
        fading = truth if mean is None else truth - mean.T.ravel().astype(np.complex64)
        ratios = self._ratio.update(energy(estimates - truth), energy(fading))
        levels = decibels(ratios)
        if outputs:
            outputs[0][:count, 0] = levels
        self._publish(
            NMSE,
            lambda i: dictionary({"frame": first + i, "nmse": float(ratios[i]), "nmse_db": float(levels[i])}),
            count,
        )
        self.consume_each(count)
        return count
