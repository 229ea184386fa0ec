"""A batch of data symbols as *rows*, (frames · n_tx, data_length): one for each user of each frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..coding.constellations import MODULATIONS, bits_per_symbol, nearest
from ..frames import Array
from ..kernels import symbols as loops

UNKNOWN = -1  # Rows name their modulations by the places in MODULATIONS, or by this.
SIZES = np.array([*(2 ** bits_per_symbol(name) for name in MODULATIONS), 0])  # of their constellations


def as_rows(values: Array, skipped: Sequence[int] = ()) -> Array:
    """From (frames, symbols, carriers, n_tx), without the `skipped` carriers."""
    by_user = values.transpose(0, 3, 1, 2)
    rows = np.empty((*by_user.shape[:3], values.shape[2] - len(skipped)), np.complex64)
    # The stretches between skipped carriers are copied as slices, which is faster than an index array.
    for gone, (before, stop) in enumerate(pairwise([-1, *skipped, values.shape[2]])):
        rows[..., before + 1 - gone : stop - gone] = by_user[..., before + 1 : stop]
    return rows.reshape(len(values) * values.shape[3], -1)


def as_frames(rows: Array, n_tx: int) -> Array:
    """To (frames, data_length, n_tx)."""
    return np.stack([rows[user::n_tx] for user in range(n_tx)], 2)


@dataclass(frozen=True)
class Correction:
    """What is taken out of the rows. Symbol n of row r, which was sent at the time t, is multiplied by

        gains[r] · exp(−j (phases[r, t] + clocks[r] · levers[n])).

    The last term is for a sample clock that is off. Its lever is the symbol's time times its carrier number.
    """

    phases: Array  # (rows, frame.symbols), or (rows, 1)
    gains: Array
    clocks: Array
    levers: Array

    @classmethod
    def none(cls, rows: int, length: int) -> "Correction":
        return cls(
            np.zeros((rows, 1), np.float32), np.ones(rows), np.zeros(rows), np.zeros(length, np.float32)
        )

    def __getitem__(self, rows: Array | slice) -> "Correction":
        return Correction(self.phases[rows], self.gains[rows], self.clocks[rows], self.levers)

    def then(self, phases: Array, gains: Array | float = 1.0) -> "Correction":
        """This one, followed by more phases and gains."""
        phases = phases.astype(np.float32, copy=False)
        if self.phases.shape[1] > 1 or self.phases.any():
            phases = phases + self.phases
        return Correction(phases, self.gains * gains, self.clocks, self.levers)

    def applied(self, rows: Array) -> Array:
        return _turned(rows, -1, self.phases, self.clocks, self.levers, self.gains)

    def undone(self, rows: Array) -> Array:
        return _turned(rows, 1, self.phases, self.clocks, self.levers, 1 / self.gains)


def _turned(rows: Array, sign: int, *factors: Array) -> Array:
    return loops.turn(rows, sign, *(np.ascontiguousarray(each, np.float32) for each in factors))


class Errors(NamedTuple):
    """Means over each row, for the symbols x and the decisions d on them."""

    power: Array  # |x|²
    squared: Array  # |x − d|²
    decided_power: Array  # |d|²
    along: Array  # Re x d*
    radial: Array  # the squared error along d, which no phase affects


def errors(rows: Array, decided: Array) -> Errors:
    return Errors(*loops.errors(rows, decided))


def by_modulation(modulations: Array) -> Iterator[tuple[str, Array | slice]]:
    """Each known one, and the rows that have it."""
    kinds = sorted(set(modulations.tolist()))
    for kind in kinds:
        if kind != UNKNOWN:
            yield MODULATIONS[kind], slice(None) if len(kinds) == 1 else np.flatnonzero(modulations == kind)


def decide(symbols: Array, modulation: str) -> Array:
    """`nearest`, by the compiled loop."""
    return nearest(symbols, modulation, loops.slice_levels)


def decisions(rows: Array, modulations: Array) -> Array:
    """The nearest points. A row with no known constellation keeps its symbols, and so shows no error."""
    decided = rows
    for modulation, which in by_modulation(modulations):
        if isinstance(which, slice):
            return decide(rows, modulation)
        if decided is rows:
            decided = rows.copy()
        decided[which] = decide(rows[which], modulation)
    return decided
