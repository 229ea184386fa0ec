"""Prints the table of impairments in docs/receiver.md: each is raised until the receiver breaks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import peach_mimo as pm

RATE, N_RX, FRAMES, SEEDS = 1e6, 16, 9, (0, 1, 2)
ALLOWED_LOSS_DB = 3
PILOTS = pm.dft_pilots(2, power=2)
KINDS = [pm.OFDMFrame(PILOTS, 20, silence=200), pm.SingleCarrierFrame(PILOTS, 200, silence=200)]
LEVELS_DB = range(0, 81, 10)

Settings = tuple[dict[str, Any], dict[str, Any]]  # of the users' radios, and of the array's
IMPAIRMENTS: dict[str, tuple[Sequence[float], Callable[[float], Settings]]] = {
    "Common carrier offset, kHz": (
        (50, 60, 65, 70, 75, 80, 90),
        lambda x: ({}, {"carrier_offset_hz": 1e3 * x}),
    ),
    "Between the users' carriers, kHz": (
        (0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16),
        lambda x: ({"carrier_offsets_hz": [500 * x, -500 * x]}, {}),
    ),
    "Sample clock, ppm": ((5, 10, 20, 50, 100, 200, 500, 1000), lambda x: ({"clock_errors_ppm": x}, {})),
    "Between the users' timing, samples": (
        (0.05, 0.1, 0.2, 1, 8, 12, 14, 16, 18, 20),
        lambda x: ({"delay_samples": [0, x]}, {}),
    ),
    "Linewidth, Hz": ((1, 2, 5, 10, 20, 50, 100, 200), lambda x: ({"linewidths_hz": x}, {})),
    "DC, dB": (LEVELS_DB, lambda x: ({}, {"dc_db": x})),
    "Spur, dB": (LEVELS_DB, lambda x: ({}, {"spur_db": x, "spur_offset_hz": 163e3, "spur_angle_deg": 70})),
    "Wideband interferer, dB": (LEVELS_DB, lambda x: ({}, {"interferer_db": x, "interferer_angle_deg": 70})),
    "One noisy antenna, dB": (LEVELS_DB, lambda x: ({}, {"noisy_antennas": 3, "antenna_noise_db": x})),
}


def evm_db(frame: pm.Frame, seed: int, settings: Settings) -> Any:
    """Each user's, over the last third of the frames; infinite unless each frame is found once."""
    data = np.random.default_rng(seed).choice(pm.constellation("16qam"), (FRAMES, frame.data_length, 2))
    sent = np.pad(frame.modulate(data).reshape(-1, 2), ((300, 300), (0, 0)))
    spread = 3e-7 if isinstance(frame, pm.OFDMFrame) else 0
    channel = pm.CellChannel(N_RX, 2, RATE, delay_spreads=spread, speeds_kmh=0, snr_db=20, seed=seed)
    users = pm.UserImpairments(2, RATE, seed=seed, **settings[0])
    array = pm.ArrayImpairments(N_RX, RATE, seed=seed, **settings[1])
    symbols = np.array([result.symbols for result in pm.Receiver(frame, N_RX)(array(channel(users(sent))))])
    if len(symbols) != FRAMES:
        return np.inf
    return 10 * np.log10(np.mean(np.abs(symbols - data)[-FRAMES // 3 :] ** 2, (0, 1)))


def limits(frame: pm.Frame, levels: Sequence[float], settings: Callable[[float], Settings]) -> str:
    """The last level that holds with every seed, and what the next one costs."""
    clean, held = [evm_db(frame, seed, ({}, {})) for seed in SEEDS], "none"
    for level in levels:
        loss = max(np.max(evm_db(frame, seed, settings(level)) - clean[seed]) for seed in SEEDS)
        if loss > ALLOWED_LOSS_DB:
            return f"{held} | {level}: " + (f"{loss:.0f} dB" if np.isfinite(loss) else "frames lost")
        held = str(level)
    return f"{held} | not reached"


print(
    "| Impairment | OFDM holds | and breaks at | Single carrier holds | and breaks at "
    "|\n|---|---|---|---|---|"
)
for name, (levels, settings) in IMPAIRMENTS.items():
    print("|", name, "|", " | ".join(limits(frame, levels, settings) for frame in KINDS), "|", flush=True)
