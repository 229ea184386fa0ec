"""Blocks that measure error."""

from __future__ import annotations

from typing import Any

import gnuradio.gr as gr
import numpy as np
import pmt

from peach_mimo import Diagonal, Link, checks
from peach_mimo.coding.constellations import MODULATIONS, SymbolErrors
from peach_mimo.frames import Array, user_energy
from peach_mimo.metrics import RunningRatio, decibels
from peach_mimo.model.link import checked_link

from ..base.block import Block, HoldsLink, Port
from ..base.framed import BufferedBlock
from ..base.messages import dictionary, vector
from ..base.searching import SAMPLE_OFFSET
from .pairing import Pairing

NMSE = pmt.intern("nmse")
USER_NMSE_DB = pmt.intern("user_nmse_db")


class mse_probe(HoldsLink, BufferedBlock):
    """Measures the normalized error Σ‖Ĥ − H‖² / Σ‖H − E[H]‖². Frames with NaN or Inf are left out.

    link    gives the sizes and E[H]. Where there is none, as for NR, give the pair (n_rx, n_tx)
    window  how many of the latest frames to sum over, or 0 for all

    in 0      vec(Ĥ)
    in 1      vec(H)
    out 0     optional: the running NMSE in dB, one float a frame
    out 1     optional: the same for each user, over that user's own power
    messages  out `nmse`: a dictionary of `frame`, `nmse`, `nmse_db` and `user_nmse_db` for each frame

    Each item counts as a frame, so on OFDM each carrier does. Behind a synchronizer or a receiver, H must
    come from a `multipath_channel` or a `cell_channel`. Each frame on the air is then paired with its own H,
    and one timing and one phase, common to all users and antennas, are taken out of it.
    """

    def __init__(self, link: Link | tuple[int, int], window: int = 0) -> None:
        self._link = link = _as_link(link)
        channel = Port(link.n_rx * link.n_tx)
        outputs = [Port(vlen, dtype=np.float32, optional=True) for vlen in (1, link.n_tx)]
        super().__init__([channel, channel], outputs)
        self._ratio = RunningRatio(link.n_tx, window)
        self._pairing, self._missed = Pairing(), 0
        self._held = 0  # true channels that the pairing has, and that are still in the buffer
        self._measured = 0  # items since the start
        self.message_port_register_out(NMSE)

    def set_link(self, link: Link | tuple[int, int]) -> None:
        """Use `link` from the next frame on. One of another size is logged and ignored."""
        with self._refusing("a new link"):
            super().set_link(_as_link(link))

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
        """How many frames were left out for holding NaN or Inf, or for having no true channel."""
        return self._ratio.skipped

    def missed_frames(self) -> int:
        """How many frames on the air a synchronizer has missed, up to the last one that it found."""
        return self._missed

    def reset(self) -> None:
        """Forget all frames so far."""
        self._ratio, self._missed = RunningRatio(self._link.n_tx, self._ratio.window), 0

    def _started(self) -> None:
        super()._started()
        self._pairing, self._held, self._measured = Pairing(), 0, 0

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        if self._queues:
            return [0, 0]
        # Reading ahead needs news on either input, which one forecast cannot say. But while a forecast is not
        # met, the scheduler halves `noutput_items` and asks again, down to 1.
        if self._pairing.starved or (self._pairing.reads_ahead and noutput_items > 1):
            return [0, self._held + 1]
        return [1, 0]

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        estimates, pairing, taken = inputs[0], self._pairing, self._read_truth(inputs[1])
        if not len(estimates):
            return [0, taken]
        if pairing.by_frames is None:
            pairing.by_frames = self._pairs_by_frames()
        if pairing.by_frames:
            tags = self._read_tags(0, len(estimates))
            used, estimates, truth, missed = pairing.frames(estimates, tags)
            self._missed += missed
            if np.isnan(truth[:, 0]).any():
                self._warn(
                    "left out a frame whose true channel is not known. If that happens to all, see that the "
                    "tag channel_frame passes all blocks from the channel to this probe",
                    once="unpaired",
                )
        else:
            estimates, truth = pairing.in_order(estimates)
            used = len(estimates)
        if len(estimates):
            self._measure(estimates, truth)
        return [used, taken]

    def _read_truth(self, items: Array) -> int:
        """Hand new true channels to the pairing, if it wants them, and return how many to consume.

        The last one stays in the buffer. The scheduler ends a block without outputs as soon as one input has
        ended and is empty, and the estimates of the last frames are then still on their way.
        """
        pairing = self._pairing
        if len(items) <= self._held or not (pairing.starved or pairing.reads_ahead):
            return 0
        if not self._held:
            pairing.read_labels(self._read_tags(1, 1))
        pairing.add(items[self._held :])
        self._held = 1
        return len(items) - 1

    def _pairs_by_frames(self) -> bool:
        """Whether the first estimate has passed a synchronizer, and the true channels have their labels."""
        synchronized = bool(self.get_tags_in_window(0, 0, 1, SAMPLE_OFFSET))
        if synchronized and self._pairing.carriers is None:
            self._warn(
                "the estimates have passed a synchronizer, whose timing, phase and missed frames will count "
                "as error; take H, with its tags, from a multipath_channel or a cell_channel",
                once="unlabelled",
            )
        return synchronized and self._pairing.carriers is not None

    def _measure(self, estimates: Array, truth: Array) -> None:
        """Both are (items, n_rx · n_tx)."""
        count, mean, first = len(estimates), self._link.channel_mean, self._measured
        fading = truth if mean is None else truth - mean.T.ravel().astype(np.complex64)
        shape = count, self._link.n_tx, self._link.n_rx
        errors = user_energy((estimates - truth).reshape(shape))
        powers = user_energy(fading.reshape(shape))
        ratios = self._ratio.update(errors, powers)  # (count, n_tx + 1): each user's, and then the total
        ratios_db = decibels(ratios)
        self._send([ratios_db[:, -1:], ratios_db[:, :-1]])

        def message(index: int) -> Any:
            total = {"nmse": float(ratios[index, -1]), "nmse_db": float(ratios_db[index, -1])}
            fields = dictionary({"frame": first + index, **total})
            return pmt.dict_add(fields, USER_NMSE_DB, vector(ratios_db[index, :-1]))

        self._publish(NMSE, message, count)
        self._measured += count


def _as_link(link: Link | tuple[int, int]) -> Link:
    """For a pair of sizes, a link of those sizes with E[H] = 0."""
    if not isinstance(link, tuple | list):
        return checked_link(link)
    if len(link) != 2:
        raise ValueError(f"in the place of a link, give the two sizes (n_rx, n_tx), not {link}")
    n_rx = checks.integer("n_rx", link[0], 1, checks.MAX_RX)
    n_tx = checks.integer("n_tx", link[1], 1, checks.MAX_TX)
    return Link(np.eye(n_tx), Diagonal(np.ones((n_rx, n_tx))), noise=1.0)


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
