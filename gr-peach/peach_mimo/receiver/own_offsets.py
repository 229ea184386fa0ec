"""Undoing each user's own carrier offset, which remains once the common one is out.

It turns the user's channel through the frame. In OFDM it also leaks each carrier into its neighbours. For an
offset of ε spacings, that inter-carrier interference is ε · D(x), to first order, where D weighs a symbol's
samples by j 2π (n − centre) / fft_size.
"""

import numpy as np

from ..frames import Array
from ..kernels import fourier
from ..model.pilots import despreader
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .offsets import turned_pilots

_NEGLIGIBLE = 0.003  # spacings; the interference is then 45 dB down


def training_without_offsets(frame: TrainedFrame, cuts: Cuts, offsets: Array) -> Array:
    """The training, (frames, symbols, carriers, n_rx), as it would be if no user had its offset.

    Least squares with the turned pilots gives each user's channel. The interference between carriers that
    those predict is taken off, and the channels are spread again with the pilots as they were sent.
    """
    training = frame.training_halves(cuts) if isinstance(frame, OFDMFrame) else frame.received_training(cuts)
    turned, shape = turned_pilots(frame, offsets), (-1, *training.shape[2:])
    despread = np.array([despreader(pilots) for pilots in turned], np.complex64)
    channels = despread @ training.reshape(len(training), frame.trainings, turned.shape[2], -1)
    if leaks(frame, offsets):
        assert isinstance(frame, OFDMFrame)
        weighted = (turned.swapaxes(1, 2) * offsets * frame.fft_size).astype(np.complex64) @ channels
        sequence = frame.training[:, None].astype(np.complex64)
        leaked = _leak(frame, weighted.reshape(shape) * sequence) * (1 / sequence)
        channels -= despread @ leaked.reshape(weighted.shape)
    return (frame.pilots.T.astype(np.complex64) @ channels).reshape(len(training), *shape)


def noise_gain(frame: TrainedFrame, offsets: Array) -> float:
    """By what factor that raises the training's noise. Turning pilots are no longer orthogonal."""
    if not offsets.any():
        return 1.0
    turned = turned_pilots(frame, offsets)[0]
    after, before = (np.linalg.norm(despreader(each), axis=1) ** 2 for each in (turned, frame.pilots))
    return float(np.mean(after[before > 0] / before[before > 0]) / frame.training_noise)


def leaks(frame: TrainedFrame, offsets: Array) -> bool:
    """Whether the interference between carriers is worth cancelling."""
    return isinstance(frame, OFDMFrame) and bool(np.abs(offsets).max() * frame.fft_size > _NEGLIGIBLE)


def interference(frame: OFDMFrame, basis: Array, modes: Array, symbols: Array, offsets: Array) -> Array:
    """What one frame's combined `symbols`, (symbols, carriers, n_tx), have leaked: (symbols, carriers, n_rx).

    `basis` and `modes` are its channel, as in `grid.estimate.Channels`.
    """
    weighted = (symbols * (offsets * frame.fft_size).astype(np.float32))[..., None] * basis[:, None]
    by_mode = weighted.reshape(*symbols.shape[:2], -1).swapaxes(0, 1)
    by_carrier = by_mode @ modes.reshape(len(modes), -1, modes.shape[-1])
    return _leak(frame, by_carrier.swapaxes(0, 1))


def phases(frame: TrainedFrame, offsets: Array) -> Array:
    """Those that each of the `offsets` gives the data symbols: (offsets, symbols)."""
    cycles = np.outer(offsets, frame.data_centres)
    return 2 * np.pi * (cycles - np.rint(cycles))


def _leak(frame: OFDMFrame, values: Array) -> Array:
    """D on (symbols, carriers, n_rx)."""
    size = frame.fft_size
    grid = np.zeros((len(values), size, values.shape[2]), np.complex64)
    grid[:, frame.active] = values
    # Weighing the samples is a convolution along the carriers, whose response is the weights mirrored.
    weights = 2j * np.pi * (-np.arange(size) % size - (size - 1) / 2) / size
    return fourier.filtered(grid, weights).take(frame.active, 1)
