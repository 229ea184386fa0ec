"""Hearing a preamble through a jammer or a spur, which would hide it at every antenna."""

import numpy as np
from scipy.special import betaincinv

from ..frames import Array, adjoint
from ..grid.interference import enough_samples

DOMINANT = 4  # times the median eigenvalue: chance stays below this
_ROUNDING = 1e-9  # of the largest eigenvalue
_BEAM_DIRECTIONS = 8  # More would let chance match the sequence too well,
_DIMENSIONS_PER_DIRECTION = 4  # and so would more than a quarter of its dimensions.
_RANK_CUTOFF = 1e-3  # Copies of a sequence that are half a sample apart are nearly dependent.


def limiter(samples: Array, gentle: bool = False, levelling: bool = False) -> Array | None:
    """A spatial limiter for (count, n_rx): a matrix W such that no direction dominates in `samples` @ W.

    It is partial whitening. The antennas are brought to one power, and of their covariance U Λ Uᴴ the
    eigenvalues are clipped at a limit:

        W = diag(gains) U √(limit / max(Λ, limit)) Uᴴ

    The result is None if no eigenvalue dominates. A strong user is turned down too, and still stands above
    the noise. Where no beam test follows it must keep more of its lead, and so the limiter is `gentle`. One
    that is `levelling` leaves no lead at all, so that our users count as much as a stronger cell's.
    """
    n_rx = samples.shape[1]
    stride = max(len(samples) // enough_samples(n_rx), 1)
    rows = samples[::stride].astype(complex)
    rows = rows[np.isfinite(rows).all(1) & rows.any(1)]
    if len(rows) < 2 * n_rx:
        return None
    rows -= rows.mean(0)  # The matched filter ignores DC.
    amplitudes = np.sqrt(np.mean(np.abs(rows) ** 2, 0))
    if not amplitudes.any():
        return None
    gains = 1 / np.where(amplitudes > 0, amplitudes, np.inf)
    eigenvalues, vectors = np.linalg.eigh(adjoint(rows * gains) @ (rows * gains))
    live = eigenvalues[n_rx - np.count_nonzero(gains) :]  # A dead antenna gives an eigenvalue of 0.
    median = max(live[(len(live) - 1) // 2], _ROUNDING * eigenvalues[-1])
    limit = median * n_rx / 2  # A limited direction then weighs half as much as all usual ones together.
    dominant = DOMINANT * median if levelling else max(limit, DOMINANT * median)
    if eigenvalues[-1] <= dominant:
        return None
    if gentle or levelling:
        limit = dominant
    clipping = (vectors * np.sqrt(limit / np.maximum(eigenvalues, limit))) @ adjoint(vectors)
    return (gains[:, None] / gains.max() * clipping).astype(np.complex64)


class BeamTest:
    """How well the best beam of the array matches a sequence, after Kelly's adaptive detector (1986).

    The statistic is ‖Uᴴ s‖², for the unit sequence s and the n strongest left singular vectors U of a
    segment, (size, n_rx). That is the share of s that some combination of the antennas can reproduce. By
    chance it follows Beta(n, N − n) in N `dimensions`, however strong or correlated the signals are.
    """

    def __init__(self, n_rx: int, dimensions: float, false_alarm: float) -> None:
        self._count = int(min(n_rx, _BEAM_DIRECTIONS, max(dimensions // _DIMENSIONS_PER_DIRECTION, 1)))
        self._threshold = 1 - betaincinv(dimensions - self._count, self._count, false_alarm)

    def margin(self, windows: Array, sequences: Array) -> float:
        """The statistic of the best of the unit `sequences`, (size, count), over its threshold.

        `windows` are the segments, (segments, size, n_rx), that should each hold it.
        """
        vectors, singular_values, _ = np.linalg.svd(windows, full_matrices=False)
        strongest = (vectors * (singular_values > 0)[:, None])[..., : self._count]
        statistics = (np.abs(adjoint(strongest) @ sequences) ** 2).sum(1).mean(0)
        return float(statistics.max() / self._threshold)


def nulling_limiter(windows: Array, sequences: Array) -> Array | None:
    """A `limiter` for what the windows hold besides the `sequences`, which leaves the users as they are."""
    residual = windows - sequences @ np.linalg.pinv(sequences, _RANK_CUTOFF) @ windows
    return limiter(residual.reshape(-1, windows.shape[2]))
