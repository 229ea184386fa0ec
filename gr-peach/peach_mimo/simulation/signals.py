"""Tones and noise."""

import math
from enum import IntEnum

import numpy as np

from .. import checks
from ..frames import Array


class Draw(IntEnum):
    """Each has a generator of its own, so that a channel and its radios may share a seed."""

    PATHS = 0
    NOISE = 1
    PHASE_NOISE = 2
    DC = 3
    INTERFERER = 4
    ANTENNA_NOISE = 5
    NEIGHBOURS = 6
    GAINS = 7
    COUPLING = 8

    def generator(self, seed: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(checks.seed(seed), spawn_key=(self.value,)))


def white_noise(generator: np.random.Generator, samples: int, streams: int, power: float = 1.0) -> Array:
    """Complex Gaussian, (samples, streams). It is drawn sample by sample, so pieces join up to the whole."""
    parts = generator.standard_normal((samples, 2 * streams), np.float32)
    parts *= math.sqrt(power / 2)
    return parts.view(np.complex64)


def phasors(turns: Array) -> Array:
    """exp(j 2π turns). Whole turns go first, so that single precision holds however long the run."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], -1).view(np.complex64)[..., 0]


def steering_turns(angles: Array, n_rx: int) -> Array:
    """A plane wave's phase in turns, (…, n_rx), along a half-wavelength array. `angles` are in radians."""
    return -np.sin(angles)[..., None] * np.arange(n_rx) / 2
