"""A simulated channel for whole frames, with echoes and a carrier offset."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from ..model.link import Link
from ..model.simulator import Simulator
from ..waveforms.frame import TrainedFrame

_MAX_TAPS = 1024


class Air:
    """Block fading. Each tap is an independent draw from the link, weighted by the power-delay `profile`.

    The link's mean goes to the first tap. Interferers send the same preamble and pilots, then their own QPSK.
    """

    def __init__(self, frame: TrainedFrame, profile: ArrayLike, seed: int) -> None:
        powers = checks.constant("profile", profile).ravel()
        if (
            not 0 < len(powers) <= _MAX_TAPS
            or powers.imag.any()
            or (powers.real < 0).any()
            or not powers.any()
        ):
            raise ValueError(f"profile must be 1 to {_MAX_TAPS} tap powers, linear and not all zero")
        self._amplitudes = np.sqrt(powers.real / powers.real.sum()).astype(np.float32)[:, None, None]
        self._frame, self._simulator = frame, Simulator(seed)
        self._tail: Array | None = None  # the last frame's echo
        self._turns = 0.0

    def noise(self, link: Link, count: int) -> Array:
        """`count` samples with nothing on the air."""
        return self._simulator.noise(link, 1, count)[0]

    def __call__(self, link: Link, sent: Array, frequency_offset: float) -> tuple[Array, Array]:
        """Frames, (frames, samples, n_tx), to received samples and to the channel of each carrier."""
        frames, length, n_tx = sent.shape
        count, simulator = len(self._amplitudes), self._simulator
        taps = simulator.channels(link.replace(channel_mean=None), frames * count).reshape(
            frames, count, n_tx, -1
        )
        taps *= self._amplitudes
        if link.channel_mean is not None:
            taps[:, 0] += link.channel_mean.T
        received = _convolve(sent, taps)
        for data, channels in simulator.interferers(link, frames, self._frame.data_length, count):
            received += _convolve(self._frame.modulate(data), channels.reshape(taps.shape) * self._amplitudes)

        echoes, received = received[:, length:], received[:, :length]
        if count > 1:
            received[1:, : count - 1] += echoes[:-1]
            received[0, : count - 1] += 0 if self._tail is None else self._tail
            self._tail = echoes[-1].copy()
        if frequency_offset or self._turns:
            turns = self._turns + frequency_offset * np.arange(frames * length + 1)
            self._turns = float(turns[-1] % 1)
            received *= np.exp(2j * np.pi * turns[:-1]).astype(np.complex64).reshape(frames, length, 1)
        return received + simulator.noise(link, frames, length), self._frame.response(taps)


def _convolve(sent: Array, taps: Array) -> Array:
    frames, count = taps.shape[:2]
    padded = np.pad(sent, ((0, 0), (count - 1, count - 1), (0, 0)))
    delayed = np.concatenate([padded[:, count - 1 - tap : padded.shape[1] - tap] for tap in range(count)], 2)
    return delayed @ taps.reshape(frames, -1, taps.shape[-1])
