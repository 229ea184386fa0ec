"""OFDM frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .. import checks
from ..frames import Array
from .cuts import Cuts
from .frame import TrainedFrame, cubic_phase

MIN_FFT = 16
MAX_FFT = 8192
_FEWEST_CARRIERS = 8
_MAGNITUDE_TOLERANCE = 0.01  # for values of magnitude 1 that were typed with few digits
# The carrier offset that is searched, in carrier spacings.
_PREAMBLE_SPACINGS = 4.4
_TRAINING_SPACINGS = 1.0  # without a preamble
_CHIRP_SPACINGS = 0.35  # and with the default training: a chirp that is off by a spacing is a delayed chirp


class OFDMFrame(TrainedFrame):
    """A preamble, training pairs, then OFDM data symbols. The defaults are the carriers of IEEE 802.11a.

    pilots           P, (n_tx, n_pilots), power included. In pair j, user u sends P[u, j] · `training`
    symbols          OFDM data symbols in a frame; with 0 it is pilots only, for channel sounding
    fft_size         samples in a symbol, without its prefix
    prefix           samples of cyclic prefix, which is how long echoes may last
    active           the carriers in use, numbered from −fft_size/2; data fills them from the lowest up
    pilot_tones      active carriers on which all users send `pilot_values` in every data symbol
    pilot_values     of magnitude 1: one for each tone, or a row of them for each symbol, which repeat if
                     there are too few. By default all are 1
    training         a value of magnitude 1 for each active carrier, lowest first; by default a chirp
    preamble         whether one more pair comes first, which all users send alike and the receiver searches
                     for. Without it the receiver searches for the training pairs
    silence          samples of silence after each frame
    training_period  for users that move: the training pairs come again after every so many data symbols, and
                     after the last one. With 0 they come once
    modulation       the name of the data's `constellation`, or None if it is not stated
    code_rate        from 0.02 to 0.95, or None for no code. With it and a `modulation`, each user sends one
                     LDPC-coded payload in a frame
    first_user       the number in its cell of this frame's user 0, which sets the payloads' scrambling

    A pair is a prefix of twice the usual length and one symbol sent twice. Further attributes:

    tones, payload  which of the active carriers, counted from 0, are pilot tones, and which carry data
    """

    training_noise = 0.5  # The two symbols of a pair are averaged.

    def __init__(
        self,
        pilots: ArrayLike,
        symbols: int,
        fft_size: int = 64,
        prefix: int = 16,
        active: Sequence[int] = (*range(-26, 0), *range(1, 27)),
        pilot_tones: Sequence[int] = (-21, -7, 7, 21),
        pilot_values: ArrayLike | None = None,
        training: ArrayLike | None = None,
        preamble: bool = True,
        silence: int = 0,
        training_period: int = 0,
        modulation: str | None = None,
        code_rate: float | None = None,
        first_user: int = 0,
    ) -> None:
        super().__init__(pilots, symbols, silence, modulation)
        self.fft_size = checks.integer("fft_size", fft_size, MIN_FFT, MAX_FFT)
        self.prefix = self.spread = checks.integer("prefix", prefix, 0, self.fft_size // 2)
        self._set_carriers(active, pilot_tones)
        self.pilot_values = _unit_values("pilot_values", pilot_values, np.ones(len(self.tones)), rows=True)
        chirp = np.exp(1j * np.pi * np.arange(self.carriers) ** 2 / self.carriers)  # It has a low peak power.
        self.training = _unit_values("training", training, chirp)
        self._own_training = None if training is None else self.training

        self.has_preamble = bool(preamble)
        self.training_period = checks.integer("training_period", training_period, 0, checks.MAX_DATA_LENGTH)
        if self.training_period and not preamble:
            raise ValueError(
                "training_period needs a preamble: repeated training would look like the next frame"
            )
        if not (self.symbols or preamble):
            raise ValueError("a frame of pilots only needs a preamble, to show which training pair is first")
        self.trainings = 1 + math.ceil(self.symbols / self.training_period) if self.training_period else 1
        pairs = self.has_preamble + self.trainings * self.n_pilots
        self.length = (2 * pairs + self.symbols) * (self.fft_size + self.prefix)
        self.data_length = self.symbols * len(self.payload)
        self.check_size(self.n_tx)
        self.first_user = checks.integer("first_user", first_user, 0, checks.MAX_TX - 1)
        self._set_code_rate(code_rate, self.first_user)

        rows = np.atleast_2d(self.pilot_values)
        self.tone_values = rows[np.arange(self.symbols) % len(rows)]  # (symbols, tones)
        self._place_symbols()
        self._describe_search()

    def for_user(self, user: int) -> OFDMFrame:
        """The frame as one user receives it on the downlink: only its own pilots, and its own scrambling.

        user  its number, from 0
        """
        user = checks.integer("user", user, 0, self.n_tx - 1)
        arguments = self._arguments()
        arguments.update(pilots=self.pilots[user : user + 1], first_user=self.first_user + user)
        return OFDMFrame(**arguments)

    def _set_carriers(self, active: Sequence[int], pilot_tones: Sequence[int]) -> None:
        self.active = _carriers("active", active, self.fft_size)
        tones = _carriers("pilot_tones", pilot_tones, self.fft_size)
        self.carriers = len(self.active)
        some_but_not_all = len(tones) < self.carriers and np.isin(tones, self.active).all()
        if self.carriers < _FEWEST_CARRIERS or not some_but_not_all:
            raise ValueError(
                f"active must list at least {_FEWEST_CARRIERS} carriers, and pilot_tones some but not all of "
                "them"
            )
        self.occupancy = self.carriers / self.fft_size
        self.tones = np.searchsorted(self.active, tones)
        self.payload = np.setdiff1d(np.arange(self.carriers), self.tones)
        self.carrier_places = self.active - self.active[0]  # on a grid of equally spaced carriers

    def _place_symbols(self) -> None:
        """Work out where each training pair and each data symbol lies.

        A place is `fft_size` + `prefix` samples, so a data symbol takes one, and a pair two. With 2 pilots,
        3 symbols and a training period of 2, the places hold

            preamble preamble | T₀ T₀ T₁ T₁ | D₀ D₁ | T₀ T₀ T₁ T₁ | D₂ | T₀ T₀ T₁ T₁
        """
        size, prefix, period = self.fft_size, self.prefix, self.training_period or self.symbols or 1
        preamble_places, training_places = 2 * self.has_preamble, 2 * self.n_pilots
        trainings, symbols = np.arange(self.trainings), np.arange(self.symbols)
        symbols_before = np.minimum(trainings * period, self.symbols)
        training_starts = preamble_places + trainings * training_places + symbols_before
        self._pair_places = np.add.outer(training_starts, 2 * np.arange(self.n_pilots)).ravel()
        trainings_before = symbols // period + 1
        self._data_places = preamble_places + trainings_before * training_places + symbols

        # In half places, since the middle of a pair lies about half a place later than a single symbol's.
        self.training_times = 2 * self._pair_places + 1
        self.data_times = 2 * self._data_places
        self.pair_starts = self._pair_places * (size + prefix) + 2 * prefix  # in samples, past their prefixes
        self.training_centres = self.pair_starts + size - 0.5
        self.data_centres = self._data_places * (size + prefix) + prefix + (size - 1) / 2

    def _describe_search(self) -> None:
        """Tell the synchronizer what to search for: the preamble, or without one the first training pairs."""
        leading_pairs = np.arange(self.has_preamble + self.n_pilots)
        self.repeated = 2 * self.prefix + 2 * (self.fft_size + self.prefix) * leading_pairs
        self.preamble_values = cubic_phase(self.carriers)
        if self.has_preamble:
            self.known, values, spacings = self.repeated[:1], self.preamble_values, _PREAMBLE_SPACINGS
        else:
            self.known, values = self.repeated, self.training
            spacings = _CHIRP_SPACINGS if self._own_training is None else _TRAINING_SPACINGS
        self.sequence = self._inverse_fft(values[:, None])[:, 0]
        self.widest_offset = spacings / self.fft_size

    def _arguments(self) -> dict[str, Any]:
        alike = "symbols", "fft_size", "prefix", "active", "pilot_values", "training_period"
        others = {
            "pilot_tones": self.active[self.tones],
            "preamble": self.has_preamble,
            "training": self._own_training,
        }
        if self.first_user:  # Other frames' files stay readable by earlier releases.
            others["first_user"] = self.first_user
        return {name: getattr(self, name) for name in alike} | others | super()._arguments()

    def _inverse_fft(self, values: Array) -> Array:
        """The active carriers' values, (…, carriers, users), to a symbol's samples, (…, fft_size, users)."""
        grid = np.zeros((*values.shape[:-2], self.fft_size, values.shape[-1]), np.complex64)
        grid[..., self.active, :] = values
        return fft.ifft(grid, axis=-2, norm="ortho", overwrite_x=True)

    def precode(self, data: Array, weights: Array) -> Array:
        """Internal: one frame as an array sends it, (length, n_rx). Preamble and pilots are precoded too.

        data     the users' symbols, (data_length, n_tx)
        weights  W of each carrier, (carriers, n_rx, n_tx)
        """
        samples = np.empty((1, self.length, weights.shape[1]), np.complex64)
        self._fill(samples, data[None], weights)
        return samples[0]

    def _fill(self, samples: Array, data: Array, weights: Array | None = None) -> None:
        size, prefix, frames, width = self.fft_size, self.prefix, len(data), samples.shape[2]
        places = samples.reshape(frames, -1, size + prefix, width)  # a view

        def to_samples(values: Array) -> Array:
            if weights is not None:
                values = (values.swapaxes(-2, -3) @ weights.swapaxes(1, 2)).swapaxes(-2, -3)
            return self._inverse_fft(values)

        # One symbol for each distinct pair, continued cyclically to a double prefix and two symbols.
        known = self.pilots.T[:, None] * self.training[:, None]
        if self.has_preamble:
            known = np.concatenate([np.tile(self.preamble_values[:, None], (1, 1, self.n_tx)), known])
        waves = to_samples(known)
        pairs = waves[:, np.arange(-2 * prefix, 2 * size) % size].reshape(-1, 2, size + prefix, width)
        if self.has_preamble:
            places[:, :2], pairs = pairs[0], pairs[1:]
        places[:, self._pair_places[:, None] + [0, 1]] = np.tile(pairs, (self.trainings, 1, 1, 1))

        values = np.empty((frames, self.symbols, self.carriers, self.n_tx), np.complex64)
        values[:, :, self.payload] = data.reshape(frames, self.symbols, len(self.payload), self.n_tx)
        values[:, :, self.tones] = self.tone_values[..., None]
        places[:, self._data_places] = to_samples(values)[:, :, np.arange(-prefix, size)]

    def spectra(self, samples: Array) -> tuple[Array, Array]:
        cuts = Cuts.whole(samples)
        return self.received_training(cuts), self.received_data(cuts)

    def received_training(self, cuts: Cuts) -> Array:
        # The two symbols of a pair are averaged.
        halves = self.training_halves(cuts, gain=0.5)
        return halves[:, ::2] + halves[:, 1::2]

    def training_halves(self, cuts: Cuts, gain: float = 1.0) -> Array:
        """Internal: both symbols of each pair, over `training`.

        cuts  where the frames lie in the stream, with their DC and carrier offsets
        gain  a factor for the result, which is (frames, 2 · pairs, carriers, n_rx)
        """
        firsts = np.add.outer(self.pair_starts, [0, self.fft_size]).ravel()
        return cuts.spectra(firsts, self.fft_size, self.active, gain / self.training)

    def received_data(self, cuts: Cuts) -> Array:
        firsts = self._data_places * (self.fft_size + self.prefix) + self.prefix
        return cuts.spectra(firsts, self.fft_size, self.active)

    def response(self, taps: Array) -> Array:
        phases = np.exp(-2j * np.pi * np.outer(self.active, np.arange(taps.shape[1])) / self.fft_size)
        flat = phases.astype(np.complex64) @ taps.reshape(*taps.shape[:2], -1)
        return flat.reshape(len(taps), self.carriers, *taps.shape[2:])

    def __repr__(self) -> str:
        return self._describe(f"{self.symbols} symbols of {self.carriers} carriers")


def _carriers(name: str, values: Sequence[int], size: int) -> Array:
    carriers = np.array(
        [checks.integer(f"a carrier of {name}", k, -(size // 2), (size - 1) // 2) for k in values], int
    )
    if (np.diff(carriers) <= 0).any():
        raise ValueError(f"{name} must be in ascending order, with no carrier twice")
    return carriers


def _unit_values(name: str, values: ArrayLike | None, default: Array, rows: bool = False) -> Array:
    """`values` of magnitude 1, as many as the `default` that stands in for None; or `rows` of as many."""
    result = default.astype(complex) if values is None else checks.constant(name, values)
    in_rows = rows and result.ndim == 2 and len(result) > 0
    row_shape = result.shape[1:] if in_rows else result.shape
    if row_shape != default.shape or (np.abs(np.abs(result) - 1) > _MAGNITUDE_TOLERANCE).any():
        others = ", or rows of as many" if rows else ""
        raise ValueError(
            f"{name} must be {len(default)} values of magnitude 1, one for each of its carriers{others}"
        )
    return result
