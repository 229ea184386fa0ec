"""Prints the table of impairments in docs/receiver.md: each is raised until the receiver breaks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import peach_mimo as pm

RATE = 1e6  # samples a second
N_RX = 16
FRAMES = 9  # The last third is scored, when the receiver has learned.
SEEDS = (0, 1, 2)
ALLOWED_LOSS_DB = 3  # of the worst user's EVM, against no impairment
QUIET = 300  # samples before and after the frames
PILOTS = pm.dft_pilots(2, power=2)
KINDS = [pm.OFDMFrame(PILOTS, 20, silence=200), pm.SingleCarrierFrame(PILOTS, 200, silence=200)]
LEVELS_DB = range(0, 81, 10)

Settings = tuple[dict[str, Any], dict[str, Any]]  # of the users' radios, and of the array's
# For each row of the table: the levels to try, and the settings for a level.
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
    sent = np.pad(frame.modulate(data).reshape(-1, 2), ((QUIET, QUIET), (0, 0)))
    spread = 300e-9 if isinstance(frame, pm.OFDMFrame) else 0  # A single carrier needs a flat channel.
    channel = pm.CellChannel(N_RX, 2, RATE, delay_spreads=spread, speeds_kmh=0, snr_db=20, seed=seed)
    user_settings, array_settings = settings
    users = pm.UserImpairments(2, RATE, seed=seed, **user_settings)
    array = pm.ArrayImpairments(N_RX, RATE, seed=seed, **array_settings)
    symbols = np.array([result.symbols for result in pm.Receiver(frame, N_RX)(array(channel(users(sent))))])
    if len(symbols) != FRAMES:
        return np.inf
    scored = slice(-FRAMES // 3, None)
    return 10 * np.log10(np.mean(np.abs(symbols - data)[scored] ** 2, (0, 1)))


def limits(frame: pm.Frame, levels: Sequence[float], settings: Callable[[float], Settings]) -> str:
    """The last level that holds with every seed, and what the next one costs."""
    clean = {seed: evm_db(frame, seed, ({}, {})) for seed in SEEDS}
    held = "none"
    for level in levels:
        loss = max(np.max(evm_db(frame, seed, settings(level)) - clean[seed]) for seed in SEEDS)
        if loss > ALLOWED_LOSS_DB:
            return f"{held} | {level}: " + (f"{loss:.0f} dB" if np.isfinite(loss) else "frames lost")
        held = str(level)
    return f"{held} | not reached"


print("| Impairment | OFDM holds | and breaks at | Single carrier holds | and breaks at |")
print("|---|---|---|---|---|")
for name, (levels, settings) in IMPAIRMENTS.items():
    print("|", name, "|", " | ".join(limits(frame, levels, settings) for frame in KINDS), "|", flush=True)
