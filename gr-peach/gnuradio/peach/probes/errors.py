"""Blocks that measure error."""

from __future__ import annotations

from typing import Any

import gnuradio.gr as gr
import numpy as np
import pmt

from peach_mimo import Link, checks
from peach_mimo.coding.constellations import MODULATIONS, SymbolErrors
from peach_mimo.frames import Array, user_energy
from peach_mimo.metrics import RunningRatio, decibels
from peach_mimo.model.link import checked_link

from ..base.block import Block, HoldsLink, Port
from ..base.messages import dictionary, vector

NMSE = pmt.intern("nmse")
USER_NMSE_DB = pmt.intern("user_nmse_db")


class mse_probe(HoldsLink, Block):
    """Measures the normalized error Σ‖Ĥ − H‖² / Σ‖H − E[H]‖². Frames with NaN or Inf are left out.

    link    gives the sizes and E[H]
    window  how many of the latest frames to sum over, or 0 for all

    in 0      vec(Ĥ)
    in 1      vec(H)
    out 0     optional: the running NMSE in dB, one float a frame
    out 1     optional: the same for each user, over that user's own power
    messages  out `nmse`: a dictionary of `frame`, `nmse`, `nmse_db` and `user_nmse_db` for each frame
    """

    def __init__(self, link: Link, window: int = 0) -> None:
        self._link = checked_link(link)
        channel = Port(link.n_rx * link.n_tx)
        outputs = [Port(vlen, dtype=np.float32, optional=True) for vlen in (1, link.n_tx)]
        super().__init__([channel, channel], outputs)
        self._ratio = RunningRatio(link.n_tx, window)
        self.message_port_register_out(NMSE)
        self.set_tag_propagation_policy(gr.TPP_DONT)

    def nmse(self, per_user: bool = False) -> float | list[float]:
        """The linear NMSE. It is NaN before the first frame, or if the channel has no power.

        per_user  whether to give a list with each user's
        """
        *users, total = self._ratio.values.tolist()
        return users if per_user else total

    def frames(self) -> int:
        """How many frames have been measured."""
        return self._ratio.count

    def bad_frames(self) -> int:
        """How many frames were left out for holding NaN or Inf."""
        return self._ratio.skipped

    def reset(self) -> None:
        """Forget all frames so far."""
        self._ratio = RunningRatio(self._link.n_tx, self._ratio.window)

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(items) for items in (*inputs, *outputs))
        estimates, truth = inputs[0][:count], inputs[1][:count]
        mean, first = self._link.channel_mean, self.nitems_read(0)
        fading = truth if mean is None else truth - mean.T.ravel().astype(np.complex64)
        shape = count, self._link.n_tx, self._link.n_rx
        errors = user_energy((estimates - truth).reshape(shape))
        powers = user_energy(fading.reshape(shape))
        ratios = self._ratio.update(errors, powers)  # (count, n_tx + 1): each user's, and then the total
        ratios_db = decibels(ratios)
        for output, columns in zip(outputs, (ratios_db[:, -1:], ratios_db[:, :-1]), strict=False):
            output[:count] = columns

        def message(index: int) -> Any:
            total = {"nmse": float(ratios[index, -1]), "nmse_db": float(ratios_db[index, -1])}
            fields = dictionary({"frame": first + index, **total})
            return pmt.dict_add(fields, USER_NMSE_DB, vector(ratios_db[index, :-1]))

        self._publish(NMSE, message, count)
        self.consume_each(count)
        return count


class evm_probe(Block):
    """Measures each user's error vector magnitude and symbol errors. NaN and Inf are left out.

    n_tx        users
    modulation  the name of a unit-power constellation, as for `peach_mimo.constellation`
    window      how many of the latest symbols to average, or 0 for all

    in 0  symbols, vlen n_tx
    in 1  optional: the symbols that were sent
    out   optional: the running EVM in dB, one float for each user and symbol

    Without input 1 the EVM is taken against the nearest point, which flatters a poor signal, and there are no
    symbol errors to count.
    """

    def __init__(self, n_tx: int, modulation: str = "qpsk", window: int = 0) -> None:
        n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
        super().__init__(
            [Port(n_tx), Port(n_tx, optional=True)], [Port(n_tx, dtype=np.float32, optional=True)]
        )
        self._modulation = checks.choice("modulation", modulation, MODULATIONS)
        self._errors = SymbolErrors(n_tx, self._modulation, window)
        self.set_tag_propagation_policy(gr.TPP_DONT)

    def evm_db(self) -> list[float]:
        """Each user's mean squared error in dB; NaN before the first symbol."""
        return decibels(self._errors.evm).tolist()

    def symbol_error_rate(self) -> list[float]:
        """Each user's share of wrong decisions; NaN without input 1."""
        return self._errors.error_rate.tolist()

    def symbols(self) -> int:
        """How many symbols of each user have been measured."""
        return self._errors.count

    def bad_symbols(self) -> int:
        """How many items were left out for holding NaN or Inf."""
        return self._errors.skipped

    def reset(self) -> None:
        """Forget all symbols so far."""
        self._errors = SymbolErrors(len(self._errors.evm), self._modulation, self._errors.window)

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(items) for items in (*inputs, *outputs))
        running = self._errors.update(*(items[:count] for items in inputs))
        if outputs:
            outputs[0][:count] = decibels(running)
        self.consume_each(count)
        return count
