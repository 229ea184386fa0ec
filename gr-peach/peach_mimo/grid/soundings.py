"""Estimating a narrow allocation with the help of the user's last wide ones, such as its SRS.

A few resource blocks have few pilots, and cannot resolve the echoes. A slow user's channel has hardly changed
since it was last estimated over the whole band, apart from a phase and a gain. So in each time mode of the
`Model`, with bₖ the earlier estimates in its coefficients, the pilots z are taken to be

    z = Σₖ aₖ bₖ + r + noise,    where r has the variances ρ p + κ p / (1 + p).

p are the model's own variances. ρ is the share that has changed, and κ stands for the errors of the bₖ. The
factors aₖ, ρ and κ are those of the highest likelihood, and r gets the Wiener filter. The earlier estimates
count only if they clearly raise the likelihood. Nothing is learned from the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..frames import Array, adjoint
from ..significance import FALSE_ALARM
from .batch import TileEstimate
from .interference import same_whitener
from .modes import mix_symbols, squared

_KEPT = 3  # wide estimates. More gain under 0.1 dB.
_WIDE = 96  # carriers
_NARROWER = 3  # times. With less, a tile's own pilots are better than the earlier ones.
_CHANGED = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1])  # the ρ that are tried,
_ERRORS = np.array([0.1, 0.3, 1])  # and the κ
_RIDGE = 1e-6  # A user that stands still has the same estimate each time.


class _Part(NamedTuple):
    """One tile's H in the strongest time mode, up to a factor, is `basis` @ `values`."""

    first: int  # carrier
    basis: Array  # (carriers, modes)
    values: Array  # (modes, n_rx)

    @classmethod
    def of(cls, found: TileEstimate) -> "_Part":
        model, tile = found.model, found.model.tile
        at_pilots = model.time.everywhere[tile.symbols].mean(0, keepdims=True)
        values = model.at_antennas(found.coefficients[-1:], at_pilots)[0, 0]
        return cls(tile.origin + tile.served.start, model.frequency.everywhere, values)


@dataclass(frozen=True, eq=False)
class Sounding:
    """One wide estimate, behind that `whitener`."""

    parts: list[_Part]
    whitener: Array | None

    @property
    def width(self) -> int:
        return sum(len(part.basis) for part in self.parts)

    def at(self, carriers: Array) -> Array:
        """H, (carriers, n_rx). It is 0 outside the band."""
        channel = np.zeros((len(carriers), self.parts[0].values.shape[1]), np.complex64)
        for first, basis, values in self.parts:
            inside = (carriers >= first) & (carriers < first + len(basis))
            channel[inside] = basis[carriers[inside] - first] @ values
        return channel


def with_latest(
    earlier: Sequence[Sounding], found: Sequence[TileEstimate], whitener: Array | None
) -> Sequence[Sounding]:
    """A user's soundings after one more grid, in which its tiles were `found`."""
    if sum(len(each.model.tile.served) for each in found) < _WIDE:
        return earlier
    latest = Sounding([_Part.of(each) for each in found], whitener)
    return *earlier[1 - _KEPT :], latest


def aided(found: TileEstimate, soundings: Sequence[Sounding], whitener: Array | None) -> TileEstimate:
    """One grid's estimate on a tile, improved by those `soundings` that are much wider."""
    model, tile = found.model, found.model.tile
    wide = [
        each
        for each in soundings
        if each.width >= _NARROWER * len(tile.served) and same_whitener(each.whitener, whitener)
    ]
    if not wide:
        return found
    at_blocks = np.array([each.at(tile.origin + tile.carriers)[tile.columns].mean(1) for each in wide])
    to_modes = adjoint(model.frequency.vectors)
    earlier = model.to_directions(to_modes * np.sqrt(tile.column_weights / model.noise) @ at_blocks)
    by_row = model.to_directions(to_modes @ found.observation().weighted(model.noise))
    pilots = mix_symbols(adjoint(model.time.vectors) * np.sqrt(tile.row_shares), by_row)[0]
    coefficients, errors = found.coefficients.copy(), model.errors.copy()
    for mode, (own, snrs) in enumerate(zip(pilots, model.snrs, strict=True)):
        if fit := _fit(own.ravel(), earlier.reshape(len(wide), -1), snrs.ravel()):
            coefficients[0, mode], mse = (each.reshape(own.shape) for each in fit)
            errors[mode] *= mse / model.gains[mode]
    return replace(found, model=replace(model, errors=errors), coefficients=coefficients)


def _fit(pilots: Array, earlier: Array, snrs: Array) -> tuple[Array, Array] | None:
    """The coefficients and their MSE, or None. `earlier` is (soundings, coefficients)."""
    variances = (np.outer(_CHANGED, snrs)[:, None] + np.outer(_ERRORS, snrs / (1 + snrs))).reshape(
        -1, len(snrs)
    )
    weights = 1 / (1 + variances)  # (hypotheses, coefficients)
    weighted = earlier.conj() * weights[:, None]
    grams = weighted @ earlier.T
    ridge = _RIDGE * np.einsum("hkk->h", grams).real + np.finfo(float).tiny
    inverses = np.linalg.inv(grams + ridge[:, None, None] * np.eye(len(earlier)))
    means = (inverses @ (weighted @ pilots)[..., None])[..., 0] @ earlier
    costs = (squared(pilots - means) * weights - np.log(weights)).sum(1)
    best, alone = costs.argmin(), (squared(pilots) / (1 + snrs) + np.log1p(snrs)).sum()
    if not costs[best] + len(earlier) - np.log(FALSE_ALARM) < alone:
        return None
    gains, of_the_mean = (
        1 - weights[best],
        np.einsum("kn,kl,ln->n", earlier, inverses[best], earlier.conj()).real,
    )
    return means[best] + gains * (pilots - means[best]), gains + weights[best] ** 2 * of_the_mean
