"""Cutting frames out of a stream of samples, and removing their carrier offset."""

import cmath
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..frames import Array
from ..waveforms.frame import Frame
from .search import Search

_MEMORY = 16  # frames, for the carrier offset and the noise


@dataclass(frozen=True)
class Found:
    """A batch of frames."""

    starts: list[int]  # in the stream; with echoes allowed, a few samples before the first path
    samples: Array  # (frames, frame.length, n_rx)
    frequency_offsets: list[float]  # in cycles a sample
    noise: Array  # (frames, n_rx) variances


class Synchronizer:
    """Takes samples in pieces of any size, and returns each frame as soon as its last sample is in.

    A frame is dropped if the next preamble, or a break that the caller reports, falls inside it.
    """

    def __init__(self, frame: Frame, n_rx: int, false_alarm: float) -> None:
        frame.check_size(checks.integer("n_rx", n_rx, 1, checks.MAX_RX))
        self.frame, self._search = frame, Search(frame, n_rx, false_alarm)
        self._breaks: deque[int] = deque()
        self._phases: deque[complex] = deque(maxlen=_MEMORY)
        self._noise, self._noise_count = np.zeros(n_rx), 0

    @property
    def dropped(self) -> int:
        return self._search.dropped

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._search.origin + len(self._search.samples)

    @property
    def oldest(self) -> int:
        """No frame still to come starts before this position."""
        return self._search.origin

    def mark_break(self, position: int) -> None:
        """Samples were lost just before `position`. Call it before they are pushed."""
        self._breaks.append(position)

    def push(self, samples: Array) -> Found | None:
        search, frame, whole = self._search, self.frame, []
        search.push(samples)
        while search.starts and search.starts[0] + frame.length <= self.position:
            start = search.starts.popleft()
            if any(start + frame.spread < at < start + frame.length for at in self._breaks):
                search.dropped += 1
            else:
                whole.append(start)
        while self._breaks and self._breaks[0] < search.origin:
            self._breaks.popleft()
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return self._corrected(whole) if whole else None

    def _corrected(self, starts: list[int]) -> Found:
        """What is sent twice turns by the carrier offset, and otherwise differs by the noise."""
        frame, held, size = self.frame, self._search.samples, len(self.frame.sequence)
        places = np.subtract(starts, self._search.origin)
        first, second = (
            held[np.add.outer(places, np.add.outer(frame.repeated, half + np.arange(size)).ravel())].astype(
                complex
            )
            for half in (0, size)
        )
        count, turn = first.shape[1], (first.conj() * second).sum(1)
        energy = sum(np.einsum("fsa,fsa->fa", x.view(float), x.view(float)) for x in (first, second))
        energy = np.reshape(energy, (len(starts), -1, 2)).sum(2) / 2
        live = np.isfinite(energy) & (energy > 0)
        coherences = np.where(live, turn / energy, 0).sum(1) / np.maximum(live.sum(1), 1)
        phases = [
            self._steady_phase(*each)
            for each in zip(coherences.tolist(), (count * live.sum(1)).tolist(), strict=True)
        ]
        noise = [
            self._steady_noise(each) for each in np.maximum(energy - np.abs(turn), 1e-9 * energy) / count
        ]

        samples = np.empty((len(starts), frame.length, held.shape[1]), np.complex64)
        coarse, fine = (
            np.exp(np.outer(phases, -1j / size * steps))
            for steps in (np.arange(0, frame.length, 64), np.arange(64))
        )
        rotations = (coarse[..., None] * fine[:, None]).astype(np.complex64).reshape(len(starts), -1, 1)
        for place, rotation, out in zip(places, rotations, samples, strict=True):
            np.multiply(held[place : place + frame.length], rotation[: frame.length], out=out)
        return Found(starts, samples, [phase / (2 * math.pi * size) for phase in phases], np.array(noise))

    def _steady_phase(self, coherence: complex, count: int) -> float:
        """The phase between two halves, averaged over recent frames unless it has clearly changed."""
        if coherence:
            deviation = math.sqrt(max(1 - abs(coherence) ** 2, 1e-12) / (2 * count)) / abs(coherence)
            if abs(cmath.phase(coherence * sum(self._phases, 0j).conjugate())) > 4 * deviation:
                self._phases.clear()
            self._phases.append(coherence)
        return cmath.phase(sum(self._phases, 0j))

    def _steady_noise(self, measured: Array) -> Array:
        """A running mean. It starts afresh when the level jumps, so that one glitch is not remembered."""
        level = float(measured.sum())
        if math.isfinite(level):
            steady = level / 4 <= self._noise.sum() <= 4 * level
            self._noise_count = min(self._noise_count + 1, _MEMORY) if steady else 1
            self._noise = self._noise + (measured - self._noise) / self._noise_count if steady else measured
        return self._noise
