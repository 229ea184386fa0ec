"""Estimating a stream of grids while learning from it: when models are fitted, and when they are dropped.

An MMSE estimate needs each user's statistics, a `Model`, and these must come from the same grids. A fit costs
far more than an estimate, and a model that is out of date can do worse than least squares. So models are
reused for as long as each new grid agrees with them. Each user has a `Memory` (one for each of its sets of
tiles, if it has several), which holds its model and recent pilots, says when the next fit is due, and judges
each grid by the energy that the estimate leaves unexplained:

    HOLDS    as much as the model predicts    the estimate stands
    STALE    clearly more, or clearly less    fit again, to the recent grids and this one
    CHANGED  much of the channel itself       restart: forget the recent grids, and fit to this one alone

Grids go one of two ways. `_next_run` estimates a batch, and keeps the results up to the first
grid that fails or is due for a fit. That one goes through `_fit_and_estimate`, so no estimate ever comes from
a model that its grid has contradicted.

Fits learn from *despread* pilots: the least-squares estimate of the channel on each patch of a user's pilots.
Lists and masks in this file have an entry for each memory, but the mask `changed` has one for each user.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ..frames import Array
from ..kernels import parallel
from ..kernels.samples import energies
from .batch import BATCH_VALUES, BatchEstimate, estimate_batch
from .estimate import Assembly, Channels, Places, without_signal
from .joint import Degree
from .layout import Layout
from .memory import Memory, Verdict
from .model import Model
from .noise import measure_noise

# Between fits, a given noise variance is taken up only once it has moved by this share: that ends a batch.
_NOISE_DRIFT = 0.1
# A fit takes all its grids to have the same noise. A change by this factor drops the earlier ones.
_NOISE_JUMP = 2.0
# The lowest noise variance, as a share of the received power. Single precision cannot work with less.
_LEAST_NOISE = 1e-9
# Assumed where the noise cannot be measured, as such a share: so little that the estimate is least squares.
_UNKNOWN_NOISE = 1e-6
# Fitting and estimating alternate until the despread pilots move by less than this share of their noise.
_SETTLED = 0.1
# They stop after this many rounds in any case, which bounds the delay of one grid.
_MOST_ROUNDS = 4


class GridLearner:
    """Call `use` with the pilots, and then `estimate`. `GridEstimator` and the receiver are built on it.

    n_rx, n_tx  the numbers of antennas and users
    degree      how far the polynomial of the joint estimate goes
    spatial     whether to learn the correlation between the antennas, or only that in time and frequency
    background  whether a fit that is merely due runs in a thread. One that a failed grid needs cannot wait.

    It has two attributes:

    restarts  (n_tx,): how often each user has changed
    relaxed   set this while a rougher estimate would serve as well. Fits become rare, and the test lenient.
    """

    def __init__(
        self, n_rx: int, n_tx: int, degree: Degree, spatial: bool = True, background: bool = False
    ) -> None:
        self.restarts = np.zeros(n_tx, int)
        self.relaxed = False
        self._n_rx, self._n_tx, self._degree, self._spatial = n_rx, n_tx, degree, spatial
        self._pool = ThreadPoolExecutor(1, "gr-peach grid fit") if background else None
        self._layout = Layout(n_rx)
        self._wanted = Places(np.arange(0), np.arange(0))
        self._assembly: Assembly | None = None
        self._noise = 0.0  # the variance that estimates are made with
        self._noise_is_known = False  # whether that was given or measured, and not merely assumed
        self._batch_size = 1  # grids
        self._powers = np.zeros(n_tx)  # each user's latest, which is its error while it sends no pilots

    @property
    def models(self) -> list[Model]:
        """Those that the latest grid was estimated with."""
        return [] if self._assembly is None else self._assembly.models

    @property
    def _memories(self) -> list[Memory]:
        return self._layout.memories

    def use(self, pilots: Array, symbols: Array, length: int, wanted: Places | None = None) -> None:
        """The grids to come have `length` symbols.

        Those numbered `symbols` have the `pilots`, (pilot symbols, carriers, n_tx). The estimates cover the
        `wanted` places, or by default all.
        """
        self._layout.use(pilots, symbols, length)
        self._wanted = wanted or Places(np.arange(length), np.arange(pilots.shape[1]))

    def estimate(self, received: Array, noises: Array | None) -> Iterator[Channels]:
        """Yield the estimates in order, in runs of grids that shared their models.

        received  complex64, (grids, pilot symbols, carriers, n_rx)
        noises    (grids,): each grid's noise variance; None measures it at each fit

        The result does not depend on how the grids are split between calls.
        """
        has_pilot = self._layout.values.any(2)
        if received[:, ~has_pilot].any():  # Data may hold anything, even NaN.
            received = received.copy()
            received[:, ~has_pilot] = 0
        powers = energies(received) / received[0].size
        finite = np.isfinite(powers)
        usable = finite & (powers > 0)
        if noises is not None:
            noises = np.maximum(noises, _LEAST_NOISE * powers)
        done = 0
        while done < len(received):
            if usable[done]:
                remaining_noises = None if noises is None else noises[done:]
                channels = self._next_run(received[done:], usable[done:], remaining_noises)
            else:
                shape = *map(len, self._wanted), self._n_tx
                channels = without_signal(0 if finite[done] else np.nan, shape, self._n_rx)
            done += len(channels.modes)
            yield channels

    def _next_run(self, received: Array, usable: Array, noises: Array | None) -> Channels:
        """Estimate at least the first grid. A run ends at an unusable one, or where the noise has moved."""
        if noises is not None:
            if abs(noises[0] - self._noise) > _NOISE_DRIFT * self._noise:
                self._adopt_noise(noises[0])
            usable = usable & (np.abs(noises - self._noise) <= _NOISE_DRIFT * self._noise)
        for memory in self._memories:
            memory.collect_background_fit()
        until_due = min(memory.grids_to_next_fit(self.relaxed) for memory in self._memories)
        count = min(_leading_count(usable), self._batch_size, until_due)
        found = self._estimate_batch(received[:count]) if count else None
        if found is not None and (channels := self._keep_while_models_hold(found, received[0].size)):
            return channels
        if noises is not None:
            self._adopt_noise(noises[0])
        return self._fit_and_estimate(received[:1], noises is None, rejected=found if count == 1 else None)

    def _keep_while_models_hold(self, found: BatchEstimate, grid_values: int) -> Channels | None:
        """The estimates before the first that fails the test. None if there are none."""
        count = len(found.residual_energies[0])
        held = _leading_count((self._verdicts(found) == Verdict.HOLDS).all(0))
        # Work past a failure is wasted, so batches start small, and double only while the models hold.
        largest = max(BATCH_VALUES // grid_values, 1)
        self._batch_size = min(2 * self._batch_size, largest) if held == count else 1
        if not held:
            return None
        for index, memory in enumerate(self._memories):
            memory.remember(found.despread[index][:held], passed_test=True)
            memory.note_held(found.residual_energies[index][:held], self.relaxed)
        return self._channels(found, held, changed=np.zeros(self._n_tx, bool))

    def _fit_and_estimate(self, grid: Array, find_noise: bool, rejected: BatchEstimate | None) -> Channels:
        """One grid, (1, pilot symbols, carriers, n_rx), to which the models that need it are first fitted.

        `rejected` is its estimate that has just failed the test, if there is one.
        """
        memories, changed = self._memories, np.zeros(self._n_tx, bool)
        despread = [own.despread(grid) for own in self._layout.pilots]

        # 1. Test the existing models. New users get a first fit, since the estimate is of all users together.
        new = np.array([memory.model is None for memory in memories])
        failed = np.zeros(len(memories), bool)
        if not new.all():
            none_due = not self._due().any()
            self._fit(new, despread)
            self._undo_restarts_after_glitch(grid)
            if rejected is not None and rejected.models == self._present_models():
                found = rejected
            else:
                found = self._estimate_batch(grid)
            despread, failed = found.despread, self._act_on_verdicts(found, ~new, changed)
            # A new noise level would fail most users. If few fail, a relaxed learner spares the measurement.
            if self.relaxed and none_due and failed.mean() < 1 / 2:
                find_noise = False
            if find_noise and failed.any():
                # From this grid alone: if the noise has jumped, the remembered grids must go before any fit.
                noise = self._measured_noise([each[0] for each in despread], grid)
                if noise is not None:
                    self._adopt_noise(noise)

        # 2. Fit those that failed or have nothing remembered. Those that are merely due may use the thread.
        urgent = failed | np.array([memory.age == 0 for memory in memories])
        routine = self._due() & ~urgent
        fit_now = urgent | routine if self._pool is None else urgent
        old_models = [memory.model for memory in memories]
        if fit_now.any():
            found = self._fit_until_settled(grid, despread, fit_now, find_noise, changed)

        # 3. Remember the grid. How far a routine fit moves the estimate sets the period until the next.
        for index, memory in enumerate(memories):
            own, model, old_model = found.despread[index], found.models[index], old_models[index]
            if routine[index] and self._pool is None and old_model is not None:
                memory.adapt_period(model.differs_from(old_model, own[0]))
            if routine[index] and self._pool is not None and memory.background_fit is None:
                memory.background_fit = self._pool.submit(_refit, self._fitter(memory, own), model, own[0])
            if urgent[index] or routine[index]:
                memory.note_fit(found.residual_energies[index])
            memory.remember(own, passed_test=not urgent[index] and memory.age > 0)
        return self._channels(found, 1, changed)

    def _undo_restarts_after_glitch(self, grid: Array) -> None:
        """Go back to what was known before each recent restart, unless this grid contradicts that too.

        One odd grid then does not cost all that a user had learned.
        """
        restarted = {
            i: memory for i, memory in enumerate(self._memories) if memory.before_restart is not None
        }
        if not restarted:
            return
        for index, memory in restarted.items():
            assert memory.before_restart is not None
            self._layout.replace(index, memory.before_restart)
            memory.before_restart = None
        verdicts = self._verdicts(self._estimate_batch(grid))[:, 0]
        for index, memory in restarted.items():
            if verdicts[index] == Verdict.CHANGED:
                self._layout.replace(index, memory)

    def _act_on_verdicts(self, found: BatchEstimate, tested: Array, changed: Array) -> Array:
        """For one grid: hasten the fits of stale models, and restart changed ones. Return a mask of both."""
        verdicts = self._verdicts(found)[:, 0]
        for index in np.flatnonzero(tested & (verdicts == Verdict.STALE)):
            self._memories[index].note_failure(found.residual_energies[index])
        self._restart(verdicts == Verdict.CHANGED, changed)
        return tested & (verdicts != Verdict.HOLDS)

    def _fit_until_settled(
        self, grid: Array, despread: list[Array], which: Array, find_noise: bool, changed: Array
    ) -> BatchEstimate:
        """Fit the models in the mask `which` and estimate the grid, in turns.

        A user's `despread` pilots hold leakage from the others, which a fit would take for its own channel.
        The joint estimate removes that, but only as well as the models allow. So each improves the other.
        """
        memories, pilots = self._memories, self._layout.pilots
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            if find_noise:
                samples = [
                    memory.samples_with(own[0]) for memory, own in zip(memories, despread, strict=True)
                ]
                noise = self._measured_noise(samples, grid)
                self._noise = _UNKNOWN_NOISE * _mean_power(grid) if noise is None else noise
                self._noise_is_known = noise is not None
            self._fit(which, despread)
            found = self._estimate_batch(grid)
            if not rounds_left:
                break
            sigma = np.float32(self._noise**0.5)
            unsettled, misled = np.zeros((2, len(memories)), bool)
            for index in np.flatnonzero(which):
                memory = memories[index]
                movement = pilots[index].energy((found.despread[index] - despread[index]) / sigma)[0]
                unsettled[index] = movement > _SETTLED * memory.noise_energy
                # If even a new fit misses more than least squares would, the remembered grids have misled it.
                missed = memory.missed_energy(found.residual_energies[index])[0]
                misled[index] = memory.age > 0 and missed > memory.noise_energy
            if not (unsettled | misled).any():
                break
            self._restart(misled, changed)
            despread = found.despread
        return found

    def _due(self) -> Array:
        return np.array([memory.grids_to_next_fit(self.relaxed) == 0 for memory in self._memories])

    def _restart(self, which: Array, changed: Array) -> None:
        """Restart the memories in the mask `which`, and mark their users in `changed`."""
        for index in np.flatnonzero(which):
            self._memories[index].restart()
            changed[self._memories[index].tiles.user] = True

    def _measured_noise(self, samples: Sequence[Array], grid: Array) -> float | None:
        """The variance that each memory's despread `samples` show, or None if they show none."""
        noise = measure_noise([memory.tiles for memory in self._memories], samples)
        return None if noise is None else max(noise, _LEAST_NOISE * _mean_power(grid))

    def _adopt_noise(self, noise: float) -> None:
        if self._noise_is_known and not 1 / _NOISE_JUMP < noise / self._noise < _NOISE_JUMP:
            self._layout.forget()
        self._noise, self._noise_is_known = float(noise), True

    def _fitter(self, memory: Memory, despread: Array) -> Callable[[], Model]:
        """The fit to the remembered grids and one more. It has a copy of them, so any thread may run it."""
        samples, symbols = memory.samples_with(despread[0]), self._layout.shape[0]
        return partial(Model.fit, memory.tiles, samples, self._noise, symbols, self._spatial)

    def _fit(self, which: Array, despread: Sequence[Array]) -> None:
        """Fit the models in the mask `which`, on all cores."""

        def fit(index: int) -> None:
            memory = self._memories[index]
            memory.model = self._fitter(memory, despread[index])()
            memory.background_fit = None  # It has seen fewer grids than this one.

        parallel.each(fit, np.flatnonzero(which).tolist())

    def _present_models(self) -> list[Model]:
        """The models as they are, rescaled to the present noise."""
        models = []
        for memory in self._memories:
            assert memory.model is not None
            memory.model = memory.model.at_noise(self._noise)
            models.append(memory.model)
        return models

    def _estimate_batch(self, received: Array) -> BatchEstimate:
        models = self._present_models()
        return estimate_batch(self._layout.pilots, models, received, self._noise, self._degree, self.relaxed)

    def _verdicts(self, found: BatchEstimate) -> Array:
        """(memories, grids)."""
        tests = zip(self._memories, found.residual_energies, found.channel_energies, strict=True)
        return np.array(
            [memory.judge(residual, channel, self.relaxed) for memory, residual, channel in tests]
        )

    def _channels(self, found: BatchEstimate, grids: int, changed: Array) -> Channels:
        """The result for the first `grids` of a batch."""
        if self._assembly is None or self._assembly.models != found.models:
            for model in found.models:
                self._powers[model.tiles.user] = model.power
            self._assembly = Assembly(found.models, self._layout.shape, self._powers, self._wanted)
        self.restarts += changed
        coefficients = [each[:grids] for each in found.coefficients]
        return self._assembly.channels(coefficients, self._noise if self._noise_is_known else np.nan, changed)


def _leading_count(mask: Array) -> int:
    """How many entries are true before the first that is false."""
    return int(np.append(mask, False).argmin())


def _mean_power(grid: Array) -> float:
    return float(energies(grid)[0]) / grid.size


def _refit(fit: Callable[[], Model], old: Model, despread: Array) -> tuple[Model, float]:
    """The new model, and how far it moves the estimate of one grid's `despread` pilots."""
    new = fit()
    return new, new.differs_from(old, despread)
