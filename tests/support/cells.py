"""Cells in which every user has its own covariance, drawn with none of the library's machinery."""

import numpy as np
from scipy.linalg import dft

import peach_mimo as pm
from peach_mimo.frames import matmul
from support.naive import gaussian


def covariances(n_rx, n_tx, seed=0, shuffled=False, snrs_db=(25, -10)):
    """(n_tx, n_rx, n_rx): local scattering of 5° around random angles, with powers spread over `snrs_db`."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(n_rx) if shuffled else np.arange(n_rx)
    users = zip(rng.uniform(-60, 60, n_tx), np.linspace(*snrs_db, n_tx), strict=True)
    return np.array(
        [10 ** (snr_db / 10) * pm.local_scattering_correlation(n_rx, angle, 5) for angle, snr_db in users]
    )[:, order][:, :, order]


def cell(users):
    """The link with unitary DFT pilots and unit noise."""
    return pm.Link(dft(len(users), "sqrtn"), pm.PerUser(users))


def draw(users, frames, seed=0, noise=1.0):
    """H and Y of `cell`. `noise` may be a variance for each antenna."""
    rng, (values, vectors) = np.random.default_rng(seed), np.linalg.eigh(users)
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    channels = (roots @ gaussian(rng, *roots.shape[:2], frames)).T
    disturbance = np.sqrt(np.reshape(noise, (-1, 1))) * gaussian(rng, *channels.shape)
    return channels, matmul(channels, dft(len(users), "sqrtn")) + disturbance


def errors(estimates, channels):
    """Each user's squared error."""
    return (abs(estimates - channels) ** 2).sum((0, 1))


def db(ratio):
    return 10 * np.log10(ratio)


CHANGES = ["joins", "moves", "phases"]


def changed(users, change, user=1, seed=0):
    """The covariances before and after `user` joins or moves, or the antennas' phases jump."""
    other, turns = users.copy(), np.exp(0.6j * np.pi * np.arange(users.shape[1]))
    if change == "phases":
        turns = 1j ** np.random.default_rng(seed).integers(4, size=users.shape[1])
    who = slice(None) if change == "phases" else user
    other[who] *= 0 if change == "joins" else np.outer(turns, turns.conj())
    return (other, users) if change == "joins" else (users, other)
