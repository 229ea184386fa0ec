"""What one estimator delivers to each user in a trial, measured against the truth."""

from dataclasses import dataclass

import numpy as np

from ..coding.soft_bits import soft_bits
from ..frames import Array
from ..metrics import decibels
from ..receiver.result import Result


@dataclass(frozen=True)
class Metric:
    """A ratio of two sums. `kind` is "power" for one that is shown in dB, "errors", "mean" or "sum".

    All users together have the ratio of their sums, but for "sum", where their values add up.
    """

    label: str
    kind: str
    higher_is_better: bool = False


METRICS = {
    "nmse_db": Metric("NMSE (dB)", "power"),
    "evm_db": Metric("EVM (dB)", "power"),
    "sinr_db": Metric("measured SINR (dB)", "mean", higher_is_better=True),
    "ber": Metric("bit error rate before decoding", "errors"),
    "bler": Metric("block error rate", "errors"),
    "rate": Metric("sum rate (b/s/Hz)", "sum", higher_is_better=True),
}


class Score:
    """Sums for each of `n_tx` users, over all that it is given."""

    def __init__(self, n_tx: int) -> None:
        self._sums = {name: np.zeros((2, n_tx)) for name in METRICS}
        self._received_energy = np.zeros(n_tx)  # Σ |x̂|²
        self._correlation = np.zeros(n_tx, complex)  # Σ x̂ x*
        self._stated_variances: list[Array] = []  # for each result, each user's stated 1 / SINR

    def _add(self, name: str, numerators: Array, denominators: Array | float) -> None:
        self._sums[name][0] += numerators
        self._sums[name][1] += denominators

    def add_channels(self, estimates: Array, channels: Array) -> None:
        """Both are (…, n_rx, n_tx)."""
        self._add("nmse_db", _user_sums(abs(estimates - channels) ** 2), _user_sums(abs(channels) ** 2))

    def add_symbols(self, received: Array, sent: Array, modulation: str) -> None:
        """The combiner's output x̂, and the symbols x that were sent. Both are (…, n_tx)."""
        received, sent = received.astype(complex), sent.astype(complex)  # The SINR takes a small difference.
        self._add("evm_db", _user_sums(abs(received - sent) ** 2), _user_sums(abs(sent) ** 2))
        self._received_energy += _user_sums(abs(received) ** 2)
        self._correlation += _user_sums(received * sent.conj())
        wrong = _hard_bits(received, modulation) != _hard_bits(sent, modulation)
        self._add("ber", _user_sums(wrong), wrong[..., 0].size)

    def add_blocks(self, received: list[bytes | None], sent: list[bytes]) -> None:
        """One transport block of each user. It counts as right only with the bytes that were sent."""
        self._add("bler", np.array([got != wanted for got, wanted in zip(received, sent, strict=True)]), 1)

    def add_rates(self, rates: Array) -> None:
        """Each user's rate in b/s/Hz."""
        self._add("rate", rates, 1)

    def add_stated(self, result: Result) -> None:
        """Note the SINR that a receiver states."""
        self._stated_variances.append(10 ** (-result.sinr_db / 10))

    def sums(self, name: str) -> Array:
        """The numerators and the denominators of one of the METRICS: (2, n_tx)."""
        if name == "sinr_db":
            return np.array([self.user_sinr_db, np.ones(len(self._correlation))])
        return self._sums[name]

    @property
    def nmse_db(self) -> float:
        """Over all users, and so mostly that of the strongest."""
        errors, powers = self._sums["nmse_db"]
        return float(decibels(errors.sum() / powers.sum()))

    @property
    def user_nmse_db(self) -> Array:
        """(n_tx,), each over its own user's power."""
        errors, powers = self._sums["nmse_db"]
        return decibels(errors / powers)

    @property
    def has_error(self) -> bool:
        """False for the true channel."""
        return bool(self._sums["nmse_db"][0].any())

    @property
    def user_sinr_db(self) -> Array:
        """(n_tx,), measured against what was sent.

        Write x̂ = g x + e, with the constant gain g = Σ x̂ x* / Σ |x|² that fits best. The SINR is
        Σ |g x|² / Σ |e|². Unlike the EVM, it does not blame an estimator for a gain other than 1, which a
        receiver could take out.
        """
        signal = abs(self._correlation) ** 2 / self._sums["evm_db"][1]
        return decibels(signal) - decibels(self._received_energy - signal)

    @property
    def stated_sinr_db(self) -> float:
        """The mean over the users of the SINR in dB that the receiver has stated, or NaN."""
        stated = self._stated_variances
        return float(-decibels(np.mean(stated, 0)).mean()) if stated else np.nan


def _hard_bits(symbols: Array, modulation: str) -> Array:
    """The Gray-coded bits of the nearest points: (…, n_tx) to (symbols, bits, n_tx)."""
    bits = soft_bits(symbols.ravel(), np.ones(symbols.size), modulation) > 0
    return bits.reshape(-1, symbols.shape[-1], bits.shape[1]).swapaxes(1, 2)


def _user_sums(values: Array) -> Array:
    """(…, n_tx) to (n_tx,), in double precision."""
    return values.sum(tuple(range(values.ndim - 1)), dtype=np.result_type(values, float))
