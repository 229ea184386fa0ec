"""What is known of one user, how it gives a `Model` for any pilots, and how new pilots add to it.

    directions  its covariance across the antennas
    doppler     its Doppler spectrum, and the `curvature` that goes with it
    profile     its power at each delay, in each direction

None of these depends on where the pilots were. A model takes one basis from each, and the variances of its
coefficients from the profile.

All are running means, so learning costs the same for every grid, and no grid is kept. New pilots are measured
in the bases from *before* them, and only then do the bases move. So the variances are those that the next
grid will meet, with the bases' own errors in them, and do not fit the past too closely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..frames import Array, adjoint
from .curvature import Curvature
from .directions import Directions
from .doppler import Doppler
from .model import Model
from .modes import Modes, mix_symbols, squared
from .observation import Observation
from .pattern import Tile
from .profile import DelayModes, Profile
from .recurring import Recurring
from .variances import antenna_covariance, direction_shares, first_fit

_LEAST_VARIANCE = 0.2  # of what a coefficient would have if directions and delays were independent
# Bases from one grid are misaligned, which their variances do not show. In 3GPP cells that makes the error
# higher by these factors, in that same grid and in the next.
_FIRST_ERROR, _SECOND_ERROR = 1.5, 2.5
_SPARE_TILES = 4  # A user keeps what it knows of its present tiles, and of so many earlier ones.


class Setting(NamedTuple):
    """What a model depends on besides the user and its tile.

    symbols   how many the grid has
    noise     its variance, behind the `whitener`
    whitener  (n_rx, n_rx): the matrix that has made noise and interference white, or None
    """

    symbols: int
    noise: float
    whitener: Array | None


@dataclass(frozen=True, eq=False)
class Statistics:
    """An immutable value. All powers are those of H, and do not depend on the noise.

    weight  the pilot energy behind the running means, over the noise variance
    tiles   by `Tile.key`, the latest last
    """

    directions: Directions
    doppler: Doppler
    curvature: Curvature
    profile: Profile
    weight: float
    tiles: dict[tuple[object, ...], Recurring]

    @classmethod
    def first(cls, seen: Sequence[Observation], setting: Setting) -> tuple["Statistics", list[Model]]:
        """From what one grid has shown of each tile; and the models for that same grid."""
        (symbols, noise, whitener), tiles = setting, [each.tile for each in seen]
        profile, values = Profile.fit(seen, noise), [each.weighted(noise) for each in seen]
        bases = profile.bases(tiles, noise)
        by_row = [adjoint(basis.modes.vectors) @ each for basis, each in zip(bases, values, strict=True)]
        gains = [(basis.modes.powers / (1 + basis.modes.powers))[:, None] for basis in bases]
        doppler = Doppler().updated(tiles, by_row, gains)
        times = [doppler.modes(tile, symbols, basis.modes) for tile, basis in zip(tiles, bases, strict=True)]

        # All tiles' pairs of a time mode and a frequency mode are fitted together.
        powers = [np.outer(time.powers, basis.modes.powers) for time, basis in zip(times, bases, strict=True)]
        measured = _joined([_in_time_modes(*each) for each in zip(tiles, times, by_row, strict=True)])
        fit = first_fit(measured[0], np.concatenate([each.ravel() for each in powers]))
        directions = Directions.of(fit.vectors, noise * fit.powers, whitener)
        models, by_tile, stop = [], {}, 0
        for tile, time, basis, own in zip(tiles, times, bases, powers, strict=True):
            part, stop = slice(stop, stop + own.size), stop + own.size
            snrs = (fit.variances[part] / fit.noise[part]).reshape(*own.shape, -1)
            errors = _FIRST_ERROR * fit.variances[part].reshape(snrs.shape) / (1 + snrs)
            models.append(Model(tile, time, basis.modes, basis, directions.whitened, snrs, errors, noise))
            by_tile[tile.key] = Recurring(time.vectors, basis.modes.vectors, noise * snrs)

        shares = fit.variances.sum(0) / fit.variances.mean(1).sum()
        profile = Profile(profile.delays, profile.by_direction.mean(1)[:, None] * shares, profile.noise, 1)
        return cls(directions, doppler, Curvature(), profile, weight_of(models), by_tile), models

    def prepared(self, tiles: Sequence[Tile], whitener: Array | None) -> "Statistics":
        """The same, on delays that suit the `tiles`, and for grids that have passed the `whitener`."""
        result = replace(self, profile=self.profile.covering(tiles))
        if self.directions.is_behind(whitener):
            return result
        return result._turned(*self.directions.behind(whitener))

    def _turned(self, directions: Directions, mixing: Array | None) -> "Statistics":
        if mixing is None:
            return replace(self, directions=directions)
        tiles = {key: replace(each, variances=each.variances @ mixing) for key, each in self.tiles.items()}
        profile = replace(self.profile, by_direction=self.profile.by_direction @ mixing)
        return replace(self, directions=directions, profile=profile, tiles=tiles)

    def discounted(self, factor: float) -> "Statistics":
        """The same, with the past worth less by this `factor` beside what comes."""
        return replace(self, doppler=self.doppler.discounted(factor), weight=factor * self.weight)

    def after_gap(self, symbols: int) -> "Statistics":
        return replace(self, curvature=replace(self.curvature, time=self.curvature.time - symbols))

    def models(self, tiles: Sequence[Tile], setting: Setting) -> list[Model]:
        """One for each of the `tiles`, which the statistics must be `prepared` for."""
        bases = self.profile.bases(tiles, setting.noise)
        return [self._model(tile, basis, setting) for tile, basis in zip(tiles, bases, strict=True)]

    def _model(self, tile: Tile, basis: DelayModes, setting: Setting) -> Model:
        known, noise = self.tiles.get(tile.key), setting.noise
        time = self.doppler.modes(tile, setting.symbols, basis.modes, self.curvature.ratio)
        frequency, in_modes = basis.modes, basis.responses.T @ self.profile.by_direction / noise
        shares = direction_shares(frequency.powers, in_modes, self.profile.count)
        if known is None or known.carriers is None:
            variances = np.maximum(in_modes, _LEAST_VARIANCE * np.outer(frequency.powers, shares))
        else:
            frequency = known.carriers.modes(tile, frequency, noise)
            variances = np.outer(frequency.powers, shares)
        snrs = np.multiply.outer(time.powers, variances)
        if known is not None:
            snrs = known.sharpened(time, frequency, snrs, noise)
        errors = (1 + (_SECOND_ERROR - 1) / self.profile.count**2) * snrs / (1 + snrs)
        return Model(tile, time, frequency, basis, self.directions.whitened, snrs, errors, noise)

    def with_motion(self, models: Sequence[Model], seen: Sequence[Observation]) -> "Statistics":
        """Like `updated`, but only the Doppler spectrum learns."""
        by_row = [
            adjoint(model.frequency.vectors) @ model.to_directions(each.weighted(model.noise))
            for model, each in zip(models, seen, strict=True)
        ]
        tiles, gains = [model.tile for model in models], [model.gains[0] for model in models]
        return replace(self, doppler=self.doppler.updated(tiles, by_row, gains))

    def updated(self, models: Sequence[Model], seen: Sequence[Observation]) -> "Statistics":
        """With the grids that were `seen` on the tiles of its `models`."""
        noise, tiles = models[0].noise, [model.tile for model in models]
        weight = self.weight + len(seen[0].values) * weight_of(models)
        share = 1 - self.weight / weight
        by_row, strongest, coefficients, by_tile = [], [], [], dict(self.tiles)
        for model, each in zip(models, seen, strict=True):
            tile, values = model.tile, model.to_directions(each.weighted(noise))
            by_row.append(adjoint(model.frequency.vectors).astype(np.complex64) @ values)
            coefficients.append(_in_time_modes(tile, model.time, by_row[-1]))
            strongest.append(_in_time_modes(tile, model.time, values)[:, 0])
            variances = noise * (squared(coefficients[-1]).mean(0, float) - 1)
            if known := by_tile.pop(tile.key, None):
                by_tile[tile.key] = known.updated(model, variances, strongest[-1], share)
            else:
                by_tile[tile.key] = Recurring(model.time.vectors, model.frequency.vectors, variances)

        result = Statistics(
            self.directions,
            self.doppler.updated(tiles, by_row, [model.gains[0] for model in models]),
            self.curvature.updated(self.doppler, models[0], models[0].gains * coefficients[0]),
            self.profile.mixed(_measured_profile(self.profile, models, strongest), share),
            weight,
            dict(list(by_tile.items())[-len(tiles) - _SPARE_TILES :]),
        )
        powers = [np.outer(each.time.powers, each.frequency.powers).ravel() for each in models]
        covariance, _ = antenna_covariance(_joined(coefficients), np.concatenate(powers))
        return result._turned(*self.directions.updated(noise * (covariance - np.eye(len(covariance))), share))


def weight_of(models: Sequence[Model]) -> float:
    """What one grid on their tiles adds to `Statistics.weight`."""
    return sum(model.tile.weights.sum() / model.noise for model in models)


def _measured_profile(profile: Profile, models: Sequence[Model], strongest: Sequence[Array]) -> Profile:
    """The mean over the tiles of what each shows in its `strongest` time mode."""
    mean, energy = profile, 0.0
    for model, values in zip(models, strongest, strict=True):
        measured = profile.measured(model.tile, model.from_profile, values, model.noise, model.time.powers[0])
        energy += model.tile.weights.sum()
        mean = mean.mixed(measured, model.tile.weights.sum() / energy)
    return mean


def _in_time_modes(tile: Tile, time: Modes, by_row: Array) -> Array:
    """From (grids, rows, …, n_rx) to (grids, time modes, …, n_rx). The noise then has the variance 1."""
    return mix_symbols(adjoint(time.vectors) * np.sqrt(tile.row_shares), by_row)


def _joined(coefficients: Sequence[Array]) -> Array:
    """All tiles' pairs of modes: (grids, pairs, n_rx)."""
    return np.concatenate([each.reshape(len(each), -1, each.shape[-1]) for each in coefficients], 1)
