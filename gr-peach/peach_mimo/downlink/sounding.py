"""The frame with which an array's antennas measure each other, for reciprocity calibration."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, signal

from .. import checks
from ..frames import Array
from ..significance import TINY, power_limit
from ..waveforms.frame import cubic_phase
from ..waveforms.ofdm import OFDMFrame

_SURE_SHARE = 0.75  # of the energy: a match, even on so few carriers that no share rules out chance
_AT_THE_RAIL = 16  # I and Q values of one turn that equal the largest. Without clipping there are up to 6.


class ArraySounding:
    """Each antenna in turn sends a training pair while the others listen. Silence follows.

    frame      the `OFDMFrame` whose carriers and prefix to use
    n_rx       the number of antennas, which must share an oscillator and a sample clock
    max_delay  the longest common delay from sending to receiving, in samples; the silence is as long
    peak       the magnitude of the largest sample

    A pair is a double prefix and one symbol sent twice. Each antenna has a symbol of its own, so that a
    delay cannot be mistaken for another antenna's turn. Attributes:

    length  the samples in a sounding, with the silence
    """

    def __init__(self, frame: OFDMFrame, n_rx: int, max_delay: int = 512, peak: float = 1.0) -> None:
        if not isinstance(frame, OFDMFrame):
            raise ValueError(f"a sounding needs the carriers of an OFDMFrame, not {frame!r}")
        self._frame = frame
        self.n_rx = checks.integer("n_rx", n_rx, 2, checks.MAX_RX)
        self._max_delay = checks.integer("max_delay", max_delay, 0, checks.MAX_FRAME_VALUES)
        self._turn = 2 * (frame.prefix + frame.fft_size)
        self.length = self.n_rx * self._turn + self._max_delay
        checks.fits("the sounding", self.length * self.n_rx, 16)

        grid = np.zeros((self.n_rx, frame.fft_size), complex)
        # With squares, no two senders' symbols have the same cross-correlation as two others.
        exponents = np.arange(1, self.n_rx + 1)[:, None] ** 2
        grid[:, frame.active] = np.exp(1j * exponents * np.angle(cubic_phase(frame.carriers)))
        pairs = fft.ifft(grid)[:, np.arange(-2 * frame.prefix, 2 * frame.fft_size) % frame.fft_size]
        self._pairs = pairs * checks.number("peak", peak, TINY) / np.abs(pairs).max()  # (n_rx, turn)

    def __repr__(self) -> str:
        return f"ArraySounding({self.n_rx} antennas, {self._frame.carriers} carriers, {self.length} samples)"

    def samples(self) -> Array:
        """What the array sends, (length, n_rx)."""
        samples = np.zeros((self.length, self.n_rx), np.complex64)
        times = np.arange(self._pairs.size)
        samples[times, times // self._turn] = self._pairs.ravel()
        return samples

    def measure(self, samples: ArrayLike) -> Array:
        """M for `reciprocity_calibration`, (carriers, n_rx, n_rx): what antenna i receives from antenna j.

        samples  what the array receives from the start of the sounding on, (at least length, n_rx)

        M is NaN on the diagonal, and where a pair does not stand above the noise. If no sounding begins
        within `max_delay`, or it is clipped, ValueError is raised.
        """
        received = checks.numeric("samples", samples)
        if received.shape[1:] != (self.n_rx,) or len(received) < self.length:
            raise ValueError(
                f"samples must have shape ({self.length} or more, {self.n_rx}), not {received.shape}"
            )
        received = checks.constant("samples", received[: self.length])
        turns = received[self._delay(received) :][: self._pairs.size].reshape(self.n_rx, self._turn, -1)
        _refuse_clipping(turns)
        first, second = self._spectra(turns) / self._spectra(self._pairs[..., None])
        M = (first + second) / 2

        # Half the difference of a pair's symbols is as noisy as their mean.
        others = np.where(np.eye(self.n_rx), np.nan, 1)
        noise = np.nanmedian(others * np.mean(np.abs(first - second) ** 2, axis=0), axis=1, keepdims=True) / 4
        # The second factor allows for the error of that estimate.
        limit = power_limit(len(M)) * power_limit(len(M) * (self.n_rx - 1))
        return np.where(others * np.mean(np.abs(M) ** 2, axis=0) > limit * noise, M, np.nan)

    def _spectra(self, turns: Array) -> Array:
        """(senders, turn, listeners) to both symbols of each pair, (2, carriers, listeners, senders)."""
        size, start = self._frame.fft_size, self._frame.prefix  # Echoes may be a prefix early or late.
        symbols = turns[:, start : start + 2 * size].reshape(self.n_rx, 2, size, -1)
        return fft.fft(symbols, axis=2)[:, :, self._frame.active].transpose(1, 2, 3, 0)

    def _delay(self, received: Array) -> int:
        """The peak of the matched filters' power, summed over all senders and listeners.

        The search goes a turn too far on both sides. Otherwise it would take a side peak, which lies a symbol
        from the true one, for a sounding that is in fact out of range.
        """
        turn = self._turn
        padded = np.pad(received, ((turn, turn), (0, 0)))
        power = np.zeros(self._max_delay + 2 * turn + 1)
        for sender, pair in enumerate(self._pairs):
            heard = padded[sender * turn :][: len(power) + turn - 1]
            matched = signal.fftconvolve(heard, pair[::-1, None].conj(), "valid", axes=0)
            power += np.sum(np.abs(matched) ** 2, axis=1)
        delay = int(power.argmax()) - turn
        if not (0 <= delay <= self._max_delay and self._is_match(power, received[delay:])):
            raise ValueError(
                f"no sounding begins within max_delay = {self._max_delay} samples; check that the array "
                "sends it and hears itself, or allow a longer delay"
            )
        return delay

    def _is_match(self, power: Array, received: Array) -> bool:
        """Whether the peak of `power` explains more of the samples from there on than wrong symbols would.

        A wrong symbol explains 1 / carriers of a turn's energy on average.
        """
        energies = np.sum(np.abs(received[: self._pairs.size].reshape(self.n_rx, -1)) ** 2, axis=1)
        if not energies.any():
            return False
        share = power.max() / (energies @ np.sum(np.abs(self._pairs) ** 2, axis=1))
        turns = energies.sum() ** 2 / np.sum(energies**2)  # those that carry the energy
        return bool(share > min(power_limit(turns, len(power)) / self._frame.carriers, _SURE_SHARE))


def _refuse_clipping(turns: Array) -> None:
    """In (senders, turn, listeners). What a radio hears of itself may clip, since it is not used."""
    others = turns * ~np.eye(len(turns), dtype=bool)[:, None]
    parts = np.abs(np.concatenate([others.real, others.imag], 1))
    rails = parts.max((0, 1))
    if clipped := np.flatnonzero(((parts == rails).sum(1).max(0) >= _AT_THE_RAIL) & (rails > 0)).tolist():
        raise ValueError(
            f"the sounding is clipped at the antennas {clipped}; lower its peak, or the receive gain"
        )
