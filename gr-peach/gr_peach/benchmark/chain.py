"""The receiver on ordinary work: coded packets that never repeat, from users with their own offsets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.simulation.signals import white_noise

from .measure import Figure, cgemm_seconds, one_thread, timed

_PIECE = 2**16  # samples that the receiver gets at a time
_SHORT_PAUSE, _LONG_PAUSE = 200, 100_000  # samples before a frame, at most
_OFFSET, _OWN_OFFSETS = 0.3, 0.02  # carrier spacings: the common offset, and the most that a user adds
_CORRELATION = 0.95  # of the channel from one frame to the next
_ECHO_DELAY, _NOISE = 2, 0.01
# In cgemm for a million samples, counted over all antennas.
_OFDM_TARGET, _BURST_TARGET, _NOISE_TARGET = 0.5, 0.3, 0.1
_NOISE_SAMPLES = 2**21


@dataclass(frozen=True)
class Case:
    """16-QAM at rate 1/2 and about 20 dB, in 40 OFDM symbols or 1,000 on a single carrier."""

    n_rx: int
    n_tx: int
    ofdm: bool
    bursts: bool = False  # whether it is mostly silence

    def __str__(self) -> str:
        return (
            f"{self.n_rx} x {self.n_tx}, {'OFDM' if self.ofdm else 'single carrier'}"
            + " in bursts" * self.bursts
        )

    @cached_property
    def frame(self) -> pm.Frame:
        pilots = pm.dft_pilots(self.n_tx, power=self.n_tx)
        if self.ofdm:
            return pm.OFDMFrame(pilots, 40, modulation="16qam", code_rate=0.5)
        return pm.SingleCarrierFrame(pilots, 1000, modulation="16qam", code_rate=0.5)

    def frames(self, count: int) -> Iterator[tuple[list[bytes], Array]]:
        """Each one's payloads, and its samples with the pause before it: (samples, n_rx)."""
        rng, frame, position = np.random.default_rng(0), self.frame, 0

        def gaussian(*shape: int) -> Array:
            return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5

        offsets = (_OFFSET + rng.uniform(-_OWN_OFFSETS, _OWN_OFFSETS, self.n_tx)) / 64
        taps = gaussian(2, self.n_tx, self.n_rx)
        for _ in range(count):
            payloads = [rng.bytes(size) for size in frame.payload_bytes]
            sent = frame.modulate(frame.encode(payloads)[None])[0]
            sent = np.pad(
                sent, ((rng.integers(_LONG_PAUSE if self.bursts else _SHORT_PAUSE), _ECHO_DELAY), (0, 0))
            )
            sent *= np.exp(2j * np.pi * np.outer(position + np.arange(len(sent)), offsets))
            taps = _CORRELATION * taps + (1 - _CORRELATION**2) ** 0.5 * gaussian(*taps.shape)
            echo = np.roll(sent, _ECHO_DELAY, 0) @ taps[1] / 2 * self.ofdm
            position += len(sent)
            yield payloads, sent @ taps[0] + echo + _NOISE**0.5 * gaussian(len(sent), self.n_rx)

    def run(self, count: int) -> tuple[float, float]:
        """A new receiver's samples a second of processor time, and the share of the payloads that arrive."""
        payloads, parts = zip(*self.frames(count), strict=True)
        samples = np.concatenate([*parts, np.zeros((_SHORT_PAUSE, self.n_rx), np.complex64)])
        pm.Receiver(self.frame, self.n_rx)(parts[0])  # This loads the compiled loops.
        receiver, arrived, spent = pm.Receiver(self.frame, self.n_rx), set(), 0.0
        for start in range(0, len(samples), _PIECE):
            results, seconds = timed(receiver, samples[start : start + _PIECE])
            arrived |= {payload for result in results for payload in result.payloads}
            spent += seconds
        return len(samples) / spent, float(np.mean([each in arrived for own in payloads for each in own]))


BURSTS = Case(4, 2, ofdm=True, bursts=True)


def measure() -> list[Figure]:
    cases = (
        (Case(8, 2, True), 600, _OFDM_TARGET),
        (Case(64, 8, True), 200, _OFDM_TARGET),
        (Case(8, 2, False), 600, None),
        (Case(64, 8, False), 200, None),
        (BURSTS, 40, _BURST_TARGET),
    )
    with one_thread():
        unit, figures = cgemm_seconds(), []
        for case, count, target in cases:
            rate, share = case.run(count)
            name, accuracy = str(case), f"{share:.1%} of the payloads"
            cost = 1e6 / (rate * case.n_rx * unit)
            figures += [
                Figure(name, "a million samples", cost, "cgemm", at_most=target, accuracy=accuracy),
                Figure(name, "samples at each antenna", rate / 1e6, "MS/s", accuracy=accuracy),
            ]
        return [*figures, _in_noise(BURSTS, unit), Figure("the unit", "one cgemm", 1e3 * unit, "ms")]


def _in_noise(case: Case, unit: float) -> Figure:
    noise = white_noise(np.random.default_rng(0), _NOISE_SAMPLES, case.n_rx)
    receiver = pm.Receiver(case.frame, case.n_rx)
    spent = sum(timed(receiver, piece)[1] for piece in np.split(noise, len(noise) // _PIECE))
    name, accuracy = f"{case.n_rx} antennas, noise alone", f"{receiver.frames} false frames"
    cost = 1e6 * spent / (noise.size * unit)
    return Figure(name, "a million samples", cost, "cgemm", at_most=_NOISE_TARGET, accuracy=accuracy)
