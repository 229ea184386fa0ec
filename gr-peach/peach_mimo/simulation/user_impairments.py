"""What each user's radio does to the samples that it sends."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import Stateful
from ..frames import Array
from .arguments import for_each, stream
from .delay_lines import MAX_DELAY
from .resampler import Resampler
from .signals import Draw, phasors

_MAX_CLOCK_ERROR_PPM = 10_000  # far past any crystal; the filter takes the two rates to be nearly alike


class UserImpairments(Stateful):
    """Each user's own oscillator, sample clock, timing and power. It goes before a channel.

        y[n] = √P exp(j (2π f n / sample_rate + φ[n])) x((1 + ε) n − d)

    x is what the user sends, and n counts the receiver's samples.

    n_tx         the number of users
    sample_rate  in Hz
    seed         of the phase noise

    These take one value, or one for each user:

    carrier_offsets_hz  f
    clock_errors_ppm    ε. A fast clock, above 0, makes the user's frames shorter
    delay_samples       d, from 0 up, and not necessarily whole
    linewidths_hz       the full 3 dB width of the phase noise φ: a Wiener process whose steps have the
                        variance 2π linewidth / sample_rate
    powers_db           P

    With a clock error or a fractional delay, the last 8 samples or so come out only when more follow. Users
    with different clocks drift apart, and the stream must end when that reaches 65536 samples.
    """

    def __init__(
        self,
        n_tx: int,
        sample_rate: float,
        *,
        carrier_offsets_hz: ArrayLike = 0.0,
        clock_errors_ppm: ArrayLike = 0.0,
        delay_samples: ArrayLike = 0.0,
        linewidths_hz: ArrayLike = 0.0,
        powers_db: ArrayLike = 0.0,
        seed: int = 0,
    ) -> None:
        self.n_tx = n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
        self._rate = rate = checks.number("sample_rate in Hz", sample_rate, 1)
        self._offsets = for_each("carrier_offsets_hz", carrier_offsets_hz, n_tx, -rate / 2, rate / 2) / rate
        ppm = for_each(
            "clock_errors_ppm", clock_errors_ppm, n_tx, -_MAX_CLOCK_ERROR_PPM, _MAX_CLOCK_ERROR_PPM
        )
        self._resampler = Resampler(ppm * 1e-6, for_each("delay_samples", delay_samples, n_tx, 0, MAX_DELAY))
        linewidths = for_each("linewidths_hz", linewidths_hz, n_tx, 0, rate)
        self._step_deviations = np.sqrt(2 * np.pi * linewidths / rate)
        self._amplitudes = 10 ** (for_each("powers_db", powers_db, n_tx, -200, 200) / 20)
        self._generator = Draw.PHASE_NOISE.generator(seed)
        self._phases = np.zeros(n_tx)  # φ of the next sample
        self._position = 0

    @property
    def relative_rate(self) -> float:
        """Samples out for each sample in: 1 / (1 + ε) of the fastest clock."""
        return self._resampler.relative_rate

    @property
    def remaining(self) -> float:
        """How many more samples it can take: a whole number if the users' clocks differ, or else inf."""
        return self._resampler.remaining

    def __repr__(self) -> str:
        return f"UserImpairments({self.n_tx} users at {self._rate:g} Hz)"

    def __call__(self, samples: ArrayLike) -> Array:
        """The next samples on the air: about `relative_rate` times as many as are sent.

        samples  what the users send, (samples, n_tx), in pieces of any size
        """
        sent = stream(samples, "n_tx", self.n_tx)
        if len(sent) > self.remaining:
            raise ValueError(
                f"the users' clocks may drift {MAX_DELAY} samples apart, which leaves {self.remaining} "
                f"samples and not {len(sent)}; send no more than `remaining`, or bring the clocks closer"
            )
        checks.fits("the impaired samples", sent.size)
        impaired = self._resampler(sent)
        numbers = self._position + np.arange(len(impaired))
        self._position += len(impaired)
        impaired *= phasors(numbers[:, None] * self._offsets + self._phase_noise(len(impaired)) / (2 * np.pi))
        impaired *= self._amplitudes.astype(np.float32)
        return impaired

    def _phase_noise(self, count: int) -> Array:
        """The next `count` values of φ, (count, n_tx), in radians."""
        if not self._step_deviations.any():
            return np.zeros((count, self.n_tx))
        steps = self._step_deviations * self._generator.standard_normal((count, self.n_tx))
        walk = np.cumsum(np.vstack([self._phases, steps]), axis=0)
        self._phases = walk[-1].copy()
        return walk[:-1]
