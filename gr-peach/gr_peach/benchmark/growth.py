"""How the receiver's time grows with antennas, carriers and frames, and its memory with the frames."""

import gc
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np

import peach_mimo as pm
from peach_mimo.simulation.air import Air

from .measure import Figure, one_thread, race

_FACTOR, _ALLOWED = 10, 1.3
_FRAMES, _LEARNING = 100, 3  # The frames repeat, and so many rounds of them are not timed.
_MEMORY_ALLOWED = 1.1
_NOISE = 0.01


@dataclass(frozen=True)
class Size:
    n_rx: int = 16
    carriers: int = 52
    n_tx: int = 2


class Stream:
    """A receiver that has settled, and OFDM frames that it takes in one call."""

    def __init__(self, size: Size, repeats: int = 1) -> None:
        pilots, rng = pm.dft_pilots(size.n_tx, power=size.n_tx), np.random.default_rng(0)
        link = pm.paper_link(size.n_rx, size.n_tx).replace(pilots=pilots, noise=_NOISE)
        fft_size, half = size.carriers * 64 // 52, size.carriers // 2
        frame = pm.OFDMFrame(
            link.pilots, 40, fft_size, fft_size // 4, [*range(-half, 0), *range(1, half + 1)]
        )
        air = Air(frame, [1, 0.5, 0.25], 0)
        sent = rng.choice(pm.constellation("qpsk"), (_FRAMES, 1, frame.data_length, size.n_tx))
        self._samples = np.concatenate([air(link, frame.modulate(data), 0)[0][0] for data in sent])
        self._samples, self._receiver = np.tile(self._samples, (repeats, 1)), pm.Receiver(frame, size.n_rx)
        self.run(_LEARNING)

    def run(self, rounds: int = 1) -> None:
        for _ in range(rounds):
            if len(self._receiver(self._samples)) < _FRAMES - 1:
                raise RuntimeError("the receiver lost frames")


def measure() -> list[Figure]:
    usual, figures = Size(), []
    larger = {
        "antennas": replace(usual, n_rx=_FACTOR * usual.n_rx),
        "carriers": replace(usual, carriers=_FACTOR * usual.carriers),
    }
    case = f"{_FACTOR} times {usual.n_rx} antennas, {usual.carriers} carriers or the frames"
    with one_thread():
        streams = {"usual": Stream(usual), "frames": Stream(usual, _FACTOR)} | {
            name: Stream(size) for name, size in larger.items()
        }
        times = race({name: stream.run for name, stream in streams.items()}, 9)
        for name in (*larger, "frames"):
            figures.append(
                Figure(case, f"{name}: time", times[name] / times["usual"], "x", at_most=_FACTOR * _ALLOWED)
            )
        return [*figures, Figure(case, "frames: memory", _memory_growth(usual), "x", at_most=_MEMORY_ALLOWED)]


def _memory_growth(size: Size) -> float:
    """What the process holds after a long run, over what it held after a tenth of that."""
    tracemalloc.start()
    try:
        stream, held = Stream(size), []
        for rounds in (_FACTOR - _LEARNING, (_FACTOR - 1) * _FACTOR):
            stream.run(rounds)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    return held[1] / held[0]
