"""Estimating and separating the users that share a stretch of PRBs."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ...frames import Array
from ...grid.estimate import Channels
from ...grid.joint import Degree
from ...grid.learner import GridLearner
from ...grid.least_squares import LeastSquares
from ...kernels.samples import energies
from ...kernels.sparse import RowMap
from ...waveforms.nr.dmrs import SYMBOLS
from ...waveforms.nr.frame import NRFrame
from ..combining import checked_method
from ..disturbance import Disturbance
from ..equalizer import NEARLY_WHITE, Equalizer

_MOST_ROUNDS = 3  # An interferer can hide the users at first, and is measured well only once they show.
_ENOUGH = 512  # pilots to measure the disturbance by,
_ENOUGH_PER_ANTENNA = 8  # or so many for each antenna of a large array
_FEWEST = 96  # With fewer pilots, users whose noise does not show could be taken for interferers.
_MODEL_ERROR = 1e-4  # of the users' power: what a good estimate leaves of them is no interferer
_SPUR = 6  # A spur's carrier has so many times the median power
_NEIGHBOURS = 25  # of so many carriers around it.
_USUAL_NOISE = 1e-3  # of their power, where the pilots are too few to show it. Decisions then correct it.


def sharing_users(frame: NRFrame) -> list[list[int]]:
    """The users, in groups that have no PRB in common."""
    groups: list[list[int]] = []
    end = 0
    for index, user in sorted(enumerate(frame._allocations), key=lambda pair: pair[1].first_prb):
        if user.first_prb >= end:
            groups.append([])
        groups[-1].append(index)
        end = max(end, user.first_prb + user.prbs)
    return [sorted(group) for group in groups]


class Band:
    """The channel estimator, the disturbance and the equalizer of one group of `sharing_users`.

    carriers, layers             its places among the frame's
    pilot_symbols, data_symbols  the numbers of the symbols in which any of its users sends those
    covers                       (pilot symbols, carriers, layers): the DM-RS without the slot's sequence
    in_band                      (carriers, layers): where each layer sends data
    data_places                  for each user, where its data lie in the results of `combine`
    """

    def __init__(self, frame: NRFrame, users: list[int], n_rx: int, method: str, degree: Degree) -> None:
        self._frame, self.users, self._n_rx = frame, users, n_rx
        own = [frame._allocations[user] for user in users]
        self.carriers = slice(
            min(each.carriers[0] for each in own), max(each.carriers[-1] for each in own) + 1
        )
        self.layers = np.concatenate([np.arange(frame.n_tx)[frame._layers[user]] for user in users])
        covers = frame._covers[:, self.carriers][..., self.layers]
        self._rows = np.flatnonzero(covers.any((1, 2)))  # among the frame's DM-RS symbols
        self.pilot_symbols, self.covers = frame._dmrs_symbols[self._rows], covers[self._rows]
        sending = np.zeros((SYMBOLS, frame.carriers, len(self.layers)), bool)
        for layer, user in enumerate(each for each in own for _ in each.dmrs.ports):
            sending[:, user.carriers, layer] = user.data_mask
        sending = sending[:, self.carriers]
        self.data_symbols = np.flatnonzero(sending.any((1, 2)))
        self.in_band, self._in_time = sending.any(0), sending[self.data_symbols].any(1)
        self._method = checked_method(method, n_rx, int(sending.sum(2).max()))
        places = np.argwhere(self.covers.any(2))
        count = min(max(_ENOUGH, _ENOUGH_PER_ANTENNA * n_rx), len(places))
        self._residual_places = places[np.linspace(0, len(places) - 1, count, dtype=int)].T
        self.data_places = {user: self._places_of(user) for user in users}
        self.disturbance = Disturbance.unknown(n_rx)
        self._learner = GridLearner(n_rx, len(self.layers), degree)
        self._learner.use(self.covers.astype(complex), self.pilot_symbols, SYMBOLS)
        self._equalizer: Equalizer | None = None
        self._built_with: Array | None = None  # the error covariance behind it

    def carriers_of(self, user: int) -> slice:
        """Its place among the band's."""
        first, last = self._frame._allocations[user].carriers[[0, -1]] - self.carriers.start
        return slice(first, last + 1)

    def _places_of(self, user: int) -> Array:
        """Where its data lie in the flat results of `combine`: (length, layers)."""
        symbols, carriers = np.nonzero(self._frame._allocations[user].data_mask[self.data_symbols])
        layers = np.searchsorted(self.layers, np.arange(self._frame.n_tx)[self._frame._layers[user]])
        width = self.carriers.stop - self.carriers.start
        elements = symbols * width + carriers + self.carriers_of(user).start
        return np.add.outer(elements, layers * len(self.data_symbols) * width)

    def despread(self, grid: Array, slot: int) -> Array:
        """The band's DM-RS symbols over the slot's sequence, which leaves the same `covers` in every slot."""
        sequence = self._frame._sequence(slot)[self._rows, self.carriers]
        return grid[self.pilot_symbols, self.carriers] * sequence.conj()[..., None]

    def estimate(self, grid: Array, slot: int) -> Channels:
        """The channels of one slot, (14, carriers, n_rx), behind the `disturbance`'s whitening filter.

        The estimator needs white noise, and the disturbance shows only in what the estimate leaves of the
        pilots. So the two are iterated: where the disturbance takes a new shape, the slot is tried again.
        """
        pilots, spurs = self.despread(grid, slot), _spurs(grid[:, self.carriers], self.data_symbols)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            learner, shape = self._learner.copy(), self.disturbance.shape
            whitener = None if shape is None else shape.whitener
            (channels,) = learner.estimate(self.disturbance.whiten(pilots)[None], None, whitener)
            found = self._updated_disturbance(pilots, channels, spurs)
            if found.shape is shape:
                self.disturbance = found
                break
            if rounds_left:
                self.disturbance = replace(found, frames=0)
        self._learner = learner
        return channels

    @cached_property
    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self.covers.astype(complex), self.pilot_symbols, SYMBOLS)

    def least_squares(self, grid: Array, slot: int, ours: Channels) -> Channels:
        """The baseline for the slot that `estimate` has just made `ours` of, which gives the noise level."""
        pilots = self.disturbance.whiten(self.despread(grid, slot))
        return self._least_squares(pilots[None], _noise_level(ours))

    def _updated_disturbance(self, pilots: Array, channels: Channels, spurs: Array) -> Disturbance:
        """With what the estimate leaves of the pilots. Where no user stood out, that is all of them.

        A spur counts as if it were on every carrier. At its mean power it would still tower on its own.
        """
        rows, carriers = self._residual_places
        residual, floor = pilots[rows, carriers], 0.0
        if np.isfinite(channels.noise):
            weights = self.covers[rows, carriers, :, None] * channels.basis[self.pilot_symbols[rows]]
            places = np.arange(channels.modes[0, ..., 0].size).reshape(channels.modes.shape[1:-1])[carriers]
            targets = np.arange(len(rows))[:, None, None]
            sending = RowMap.of(channels.modes.shape[1:-1], (len(rows),), places, targets, weights)
            explained = self.disturbance.colour(sending(channels.modes)[0])
            residual = residual - explained
            floor = _MODEL_ERROR * float(energies(explained).sum()) / explained.size
        elif len(rows) < _FEWEST:
            return self.disturbance
        residual = np.vstack([residual, spurs * len(rows) ** 0.5])
        return self.disturbance.updated(residual, np.zeros(len(residual)), len(rows), floor)

    def combine(self, channels: Channels, grid: Array) -> tuple[Array, ...]:
        """The symbols and their noise variances, both (its layers, data symbols, the band's carriers)."""
        if self._equalizer is None or self._built_with is not channels.error_covariance:
            noise = _noise_level(channels)
            self._built_with = channels.error_covariance
            self._equalizer = Equalizer(
                self._method, noise * np.eye(self._n_rx), self._built_with, NEARLY_WHITE
            )
        basis = channels.basis[self.data_symbols] * self._in_time[..., None]
        modes = channels.modes if self.in_band.all() else channels.modes * self.in_band[..., None, None]
        errors = (channels.error_variance[self.data_symbols] * self.in_band).sum(2)
        data = self.disturbance.whiten(grid[self.data_symbols, self.carriers])
        symbols, variances = self._equalizer(basis, modes, errors, data[None])
        variances = np.broadcast_to(variances, symbols.shape)
        return tuple(np.ascontiguousarray(each[0].transpose(2, 0, 1)) for each in (symbols, variances))

    def powers(self, channels: Channels) -> Array:
        """Those of the estimate and of its error, at one antenna: (2, the band's carriers, its layers)."""
        modes = channels.modes[0]
        powers = energies(modes.reshape(-1, *modes.shape[2:])).reshape(modes.shape[:2]) / self._n_rx
        return np.array([powers, channels.error_variance.mean(0)])


def _noise_level(channels: Channels) -> float:
    """The noise variance that the estimator found, or a guess where the pilots were too few to show it."""
    if not np.isnan(channels.noise):
        return channels.noise
    return np.nan_to_num(_USUAL_NOISE * energies(channels.modes)[0] / channels.modes[0, :, 0, 0].size)


def _spurs(grid: Array, symbols: Array) -> Array:
    """The amplitude of each spur at each antenna, (spurs, n_rx), in these `symbols` of (14, carriers, n_rx).

    A spur is a carrier whose power peaks far above its neighbours'. Its direction is that carrier's first
    singular vector.
    """
    powers = np.sum([energies(grid[symbol]) for symbol in symbols], 0)
    if not (powers > _SPUR * np.fmin.reduce(powers)).any():  # That spares the medians. `fmin` skips NaN.
        return np.zeros((0, grid.shape[2]), np.complex64)
    towering = powers > _SPUR * median_filter(powers, _NEIGHBOURS, mode="mirror")
    peaks = towering & (powers >= np.roll(powers, 1)) & (powers > np.roll(powers, -1)) & np.isfinite(powers)
    _, amplitudes, directions = np.linalg.svd(grid[:, peaks][symbols].swapaxes(0, 1), full_matrices=False)
    return directions[:, 0] * amplitudes[:, :1] / len(symbols) ** 0.5
