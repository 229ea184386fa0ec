"""Pilot patterns and wideband channels, made with none of the library's machinery."""

import numpy as np

from peach_mimo.frames import matmul
from support.naive import gaussian


def pattern(name, carriers=120, n_tx=4, seed=0):
    """(14, carriers, n_tx), scrambled by a QPSK sequence that all users share."""
    t, f, k = np.ogrid[:14, :carriers, :n_tx]
    codes = {
        "full symbols": lambda: (t < n_tx) * np.exp(2j * np.pi * t * k / n_tx),
        "one at a time": lambda: (t % 7 == k) * 1.0,
        "combs": lambda: np.isin(t, (2, 11)) & (f % n_tx == k),
        "cover codes": lambda: np.isin(t, (2, 11)) * (f % 2 == k // 2) * (-1.0) ** (f // 2 * k),
        "pairs": lambda: np.isin(t, (3, 10)) * (f % 6 // 2 == k // 2) * (-1.0) ** (f * k),
        "cyclic shifts": lambda: np.isin(t, (3, 10)) * np.exp(2j * np.pi * f * k / n_tx) * (f != 62),
        "scattered": lambda: (t % 4 == k % 2) & ((f + 3 * (t // 4) + k // 2) % 6 == 0),
        "random": lambda: np.random.default_rng(0).integers(3 * n_tx, size=(14, carriers, 1)) == k,
        "parts of the band": lambda: np.isin(t, (2, 11)) * (f % 2 == k % 2) * ((f // 24 % 3 == 1) == k // 2),
        "preamble and tones": lambda: (t == k) | ((t >= n_tx) & (f % 28 == 7 * k)),
    }
    scrambling = 1j ** np.random.default_rng(seed).integers(4, size=(14, carriers, 1))
    return np.broadcast_to(codes[name](), (14, carriers, n_tx)) * scrambling


PATTERNS = [
    "full symbols",
    "one at a time",
    "combs",
    "cover codes",
    "pairs",
    "cyclic shifts",
    "scattered",
    "random",
    "parts of the band",
    "preamble and tones",
]


class Paths:
    """Paths around each user's angle, with up to `delay` cycles a carrier and `doppler` cycles a symbol."""

    def __init__(self, n_rx, n_tx, seed=0, delay=0.03, doppler=0.001, paths=12):
        self.rng = rng = np.random.default_rng(seed)
        sines = rng.uniform(-0.8, 0.8, (n_tx, 1, 1)) + rng.normal(0, 0.08, (n_tx, paths, 1))
        self.steering = np.exp(1j * np.pi * sines * np.arange(n_rx)) / paths**0.5
        self.delays, self.dopplers = (
            rng.uniform(0, delay, (n_tx, paths)),
            doppler * np.cos(rng.uniform(0, 7, (n_tx, paths))),
        )

    def __call__(self, symbols, carriers):
        """A new fade: (symbols, carriers, n_rx, n_tx)."""
        t, f = np.ogrid[:symbols, :carriers]
        phases = np.exp(2j * np.pi * (t[..., None, None] * self.dopplers - f[..., None, None] * self.delays))
        gains = np.exp(2j * np.pi * self.rng.random(self.delays.shape))
        flat = (phases * gains).reshape(-1, *gains.shape).swapaxes(0, 1) @ self.steering
        return flat.transpose(1, 2, 0).reshape(symbols, carriers, -1, len(gains))


def received(channels, pilots, noise, rng):
    clean = matmul(channels, pilots[..., None])[..., 0]
    return clean + noise**0.5 * gaussian(rng, *clean.shape)


def user_nmse_db(estimates, channels, where=Ellipsis):
    errors, powers = (
        np.where(True if where is Ellipsis else where, abs(x) ** 2, 0).sum((0, 1, 2))
        for x in (estimates - channels, channels)
    )
    return 10 * np.log10(errors / powers)
