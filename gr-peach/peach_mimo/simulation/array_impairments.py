"""What the array's radios, and other transmitters, do to the samples that are received and sent."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz

from .. import checks
from ..copying import Stateful
from ..frames import Array
from .arguments import for_each, real_vector, stream
from .signals import Draw, phasors, steering_turns, white_noise

_LAST_SAMPLE = 2**63 - 1
_MAX_SPREAD_DB = 20


class ArrayImpairments(Stateful):
    """The faults of the array's radios, and interference. A call goes after a channel. At antenna m,

        y[n] = g[n] (r (exp(j 2π f n / sample_rate) x[n] + a(θ_s) s[n] + a(θ_i) i[n]) + w[n]) + c

    a(θ) = exp(−j π m sin θ) is a direction from broadside on the array of `CellChannel`. Levels are powers at
    one antenna, where 0 dB is 1 and None is off.

    n_rx                  the number of antennas
    sample_rate           in Hz
    carrier_offset_hz     f, common to all users and antennas
    dc_db                 c, with a random phase at each antenna; one level, or one for each antenna
    spur_db               the level of the tone s
    spur_offset_hz        its frequency in the output
    spur_angle_deg        its direction θ_s
    interferer_db         the level of i, which is white and Gaussian
    interferer_angle_deg  its direction θ_i
    noisy_antennas        those, from 0, that get the added noise w
    antenna_noise_db      the level of w: one, or one for each of those
    jump_sample           g is 1 before this sample
    gain_step_db          the gain of g from that sample on
    phase_jumps_deg       its phase: one angle, or one for each antenna
    gain_spread_db        the standard deviation of each antenna's receive gain r, and of its transmit gain
    random_phases         whether each of those gains has a random phase
    coupling_noise_db     the level of the noise in `couple`
    seed                  the same seed gives the same gains and the same stream

    Attributes:

    receive_gains, transmit_gains  (n_rx,). Their ratio is what `reciprocity_calibration` measures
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
        antenna_noise_db: ArrayLike = 0.0,
        jump_sample: int = 0,
        gain_step_db: float = 0.0,
        phase_jumps_deg: ArrayLike = 0.0,
        gain_spread_db: float = 0.0,
        random_phases: bool = False,
        coupling_noise_db: float | None = -50.0,
        seed: int = 0,
    ) -> None:
        self.n_rx = n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._rate = rate = checks.number("sample_rate in Hz", sample_rate, 1)
        self._position = 0
        self._offset, self._turns_at_start = 0.0, 0.0  # the carrier's phase is turns_at_start + offset · n
        self.set_carrier_offset_hz(carrier_offset_hz)

        self._dc = np.zeros(n_rx, np.complex64)
        if dc_db is not None:
            amplitudes = _amplitudes("dc_db", dc_db, n_rx, "antennas")
            self._dc += amplitudes * phasors(Draw.DC.generator(seed).random(n_rx))

        self._spur = _plane_wave("spur", spur_db, spur_angle_deg, n_rx)
        self._spur_offset = checks.number("spur_offset_hz", spur_offset_hz, -rate / 2, rate / 2) / rate
        self.set_interferer(interferer_db, interferer_angle_deg)
        self._interferer_generator = Draw.INTERFERER.generator(seed)

        self._noisy = _antenna_numbers("noisy_antennas", noisy_antennas, n_rx)
        self._noise = _amplitudes("antenna_noise_db", antenna_noise_db, len(self._noisy), "noisy antennas")
        self._noise_generator = Draw.ANTENNA_NOISE.generator(seed)

        self._jump_sample = checks.integer("jump_sample", jump_sample, 0, _LAST_SAMPLE)
        jumps_deg = for_each("phase_jumps_deg", phase_jumps_deg, n_rx, -360, 360, "antennas")
        self._jump = math.sqrt(checks.from_db("gain_step_db", gain_step_db)) * phasors(jumps_deg / 360)

        spread_db = checks.number("gain_spread_db", gain_spread_db, 0, _MAX_SPREAD_DB)
        generator = Draw.GAINS.generator(seed)
        gains = (10 ** (spread_db * generator.standard_normal((2, n_rx)) / 20)).astype(np.complex64)
        if random_phases:
            gains *= phasors(generator.random((2, n_rx)))
        self.receive_gains, self.transmit_gains = gains

        self._coupling_generator = Draw.COUPLING.generator(seed)
        self._coupling_noise = 0.0
        if coupling_noise_db is not None:
            self._coupling_noise = checks.from_db("coupling_noise_db", coupling_noise_db)

    def set_carrier_offset_hz(self, carrier_offset_hz: float) -> None:
        """Use this offset from the next sample on, with no jump in phase."""
        limit = self._rate / 2
        offset = checks.number("carrier_offset_hz", carrier_offset_hz, -limit, limit) / self._rate
        self._turns_at_start = (self._turns_at_start + (self._offset - offset) * self._position) % 1
        self._offset = offset

    def set_interferer(self, level_db: float | None, angle_deg: float) -> None:
        """Use this interferer from the next sample on.

        level_db   its power at one antenna, or None for no interferer
        angle_deg  its direction from broadside
        """
        self._interferer = _plane_wave("interferer", level_db, angle_deg, self.n_rx)

    def __repr__(self) -> str:
        return f"ArrayImpairments({self.n_rx} antennas at {self._rate:g} Hz)"

    def __call__(self, samples: ArrayLike) -> Array:
        """What the radios deliver of the next samples, in the same shape.

        samples  at the antennas, (samples, n_rx), in pieces of any size
        """
        received = stream(samples, "n_rx", self.n_rx)
        checks.fits("the impaired samples", received.size)
        numbers = self._position + np.arange(len(received))[:, None]
        carrier = phasors(self._turns_at_start + self._offset * numbers)
        return self._receive(np.multiply(received, carrier, dtype=np.complex64))

    def transmit(self, samples: ArrayLike) -> Array:
        """What the antennas radiate: the samples times `transmit_gains`. It goes before a channel.

        samples  for the radios, (samples, n_rx)
        """
        sent = stream(samples, "n_rx", self.n_rx)
        checks.fits("the impaired samples", sent.size)
        return np.multiply(sent, self.transmit_gains, dtype=np.complex64)

    def couple(self, samples: ArrayLike) -> Array:
        """What the array receives of its own transmission, such as an `ArraySounding`.

        samples  for the radios, (samples, n_rx), in pieces of any size

        They pass the transmit gains, the coupling and the receiver's faults. Antennas d places apart couple
        with the gain exp(−j π d) / d², and none hears itself. The radios share an oscillator, so there is no
        carrier offset.
        """
        coupled = self.transmit(samples) @ self._coupling
        coupled += white_noise(self._coupling_generator, len(coupled), self.n_rx, self._coupling_noise)
        return self._receive(coupled)

    @cached_property
    def _coupling(self) -> Array:
        distances = np.arange(1, self.n_rx)
        return toeplitz(np.append(0, (-1.0) ** distances / distances**2)).astype(np.complex64)

    def _receive(self, impaired: Array) -> Array:
        """Apply all but the carrier offset, in place."""
        count = len(impaired)
        if self._spur.any():
            impaired += phasors(self._spur_offset * (self._position + np.arange(count)[:, None])) * self._spur
        if self._interferer.any():
            impaired += white_noise(self._interferer_generator, count, 1) * self._interferer
        if (self.receive_gains != 1).any():
            impaired *= self.receive_gains
        if self._noisy:
            impaired[:, self._noisy] += (
                white_noise(self._noise_generator, count, len(self._noisy)) * self._noise
            )
        impaired[max(0, self._jump_sample - self._position) :] *= self._jump
        impaired += self._dc
        self._position += count
        return impaired


def _amplitudes(name: str, levels_db: ArrayLike, count: int, of: str) -> Array:
    return (10 ** (for_each(name, levels_db, count, -200, 200, of) / 20)).astype(np.float32)


def _plane_wave(name: str, level_db: float | None, angle_deg: float, n_rx: int) -> Array:
    """The gain at each antenna, (n_rx,). All are 0 if the level is None."""
    angle = np.radians(checks.number(f"{name}_angle_deg", angle_deg, -360, 360))
    power = 0.0 if level_db is None else checks.from_db(f"{name}_db", level_db)
    return math.sqrt(power) * phasors(steering_turns(angle, n_rx))


def _antenna_numbers(name: str, values: ArrayLike, n_rx: int) -> list[int]:
    antennas = [
        checks.integer(f"each of {name}", each, 0, n_rx - 1) for each in real_vector(name, values).tolist()
    ]
    if len(set(antennas)) < len(antennas):
        raise ValueError(f"{name} must name each antenna only once, not {antennas}")
    return antennas
