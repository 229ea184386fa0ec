"""Following the phase of each user through an OFDM frame. Symbols are (frames, symbols, carriers, n_tx)."""

import numpy as np

from ..frames import Array
from ..waveforms.ofdm import OFDMFrame

_REACH = 2  # symbols on each side


def tone_correction(frame: OFDMFrame, combined: Array) -> Array:
    """What to multiply each user's symbols by: (frames, symbols, 1, n_tx).

    The pilot tones give each user's phase in each symbol, and its gain over the frame. A few tones are noisy,
    so once the steady drift is taken out, neighbouring symbols are averaged.
    """
    if not len(frame.tones):
        return np.ones((1, 1, 1, 1), np.complex64)
    tones = np.einsum("fstu,t->fsu", combined[:, :, frame.tones], frame.pilot_values.conj()) / len(
        frame.tones
    )
    drift = np.angle((tones[:, 1:] * tones[:, :-1].conj()).sum(1, keepdims=True))
    ramp = np.exp(1j * drift * np.arange(frame.symbols)[:, None])
    padded = np.pad(tones * ramp.conj(), ((0, 0), (_REACH, _REACH), (0, 0)))
    weights = _REACH + 1 - np.abs(np.arange(-_REACH, _REACH + 1))
    smooth = sum(weight * padded[:, at : at + frame.symbols] for at, weight in enumerate(weights))
    turn = (np.exp(1j * np.angle(smooth)) * ramp).conj()
    gain = np.abs((tones * turn).mean(1, keepdims=True))
    return (turn / np.where(gain > 0, gain, 1))[:, :, None].astype(np.complex64)


def in_order(frame: OFDMFrame, values: Array, factor: Array) -> Array:
    """The `values` on the data carriers, times `factor`, in the order they were sent: (frames, data_length,
    n_tx).
    """
    data = values.take(frame.payload, 2)
    data *= factor
    return data.reshape(len(data), frame.data_length, frame.n_tx)
