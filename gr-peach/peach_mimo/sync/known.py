"""The part of a frame that the receiver knows: the preamble, and for OFDM the first training.

All of it is sent twice, and comes here as *halves*, (pairs, 2, values, n_rx): carriers for OFDM and samples
for a single carrier, each divided by what was sent. What is left in them is the channel, and the
interference.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from ..frames import Array, adjoint
from ..grid.interference import enough_samples
from ..kernels.samples import energies
from ..model.pilots import despreader
from ..significance import power_limit
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .offsets import repetition_offset
from .symbol_timing import derivative

_PHASE_DEGREE = 4  # of the polynomial that follows the users' own carrier offsets through a preamble
_CHUNK = 64  # carriers that are cleared of the channel at a time
_LEAKAGE = 1e-6  # of a channel's power, into what is left
_FEWEST_LEFT = 4  # dimensions free of echoes; with fewer, only the difference between the halves will do
_LEVEL_ERROR = 0.05  # the share by which the measured noise level may be off


class KnownPart:
    """Takes out the halves, and projects the users out of them.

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
            wanted = enough_samples(n_rx)
            self._pairs = -(-wanted // max(2 * self._residual_rank, 1))  # that are used for the residual
        else:
            sent, self.length = [frame.sequence], self.length + frame.n_pilots
            # What the users' own carrier offsets and delays can make of the preamble.
            preamble = np.tile(frame.sequence, 2)[:, None]
            delays = np.hstack([derivative(preamble), derivative(derivative(preamble))]) / preamble
            turns = legvander(np.linspace(-1, 1, len(preamble)), _PHASE_DEGREE)
            self._user_subspace = np.linalg.qr(np.hstack([turns, delays]))[0]
        self._inverse = np.repeat(1 / np.array(sent), 2, 0).astype(np.complex64)  # for each half

    def halves(self, cuts: Cuts) -> Array:
        """Those of each frame, from its first `length` samples."""
        if isinstance(self._frame, OFDMFrame):
            halves = cuts.spectra(self.firsts, self.size, self._frame.active, self._inverse)
        else:
            halves = cuts.rows(0, 2 * self.size) * self._inverse.reshape(-1, 1)
        return halves.reshape(len(halves), len(self._inverse) // 2, 2, -1, halves.shape[-1])

    def training(self, halves: Array) -> Array:
        """For OFDM, the received pilots in them, at any gain: (frames, n_pilots, carriers, n_rx)."""
        pairs = halves[:, self._frame.has_preamble :]
        return pairs[:, :, 0] + pairs[:, :, 1]

    def offset(self, halves: Array, head: Array) -> tuple[float, float]:
        """The carrier offset that is left in one frame's white `halves` and `head`, and its variance."""
        products = np.einsum("pva,pva->pv", halves[:, 1], halves[:, 0].conj(), dtype=complex)
        return repetition_offset(products, self.size)

    def rows(self, cuts: Cuts) -> Array:
        """For `Signatures`, (frames, rows, …, n_rx): the training's halves for OFDM, else all samples."""
        if not isinstance(self._frame, OFDMFrame):
            return cuts.rows(0, self.length)
        first = 2 * self._frame.has_preamble
        return cuts.spectra(self.firsts[first:], self.size, self._frame.active, self._inverse[first:])

    def sent(self) -> tuple[Array, Array]:
        """The time of each of the `rows` in samples, and what the users send in it: (rows, n_tx)."""
        frame = self._frame
        if isinstance(frame, OFDMFrame):
            centres = self.firsts[2 * frame.has_preamble :] + (self.size - 1) / 2
            return centres, np.repeat(frame.pilots.T, 2, 0)
        preamble = np.tile(frame.sequence[:, None], (2, frame.n_tx))
        return np.arange(self.length), np.vstack([preamble, frame.pilots.T])

    def residual(self, halves: Array) -> tuple[Array, int]:
        """Samples of noise and interference alone, (count, n_rx), and how many of them are independent.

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

    def training_residual(self, head: Array, offsets: Array) -> tuple[Array, int]:
        """Likewise from a single carrier's pilots in the `head` of a frame, (length, n_rx), if they are long.

        The users have their own carrier `offsets`. What an error in those would leave is projected away too.
        """
        frame, times = self._frame, np.arange(2 * self.size, self.length)[:, None]
        if isinstance(frame, OFDMFrame) or frame.n_pilots - 2 * frame.n_tx < self.size:
            return head[:0], 0
        sent = frame.pilots.T * np.exp(2j * np.pi * times * offsets)
        users, training = np.linalg.qr(np.hstack([sent, times * sent]))[0], head[2 * self.size :]
        return training - users @ (adjoint(users) @ training), len(training) - users.shape[1]


class Signatures:
    """What the users send in the rows of the known part, as their own carrier `offsets` turn it.

    With those as the columns of S, the rows are Y = S H + noise. Least squares gives Ĥ = S⁺ Y, and leaves
    `spare` dimensions that hold only noise, unless the offsets, the timing or the interference have changed.
    """

    def __init__(self, known: KnownPart, offsets: Array) -> None:
        times, sent = known.sent()
        sent = sent * np.exp(2j * np.pi * np.outer(times, offsets))
        despread = despreader(sent.T)
        self._sent, self._despread = sent.astype(np.complex64), despread.astype(np.complex64)
        self._errors = np.linalg.norm(despread, axis=1) ** 2  # of each user's Ĥ, in unit noise
        self.spare = len(sent) - round(np.trace(despread @ sent).real)

    def fit(self, rows: Array, noise: float) -> tuple[Array, Array]:
        """For each frame, what is left of its white `rows`, over the `noise`; and whose Ĥ tops its error."""
        received = rows.reshape(*rows.shape[:2], -1)
        channels, columns = self._despread @ received, received.shape[2]
        left = energies(received - self._sent @ channels) / (self.spare * columns * noise)
        powers = energies(channels.reshape(-1, columns)).reshape(channels.shape[:2]) / columns
        # A noise level that is too low would show absent users, so what is left stands in if it is more.
        limits = self._errors * noise * (power_limit(columns) + _LEVEL_ERROR)
        return left, powers > np.outer(np.maximum(left, 1), limits)


def _echo_free_rows(frame: OFDMFrame, chunk: Array) -> Array:
    """Orthonormal rows that cancel, on these carriers, any echo within the prefix or a little outside it.

    They are the discrete prolate spheroidal sequences (Slepian, 1978) that lie outside those delays: the
    eigenvectors, with nearly no power, of the carriers' covariance under a flat delay profile.
    """
    lags = np.subtract.outer(frame.active[chunk], frame.active[chunk]) / frame.fft_size
    width = frame.prefix + 2 * max(2, frame.prefix // 8)
    powers, vectors = np.linalg.eigh(np.sinc(width * lags) * np.exp(-1j * np.pi * frame.prefix * lags))
    return adjoint(vectors[:, powers < _LEAKAGE * len(chunk)]).astype(np.complex64)
