"""The FFT down the samples of all antennas, by FFTW where pyFFTW is installed, and else by SciPy.

At 64 points, which most frames have, FFTW is three times as fast as SciPy 1.10 and twice as fast as ducc0.
But it takes one antenna after another, so a long transform of many antennas misses the cache. Those are split
into two passes, which at 64 antennas is 2 times as fast for 512 points, and 3.7 times for 2,048.
"""

import math
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import fft

from ..frames import Array
from .parallel import each, slices
from .samples import pick

# A plan's two buffers stay in cache, and yet a call lasts far longer than handing the GIL to another thread.
_BUFFER_VALUES = 2**16
_BUFFERS_A_TASK = 8  # enough work to be worth handing to another thread
_PLANS = 64  # that a thread keeps; a receiver uses only a few shapes
_PLAN_SIZES = 8  # A buffer is filled in so many steps, so that a few plans serve any number of windows.
# From so many antennas, samples and values in all, FFTW's strides along one antenna miss the first cache.
_WIDE, _LONG, _LARGE = 16, 256, 2**13
_ONE_PASS = (*range(2, 17), 20, 25, 32, 64, 128)  # the lengths that FFTW has straight-line code for
_OLDEST_PYFFTW = 0, 14
_local = threading.local()


@cache
def fftw() -> ModuleType | None:
    """The module, unless it is missing, broken or older than 0.14.

    Those free a plan without the planner's lock, which corrupts FFTW while another thread is planning.
    """
    try:
        module = import_module("pyfftw")
        is_safe = tuple(map(int, module.__version__.split(".")[:2])) >= _OLDEST_PYFFTW
    except (ImportError, ValueError):  # The second comes from a build for another NumPy.
        return None
    return module if is_safe else None


def transform(
    shape: tuple[int, int, int],
    fill: Callable[[slice, Array], object],
    read: Callable[[slice, Array], object],
    axis: int = 1,
) -> None:
    """The unscaled FFT along the `axis` 1 or 2 of an array, (windows, …), that is never held whole.

    `fill` writes some of the windows into a buffer, and `read` then gets their spectra in another. Both may
    be called from several threads.
    """
    windows, rows, columns = shape
    most = max(_BUFFER_VALUES // (rows * columns), 1)
    step = -(-most // _PLAN_SIZES)
    parts = [slice(first, min(first + most, windows)) for first in range(0, windows, most)]

    def task(which: slice) -> None:
        for part in parts[which]:
            count = part.stop - part.start
            samples, run = _plan((min(-(-count // step) * step, most), rows, columns), axis)
            fill(part, samples[:count])
            samples[count:] = 0
            read(part, run()[:count])

    each(task, slices(len(parts), _BUFFERS_A_TASK))


def filtered(values: Array, responses: Array) -> Array:
    """The circular convolution ifft(fft(values) · responses) along the middle axis, in single precision.

    values     (windows, length, n_rx). They are padded with zeros to the size, and the result is cut again
    responses  (windows, size), or (size,) for all
    """
    (windows, length, n_rx), size = values.shape, responses.shape[-1]
    mirrored = -np.arange(size) % size  # The FFT of a mirrored spectrum is its inverse FFT.
    gains, out = np.empty((windows, size), np.complex64), np.empty(values.shape, np.complex64)
    gains[...] = responses[..., mirrored] * np.float32(1 / size)

    def fill(part: slice, buffer: Array) -> None:
        buffer[:, :length], buffer[:, length:] = values[part], 0

    def transform_back(part: slice, spectra: Array) -> None:
        transform(
            (len(spectra), size, n_rx),
            lambda _, buffer: pick(spectra, mirrored, gains[part], buffer),
            lambda _, result: np.copyto(out[part], result[:, :length]),
        )

    transform((windows, size, n_rx), fill, transform_back)
    return out


def _plan(shape: tuple[int, int, int], axis: int) -> tuple[Array, Callable[[], Array]]:
    """This thread's buffer in that shape, and the function that transforms it."""
    plans = vars(_local).setdefault("plans", {})
    if (shape, axis) not in plans:
        if len(plans) >= _PLANS:
            plans.clear()
        samples, spectra = (each[: math.prod(shape)].reshape(shape) for each in _buffers(math.prod(shape)))
        run: Callable[[], Array]
        if (module := fftw()) is None:
            run = partial(fft.fft, samples, axis=axis)
        elif axis == 1 and (inner := _inner_length(*shape[1:])):
            run = _in_two_steps(module, samples, spectra, inner)
        else:
            run = _fftw_plan(module, samples, spectra, axis)
        plans[shape, axis] = samples, run
    return plans[shape, axis]


def _fftw_plan(module: ModuleType, source: Array, target: Array, axis: int) -> Callable[[], Array]:
    """Measuring would take time, gain little, and could choose differently from run to run."""
    return module.FFTW(source, target, axes=(axis,), flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"))


def _inner_length(length: int, n_rx: int) -> int | None:
    """For `_in_two_steps`, if that pays. Both factors take one pass, and are as equal as they can be."""
    if n_rx < _WIDE or length < _LONG or length * n_rx < _LARGE:
        return None
    factors = (inner for inner in _ONE_PASS if inner**2 <= length and length / inner in _ONE_PASS)
    return max(factors, default=None)


def _in_two_steps(module: ModuleType, samples: Array, spectra: Array, inner: int) -> Callable[[], Array]:
    """One step of Cooley and Tukey's FFT, for the length N = L M, with M the `inner` length:

        X[k + L q] = Σₘ exp(−j2π q m / M) · exp(−j2π k m / N) · Σₗ exp(−j2π k l / L) x[l M + m].

    Each of the three factors is one pass over neighbouring antennas, where FFTW would take them in turn.
    """
    windows, length, n_rx = samples.shape
    outer = length // inner
    first = _fftw_plan(module, samples.reshape(windows, outer, -1), spectra.reshape(windows, outer, -1), 1)
    in_order = spectra.reshape(windows, inner, outer, n_rx).swapaxes(1, 2)
    last = _fftw_plan(module, samples.reshape(windows, outer, inner, n_rx), in_order, 2)
    turns = np.outer(np.arange(outer), np.arange(inner)).ravel() / length
    twiddles = np.tile(np.exp(-2j * np.pi * turns).astype(np.complex64), (windows, 1))
    rows = np.arange(length)

    def run() -> Array:
        first()
        pick(spectra, rows, twiddles, samples)
        last()
        return spectra

    return run


def _buffers(values: int) -> list[Array]:
    """Two of at least so many values. All of a thread's plans share them, which keeps them in cache."""
    if values > len(vars(_local).get("buffers", [()])[0]):
        empty = getattr(fftw(), "empty_aligned", np.empty)
        _local.buffers = [empty(max(values, _BUFFER_VALUES), np.complex64) for _ in range(2)]
    return _local.buffers
