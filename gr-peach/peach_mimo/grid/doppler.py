"""How a user's channel moves from symbol to symbol.

A few pilot symbols show little more than the centre and the width of the Doppler spectrum. So it is taken to
be a Gaussian, with the `shift` ν and the `spread` s in cycles a symbol, above a white floor that holds the
share ε of the power and stands for phase noise:

    r(lag) = (1 − ε) · exp(j 2π ν lag − 2π² s² lag²) + ε δ(lag).

ν is the mean phase step between neighbouring rows of pilots. For s and ε, the log-likelihood of a table of
candidates is summed over the grids, whatever their pilot symbols are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..frames import Array, adjoint
from .modes import Modes
from .pattern import Tile, pilot_spacing

_SPREADS = np.r_[0, 2.0 ** np.r_[-20:-10:0.5, -10:-0.9:0.125]]
_FLOORS = np.r_[0, 10.0 ** np.arange(-8, 0, 0.5)]
_EVIDENCE = 3  # standard errors. ν, s and ε each stay 0 unless the pilots show them this clearly.
# What each candidate must gain in log-likelihood: (without and with ν, spreads, floors).
_PENALTIES = _EVIDENCE**2 / 2 * (np.arange(2)[:, None, None] + (_SPREADS > 0)[:, None] + (_FLOORS > 0))
_MOST_ROWS = 32  # of a tile are learned from, since the table costs the cube of their number
_WEAKEST = 0.02  # A mode with less power than this, over the noise's, is left out.


@dataclass(frozen=True, eq=False)
class Doppler:
    """Running sums. Without any, the channel stands still.

    phase_steps, lags  ν is the first over the second
    likelihoods        the log-likelihood of each candidate, in the shape of _PENALTIES
    """

    phase_steps: float = 0.0
    lags: float = 0.0
    likelihoods: Array | float = 0.0

    @cached_property
    def spectrum(self) -> tuple[float, float, float]:
        """The most likely ν, s and ε."""
        shifted, spread, floor = np.unravel_index((self.likelihoods - _PENALTIES).argmax(), _PENALTIES.shape)
        return self.phase_steps / self.lags if shifted else 0.0, _SPREADS[spread], _FLOORS[floor]

    def correlation(self, lags: Array) -> Array:
        """r(lag)."""
        shift, spread, floor = self.spectrum
        return (1 - floor) * np.exp(2j * np.pi * shift * lags - 2 * (np.pi * spread * lags) ** 2) + floor * (
            lags == 0
        )

    def discounted(self, factor: float) -> "Doppler":
        return Doppler(factor * self.phase_steps, factor * self.lags, factor * self.likelihoods)

    def updated(self, tiles: Sequence[Tile], by_row: Sequence[Array], gains: Sequence[Array]) -> "Doppler":
        """With each tile's coefficients in each row, (grids, rows, frequency modes, n_rx), over the noise.

        They are weighted by their Wiener `gains`, (frequency modes, n_rx), which leaves out those of noise.
        """
        result = self
        for tile, values, weights in zip(tiles, by_row, gains, strict=True):
            if len(tile.rows) > 1:
                result = result._with_tile(tile, values[:, :_MOST_ROWS], weights)
        return result

    def _with_tile(self, tile: Tile, by_row: Array, weights: Array) -> "Doppler":
        grids, rows = by_row.shape[:2]
        times, roots = tile.symbols[tile.rows[:rows]].mean(1), np.sqrt(tile.row_shares[:rows])
        weights = np.broadcast_to(weights, by_row.shape[2:])
        vectors = (by_row * np.sqrt(weights)).swapaxes(0, 1).reshape(rows, -1).astype(complex)
        # The covariance S between the rows, in which noise is I; and the number of vectors that it is worth.
        covariance = vectors @ adjoint(vectors) * np.outer(roots, roots) / (grids * weights.sum(dtype=float))
        count = grids * weights.sum(dtype=float) ** 2 / np.square(weights, dtype=float).sum()
        power = max(covariance.trace().real - rows, 0) / (roots @ roots)

        # A phase step is known the better, the longer its lag and the stronger its rows.
        neighbours = covariance.diagonal(-1).copy()  # so that results repeat: see docs/architecture.md
        lags = np.diff(times)
        reliability = count * np.abs(neighbours) * lags
        phase_steps = self.phase_steps + reliability @ np.angle(neighbours) / (2 * np.pi)
        lag_sum = self.lags + reliability @ lags
        phasors = np.exp(2j * np.pi * phase_steps / (lag_sum or 1) * times)
        both = np.array([covariance, covariance * np.outer(phasors.conj(), phasors)]).real

        # log p(S | C) = −count · (log det C + tr C⁻¹ S), in the eigenvectors of each candidate's C.
        shares, bases = _candidates(tuple(times - times[0]), tuple(roots))
        measured = ((both[:, None] @ bases) * bases).sum(2)  # (2, spreads, rows)
        expected = 1 + power * shares  # (spreads, rows, floors)
        cost = np.log(expected).sum(1) + (measured[:, :, None] @ (1 / expected))[:, :, 0]
        likelihoods = self.likelihoods - count * (cost - cost.min())
        return replace(self, phase_steps=phase_steps, lags=lag_sum, likelihoods=likelihoods)

    def modes(self, tile: Tile, symbols: int, frequency: Modes, curvature: float = 1.0) -> Modes:
        """The basis over a grid's `symbols`, to go with these `frequency` modes.

        Its powers are shares of the channel's. Further than one row's spacing from the pilots, it is held.
        `curvature` is a factor for the error of interpolating; see that module.
        """
        blocks, roots = tile.symbols[tile.rows], np.sqrt(tile.row_shares)
        if not any(self.spectrum):
            return Modes(np.ones(1), roots[:, None], np.ones((symbols, 1), np.complex64), np.zeros(symbols))

        times, reach = blocks.mean(1), pilot_spacing(blocks[:, 0]) if len(blocks) > 1 else symbols
        between = self.correlation(times[:, None] - times)
        powers, vectors = np.linalg.eigh(between * np.outer(roots, roots))
        kept = max(np.count_nonzero(powers * frequency.powers.max() > _WEAKEST), 1)
        powers, vectors = powers[::-1][:kept], vectors[:, ::-1][:, :kept]  # strongest first
        places = np.arange(symbols).clip(blocks.min() - reach, blocks.max() + reach)
        cross = self.correlation(places[:, None] - times)
        if blocks.shape[1] > 1:  # A block's symbols all share in its floor.
            cross[blocks, np.arange(len(blocks))[:, None]] += self.spectrum[2] * (blocks != times[:, None])
        modes = Modes.of(powers, vectors, cross @ (roots[:, None] * vectors / powers), total=1)
        return (
            replace(modes, unexplained=np.minimum(curvature * modes.unexplained, 1))
            if kept == len(times)
            else modes
        )


@lru_cache(8)
def _candidates(times: tuple[float, ...], roots: tuple[float, ...]) -> tuple[Array, Array]:
    """Eigenvalues, (spreads, rows, floors), and eigenvectors, (spreads, rows, rows), of r between rows."""
    correlations = np.exp(-2 * (np.pi * _SPREADS[:, None, None] * np.subtract.outer(times, times)) ** 2)
    shares, bases = np.linalg.eigh(correlations * np.outer(roots, roots))
    floors = _FLOORS * (len(times) > 2)  # Two rows cannot tell the floor from the spread.
    return (1 - floors) * shares.clip(0)[..., None] + floors * np.square(roots).mean(), bases
