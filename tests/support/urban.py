"""Wideband cells with 64 antennas and 8 moving users, and how a grid estimator is scored on them."""

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from support import shared

SPACING, SYMBOL = 30e3, 0.5e-3 / 14  # Hz; seconds, the prefix included
DATA = [0, 1, 4, 5, 6, 7, 8, 9, 12, 13]  # the symbols of a slot that carry no pilots


def db(power):
    return 10 * np.log10(power)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


class Cell:
    """Paths with `gains`, (times, users, paths, antennas), every 0.5 ms from −1 ms; `delays` in seconds."""

    def __init__(self, name):
        stored = np.load(shared(f"../cases/cells/{name}.npz"))
        self.delays = stored["delays"].astype(float)
        self.gains = CubicSpline((np.arange(len(stored["gains"])) - 2) / 2000, stored["gains"])

    def response(self, times, frequencies):
        """H as (times, frequencies, n_rx, n_tx)."""
        phases = np.exp(-2j * np.pi * frequencies[:, None] * self.delays[:, None]).astype(np.complex64)
        return (phases @ self.gains(times).astype(np.complex64)).transpose(0, 2, 3, 1)

    def slot(self, number, carriers):
        frequencies = (np.arange(carriers) - carriers // 2) * SPACING
        return self.response((14 * number + np.arange(14)) * SYMBOL, frequencies)

    def through(self, sent, rate, step=128):
        """Samples, (samples, n_tx), to noise-free received ones, (samples, n_rx)."""
        size = fft.next_fast_len(len(sent) + 256)
        spectra, frequencies = fft.fft(sent.T, size), fft.fftfreq(size, 1 / rate)
        echoes = np.concatenate(
            [
                fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * delays[:, None]))[
                    :, : len(sent)
                ].astype(np.complex64)
                for spectrum, delays in zip(spectra, self.delays, strict=True)
            ]
        ).T
        return np.concatenate(
            [
                echoes[at : at + step]
                @ self.gains((at + step / 2) / rate).astype(np.complex64).reshape(echoes.shape[1], -1)
                for at in range(0, len(sent), step)
            ]
        )


def slots(cell, snr_db, count, carriers=288, seed=0):
    """Yield (Y, pilots, H, X) for each slot: NR DM-RS of type 1 on 8 ports, and QPSK as DATA."""
    rng, grids = np.random.default_rng(seed), np.load(shared("../cases/nr/cell.npz"))["grid"]
    for number in range(count):
        pilots = grids[number % len(grids), :, :carriers].copy()
        pilots[DATA] = 0
        sent, channel = pilots.copy(), cell.slot(number, carriers)
        sent[DATA] = np.exp(0.5j * np.pi * (rng.integers(4, size=sent[DATA].shape) + 0.5))
        received = (channel @ sent[..., None])[..., 0]
        yield (
            received + gaussian(rng, *received.shape) * np.float32(10 ** (-snr_db / 20)),
            pilots,
            channel,
            sent,
        )


def evm_db(channel, received, sent, noise):
    """The mean of the users' EVM in dB, after unbiased LMMSE combining with `channel`."""
    channel, received, sent = channel[DATA], received[DATA], sent[DATA]
    matched = channel.conj().swapaxes(-1, -2)
    gram = matched @ channel
    inverse = np.linalg.inv(gram + noise * np.eye(gram.shape[-1]))
    symbols = (inverse @ (matched @ received[..., None]))[..., 0] / np.einsum(
        "tfuu->tfu", inverse @ gram
    ).real
    return db(np.mean(abs(symbols - sent) ** 2, (0, 1))).mean()


def score(estimator, cell, snr_db, carriers=288, seed=0):
    """For slots 0 and 10: NMSE, EVM lost against the true channel, and stated over measured error, in dB."""
    rows, noise = [], 10 ** (-snr_db / 10)
    for number, (received, pilots, channel, sent) in enumerate(slots(cell, snr_db, 11, carriers, seed)):
        estimate = estimator(received, pilots)
        if number in (0, 10):
            error = np.mean(abs(estimate.H - channel) ** 2)
            lost = evm_db(estimate.H, received, sent, noise) - evm_db(channel, received, sent, noise)
            rows.append(
                (db(error / np.mean(abs(channel) ** 2)), lost, db(np.mean(estimate.error_variance) / error))
            )
    return rows


def scheduled_pilots(rng, prbs=51):
    """One slot's DM-RS. The band is cut at a random PRB, and each part goes to two to four random users."""
    cut, users = rng.integers(8, prbs - 7), rng.permutation(8)
    pilots = np.zeros((14, 12 * prbs, 8), np.complex64)
    sequence = 2**0.5 * np.exp(0.5j * np.pi * (rng.integers(4, size=(2, 6 * prbs)) + 0.5))
    granted = np.zeros((12 * prbs, 8), bool)
    for (first, last), group in (((0, cut), users[:4]), ((cut, prbs), users[4:])):
        for port, user in enumerate(group[: rng.integers(2, 5)]):
            k = np.arange(6 * first, 6 * last)
            pilots[[[2], [11]], 2 * k + port // 2, user] = sequence[:, k] * (-1) ** (k * (port % 2))
            granted[12 * first : 12 * last, user] = True
    return pilots, granted


def schedule(estimator, cell, snr_db, seed=1):
    """Each user's NMSE in dB on its own PRBs over slots 16 to 23."""
    rng, errors, powers = np.random.default_rng(seed), 0, 0
    for slot in range(24):
        pilots, granted = scheduled_pilots(rng)
        channel = cell.slot(slot, len(granted))
        received = (channel @ pilots[..., None])[..., 0]
        received += gaussian(rng, *received.shape) * np.float32(10 ** (-snr_db / 20))
        estimate = estimator(received, pilots)
        if slot >= 16:
            errors += (np.sum(abs(estimate.H - channel) ** 2, (0, 2)) * granted).sum(0)
            powers += (np.sum(abs(channel) ** 2, (0, 2)) * granted).sum(0)
    return db(errors / powers)
