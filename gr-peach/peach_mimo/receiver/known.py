"""The part of a frame that the receiver knows: the preamble, and for OFDM the first training.

All of it is sent twice, and comes here as *halves*, (pairs, 2, values, n_rx): carriers for OFDM and samples
for a single carrier, each divided by what was sent. What is left in them is the channel, and the disturbance.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from ..frames import Array, adjoint
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .symbol_timing import derivative

_TURN_DEGREE = 3  # of the polynomial that follows the users' own carrier offsets through a preamble
_CHUNK = 64  # carriers that are cleared of the channel at a time
_LEAKAGE = 1e-6  # of a channel's power, into what is left
_FEWEST_LEFT = 4  # dimensions free of echoes; with fewer, only the difference between the halves will do
_ENOUGH = 512  # samples of the disturbance from one frame,
_ENOUGH_PER_ANTENNA = 8  # or so many for each antenna of a large array


class KnownPart:
    """Cuts out the halves, and projects the users out of them.

    size    samples in a half
    firsts  the first sample of each half
    length  how many samples of a frame it needs, with a single carrier's pilots
    """

    def __init__(self, frame: TrainedFrame, n_rx: int) -> None:
        self._frame, self.size = frame, len(frame.sequence)
        self.firsts = np.add.outer(frame.repeated, [0, self.size]).ravel()
        self.length = int(self.firsts[-1]) + self.size
        if isinstance(frame, OFDMFrame):
            sent = [frame.preamble_values] * frame.has_preamble + [frame.training] * frame.n_pilots
            chunks = np.array_split(np.arange(frame.carriers), -(-frame.carriers // _CHUNK))
            self._projections = [
                (slice(chunk[0], chunk[-1] + 1), _echo_free_rows(frame, chunk)) for chunk in chunks
            ]
            self._residual_rank = sum(len(rows) for _, rows in self._projections)
            wanted = max(_ENOUGH, _ENOUGH_PER_ANTENNA * n_rx)
            self._pairs = -(-wanted // max(2 * self._residual_rank, 1))  # that are used for the residual
        else:
            sent, self.length = [frame.sequence], self.length + frame.n_pilots
            # What the users' own carrier offsets and delays can make of the preamble.
            preamble = np.tile(frame.sequence, 2)[:, None]
            delays = np.hstack([derivative(preamble), derivative(derivative(preamble))]) / preamble
            turns = legvander(np.linspace(-1, 1, len(preamble)), _TURN_DEGREE)
            self._user_subspace = np.linalg.qr(np.hstack([turns, delays]))[0]
        self._inverse = np.repeat(1 / np.array(sent), 2, 0).astype(np.complex64)  # for each half

    def halves(self, cuts: Cuts) -> Array:
        """Those of each frame, from its first `length` samples."""
        if isinstance(self._frame, OFDMFrame):
            halves = cuts.spectra(self.firsts, self.size, self._frame.active, self._inverse)
        else:
            halves = cuts.rows(0, 2 * self.size) * self._inverse.reshape(-1, 1)
        return halves.reshape(len(halves), len(self._inverse) // 2, 2, -1, halves.shape[-1])

    def delayed(self, halves: Array, shift: int) -> Array:
        """The halves of a frame that is cut `shift` samples later."""
        if not (shift and isinstance(self._frame, OFDMFrame)):
            return halves
        ramp = np.exp(2j * np.pi * shift / self.size * self._frame.active[:, None])
        return halves * ramp.astype(np.complex64)

    def residual(self, halves: Array) -> tuple[Array, int]:
        """Samples of the disturbance alone, (count, n_rx), and how many of them are independent.

        They are the halves' projection off all that a user's channel can give. Unlike the difference between
        the halves, that shows DC and spurs too.
        """
        n_rx = halves.shape[-1]
        if not isinstance(self._frame, OFDMFrame):
            samples = halves.reshape(-1, n_rx)
            users = self._user_subspace
            return samples - users @ (adjoint(users) @ samples), len(samples) - users.shape[1]
        if self._residual_rank < _FEWEST_LEFT:
            samples = ((halves[:, 0] - halves[:, 1]) * 0.5**0.5).reshape(-1, n_rx)
        else:
            # The users' own offsets leak between the carriers. In a chirp that looks like an echo, but not in
            # the preamble.
            if self._frame.has_preamble and self._frame.n_tx > 1:
                halves = halves[1:]
            cleared = [rows @ halves[: self._pairs, :, chunk] for chunk, rows in self._projections]
            samples = np.concatenate(cleared, 2).reshape(-1, n_rx)
        return samples, len(samples)


def _echo_free_rows(frame: OFDMFrame, chunk: Array) -> Array:
    """Orthonormal rows that cancel, on these carriers, any echo within the prefix or a little outside it.

    They are the discrete prolate spheroidal sequences (Slepian, 1978) that lie outside those delays: the
    eigenvectors, with nearly no power, of the carriers' covariance under a flat delay profile.
    """
    lags = np.subtract.outer(frame.active[chunk], frame.active[chunk]) / frame.fft_size
    width = frame.prefix + 2 * max(2, frame.prefix // 8)
    powers, vectors = np.linalg.eigh(np.sinc(width * lags) * np.exp(-1j * np.pi * frame.prefix * lags))
    return adjoint(vectors[:, powers < _LEAKAGE * len(chunk)]).astype(np.complex64)
