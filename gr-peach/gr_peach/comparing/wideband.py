"""`gr-peach replay` for channels that have carriers."""

from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from ..reporting.output import progress


def used_carriers(channels: Array) -> Array:
    """(carriers, n_tx): where a user's channel is, in some frame, finite and not zero."""
    return (np.isfinite(channels).all(2) & channels.any(2)).any(0)


def compare(channels: Array, used: Array, snr_db: float, seed: int, scored: int) -> dict[str, dict[str, Any]]:
    """The errors of least squares and of the grid estimator on the last `scored` of the `channels`.

    `channels` is (frames, carriers, n_rx, n_tx). Each user in turn sends one symbol of pilots on the carriers
    that it has `used`, (carriers, n_tx), and is scored on those.
    """
    frames, carriers, n_rx, _ = channels.shape
    users = np.flatnonzero(used.any(0))
    used, n_tx = used[:, None, users], len(users)

    def user_sums(values: Array) -> Array:
        return np.where(used, np.broadcast_to(values, (carriers, n_rx, n_tx)), 0).sum((0, 1), dtype=float)

    energies = np.array([user_sums(np.abs(frame[..., users]) ** 2) for frame in channels])
    if not energies.any():
        raise ValueError("the channels are all zero")
    noise = energies.sum(1).mean() / (n_rx * used.sum()) / 10 ** (snr_db / 10)
    pilots = np.eye(n_tx)[:, None] * used[:, 0]
    estimator, generator = pm.GridEstimator(n_rx, n_tx), np.random.default_rng(seed)
    errors = np.zeros((frames, 2, 2, n_tx))  # for each estimator: measured and predicted
    with progress(frames, "frame") as bar:
        for index, frame in enumerate(channels):
            truth = np.where(used, frame[..., users], 0)
            added = generator.normal(0, (noise / 2) ** 0.5, (n_tx, carriers, 2 * n_rx)).view(complex)
            estimate = estimator(np.moveaxis(truth, 2, 0) + added, pilots)
            errors[index] = (
                (user_sums(np.abs(np.moveaxis(added, 0, 2)) ** 2), user_sums(noise)),
                (user_sums(np.abs(estimate.H[0] - truth) ** 2), user_sums(estimate.error_variance[0])),
            )
            bar.update()
    energy = energies[-scored:].sum(0)
    return {
        name: _figures(measured, predicted, energy, users)
        for name, (measured, predicted) in zip(("mvu", "grid"), errors[-scored:].sum(0), strict=True)
    }


def _figures(measured: Array, predicted: Array, energy: Array, users: Array) -> dict[str, Any]:
    """From each user's sums. A user's NMSE is over its own energy, and users are numbered from 1."""
    each_user = np.divide(measured, energy, out=np.zeros(len(users)), where=energy > 0)
    return {
        "measured_nmse_db": float(decibels(measured.sum() / energy.sum())),
        "predicted_nmse_db": float(decibels(predicted.sum() / energy.sum())),
        "worst_user_nmse_db": float(decibels(each_user.max())),
        "worst_user": int(users[each_user.argmax()]) + 1,
    }
