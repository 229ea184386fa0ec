"""Estimating a stream of grids while learning from it: when to fit, and what to forget."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..frames import Array
from ..kernels import parallel
from ..kernels.samples import energies
from .delays import noise_level
from .estimate import Assembly, Channels, without_signal
from .joint import Degree, Pilots, solve
from .memory import Memory, Verdict
from .model import Model
from .pattern import Tiles, find_tiles, still_orthogonal

_PATTERNS = 4  # how many pilot patterns are remembered, for a system that takes turns between them
_NOISE_USERS = 3  # The noise level is the median of what this many users show.
_NOISE_DRIFT = 0.1  # Between fits, a measured noise level is taken up when it has changed by this share.
_NOISE_JUMP = 2.0  # Grids whose noise differs by this factor cannot be fitted together.
# Shares of the received power: so little that the estimate is least squares, and single precision's limit.
_UNKNOWN_NOISE, _LEAST_NOISE = 1e-6, 1e-9
# Users leak into each other's despread pilots until they are estimated, and so the fit is repeated,
_MOST_FITS, _SETTLED = 4, 0.1  # until those change by less than this share of their noise.
_RELAXED_SHARE = 1.0  # of its error, which the polynomial may then miss
_BATCH_VALUES = 2**19


@dataclass(frozen=True)
class _Pass:
    """One estimate of some grids, with an entry for each memory."""

    models: list[Model]
    coefficients: list[Array]
    despread: list[Array]  # with the other users taken out
    residuals: list[Array]  # energies, for each grid
    verdicts: Array  # (memories, grids)


class GridLearner:
    """Call `use` with the pilots, and then `estimate`. `GridEstimator` and the receiver are built on it.

    Without `spatial`, only time and frequency are used. With `background`, a fit that is merely due runs in a
    thread; one that a grid calls for cannot wait. Set `relaxed` while a rougher estimate would serve as well,
    and fits become rare.
    """

    def __init__(
        self, n_rx: int, n_tx: int, degree: Degree, spatial: bool = True, background: bool = False
    ) -> None:
        self._n_rx, self._degree, self._spatial = n_rx, degree, spatial
        self._pool = ThreadPoolExecutor(1, "gr-peach grid fit") if background else None
        self._known: dict[tuple[object, ...], Memory] = {}
        self._memories: list[Memory] = []
        self._pilots: list[Pilots] = []
        self._values: Array = np.zeros(0)
        self._shape: tuple[int, ...] = ()
        self.symbols: Array = np.zeros(0, int)
        self._assembly: Assembly | None = None
        self._noise, self._noise_shows, self._batch = 0.0, False, 1
        self._powers = np.zeros(n_tx)
        self.restarts, self.relaxed = np.zeros(n_tx, int), False

    @property
    def models(self) -> list[Model]:
        """Those that the latest grid was estimated with."""
        return [] if self._assembly is None else self._assembly.models

    def use(self, pilots: Array, symbols: Array, length: int) -> None:
        """The grids to come have `length` symbols.

        Those in `symbols` have `pilots`, (symbols, carriers, n_tx).
        """
        shape = (length, *pilots.shape[1:])
        same_places = shape == self._shape and np.array_equal(symbols, self.symbols)
        if same_places and np.array_equal(pilots, self._values):
            return
        tiles = [own.tiles for own in self._pilots]
        alike = same_places and np.allclose(np.abs(pilots), np.abs(self._values), 1e-3, 0)
        if not (alike and all(still_orthogonal(own.tiles, own.pick(pilots)) for own in self._pilots)):
            tiles = find_tiles(pilots, symbols)
        keys = [(shape, each.key) for each in tiles]
        recent = {
            key: self._known.pop(key) if key in self._known else Memory(each, self._n_rx)
            for key, each in zip(keys, tiles, strict=True)
        }
        older = list(self._known.items())[-(_PATTERNS - 1) * max(len(tiles), shape[2]) :]
        self._known, self._memories = dict(older) | recent, list(recent.values())
        self._pilots = [Pilots(memory.tiles, pilots, symbols) for memory in self._memories]
        self._values, self.symbols, self._shape = pilots.copy(), symbols, shape

    def estimate(self, received: Array, noises: Array | None) -> Iterator[Channels]:
        """For complex64 grids at the pilot symbols, (grids, symbols, carriers, n_rx), in runs of grids.

        `noises` has each grid's noise variance, if that is known. The result does not depend on how the grids
        are split between calls.
        """
        used = self._values.any(2)
        if received[:, ~used].any():  # Data may hold anything.
            received = received.copy()
            received[:, ~used] = 0
        powers = energies(received) / received[0].size
        finite = np.isfinite(powers)
        usable, done = finite & (powers > 0), 0
        noises = None if noises is None else np.maximum(noises, _LEAST_NOISE * powers)
        while done < len(received):
            if usable[done]:
                channels = self._next(
                    received[done:], usable[done:], None if noises is None else noises[done:]
                )
            else:
                channels = without_signal(0 if finite[done] else np.nan, self._shape, self._n_rx)
            done += len(channels.modes)
            yield channels

    def _next(self, received: Array, usable: Array, noises: Array | None) -> Channels:
        if noises is not None:
            if abs(noises[0] - self._noise) > _NOISE_DRIFT * self._noise:
                self._adopt_noise(noises[0])
            usable = usable & (np.abs(noises - self._noise) <= _NOISE_DRIFT * self._noise)
        if channels := self._while_they_hold(received[: np.append(usable, False).argmin()]):
            return channels
        if noises is not None:
            self._adopt_noise(noises[0])
        return self._with_a_fit(received[:1], find_noise=noises is None)

    def _adopt_noise(self, noise: float) -> None:
        if self._noise_shows and not 1 / _NOISE_JUMP < noise / self._noise < _NOISE_JUMP:
            for memory in self._known.values():
                memory.forget()
        self._noise, self._noise_shows = float(noise), True

    def _while_they_hold(self, received: Array) -> Channels | None:
        """The first grids, up to one that is due for a fit or that a model fails on."""
        for memory in self._memories:
            if memory.pending is not None and memory.pending.done():
                (memory.model, change), memory.pending = memory.pending.result(), None
                memory.pace(change)
        count = min(
            len(received), self._batch, *(memory.grids_to_next_fit(self.relaxed) for memory in self._memories)
        )
        if not count:
            return None
        found = self._pass(received[:count])
        held = int(np.append((found.verdicts == Verdict.HOLDS).all(0), False).argmin())
        # Work past a failure is wasted, so batches grow only while the models hold.
        self._batch = max(min(2 * self._batch, _BATCH_VALUES // received[0].size), 1) if held == count else 1
        if not held:
            return None
        for memory, despread, residuals in zip(self._memories, found.despread, found.residuals, strict=True):
            memory.remember(despread[:held], unseen=True)
            memory.held(residuals[:held], self.relaxed)
        return self._channels(found, held, np.zeros(len(self.restarts), bool))

    def _with_a_fit(self, grid: Array, find_noise: bool) -> Channels:
        """One grid, which the models that need it are first fitted to."""
        memories, changed = self._memories, np.zeros(len(self.restarts), bool)
        despread = [own.despread(grid) for own in self._pilots]
        new = np.array([memory.model is None for memory in memories])
        failed = np.zeros(len(memories), bool)
        # Another noise level would fail most of the users.
        trusted = self.relaxed and all(memory.grids_to_next_fit(self.relaxed) for memory in memories)
        if not new.all():
            self._fit(new, despread)
            self._recall(grid)
            found = self._pass(grid)
            despread, failed = found.despread, (found.verdicts[:, 0] != Verdict.HOLDS) & ~new
            for index in np.flatnonzero((found.verdicts[:, 0] == Verdict.STALE) & ~new):
                memories[index].hurry(found.residuals[index])
            self._restart(found.verdicts[:, 0] == Verdict.CHANGED, changed)
            find_noise &= not (trusted and failed.mean() < 0.5)
            if find_noise and failed.any():
                self._find_noise([each[0] for each in despread], grid, only_a_jump=True)
        due = np.array([memory.grids_to_next_fit(self.relaxed) == 0 for memory in memories])
        urgent = failed | np.array([memory.age == 0 for memory in memories])
        later = due & ~urgent & (self._pool is not None)
        now = (due | urgent) & ~later

        before = [memory.model for memory in memories]
        if now.any():
            found = self._fit_until_settled(grid, despread, now, find_noise, changed)
        despread = found.despread
        for index, memory in enumerate(memories):
            if later[index] and self._pool is not None and memory.pending is None:
                memory.pending = self._pool.submit(
                    _refit, found.models[index], despread[index][0], *self._to_fit(memory, despread[index])
                )
            if now[index] and not urgent[index] and (old := before[index]) is not None:
                memory.pace(found.models[index].differs_from(old, despread[index][0]))
            if now[index] or later[index]:
                memory.fitted(found.residuals[index])
            memory.remember(despread[index], unseen=not urgent[index] and memory.age > 0)
        return self._channels(found, 1, changed)

    def _recall(self, grid: Array) -> None:
        """Go back to what was known before the last grid's restart, wherever this grid agrees with that."""
        young = list(self._memories)
        if all(memory.earlier is None for memory in young):
            return
        self._memories[:] = [memory.earlier or memory for memory in young]
        verdicts = self._pass(grid).verdicts[:, 0]
        for index, memory in enumerate(young):
            memory.earlier = None
            if verdicts[index] == Verdict.CHANGED:
                self._memories[index] = memory
            self._known[self._shape, memory.tiles.key] = self._memories[index]

    def _fit_until_settled(
        self, grid: Array, despread: list[Array], which: Array, find_noise: bool, changed: Array
    ) -> _Pass:
        memories = self._memories
        for fits_left in reversed(range(_MOST_FITS)):
            if find_noise:
                self._find_noise(
                    [m.with_grid(each[0]) for m, each in zip(memories, despread, strict=True)], grid
                )
            self._fit(which, despread)
            found, root = self._pass(grid), np.float32(self._noise**0.5)
            # The frame wins: if even a new fit is worse than least squares, the grids before it must go.
            worse = [
                m.age > 0 and m.missed(r)[0] > m.size for m, r in zip(memories, found.residuals, strict=True)
            ]
            restarting = which & worse & (fits_left > 0)
            self._restart(restarting, changed)
            moved = [
                own.energy((after - before) / root)[0] > _SETTLED * memory.size
                for own, memory, before, after in zip(
                    self._pilots, memories, despread, found.despread, strict=True
                )
            ]
            despread = found.despread
            if not (restarting | (which & moved)).any():
                break
        return found

    def _restart(self, which: Array, changed: Array) -> None:
        for index in np.flatnonzero(which):
            self._memories[index].restart()
            changed[self._memories[index].tiles.user] = True

    def _find_noise(self, samples: Sequence[Array], grid: Array, only_a_jump: bool = False) -> None:
        levels: list[float] = []
        for index in np.argsort([-each.size for each in samples], kind="stable"):
            if len(levels) < _NOISE_USERS and (
                level := noise_level(self._memories[index].tiles, samples[index])
            ):
                levels.append(level)
        power = float(energies(grid)[0]) / grid.size
        noise = max(float(np.median(levels)), _LEAST_NOISE * power) if levels else _UNKNOWN_NOISE * power
        if not only_a_jump:
            self._noise, self._noise_shows = noise, bool(levels)
        elif levels:
            self._adopt_noise(noise)

    def _to_fit(self, memory: Memory, despread: Array) -> tuple[Tiles, Array, float, int, bool]:
        return memory.tiles, memory.with_grid(despread[0]), self._noise, self._shape[0], self._spatial

    def _fit(self, which: Array, despread: Sequence[Array]) -> None:
        def fit(index: int) -> None:
            memory = self._memories[index]
            memory.model, memory.pending = Model.fit(*self._to_fit(memory, despread[index])), None

        parallel.each(fit, np.flatnonzero(which).tolist())

    def _pass(self, received: Array) -> _Pass:
        root, models = np.float32(self._noise**0.5), []
        for memory in self._memories:
            assert memory.model is not None
            memory.model = memory.model.at_noise(self._noise)
            models.append(memory.model)
        # What a fixed degree leaves of other users must not be learned, or it would grow from fit to fit.
        degree = Degree(share=max(self._degree.share, _RELAXED_SHARE * self.relaxed))

        def estimate(grids: slice) -> tuple[list[Array], ...]:
            scaled = received[grids] * (1 / root)
            found = solve(self._pilots, models, scaled, degree)
            despread = [root * (a + b) for a, b in zip(found.residuals, found.block_means, strict=True)]
            residuals = [own.energy(each) for own, each in zip(self._pilots, found.residuals, strict=True)]
            estimated = [energies(each) for each in found.coefficients]
            if self._degree.fixed is not None:
                found = solve(self._pilots, models, scaled, self._degree)
            return found.coefficients, despread, residuals, estimated

        parts = parallel.each(
            estimate, parallel.slices(len(received), _BATCH_VALUES // 2 // received[0].size)
        )
        coefficients, despread, residuals, estimated = map(_joined, zip(*parts, strict=True))
        judged = zip(self._memories, residuals, estimated, strict=True)
        verdicts = [memory.judge(residual, found, self.relaxed) for memory, residual, found in judged]
        return _Pass(models, coefficients, despread, residuals, np.array(verdicts))

    def _channels(self, found: _Pass, grids: int, changed: Array) -> Channels:
        models, coefficients = found.models, [each[:grids] for each in found.coefficients]
        if self._assembly is None or self._assembly.models != models:
            for model in models:
                self._powers[model.tiles.user] = model.power
            self._assembly = Assembly(models, self._shape, self._powers)
        self.restarts += changed
        return self._assembly.channels(coefficients, self._noise if self._noise_shows else np.nan, changed)


def _joined(parts: Sequence[list[Array]]) -> list[Array]:
    """Each memory's arrays, from those of consecutive runs of grids."""
    return parts[0] if len(parts) == 1 else [np.concatenate(each) for each in zip(*parts, strict=True)]


def _refit(old: Model, despread: Array, *arguments: Any) -> tuple[Model, float]:
    new = Model.fit(*arguments)
    return new, new.differs_from(old, despread)
