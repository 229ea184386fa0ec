"""A wideband channel from moving users to an array, for any stream of samples."""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import Stateful
from ..files.atomic import PathLike
from ..files.path_file import read_paths
from ..frames import Array, matmul
from .arguments import for_each, real_vector, stream
from .delay_lines import LATENCY, MAX_DELAY, DelayLines
from .scattered_paths import ScatteredPaths
from .signals import Draw, white_noise
from .stored_paths import StoredPaths
from .timeline import TIME_ROUNDING, Timeline

_SECTOR_DEG = 120  # over which the users are spread by default
_MAX_SPEED_KMH = 30_000  # a satellite in low orbit


class CellChannel(Stateful):
    """An uplink in which each user has its own angles, delays, power and speed.

        y(t) = Σ_users Σ_paths g(t) x(t − τ − latency / sample_rate) + n(t)

    x is the user's signal, and τ and g, (n_rx,), are the path's delay and gains. Sample i is at the time
    i / sample_rate. The array is linear, with half a wavelength between antennas. `downlink` goes the
    other way over the same paths.

    n_rx, n_tx         the numbers of antennas and users
    sample_rate        in Hz
    carrier_frequency  in Hz; it turns speeds into Doppler shifts
    snr_db             of one 0 dB user at one antenna, over the white noise n; inf is no noise
    seed               the same seed gives the same paths and noise

    These take one value, or one for each user:

    angles_deg     the paths' mean angle from broadside; by default the users stand evenly over 120°
    spreads_deg    the standard deviation of those angles
    delay_spreads  the rms spread of the paths' delays, in seconds
    powers_db      the power of all its paths at one antenna
    speeds_kmh     how fast it moves. Its paths fade, and keep their angles and delays

    Neighbours are users of another cell, with paths of their own. Neighbour k has the spreads and the speed
    of our user k mod n_tx. They change neither our users' channel nor the noise.

    neighbours           how many there are
    neighbour_power_db   the power of each at one antenna
    neighbour_angle_deg  how far each stands from that user of ours; at 0 both come from the same direction
    """

    latency = LATENCY  # samples that the fractional-delay filter adds to every path
    _neighbours: CellChannel | None = None  # their own channel, at 0 dB and without noise

    def __init__(
        self,
        n_rx: int,
        n_tx: int,
        sample_rate: float,
        *,
        carrier_frequency: float = 3.5e9,
        angles_deg: ArrayLike = (),
        spreads_deg: ArrayLike = 10.0,
        delay_spreads: ArrayLike = 100e-9,
        powers_db: ArrayLike = 0.0,
        speeds_kmh: ArrayLike = 3.0,
        snr_db: float = 20.0,
        seed: int = 0,
        neighbours: int = 0,
        neighbour_power_db: float = 0.0,
        neighbour_angle_deg: float = 0.0,
    ) -> None:
        n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
        if not checks.numeric("angles_deg", angles_deg).size:
            angles_deg = sector_angles_deg(n_tx)
        carrier = checks.number("carrier_frequency in Hz", carrier_frequency, 1e3)
        angles = np.radians(for_each("angles_deg", angles_deg, n_tx, -360, 360))
        spreads = np.radians(for_each("spreads_deg", spreads_deg, n_tx, 0, 360))
        delays = for_each("delay_spreads in seconds", delay_spreads, n_tx, 0, 1)
        powers = 10 ** (for_each("powers_db", powers_db, n_tx, -200, 200) / 10)
        paths = ScatteredPaths(n_rx, carrier, angles, spreads, delays, powers, Draw.PATHS.generator(seed))
        self._set_up(paths, sample_rate, snr_db, seed)
        if count := checks.integer("neighbours", neighbours, 0, checks.MAX_TX):
            angles, spreads, delays = (np.resize(each, count) for each in (angles, spreads, delays))
            self._neighbour_paths = ScatteredPaths(
                n_rx, carrier, angles, spreads, delays, np.ones(count), Draw.NEIGHBOURS.generator(seed)
            )
            self._neighbours = CellChannel.__new__(CellChannel)
            self._neighbours._set_up(self._neighbour_paths, sample_rate, math.inf, seed)
        self.set_speeds_kmh(speeds_kmh)
        self.set_neighbour_power_db(neighbour_power_db)
        self.set_neighbour_angle_deg(neighbour_angle_deg)

    @classmethod
    def from_file(
        cls, path: PathLike, sample_rate: float, *, snr_db: float = 20.0, seed: int = 0
    ) -> CellChannel:
        """The channel of a file's `gains`, (times, users, paths, antennas), and `delays`, (users, paths).

        The gains stand every `time_step` from `first_time`: 0.5 ms from −1 ms, unless the file has variables
        of those names. All times are in seconds. A user whose paths have a total power of 1 is at 0 dB.

        path                       a .npz, MAT or HDF5 file
        sample_rate, snr_db, seed  as for a drawn channel
        """
        channel = cls.__new__(cls)
        channel._set_up(StoredPaths(read_paths(path)), sample_rate, snr_db, seed)
        return channel

    def _set_up(
        self, paths: ScatteredPaths | StoredPaths, sample_rate: float, snr_db: float, seed: int
    ) -> None:
        self._rate = checks.number("sample_rate in Hz", sample_rate, 1)
        longest = paths.delays.max()
        if longest * self._rate > MAX_DELAY:
            raise ValueError(
                f"a path has a delay of {longest:g} s, past the limit of {MAX_DELAY} samples; "
                "give delays in seconds and sample_rate in Hz"
            )
        self.n_rx, self.n_tx = paths.n_rx, len(paths.delays)
        self._paths, self._delay_lines = paths, DelayLines(paths.delays * self._rate)
        self._generator = Draw.NOISE.generator(seed)
        self._downlink_generator = np.random.Generator(self._generator.bit_generator.jumped())  # type: ignore[attr-defined]
        self._uplink = Timeline(paths, self._rate)
        # The downlink meets the gains before the delay lines, and so takes those of when it will leave them.
        self._downlink = Timeline(copy.copy(paths), self._rate, advance=LATENCY)
        self.set_snr_db(snr_db)

    @property
    def remaining(self) -> float:
        """How many more samples the channel can take: a whole number for a file that ends, or else inf."""
        return self._uplink.remaining

    @property
    def _position(self) -> int:
        return self._uplink.position

    def set_snr_db(self, snr_db: float) -> None:
        """Use this SNR from the next sample on."""
        self._noise = 0.0 if snr_db == math.inf else 1 / checks.from_db("snr_db", snr_db)

    def set_speeds_kmh(self, speeds_kmh: ArrayLike) -> None:
        """Use these speeds from the next sample on, with no jump in phase. A file's cannot change.

        That is the next sample of the uplink or the downlink, whichever is ahead. The other direction changes
        when it reaches the same sample.
        """
        speeds = for_each("speeds_kmh", speeds_kmh, self.n_tx, 0, _MAX_SPEED_KMH)
        behind, ahead = sorted((self._uplink, self._downlink), key=lambda timeline: timeline.position)
        for timeline in ahead, behind:
            timeline.set_speeds(speeds, ahead.position)
        if self._neighbours:
            self._neighbours.set_speeds_kmh(np.resize(speeds, self._neighbours.n_tx))

    def set_neighbour_power_db(self, neighbour_power_db: float) -> None:
        """Give each neighbour this power from the next sample on. Their fading goes on as it was."""
        self._neighbour_gain = 10 ** (checks.number("neighbour_power_db", neighbour_power_db, -200, 200) / 20)

    def set_neighbour_angle_deg(self, neighbour_angle_deg: float) -> None:
        """Put the neighbours at this angle from our users, from the next sample on. They keep their paths."""
        angle = checks.number("neighbour_angle_deg", neighbour_angle_deg, -360, 360)
        if self._neighbours:
            self._neighbour_paths.set_angle_offset(math.radians(angle))

    def __repr__(self) -> str:
        others = f" and {self._neighbours.n_tx} neighbours" if self._neighbours else ""
        return f"CellChannel({self.n_rx} antennas, {self.n_tx} users{others} at {self._rate:g} Hz)"

    def __call__(self, samples: ArrayLike, neighbour_samples: ArrayLike | None = None) -> Array:
        """The next samples that the array receives, (samples, n_rx).

        samples            what the users send, (samples, n_tx), in pieces of any size
        neighbour_samples  what the neighbours send meanwhile, (samples, neighbours), if there are any
        """
        sent = stream(samples, "n_tx", self.n_tx)
        self._check_length(len(sent), self._uplink)
        checks.fits("the received samples", len(sent) * self.n_rx)
        received, done = self._from_neighbours(neighbour_samples, len(sent)), 0
        while done < len(sent):
            batch = self._next_batch(sent[done:])
            self._add_noise(batch, self._generator)
            received[done : done + len(batch)] += batch
            done += len(batch)
        return received

    def downlink(self, samples: ArrayLike) -> Array:
        """The next samples that our users receive, (samples, n_tx): Hᵀ x, and noise as strong as the array's.

        The downlink counts its own samples from 0, and its sample i meets the channel of the uplink's sample
        i. Either direction may run ahead, and neither changes what the other gives.

        samples  what the array sends, (samples, n_rx), in pieces of any size
        """
        sent = stream(samples, "n_rx", self.n_rx).astype(np.complex64, copy=False)
        self._check_length(len(sent), self._downlink)
        checks.fits("the received samples", len(sent) * self.n_tx)
        received, done = np.empty((len(sent), self.n_tx), np.complex64), 0
        while done < len(sent):
            gains, slopes, fractions = self._downlink.next_segments(len(sent) - done)
            count = len(gains) * len(fractions)
            batch = sent[done : done + count].reshape(len(gains), -1, self.n_rx)
            both = np.concatenate([batch, fractions * batch], 2).swapaxes(1, 2)
            by_path = np.ascontiguousarray((np.concatenate([gains, slopes], 2) @ both).swapaxes(0, 1))
            received[done : done + count] = self._delay_lines.summed(by_path.reshape(self.n_tx, -1, count))
            done += count
        self._add_noise(received, self._downlink_generator)
        return received

    def response(self, times: ArrayLike, frequencies: ArrayLike) -> Array:
        """The true H of our users, (times, frequencies, n_rx, n_tx).

        A tone x(t) is received as H(t, f) x(t). So H includes the latency, and the delay filter's droop at
        the edges of the band. Times to come assume the present speeds.

        times        in seconds from sample 0
        frequencies  in Hz from the carrier
        """
        seconds, hertz = real_vector("times", times), real_vector("frequencies", frequencies)
        first, last, slack = self._paths.first_time, self._paths.last_time, TIME_ROUNDING / self._rate
        if (seconds < first - slack).any() or (seconds > last + slack).any():
            raise ValueError(
                f"times must be from {first:g} to {last:g} s: the channel is known only within its file, "
                "or from the last change of speed on"
            )
        if (abs(hertz) / self._rate > 0.5 + np.finfo(np.float32).eps).any():
            raise ValueError(f"frequencies must be within ±{self._rate / 2:g} Hz, counted from the carrier")
        rows = max(len(hertz), self._paths.delays.shape[1])
        checks.fits("the response", len(seconds) * rows * self.n_rx * self.n_tx)
        by_user = self._delay_lines.response(hertz / self._rate) @ self._paths.gains(seconds)
        return np.moveaxis(by_user, 1, -1)

    def _from_neighbours(self, samples: ArrayLike | None, count: int) -> Array:
        """What the array receives of the neighbours' next `count` samples, (count, n_rx)."""
        if self._neighbours is None:
            if samples is not None:
                raise ValueError("this channel has no neighbours to send neighbour_samples; give neighbours=")
            return np.zeros((count, self.n_rx), np.complex64)
        shape = count, self._neighbours.n_tx
        sent = None if samples is None else checks.numeric("neighbour_samples", samples)
        if sent is None or sent.shape != shape:
            raise ValueError(
                f"neighbour_samples must have shape (samples, neighbours) = {shape}, not "
                f"{getattr(sent, 'shape', None)}; give as many as our users send, and zeros for silence"
            )
        return self._neighbours(sent) * np.float32(self._neighbour_gain)

    def _check_length(self, count: int, timeline: Timeline) -> None:
        if count > timeline.remaining:
            raise ValueError(
                f"the file's gains end at {self._paths.last_time:g} s, which leaves {timeline.remaining} "
                f"samples and not {count}; send no more than `remaining`, or export more times"
            )

    def _next_batch(self, sent: Array) -> Array:
        """Receive some of `sent` without noise."""
        gains, slopes, fractions = self._uplink.next_segments(len(sent))
        segments, length = len(gains), len(fractions)
        echoes = self._delay_lines(sent[: segments * length]).reshape(-1, segments, length)
        products = matmul(echoes.transpose(1, 2, 0), np.concatenate([gains, slopes], 2))
        return (products[..., : self.n_rx] + fractions * products[..., self.n_rx :]).reshape(-1, self.n_rx)

    def _add_noise(self, received: Array, generator: np.random.Generator) -> None:
        if self._noise:
            received += white_noise(generator, len(received), received.shape[1], self._noise)


def sector_angles_deg(n_tx: int) -> Array:
    """Where users stand by default: evenly over a sector around broadside."""
    return ((np.arange(n_tx) + 0.5) / n_tx - 0.5) * _SECTOR_DEG
