"""What the radios on both sides of a channel do to the samples."""

from __future__ import annotations

import threading

from numpy.typing import ArrayLike

from peach_mimo import ArrayImpairments, UserImpairments
from peach_mimo.frames import Array
from peach_mimo.simulation.delay_lines import MAX_DELAY

from ..base.block import Block, Port
from ..base.framed import BufferedBlock


class user_impairments(BufferedBlock):
    """`peach_mimo.UserImpairments` on a stream: each user's oscillator, sample clock, timing and power.

    in   samples, vlen n_tx
    out  samples for a channel, vlen n_tx, on the receiver's clock. Tags follow the fastest user's clock, and
         are not delayed

    The arguments are those of `peach_mimo.UserImpairments`.

    With a clock error or a fractional delay, a finite stream loses its last 8 samples or so. The stream ends,
    with a warning, when users with different clocks have drifted 65536 samples apart.
    """

    def __init__(
        self,
        n_tx: int,
        sample_rate: float,
        *,
        carrier_offsets_hz: ArrayLike = (0.0,),
        clock_errors_ppm: ArrayLike = (0.0,),
        delay_samples: ArrayLike = (0.0,),
        linewidths_hz: ArrayLike = (0.0,),
        powers_db: ArrayLike = (0.0,),
        seed: int = 0,
    ) -> None:
        radios = UserImpairments(
            n_tx,
            sample_rate,
            carrier_offsets_hz=carrier_offsets_hz,
            clock_errors_ppm=clock_errors_ppm,
            delay_samples=delay_samples,
            linewidths_hz=linewidths_hz,
            powers_db=powers_db,
            seed=seed,
        )
        super().__init__([Port(radios.n_tx)], [Port(radios.n_tx)])
        self._radios = radios
        self._samples_in, self._samples_out = 0, 0  # GNU Radio's own counts begin again at a restart.

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        count = int(min(len(inputs[0]), self._radios.remaining))
        # A tag's sample may still be in the filter, so the tag goes straight to its place further on.
        origin = self.nitems_written(0) - self._samples_out
        for index, key, value in self._read_tags(0, count, self._samples_in):
            self.add_item_tag(0, origin + round(index * self._radios.relative_rate), key, value)
        impaired = self._radios(inputs[0][:count])
        self._send([impaired])
        self._samples_in += count
        self._samples_out += len(impaired)
        if not self._radios.remaining:
            self._exhausted = True
            self._warn(
                f"the users' clocks have drifted {MAX_DELAY} samples apart, so the stream ends here; "
                "bring their clock errors closer"
            )
        return [count]


class array_impairments(Block):
    """`peach_mimo.ArrayImpairments` on a stream: the faults of the array's radios, and interference.

    in   samples from a channel, or those that the array sends, vlen n_rx
    out  as many samples, vlen n_rx. Tags keep their offsets

    transmit  whether this is the array's transmit side, which applies only the transmit gains
    coupled   whether the array hears its own transmission, through both sides and its antennas' coupling

    The arguments are those of `peach_mimo.ArrayImpairments`, besides these two. Blocks with the same gain
    arguments and seed are sides of one array.
    """

    def __init__(
        self,
        n_rx: int,
        sample_rate: float,
        *,
        carrier_offset_hz: float = 0.0,
        dc_db: ArrayLike | None = None,
        spur_db: float | None = None,
        spur_offset_hz: float = 0.0,
        spur_angle_deg: float = 0.0,
        interferer_db: float | None = None,
        interferer_angle_deg: float = 0.0,
        noisy_antennas: ArrayLike = (),
        antenna_noise_db: ArrayLike = (0.0,),
        jump_sample: int = 0,
        gain_step_db: float = 0.0,
        phase_jumps_deg: ArrayLike = (0.0,),
        gain_spread_db: float = 0.0,
        random_phases: bool = False,
        coupling_noise_db: float | None = -50.0,
        transmit: bool = False,
        coupled: bool = False,
        seed: int = 0,
    ) -> None:
        radios = ArrayImpairments(
            n_rx,
            sample_rate,
            carrier_offset_hz=carrier_offset_hz,
            dc_db=dc_db,
            spur_db=spur_db,
            spur_offset_hz=spur_offset_hz,
            spur_angle_deg=spur_angle_deg,
            interferer_db=interferer_db,
            interferer_angle_deg=interferer_angle_deg,
            noisy_antennas=noisy_antennas,
            antenna_noise_db=antenna_noise_db,
            jump_sample=jump_sample,
            gain_step_db=gain_step_db,
            phase_jumps_deg=phase_jumps_deg,
            gain_spread_db=gain_spread_db,
            random_phases=random_phases,
            coupling_noise_db=coupling_noise_db,
            seed=seed,
        )
        super().__init__([Port(radios.n_rx)], [Port(radios.n_rx)])
        self._radios = radios
        self._impair = radios.couple if coupled else radios.transmit if transmit else radios.__call__
        self._lock = threading.Lock()  # Setters run in another thread than work.

    def set_carrier_offset_hz(self, carrier_offset_hz: float) -> None:
        """Use this offset from the next sample on, with no jump in phase."""
        with self._refusing("a new carrier offset"), self._lock:
            self._radios.set_carrier_offset_hz(carrier_offset_hz)

    def set_interferer(self, level_db: float | None, angle_deg: float) -> None:
        """Use this interferer from the next sample on.

        level_db   its power at one antenna, or None for no interferer
        angle_deg  its direction from broadside
        """
        with self._refusing("a new interferer"), self._lock:
            self._radios.set_interferer(level_db, angle_deg)

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = min(len(inputs[0]), len(outputs[0]))
        with self._lock:
            outputs[0][:count] = self._impair(inputs[0][:count])
        self.consume(0, count)
        return count
