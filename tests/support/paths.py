"""A channel of a few plane waves, in plain NumPy, for channel sounding."""

import numpy as np

from support.naive import gaussian

RATE = 20e6
# For each user, its paths as (angle in degrees, delay in seconds, gain).
PATHS = [[(25, 0, 1), (-40, 330e-9, 0.5j)], [(-10, 120e-9, 0.7)]]
LEAD = 300  # samples of noise before the first frame


def over_the_paths(frame, count, n_rx=8, noise=1e-3, seed=0, spacing=0.5, lost=()):
    """`count` frames as a linear array receives them. Those whose numbers are `lost` are never sent.

    A wave from a positive angle reaches antenna 0 first, and each further antenna later.
    """
    rng = np.random.default_rng(seed)
    data = np.exp(0.5j * np.pi * (rng.integers(4, size=(count, frame.data_length, frame.n_tx)) + 0.5))
    frames = frame.modulate(data)
    frames[list(lost)] = 0
    spectra = np.fft.fft(np.pad(frames.reshape(-1, frame.n_tx), ((LEAD, LEAD), (0, 0))), axis=0)
    hertz = np.fft.fftfreq(len(spectra), 1 / RATE)
    received = np.zeros((len(spectra), n_rx), complex)
    for spectrum, paths in zip(spectra.T, PATHS, strict=False):
        for angle, delay, gain in paths if frame.carriers > 1 else [(paths[0][0], 0, paths[0][2])]:
            further = spacing * np.arange(n_rx) * np.sin(np.radians(angle))  # in wavelengths
            received += gain * spectrum[:, None] * np.exp(-2j * np.pi * np.add.outer(hertz * delay, further))
    return (np.fft.ifft(received, axis=0) + noise**0.5 * gaussian(rng, *received.shape)).astype(np.complex64)


def peak(power, angles, delays):
    """The angle and the delay at which `power`, (angles, delays), is highest."""
    row, column = np.unravel_index(power.argmax(), power.shape)
    return angles[row], delays[column]


def true_channel(frame, delay, n_rx=8):
    """H of an OFDM frame, (carriers, n_rx, n_tx), whose paths come so many seconds later."""
    hertz, H = frame.active * RATE / frame.fft_size, np.zeros((frame.carriers, n_rx, frame.n_tx), complex)
    for user, paths in enumerate(PATHS[: frame.n_tx]):
        for angle, own, gain in paths:
            further = np.arange(n_rx) * np.sin(np.radians(angle)) / 2
            H[..., user] += gain * np.exp(-2j * np.pi * np.add.outer(hertz * (own + delay), further))
    return H
