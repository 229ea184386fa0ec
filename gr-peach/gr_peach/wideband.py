"""`gr-peach replay` for channels that have carriers."""

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from .output import progress


def compare(channels: Array, snr_db: float, seed: int, scored: int) -> dict[str, dict[str, float]]:
    """The errors of least squares and of the grid estimator on the last `scored` of the `channels`.

    `channels` is (frames, carriers, n_rx, n_tx), with NaN on the unused carriers and nowhere else. Each user
    in turn sends one symbol of pilots on all the others.
    """
    frames, carriers, n_rx, n_tx = channels.shape
    used = np.isfinite(channels[0]).all((1, 2))
    powers = np.array([np.mean(np.abs(frame[used]) ** 2) for frame in channels])
    if not powers.any():
        raise ValueError("the channels are all zero")
    noise = powers.mean() / 10 ** (snr_db / 10)
    pilots = np.eye(n_tx)[:, None] * used[:, None]
    estimator, generator, errors = (
        pm.GridEstimator(n_rx, n_tx),
        np.random.default_rng(seed),
        np.zeros((frames, 2, 2)),
    )
    with progress(frames, "frame") as bar:
        for index, frame in enumerate(channels):
            sent = np.where(used[:, None], np.moveaxis(frame, 2, 0), 0)
            received = sent + generator.normal(0, (noise / 2) ** 0.5, (n_tx, carriers, 2 * n_rx)).view(
                complex
            )
            estimate = estimator(received, pilots)
            plain, ours = (
                np.mean(np.abs(error[:, used]) ** 2) for error in (received - sent, estimate.H[:1] - frame)
            )
            errors[index] = (plain, noise), (ours, estimate.error_variance[0, used].mean())
            bar.update()
    levels = decibels(errors[-scored:].sum(0) / powers[-scored:].sum()).tolist()
    return {
        name: {"measured_nmse_db": measured, "predicted_nmse_db": predicted}
        for name, (measured, predicted) in zip(("mvu", "grid"), levels, strict=True)
    }
