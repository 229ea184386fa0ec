"""OFDM frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .. import checks
from ..frames import Array
from .cuts import Cuts
from .frame import TrainedFrame, scrambled

_MAX_FFT = 8192
# The carrier offset that is searched: with a preamble, or else with given training or the default one.
_WIDEST_SPACINGS, _TRAINING_SPACINGS, _CHIRP_SPACINGS = 4.4, 1.0, 0.35


class OFDMFrame(TrainedFrame):
    """Training pairs, then `symbols` OFDM data symbols. The defaults are the carriers of IEEE 802.11a.

    A pair is a prefix of twice the usual length and one symbol sent twice. In pair j, user u sends
    pilots[u, j] · `training`. With `preamble`, one more pair comes first, which all users send alike and
    the receiver searches for. Without it the receiver searches for the training pairs.

    active        the carriers in use, numbered from −fft_size/2; data fills them from the lowest up
    training      a value of magnitude 1 for each active carrier, lowest first
    pilot_tones   active carriers on which all users send `pilot_values` in every data symbol
    pilot_values  one for each tone, or a row of them for each symbol; the rows repeat if there are too few

    For users that move, the training pairs come again after every `training_period` data symbols, and after
    the last one. With 0 they come once. With a `modulation` and a `code_rate`, the frame carries payloads.
    """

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
    ) -> None:
        super().__init__(pilots, symbols, silence, modulation)
        self.fft_size = size = checks.integer("fft_size", fft_size, 16, _MAX_FFT)
        self.prefix = self.spread = checks.integer("prefix", prefix, 0, size // 2)
        self.active, tones = _carriers("active", active, size), _carriers("pilot_tones", pilot_tones, size)
        if len(self.active) < 8 or len(tones) >= len(self.active) or not np.isin(tones, self.active).all():
            raise ValueError("active must list at least 8 carriers, and pilot_tones some but not all of them")
        self.carriers, self.occupancy = len(self.active), len(self.active) / size
        self.tones = np.searchsorted(self.active, tones)
        self.payload = np.setdiff1d(np.arange(self.carriers), self.tones)
        self.pilot_values = _unit_values("pilot_values", pilot_values, np.ones(len(tones)), rows=True)
        rows = np.atleast_2d(self.pilot_values)
        chirp = np.exp(1j * np.pi * np.arange(self.carriers) ** 2 / self.carriers)  # It has a low peak power.
        self.training = _unit_values("training", training, chirp)
        self._own_training = None if training is None else self.training

        self.carrier_places = self.active - self.active[0]  # on a grid of equally spaced carriers

        self.training_period = checks.integer("training_period", training_period, 0, checks.MAX_DATA_LENGTH)
        if self.training_period and not preamble:
            raise ValueError(
                "training_period needs a preamble: repeated training would look like the next frame"
            )
        self.has_preamble, period = bool(preamble), self.training_period or self.symbols
        self.trainings, self.training_noise = 1 + -(-self.symbols // period) * bool(self.training_period), 0.5
        # Places count symbols with their prefix, from the start of the frame. A pair takes two.
        lead, training_length = 2 * self.has_preamble, 2 * self.n_pilots
        self.length = (lead + self.trainings * training_length + self.symbols) * (size + self.prefix)
        self.data_length = self.symbols * len(self.payload)
        self.check_size(self.n_tx)
        self._set_code_rate(code_rate)
        numbers = np.arange(self.trainings)
        starts = lead + numbers * training_length + np.minimum(numbers * period, self.symbols)
        self._pair_places = np.add.outer(starts, 2 * np.arange(self.n_pilots)).ravel()
        self._data_places = (
            lead + np.arange(self.symbols) + (np.arange(self.symbols) // period + 1) * training_length
        )
        self.training_times, self.data_times = (
            2 * self._pair_places + 1,
            2 * self._data_places,
        )  # in half symbols

        self.pair_starts = self._pair_places * (size + self.prefix) + 2 * self.prefix  # past their prefixes
        self.training_centres = self.pair_starts + size - 0.5
        self.data_centres = self._data_places * (size + self.prefix) + self.prefix + (size - 1) / 2
        self.tone_values = rows[np.arange(self.symbols) % len(rows)]  # (symbols, tones)

        self.repeated = 2 * self.prefix + 2 * (size + self.prefix) * np.arange(
            self.has_preamble + self.n_pilots
        )
        self.preamble_values = scrambled(self.carriers)
        # A chirp that is off by a whole spacing is the same chirp, delayed.
        without_preamble = _CHIRP_SPACINGS if training is None else _TRAINING_SPACINGS
        self.widest_offset = (_WIDEST_SPACINGS if preamble else without_preamble) / size
        self.known = self.repeated[:1] if preamble else self.repeated
        self.sequence = self._waves((self.preamble_values if preamble else self.training)[:, None])[:, 0]

    def _arguments(self) -> dict[str, Any]:
        alike = "symbols", "fft_size", "prefix", "active", "pilot_values", "training_period"
        others = {
            "pilot_tones": self.active[self.tones],
            "preamble": self.has_preamble,
            "training": self._own_training,
        }
        return {name: getattr(self, name) for name in alike} | others | super()._arguments()

    def _waves(self, values: Array) -> Array:
        """(…, carriers, users) to (…, fft_size, users)."""
        grid = np.zeros((*values.shape[:-2], self.fft_size, values.shape[-1]), np.complex64)
        grid[..., self.active, :] = values
        return fft.ifft(grid, axis=-2, norm="ortho", overwrite_x=True)

    def _fill(self, samples: Array, data: Array) -> None:
        size, prefix, frames = self.fft_size, self.prefix, len(data)
        waves = self._waves(self.pilots.T[:, None] * self.training[:, None])
        if self.has_preamble:
            waves = np.concatenate([np.broadcast_to(self.sequence[:, None], (1, size, self.n_tx)), waves])
        pairs = waves[:, np.arange(-2 * prefix, 2 * size) % size].reshape(-1, 2, size + prefix, self.n_tx)
        slots = samples.reshape(frames, -1, size + prefix, self.n_tx)
        if self.has_preamble:
            slots[:, :2] = pairs[0]
        slots[:, self._pair_places[:, None] + [0, 1]] = np.tile(
            pairs[self.has_preamble :], (self.trainings, 1, 1, 1)
        )
        values = np.empty((frames, self.symbols, self.carriers, self.n_tx), np.complex64)
        values[:, :, self.payload] = data.reshape(frames, self.symbols, -1, self.n_tx)
        values[:, :, self.tones] = self.tone_values[..., None]
        slots[:, self._data_places] = self._waves(values)[:, :, np.arange(-prefix, size)]

    def spectra(self, samples: Array) -> tuple[Array, Array]:
        cuts = Cuts.whole(samples)
        return self.received_training(cuts), self.received_data(cuts)

    def received_training(self, cuts: Cuts) -> Array:
        """The two symbols of a pair are averaged, and divided by `training`."""
        halves = self.training_halves(cuts, 0.5)
        return halves[:, ::2] + halves[:, 1::2]

    def training_halves(self, cuts: Cuts, gain: float = 1.0) -> Array:
        """The same with both symbols of each pair: (frames, 2 · pairs, carriers, n_rx)."""
        firsts = np.add.outer(self.pair_starts, [0, self.fft_size]).ravel()
        return cuts.spectra(firsts, self.fft_size, self.active, gain / self.training)

    def received_data(self, cuts: Cuts) -> Array:
        firsts = self._data_places * (self.fft_size + self.prefix) + self.prefix
        return cuts.spectra(firsts, self.fft_size, self.active)

    def response(self, taps: Array) -> Array:
        phases = np.exp(-2j * np.pi * np.outer(self.active, np.arange(taps.shape[1])) / self.fft_size)
        flat = phases.astype(np.complex64) @ taps.reshape(*taps.shape[:2], -1)
        return flat.reshape(len(taps), self.carriers, *taps.shape[2:])


def _carriers(name: str, values: Sequence[int], size: int) -> Array:
    carriers = np.array(
        [checks.integer(f"a carrier of {name}", k, -(size // 2), (size - 1) // 2) for k in values], int
    )
    if (np.diff(carriers) <= 0).any():
        raise ValueError(f"{name} must be in ascending order, with no carrier twice")
    return carriers


def _unit_values(name: str, values: ArrayLike | None, default: Array, rows: bool = False) -> Array:
    result = default.astype(complex) if values is None else checks.constant(name, values)
    in_rows = rows and result.ndim == 2 and len(result) > 0
    if result.shape[in_rows:] != default.shape or (np.abs(np.abs(result) - 1) > 0.01).any():
        others = ", or rows of as many" * rows
        raise ValueError(
            f"{name} must be {len(default)} values of magnitude 1, one for each of its carriers{others}"
        )
    return result
