"""The grid estimator on NR-like slots: its error against the degree, and optionally beside Sionna."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array

from .measure import Figure, one_thread, run_sionna

_SYMBOLS, _SLOT_SECONDS, _SPACING = 14, 0.5e-3, 30e3
_SAMPLE_RATE = 122.88e6  # so far above the band that the channel's delay filters are flat over it
_DMRS_SYMBOLS, _PORTS = [2, 3, 10, 11], 8

_DEGREES = (0, 1, 2, 3, 4, 8, None)
_DEGREE_CARRIERS, _DEGREE_SNR_DB = 288, 20  # At a low SNR the noise hides what the cover codes leak.
_DEGREE_SLOTS = 2  # The last is scored. More would make the section slow.
# Each pair of users that only a cover code along the carriers separates has a strong and a weak one.
_POWERS_DB = {
    "equal users": np.zeros(_PORTS),
    "half of the users 20 dB stronger": np.array([20.0, 0, 0, 20, 0, 20, 20, 0]),
}

_PEER_CARRIERS, _PEER_SNR_DB = 96, 0  # Sionna's memory grows with the square of the carriers.
_PEER_SLOTS = 40
_SCORED = [0, 10, 30]


@dataclass(frozen=True)
class Slots:
    received: Array  # (slots, symbols, carriers, n_rx)
    pilots: Array  # (slots, symbols, carriers, n_tx)
    channels: Array  # (slots, symbols, carriers, n_rx, n_tx)
    noise: float


def measure(sionna: Path | None = None, cell: Path | None = None) -> list[Figure]:
    channel = load_cell(cell)
    with one_thread():
        return [*_against_degree(channel), *_slot_by_slot(channel, sionna)]


def load_cell(path: Path | None, speed_kmh: float = 3) -> pm.CellChannel:
    if path is None:
        return pm.CellChannel(64, _PORTS, _SAMPLE_RATE, delay_spreads=100e-9, speeds_kmh=speed_kmh)
    channel, needed = pm.CellChannel.from_file(path, _SAMPLE_RATE), _PEER_SLOTS * _SLOT_SECONDS
    if channel.n_tx != _PORTS:
        raise ValueError(f"{path} has {channel.n_tx} users; the benchmark needs {_PORTS}, one for each port")
    if (lasts := channel.remaining / _SAMPLE_RATE) < needed:
        raise ValueError(f"the gains of {path} end at {lasts:.3g} s; the benchmark needs {needed:g} s")
    return channel


def dmrs(carriers: int, rng: np.random.Generator) -> Array:
    """Double-symbol DM-RS of type 1 on ports 0 to 7: (symbols, carriers, ports).

    The three bits of a port choose its cover code along the carriers, its comb, and its cover code in time.
    Random QPSK stands in for the Gold sequence, at a power of 2 because a comb has half the carriers.
    """
    symbol, carrier, port = np.ogrid[:_SYMBOLS, :carriers, :_PORTS]
    sequence = (1 + 1j) * 1j ** rng.integers(4, size=(_SYMBOLS, carriers // 2, 1)).repeat(2, 1)
    cover = (-1) ** ((port % 2) * (carrier // 2) + (port // 4) * symbol)
    occupied = np.isin(symbol, _DMRS_SYMBOLS) & (carrier % 2 == port // 2 % 2)
    return np.asarray(sequence * cover * occupied, np.complex64)


def draw_slots(
    channel: pm.CellChannel, count: int, carriers: int, snr_db: float, powers_db: Array | float = 0.0
) -> Slots:
    """Slots with pilots only, since no contender looks at data. The SNR is a 0 dB user's at one antenna."""
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    frequencies = (np.arange(carriers) - carriers // 2) * _SPACING
    times = (np.arange(count)[:, None] + np.arange(_SYMBOLS) / _SYMBOLS) * _SLOT_SECONDS
    without_latency = np.exp(2j * np.pi * frequencies * channel.latency / _SAMPLE_RATE)
    scale = (without_latency[:, None, None] * 10 ** (powers_db / 20)).astype(np.complex64)
    channels = np.array([channel.response(each, frequencies) * scale for each in times])
    pilots = np.array([dmrs(carriers, rng) for _ in times])
    received = (channels @ pilots[..., None])[..., 0]
    received += (noise / 2) ** 0.5 * rng.standard_normal((*received.shape, 2)).view(complex)[..., 0]
    return Slots(received, pilots, channels, noise)


def _against_degree(channel: pm.CellChannel) -> list[Figure]:
    size, figures = f"{channel.n_rx} x {_PORTS}, {_DEGREE_CARRIERS} carriers, {_DEGREE_SNR_DB} dB", []
    for users, powers_db in _POWERS_DB.items():
        slots = draw_slots(channel, _DEGREE_SLOTS, _DEGREE_CARRIERS, _DEGREE_SNR_DB, powers_db)
        for degree in _DEGREES:
            estimator = pm.GridEstimator(channel.n_rx, _PORTS, degree=degree)
            estimates = list(map(estimator, slots.received, slots.pilots))
            errors = _user_nmse(estimates[-1].H, slots.channels[-1])
            name, case = "default degree" if degree is None else f"L = {degree}", f"{size}, {users}"
            figures += [
                Figure(case, f"{name}: NMSE", _db(errors.mean()), "dB"),
                Figure(case, f"{name}: worst user's NMSE", _db(errors.max()), "dB"),
            ]
    return figures


def _slot_by_slot(channel: pm.CellChannel, sionna: Path | None) -> list[Figure]:
    slots = draw_slots(channel, _PEER_SLOTS, _PEER_CARRIERS, _PEER_SNR_DB)
    case = f"{channel.n_rx} x {_PORTS}, {_PEER_CARRIERS} carriers, {_PEER_SNR_DB} dB"

    def scored(name: str, number: int, estimate: Array, seconds: float) -> list[Figure]:
        error = _db(_user_nmse(estimate, slots.channels[number]).mean())
        return [
            Figure(case, f"{name}, slot {number}: NMSE", error, "dB"),
            Figure(case, f"{name}, slot {number}: time", 1e3 * float(seconds), "ms"),
        ]

    estimator, times, figures = pm.GridEstimator(channel.n_rx, _PORTS), [], []
    for number in range(_PEER_SLOTS):
        start = time.process_time()
        estimate = estimator(slots.received[number], slots.pilots[number]).H
        times.append(time.process_time() - start)
        if number in _SCORED:
            figures += scored("Grid", number, estimate, times[-1])
    figures.append(
        Figure(case, "Grid, mean time after the first slot", 1e3 * float(np.mean(times[1:])), "ms")
    )
    if sionna:
        result = run_sionna(sionna, "sionna_wideband_peer.py", _told_to_sionna(slots))
        for name, estimates, seconds in zip(
            result["names"], result["estimates"], result["seconds"], strict=True
        ):
            for each in zip(_SCORED, estimates, seconds, strict=True):
                figures += scored(f"Sionna {name}", *each)
    return figures


def _told_to_sionna(slots: Slots) -> dict[str, Array | float]:
    """The scored slots, the noise, and the true channels' covariances as means over all users and slots."""

    def covariance(channel: Array, axis: int) -> Array:
        rows = np.moveaxis(channel, axis, 0).reshape(channel.shape[axis], -1).astype(complex)
        return np.asarray(rows @ rows.conj().T / rows.shape[1])

    covariances = {
        name: np.mean([covariance(each, axis) for each in slots.channels], 0)
        for axis, name in enumerate(("time", "frequency", "space"))
    }
    scored = {"received": slots.received[_SCORED], "pilots": slots.pilots[_SCORED]}
    return {**scored, **covariances, "noise": slots.noise}


def _user_nmse(estimate: Array, channel: Array) -> Array:
    """For each user, over all symbols, carriers and antennas."""
    errors, powers = (np.mean(abs(each) ** 2, (0, 1, 2), float) for each in (estimate - channel, channel))
    return np.asarray(errors / powers)


def _db(power: float) -> float:
    return float(10 * np.log10(power))
