"""Both directions of a cell."""

from __future__ import annotations

import gnuradio.gr as gr
from numpy.typing import ArrayLike

from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array

from ..base.block import Block, Port
from .cell import cell_channel


class tdd_channel(gr.hier_block2):
    """A `cell_channel`, and its downlink over the same moving paths.

    in 0   what the users send, vlen n_tx
    in 1   what the array sends, vlen n_rx
    out 0  what the array receives, vlen n_rx
    out 1  what the users receive, vlen n_tx, with noise as strong as the array's

    The arguments are those of `peach_mimo.CellChannel`, and:

    file  of path gains and delays, as for `cell_channel`

    Each direction is a block of its own inside, so neither waits for the other, and the downlink may be made
    from the uplink without a loop. Sample i of both streams is at the same time. Tags keep their offsets.
    """

    def __init__(
        self,
        n_rx: int,
        n_tx: int,
        sample_rate: float,
        *,
        carrier_frequency: float = 3.5e9,
        angles_deg: ArrayLike = (),
        spreads_deg: ArrayLike = (10.0,),
        delay_spreads: ArrayLike = (100e-9,),
        powers_db: ArrayLike = (0.0,),
        speeds_kmh: ArrayLike = (3.0,),
        snr_db: float = 20.0,
        seed: int = 0,
        file: PathLike = "",
    ) -> None:
        uplink = cell_channel(
            n_rx,
            n_tx,
            sample_rate,
            carrier_frequency=carrier_frequency,
            angles_deg=angles_deg,
            spreads_deg=spreads_deg,
            delay_spreads=delay_spreads,
            powers_db=powers_db,
            speeds_kmh=speeds_kmh,
            snr_db=snr_db,
            seed=seed,
            file=file,
        )
        sizes = [gr.sizeof_gr_complex * int(vlen) for vlen in (n_tx, n_rx)]
        super().__init__("tdd_channel", gr.io_signaturev(2, 2, sizes), gr.io_signaturev(2, 2, sizes[::-1]))
        self._uplink = uplink
        for port, direction in enumerate([uplink, cell_downlink(uplink)]):
            self.connect((self, port), direction, (self, port))

    def set_snr_db(self, snr_db: float) -> None:
        """Use this SNR from the next sample of each direction on."""
        self._uplink.set_snr_db(snr_db)

    def set_speeds_kmh(self, speeds_kmh: ArrayLike) -> None:
        """One speed for all users, or one for each. Both directions change at the same sample."""
        self._uplink.set_speeds_kmh(speeds_kmh)


class cell_downlink(Block):
    """The downlink of a `cell_channel`'s own channel."""

    def __init__(self, uplink: cell_channel) -> None:
        channel = uplink._channel
        super().__init__([Port(channel.n_rx)], [Port(channel.n_tx)])
        self._channel, self._lock = channel, uplink._lock

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = int(min(len(inputs[0]), len(outputs[0]), self._channel._downlink.remaining))
        if not count:  # A file's gains have ended.
            return int(gr.WORK_DONE)
        with self._lock:
            outputs[0][:count] = self._channel.downlink(inputs[0][:count])
        self.consume(0, count)
        return count
