"""What one estimator delivers to each user: the error of its channel, and the SINR of its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADER = ["NMSE", "worst user's NMSE", "worst user's SINR"]


class Score:
    """Sums for each of `n_tx` users, over all that `add_channels` and `add_symbols` are given."""

    def __init__(self, n_tx: int) -> None:
        self._error_energy = np.zeros(n_tx)  # Σ |Ĥ − H|²
        self._channel_energy = np.zeros(n_tx)  # Σ |H|²
        self._sent_energy = np.zeros(n_tx)  # Σ |x|²
        self._received_energy = np.zeros(n_tx)  # Σ |x̂|²
        self._correlation = np.zeros(n_tx, complex)  # Σ x̂ x*

    def add_channels(self, estimates: Array, channels: Array) -> None:
        """Both are (…, n_rx, n_tx)."""
        self._error_energy += _user_sums(abs(estimates - channels) ** 2)
        self._channel_energy += _user_sums(abs(channels) ** 2)

    def add_symbols(self, received: Array, sent: Array) -> None:
        """The combiner's output x̂, and the symbols x that were sent. Both are (…, n_tx)."""
        received, sent = received.astype(complex), sent.astype(complex)  # The SINR takes a small difference.
        self._sent_energy += _user_sums(abs(sent) ** 2)
        self._received_energy += _user_sums(abs(received) ** 2)
        self._correlation += _user_sums(received * sent.conj())

    @property
    def nmse_db(self) -> float:
        """Over all users, and so mostly that of the strongest."""
        return float(decibels(self._error_energy.sum() / self._channel_energy.sum()))

    @property
    def user_nmse_db(self) -> Array:
        """(n_tx,), each over its own user's power."""
        return decibels(self._error_energy / self._channel_energy)

    @property
    def user_sinr_db(self) -> Array:
        """(n_tx,), measured against what was sent.

        Write x̂ = g x + e, with the constant gain g = Σ x̂ x* / Σ |x|² that fits best. The SINR is
        Σ |g x|² / Σ |e|². Unlike the EVM, it does not blame an estimator for a gain other than 1, which a
        receiver could take out.
        """
        signal = abs(self._correlation) ** 2 / self._sent_energy
        return decibels(signal) - decibels(self._received_energy - signal)

    @property
    def has_error(self) -> bool:
        """False for the true channel."""
        return bool(self._error_energy.any())

    def figures(self) -> dict[str, Any]:
        return {
            "nmse_db": self.nmse_db,
            "worst_user_nmse_db": float(self.user_nmse_db.max()),
            "worst_user_sinr_db": float(self.user_sinr_db.min()),
            "user_nmse_db": self.user_nmse_db.tolist(),
            "user_sinr_db": self.user_sinr_db.tolist(),
        }

    def cells(self) -> list[str]:
        """For a table, under `HEADER`."""
        errors = [f"{self.nmse_db:.1f} dB", f"{self.user_nmse_db.max():.1f} dB"]
        return [*(errors if self.has_error else ["-", "-"]), f"{self.user_sinr_db.min():.1f} dB"]


def draw_users(panels: Sequence[Axes], scores: Mapping[str, Score]) -> None:
    """Each user's NMSE on the first of two panels, and its SINR on the second."""
    errors, sinrs = panels
    pm.plot.user_errors(
        {label: score.user_nmse_db for label, score in scores.items() if score.has_error},
        errors,
    )
    errors.set_title("channel estimate: lower is better")
    pm.plot.user_errors({label: score.user_sinr_db for label, score in scores.items()}, sinrs)
    sinrs.set(title="data after the MMSE combiner: higher is better", ylabel="SINR (dB)")


def _user_sums(values: Array) -> Array:
    """(…, n_tx) to (n_tx,), in double precision."""
    return values.sum(tuple(range(values.ndim - 1)), dtype=np.result_type(values, float))
