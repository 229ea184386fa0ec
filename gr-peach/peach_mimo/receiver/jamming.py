"""Hearing a preamble through a jammer, a spur or DC, which would hide it at every antenna."""

import numpy as np
from scipy.special import betaincinv

from ..frames import Array, adjoint

_LIMITER_SAMPLES = 512  # or four for each antenna
_TOWERING = 4  # times the usual direction's power
_ROUNDING = 1e-9  # of the loudest direction's power
_BEAM_DIRECTIONS = 8  # More would let chance match the sequence too well.


def limiter(samples: Array, gentle: bool = False) -> Array | None:
    """A matrix that turns down the directions which tower over the others, or None if there are none.

    A strong user is turned down too, and still stands above the noise. Where no beam test follows, it
    must keep more of its lead, and so the limiter is `gentle`.
    """
    n_rx = samples.shape[1]
    rows = samples[:: max(len(samples) // max(_LIMITER_SAMPLES, 4 * n_rx), 1)].astype(complex)
    rows = rows[np.isfinite(rows).all(1) & rows.any(1)]
    if len(rows) < 2 * n_rx:
        return None
    amplitudes = np.sqrt(np.mean(np.abs(rows) ** 2, 0))
    gains = 1 / np.where(amplitudes > 0, amplitudes, np.inf)
    powers, vectors = np.linalg.eigh(adjoint(rows * gains) @ (rows * gains))
    live = powers[n_rx - np.count_nonzero(gains) :]
    usual = max(live[(len(live) - 1) // 2], _ROUNDING * powers[-1])
    limit = usual * n_rx / 2  # A limited direction then weighs half as much as all usual ones together.
    towering = max(limit, _TOWERING * usual)
    if powers[-1] <= towering:
        return None
    limit = towering if gentle else limit
    turned_down = (vectors * np.sqrt(limit / np.maximum(powers, limit))) @ adjoint(vectors)
    return (gains[:, None] / gains.max() * turned_down).astype(np.complex64)


class BeamTest:
    """Kelly's test (1986): how well the best beam of the array matches a sequence.

    The match is the share of the sequence that lies in the span of the n strongest directions' signals. By
    chance it follows Beta(n, N − n) in N `dimensions`, however strong or correlated those signals are.
    """

    def __init__(self, n_rx: int, dimensions: float, false_alarm: float) -> None:
        self._count = int(min(n_rx, _BEAM_DIRECTIONS, max(dimensions // 4, 1)))
        self._threshold = 1 - betaincinv(dimensions - self._count, self._count, false_alarm)

    def margin(self, windows: Array, sequences: Array) -> float:
        """By what factor the best of the unit `sequences`, (size, count), is beyond chance.

        `windows` are the segments, (segments, size, n_rx), that should each hold it.
        """
        signals, amplitudes, _ = np.linalg.svd(windows, full_matrices=False)
        strongest = (signals * (amplitudes > 0)[:, None])[..., : self._count]
        return float((np.abs(adjoint(strongest) @ sequences) ** 2).sum(1).mean(0).max() / self._threshold)


def nulling_limiter(windows: Array, sequences: Array) -> Array | None:
    """A `limiter` for what the windows hold besides the `sequences`, which leaves the users as they are."""
    rest = windows - sequences @ np.linalg.pinv(sequences, 1e-3) @ windows
    return limiter(rest.reshape(-1, windows.shape[2]))
