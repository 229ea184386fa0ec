"""Compiled inner loops, each beside its plain NumPy twin; the FFT; and sharing work between the cores."""

from . import compiler, fourier, min_sum, parallel, samples, separation, soft_bits, sparse, symbols

__all__ = [
    "compiler",
    "fourier",
    "load",
    "min_sum",
    "parallel",
    "samples",
    "separation",
    "soft_bits",
    "sparse",
    "symbols",
]


def load() -> None:
    """Make all ready. What serves a live stream calls this before that starts, and so loses no samples."""
    parallel.thread_count()  # A bad setting is refused now.
    fourier.fftw()
    for kernel in compiler.KERNELS:
        kernel.load()
