"""Following the phase of each user through an OFDM frame."""

import numpy as np

from ..frames import Array
from ..waveforms.ofdm import OFDMFrame

_REACH = 2  # symbols on each side


def track(frame: OFDMFrame, combined: Array) -> Array:
    """Combined symbols, (frames, carriers, symbols, n_tx), to data in the order it was sent.

    The pilot tones give each user's phase in each symbol, and its gain over the frame. A few tones are noisy,
    so once the steady drift is taken out, neighbouring symbols are averaged.
    """
    data = combined[:, frame.payload].swapaxes(1, 2)
    if len(frame.tones):
        tones = np.einsum("ftsu,t->fsu", combined[:, frame.tones], frame.pilot_values.conj()) / len(
            frame.tones
        )
        drift = np.angle((tones[:, 1:] * tones[:, :-1].conj()).sum(1, keepdims=True))
        ramp = np.exp(1j * drift * np.arange(frame.symbols)[:, None])
        padded = np.pad(tones * ramp.conj(), ((0, 0), (_REACH, _REACH), (0, 0)))
        weights = _REACH + 1 - np.abs(np.arange(-_REACH, _REACH + 1))
        smooth = sum(weight * padded[:, at : at + frame.symbols] for at, weight in enumerate(weights))
        turn = (np.exp(1j * np.angle(smooth)) * ramp).conj()
        gain = np.abs((tones * turn).mean(1, keepdims=True))
        turn /= np.where(gain > 0, gain, 1)
        data = data * turn[:, :, None].astype(np.complex64)
    return data.reshape(len(data), frame.data_length, frame.n_tx)
