"""The FFT down the samples of all antennas, by FFTW where pyFFTW is installed, and else by SciPy.

At the short lengths of most frames FFTW is three times as fast; docs/performance.md has the measurements.
"""

import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import fft

from ..frames import Array
from .parallel import each, slices

_BUFFER_VALUES = 2**14  # A plan's two buffers then stay in a core's own cache.
_BUFFERS_A_TASK = 16  # enough work to be worth handing to another thread
_PLANS = 16  # that a thread keeps; a receiver uses only a few shapes
_local = threading.local()


@cache
def fftw() -> ModuleType | None:
    """The module, unless it is missing or broken."""
    try:
        return import_module("pyfftw")
    except (ImportError, ValueError):  # The second comes from a build for another NumPy.
        return None


def transform(
    shape: tuple[int, int, int],
    fill: Callable[[slice, Array], object],
    read: Callable[[slice, Array], object],
) -> None:
    """The unscaled FFT along the middle axis of an array, (windows, size, n_rx), that is never held whole.

    `fill` writes some of the windows into a buffer, and `read` then gets their spectra. Both may be called
    from several threads.
    """
    windows, size, n_rx = shape
    step = max(_BUFFER_VALUES // (size * n_rx), 1)
    parts = slices(windows, step)

    def task(which: slice) -> None:
        samples, run = _plan((step, size, n_rx))
        for part in parts[which]:
            count = part.stop - part.start
            fill(part, samples[:count])
            samples[count:] = 0
            read(part, run()[:count])

    each(task, slices(len(parts), _BUFFERS_A_TASK))


def _plan(shape: tuple[int, int, int]) -> tuple[Array, Callable[[], Array]]:
    """This thread's buffer of that shape, and the function that transforms it."""
    plans = vars(_local).setdefault("plans", {})
    if shape not in plans:
        if len(plans) >= _PLANS:
            plans.clear()
        if (module := fftw()) is None:
            samples: Array = np.empty(shape, np.complex64)
            plans[shape] = samples, partial(fft.fft, samples, axis=1, overwrite_x=True)
        else:
            samples, spectra = (module.empty_aligned(shape, np.complex64) for _ in range(2))
            # Measuring would take time, gain little, and could choose differently from run to run.
            plans[shape] = samples, module.FFTW(samples, spectra, axes=(1,), flags=("FFTW_ESTIMATE",))
    return plans[shape]
