"""Compiled inner loops, each beside its plain NumPy twin; the FFT; and sharing work between the cores.

Read the twin first: its docstring has the formula and the shapes, and the tests hold the kernel to it.
Two habits let Numba vectorize the loops. Indices are cast to `np.uint64`, which spares them the test for
negative ones. Constants are cast to the arrays' type, or they would widen the arithmetic to 64 bits.
"""

from . import (
    chunks,
    compiler,
    fourier,
    lags,
    matching,
    min_sum,
    parallel,
    phases,
    products,
    samples,
    separation,
    soft_bits,
    sparse,
    symbols,
)

__all__ = [
    "chunks",
    "compiler",
    "fourier",
    "lags",
    "load",
    "matching",
    "min_sum",
    "parallel",
    "phases",
    "products",
    "samples",
    "separation",
    "soft_bits",
    "sparse",
    "symbols",
]


def load() -> None:
    """Import and compile everything. Call it before a live stream starts, so that no samples are lost."""
    parallel.thread_count()  # A bad setting is refused now.
    fourier.fftw()
    for kernel in compiler.KERNELS:
        kernel.load()
