"""`gr-peach replay` for channels that have carriers."""

from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from ..reporting.output import progress
from .comparison import Errors


def used_carriers(channels: Array) -> Array:
    """(carriers, n_tx): where a user's channel is, in some frame, finite and not zero."""
    return (np.isfinite(channels).all(2) & channels.any(2)).any(0)


def compare(channels: Array, used: Array, snr_db: float, seed: int, scored: int) -> Errors:
    """The errors of least squares and of the grid estimator on the last `scored` of the `channels`.

    `channels` is (frames, carriers, n_rx, n_tx). Each user in turn sends one symbol of pilots, all 1, on the
    carriers that it has `used`, (carriers, n_tx), and is scored on those. So user k's symbol is received as
    Y[k] = H[..., k] + N[k], and the error of least squares is the noise itself.
    """
    frames, carriers, n_rx, _ = channels.shape
    users = np.flatnonzero(used.any(0))  # One that uses no carrier is left out.
    n_tx = len(users)
    in_use = used[:, None, users]  # (carriers, 1, n_tx)

    def user_sums(values: Array) -> Array:
        """Over the antennas and each user's carriers, of what broadcasts against a frame: (n_tx,)."""
        return np.where(in_use, np.broadcast_to(values, (carriers, n_rx, n_tx)), 0).sum((0, 1), dtype=float)

    energies = np.array([user_sums(np.abs(frame[..., users]) ** 2) for frame in channels])
    if not energies.any():
        raise ValueError("the channels are all zero")
    mean_power = energies.sum(1).mean() / (n_rx * in_use.sum())
    noise_variance = mean_power / 10 ** (snr_db / 10)
    pilots = np.eye(n_tx)[:, None] * in_use[:, 0]  # (symbols, carriers, n_tx)
    estimator, generator = pm.GridEstimator(n_rx, n_tx), np.random.default_rng(seed)

    # The error energies of each frame and user.
    measured = {name: np.zeros((frames, n_tx)) for name in ("mvu", "grid")}
    predicted = {name: np.zeros((frames, n_tx)) for name in measured}
    predicted["mvu"][:] = user_sums(noise_variance)
    with progress(frames, "frame") as bar:
        for index, frame in enumerate(channels):
            truth = np.where(in_use, frame[..., users], 0)
            noise = generator.normal(0, (noise_variance / 2) ** 0.5, (n_tx, carriers, 2 * n_rx)).view(complex)
            estimate = estimator(np.moveaxis(truth, 2, 0) + noise, pilots)
            measured["mvu"][index] = user_sums(np.abs(np.moveaxis(noise, 0, 2)) ** 2)
            measured["grid"][index] = user_sums(np.abs(estimate.H[0] - truth) ** 2)
            predicted["grid"][index] = user_sums(estimate.error_variance[0])
            bar.update()
    energy = energies[-scored:].sum(0)
    return {
        name: _figures(measured[name][-scored:].sum(0), predicted[name][-scored:].sum(0), energy, users)
        for name in measured
    }


def _figures(measured: Array, predicted: Array, energy: Array, users: Array) -> dict[str, Any]:
    """From each user's sums. A user's NMSE is over its own energy."""
    each_user = np.divide(measured, energy, out=np.zeros(len(users)), where=energy > 0)
    worst = int(users[each_user.argmax()])
    return {
        "measured_nmse_db": float(decibels(measured.sum() / energy.sum())),
        "predicted_nmse_db": float(decibels(predicted.sum() / energy.sum())),
        "worst_user_nmse_db": float(decibels(each_user.max())),
        "worst_user_index": worst,
        "worst_user": worst + 1,  # Programs for release 0.2 read this one, which counts from 1.
    }
