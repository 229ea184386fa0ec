"""A wideband channel from moving users to an array."""

from __future__ import annotations

import threading

from gnuradio.gr import WORK_DONE
from numpy.typing import ArrayLike

from peach_mimo import CellChannel
from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array

from ..base.block import Block, Port
from ..base.inputs import note_inputs


class cell_channel(Block):
    """`peach_mimo.CellChannel` on a stream: each user has its own angles, delays, power and speed.

    in   samples, vlen n_tx
    out  as many samples, vlen n_rx. Tags keep their offsets; the signal comes 8 samples later

    The arguments are those of `peach_mimo.CellChannel`, and:

    file  of path gains and delays, in the place of `carrier_frequency` and of the users' parameters. The
          stream ends where its gains do, with a warning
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
        if file:
            channel = CellChannel.from_file(file, sample_rate, snr_db=snr_db, seed=seed)
            if (channel.n_rx, channel.n_tx) != (n_rx, n_tx):
                raise ValueError(
                    f"{file} has {channel.n_rx} antennas and {channel.n_tx} users; "
                    f"set n_rx and n_tx to those, not {n_rx} and {n_tx}"
                )
        else:
            channel = CellChannel(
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
            )
        super().__init__([Port(channel.n_tx)], [Port(channel.n_rx)])
        note_inputs(self, [file] if file else [])
        self._channel = channel
        self._lock = threading.Lock()  # Setters run in another thread than work.

    def set_snr_db(self, snr_db: float) -> None:
        """Use this SNR from the next sample on."""
        with self._refusing("a new SNR"), self._lock:
            self._channel.set_snr_db(snr_db)

    def set_speeds_kmh(self, speeds_kmh: ArrayLike) -> None:
        """One speed for all users, or one for each. No phase jumps."""
        with self._refusing("new speeds"), self._lock:
            self._channel.set_speeds_kmh(speeds_kmh)

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if not self._channel.remaining:
            self._warn("the file's gains end here, and so does the stream; export more times", once="end")
            return int(WORK_DONE)
        count = int(min(len(inputs[0]), len(outputs[0]), self._channel.remaining))
        with self._lock:
            outputs[0][:count] = self._channel(inputs[0][:count])
        self.consume(0, count)
        return count
