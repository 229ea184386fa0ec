"""What happens to a frame's symbols after the combiner: drift is taken out, and they are judged."""

import numpy as np

from ..coding.constellations import nearest
from ..frames import Array
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from . import symbol_timing
from .decisions import DecisionTracker
from .tracking import in_order, track
from .verdict import checked_variances, decoded, lowered_variances

_MOST_UNMIXINGS = _TIMING_ROUNDS = 2
_SLIGHT = 0.1  # A smaller leak has not misled the tracking, which then need not be done again.
_THERE = 3  # Symbols with this many times the power of their noise are somebody's.
_WORTH = 0.03  # Users are unmixed if that takes this share off somebody's error,
_SYMBOLS_PER_USER = 32  # and there are this many symbols for each of them to tell it by.


class Follower:
    """Without `unmix`, what the combiner has left of other users stays in."""

    def __init__(self, frame: TrainedFrame, unmix: bool) -> None:
        self._unmixings = _MOST_UNMIXINGS * unmix
        self._frame, self._decisions = frame, DecisionTracker(frame)

    def __call__(
        self, combined: Array, variances: Array, turns: Array | None, present: Array
    ) -> tuple[Array, Array, Array]:
        """The data and their noise variances, both (data_length, n_tx), and which users are decoded.

        `combined` and `variances` are (symbols, carriers, n_tx). `turns` are those of `own_offsets.turns`.
        """
        for left in reversed(range(self._unmixings + 1)):
            correction, stated, tone_gains = self._by_tones(combined, variances, turns)
            data = self._in_order(combined)
            correction = correction * self._decisions(data * correction, present, left < self._unmixings)
            symbols, decided = self._in_time(data * correction, present)
            if not left or (unmixing := _unmixing(symbols, decided, correction)) is None:
                break
            if np.abs(unmixing - np.eye(len(unmixing))).max() < _SLIGHT:
                symbols = (symbols / correction) @ unmixing * correction
                break
            combined = combined @ unmixing
        errors = np.mean(np.abs(symbols - self._decided(symbols, present)) ** 2, 0)
        modulations = self._decisions.modulations
        stated = checked_variances(stated, stated.mean(0), errors, len(symbols))
        stated = lowered_variances(stated, errors, modulations)
        # A few pilots can sink into the noise while the data clearly stand above it.
        there = present | (np.mean(np.abs(symbols) ** 2, 0) > _THERE * stated.mean(0))
        return symbols, stated, there & decoded(symbols, stated, tone_gains, modulations)

    def _by_tones(self, combined: Array, variances: Array, turns: Array | None) -> tuple[Array, Array, Array]:
        """What to multiply the data by, their variances after that, and the gain of each user's tones."""
        frame, gains = self._frame, np.ones(self._frame.n_tx)
        correction = np.ones((1, 1, 1), np.complex64) if turns is None else turns.conj()
        if isinstance(frame, OFDMFrame) and len(frame.tones):
            tracked = track(
                frame, combined if turns is None else combined * correction, variances.mean((0, 1))
            )
            correction, gains = correction * tracked.correction, tracked.gains
            variances = variances * np.abs(tracked.correction) ** 2
            at_tones = variances[:, frame.tones].mean((0, 1))
            variances = checked_variances(variances, at_tones, tracked.errors, frame.tone_values.size)
        return self._in_order(np.broadcast_to(correction, combined.shape)), self._in_order(variances), gains

    def _in_time(self, data: Array, present: Array) -> tuple[Array, Array]:
        """The symbols, without what a single carrier's own delays have added, and the decisions on them."""
        symbols, decided = data, self._decided(data, present)
        for _ in range(0 if isinstance(self._frame, OFDMFrame) else _TIMING_ROUNDS):
            between, before = symbol_timing.interference(data, decided), decided
            if between.any():
                symbols = data - between
                decided = self._decided(symbols, present)
            if np.array_equal(decided, before):
                break
        return symbols, decided

    def _in_order(self, values: Array) -> Array:
        return in_order(self._frame, values) if isinstance(self._frame, OFDMFrame) else values[:, 0]

    def _decided(self, symbols: Array, present: Array) -> Array:
        """The nearest points. A user with no known constellation keeps its symbols, and so shows no error."""
        decided = symbols.copy()
        for user, modulation in enumerate(self._decisions.modulations):
            if modulation is not None and present[user] and np.isfinite(symbols[:, user]).all():
                decided[:, user] = nearest(symbols[:, user], modulation)
        return decided


def _unmixing(symbols: Array, decided: Array, correction: Array) -> Array | None:
    """The matrix that takes the other users out of each one's `symbols`, or None if they are not in.

    Phase noise during the training spoils the pilots' orthogonality. That mixes the users' estimates, and so
    their symbols, by one matrix for all carriers. Least squares finds it from the decisions, as they
    were before the `correction`.
    """
    errors = np.mean(np.abs(symbols - decided) ** 2, 0)
    received, expected, users = symbols / correction, decided / correction, np.flatnonzero(errors > 0)
    if not 1 < len(users) <= len(received) / _SYMBOLS_PER_USER:
        return None
    expected, wrong = expected[:, users], (received - expected)[:, users]
    gram, products = (expected.conj().T @ each / len(wrong) for each in (expected, wrong))
    if np.linalg.cond(gram) > _SYMBOLS_PER_USER:  # Users that send the same cannot be told apart by it.
        return None
    leaks = np.linalg.solve(gram, products)
    np.fill_diagonal(leaks, 0)
    if not ((np.abs(leaks) ** 2).sum(0) > _WORTH * errors[users]).any():
        return None
    result = np.eye(received.shape[1], dtype=np.complex64)
    result[np.ix_(users, users)] = np.linalg.pinv(np.eye(len(users)) + leaks)
    return result
