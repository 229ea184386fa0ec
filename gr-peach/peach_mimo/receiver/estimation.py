"""The receiver's channel estimate: on the grid for OFDM, or from a `Link` that is given or learned.

Each stage takes training, (frames, training symbols, carriers, n_rx), and the noise variance of the samples,
(frames,). It yields runs of frames, each with its channel at the frame's data symbols and carriers.

    GridStage          OFDM, with statistics that are learned
    LearnedLinkStage   a single carrier, likewise
    WhitenedStage      either of those, where the disturbance is not white
    GivenLinkStage     both kinds of frame, with the statistics of a `Link`
    LeastSquaresStage  the baseline, which replaces the estimates of any of them
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from ..estimators.base import Estimator
from ..estimators.choose import choose_estimator
from ..estimators.trial import allowed_excess
from ..frames import Array, adjoint, is_diagonal
from ..grid.estimate import Channels
from ..grid.joint import Degree
from ..grid.learner import GridLearner
from ..grid.least_squares import for_combining, linear_interpolation
from ..grid.model import Model
from ..kernels import parallel
from ..learning.fit import least_squares_link
from ..learning.learner import CovarianceLearner
from ..learning.schedule import Schedule
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import PerUser, own_covariance
from ..model.pilots import despreader, require_separable
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .combining import uncertainty
from .noise_shape import Shape
from .smoother import SubcarrierSmoother

_PERIOD = 100  # frames between learned links,
_LONGEST_PERIOD = 3200  # and once those no longer change
_ORTHOGONAL_DIGITS = 3  # Pilots whose correlations round to 0 at so many digits count as orthogonal.


@dataclass(frozen=True)
class Run:
    """Consecutive frames that were estimated with the same statistics."""

    channels: Channels
    link: Callable[[], Link]  # the statistics behind them; the same function for as long as they last
    reported: Channels | None = None  # the estimate for `Result.H`, if it is not the one to combine with


class GridStage:
    """OFDM, told nothing: each user's channel over antennas, carriers and time together."""

    def __init__(self, frame: OFDMFrame, n_rx: int, max_loss_db: float) -> None:
        require_separable(frame.pilots, "Learning", "Send more pilots")
        self._frame, self._mixing, pilots = frame, None, frame.pilots
        norms = np.linalg.norm(pilots, axis=1)
        correlations = pilots @ adjoint(pilots) / np.outer(norms, norms)
        orthogonal = is_diagonal(correlations.round(_ORTHOGONAL_DIGITS))
        # Least squares separates any pilots. It leaves each user as if alone in a symbol of its own. Where
        # the training is too short to show any motion, that loses nothing and spares the joint solve.
        shows_no_motion = frame.trainings == 1 and frame.n_pilots == frame.n_tx and pilots.all()
        if not orthogonal or shows_no_motion:
            despread = despreader(pilots)
            amplitudes = 1 / np.linalg.norm(despread, axis=1)
            pilots = np.eye(frame.n_tx, frame.n_pilots) * amplitudes[:, None]
            self._mixing = (pilots.T @ despread).astype(np.complex64)
        self._width = frame.carrier_places[-1] + 1
        grid = np.zeros((len(frame.training_times), self._width, frame.n_tx), complex)
        grid[:, frame.carrier_places] = np.tile(pilots.T, (frame.trainings, 1))[:, None]
        self._learner = GridLearner(n_rx, frame.n_tx, Degree(share=allowed_excess(max_loss_db)))
        length = max(frame.training_times[-1], frame.data_times[-1]) + 1
        self._learner.use(grid, frame.training_times, length)
        self._gaps = np.setdiff1d(np.arange(self._width), frame.carrier_places)
        # Each stretch of carriers without a gap: its place among the active ones, and on the grid.
        edges = [0, *(np.flatnonzero(np.diff(frame.carrier_places) > 1) + 1), frame.carriers]
        self._stretches = [
            (slice(first, stop), slice(frame.carrier_places[first], frame.carrier_places[stop - 1] + 1))
            for first, stop in pairwise(edges)
        ]
        self._models: list[Model] = []
        self.link: Callable[[], Link] = partial(least_squares_link, frame.pilots, n_rx, 1.0)

    def __call__(self, training: Array, noise: Array, whitener: Array | None = None) -> Iterator[Run]:
        """The `training` has passed the `whitener`, if there is one. The statistics outlive a change."""
        frame, grids = self._frame, self._on_the_grid(training)
        for channels in self._learner.estimate(grids, noise * frame.training_noise, whitener):
            if self._learner.models != self._models:
                self._models = self._learner.models
                self.link = cache(partial(_link_of, frame.pilots, self._models))
            yield Run(channels.at(frame.data_times, frame.carrier_places), self.link)

    def _on_the_grid(self, training: Array) -> Array:
        """Mixed, and with zeros on the carriers in between that are not active."""
        (frames, symbols, _, n_rx), n_pilots = training.shape, self._frame.n_pilots
        grids = np.empty((frames, symbols, self._width, n_rx), np.complex64)
        grids[:, :, self._gaps] = 0

        def place(stretch: tuple[slice, slice]) -> None:
            source, target = training[:, :, stretch[0]], grids[:, :, stretch[1]]
            if self._mixing is None:
                target[...] = source
            else:
                by_training = -1, n_pilots, source[0, 0].size  # Both stay views in this shape.
                np.matmul(self._mixing, source.reshape(by_training), out=target.reshape(by_training))

        parallel.each(place, self._stretches, training.size)
        return grids


def _link_of(pilots: Array, models: list[Model]) -> Link:
    """What the models say of one carrier: each user's covariance across the antennas, and the noise."""
    own = ([model for model in models if model.tile.user == user] for user in range(len(pilots)))
    covariances = [Hermitian(np.mean([model.covariance() for model in each], 0)) for each in own]
    return Link(pilots, PerUser(covariances), noise=models[0].noise)


def _between_trainings(frame: TrainedFrame) -> Array:
    """Linear interpolation from the trainings to the data symbols: (symbols, n_tx, trainings)."""
    centres = frame.training_times.reshape(frame.trainings, -1).mean(1)
    weights = linear_interpolation(centres, frame.data_times)
    return np.repeat(weights[:, None], frame.n_tx, 1).astype(np.complex64)


class LeastSquaresStage:
    """The baseline: Ĥ = Y P⁺ for each training and carrier, interpolated linearly between the trainings."""

    def __init__(self, frame: TrainedFrame) -> None:
        require_separable(frame.pilots, "Least squares", 'Send more pilots, or use the estimator "auto"')
        despread = despreader(frame.pilots)
        self._frame, self._despread = frame, despread.astype(np.complex64)
        self._basis = _between_trainings(frame)
        at_a_training = frame.training_noise * np.linalg.norm(despread, axis=1) ** 2
        errors = at_a_training * (np.abs(self._basis) ** 2).sum(2)
        self._unit_errors = np.repeat(errors[:, None], frame.carriers, 1)  # for a noise variance of 1

    def instead_of(self, run: Run, training: Array, noise: Array, shape: Shape | None) -> Iterator[Run]:
        """A run for each frame of another stage's `run`. The disturbance is `noise` times its `shape`."""
        frame, n_rx = self._frame, training.shape[-1]
        for index, (received, level) in enumerate(zip(training, noise, strict=True)):
            despread = self._despread @ received.reshape(frame.trainings, frame.n_pilots, -1)
            by_training = despread.reshape(1, frame.trainings, frame.n_tx, frame.carriers, n_rx)
            modes = np.ascontiguousarray(by_training.transpose(0, 3, 2, 1, 4))
            errors = (level * self._unit_errors).astype(np.float32)
            changed = run.channels.changed & (index == 0)
            estimate = Channels(self._basis, modes, errors, np.zeros((n_rx, n_rx)), level, changed)
            if shape is None:
                scaled = for_combining(estimate)
            else:
                white = for_combining(replace(estimate, modes=shape.whiten(modes)))
                covariance = shape.colour_covariance(white.error_covariance)
                scaled = replace(white, modes=modes, error_covariance=covariance)
            yield Run(scaled, run.link, reported=estimate)


class _Filter:
    """An estimator for a link, and what the combiner needs to know of it."""

    def __init__(self, link: Link, frame: TrainedFrame, max_loss_db: float) -> None:
        self.estimator: Estimator = choose_estimator(link, max_loss_db, _PERIOD * frame.carriers)
        self.link = lambda: link  # one function for all its runs
        self._uncertainty = uncertainty(link)
        self._basis = _between_trainings(frame)
        self._error_variance = np.ones((frame.symbols, frame.carriers, 1), np.float32)  # the same everywhere

    def __call__(self, training: Array, changed: Array) -> Run:
        """Each training is estimated alone, and the channel between two is interpolated linearly."""
        link, (frames, _, carriers, n_rx) = self.estimator.link, training.shape
        received = training.reshape(frames, -1, link.n_pilots, carriers, n_rx).transpose(0, 3, 1, 4, 2)
        modes = self.estimator(received).transpose(0, 1, 4, 2, 3)
        channels = Channels(self._basis, modes, self._error_variance, self._uncertainty, np.nan, changed)
        return Run(channels, self.link)


class LearnedLinkStage:
    """Single carrier, told nothing: the covariance learner, and the estimator that suits each link."""

    def __init__(self, frame: TrainedFrame, n_rx: int, max_loss_db: float, background: bool) -> None:
        prepare = partial(_Filter, frame=frame, max_loss_db=max_loss_db)
        self._schedule = Schedule(
            CovarianceLearner(frame.pilots, n_rx),
            prepare,
            _PERIOD,
            background=background,
            longest_period=_LONGEST_PERIOD,
            estimator_of=lambda prepared: prepared.estimator,
        )
        self._filter = prepare(self._schedule.learner.link())

    def link(self) -> Link:
        return self._filter.link()

    def __call__(self, training: Array, noise: Array) -> Iterator[Run]:
        schedule, done = self._schedule, 0
        while done < len(training):
            schedule.learner.update_noise(noise[done])
            self._filter = schedule.news() or self._filter
            count, changed, forgetful = schedule.learn(training[done:, :, 0])
            schedule.learner.update_noises(noise[done + 1 : done + count])
            if forgetful is not None and count > 1:  # The frames before the change are unusable ones.
                yield self._filter(training[done : done + count - 1], np.zeros_like(changed))
                done, count = done + count - 1, 1
            self._filter = forgetful or self._filter
            yield self._filter(training[done : done + count], changed)
            done += count


class WhitenedStage:
    """A learning stage, which takes the noise to be white, behind a filter that makes it so."""

    def __init__(self, stage: GridStage | LearnedLinkStage, shape: Shape) -> None:
        self._stage, self._shape = stage, shape
        self._last: tuple[Run, Run] | None = None  # the stage's latest, and what was made of it

    def link(self) -> Link:
        return self._coloured_link(self._stage.link)

    def __call__(self, training: Array, noise: Array) -> Iterator[Run]:
        stage, white = self._stage, self._shape.whiten(training)
        runs = (
            stage(white, noise, self._shape.whitener) if isinstance(stage, GridStage) else stage(white, noise)
        )
        for run in runs:
            # What has not changed must stay the same object, since that is how the later stages know.
            before, coloured = self._last or (None, run)
            if before is not None and run.channels.error_covariance is before.channels.error_covariance:
                errors, link = coloured.channels.error_covariance, coloured.link
            else:
                errors = self._shape.colour_covariance(run.channels.error_covariance)
                link = cache(partial(self._coloured_link, run.link))
            channels = replace(
                run.channels, modes=self._shape.colour(run.channels.modes), error_covariance=errors
            )
            self._last = run, Run(channels, link)
            yield self._last[1]

    def _coloured_link(self, whitened: Callable[[], Link]) -> Link:
        link, colour = whitened(), self._shape.colour_covariance
        users = [
            Hermitian(colour(own_covariance(link.channel, k, link.n_tx).dense())) for k in range(link.n_tx)
        ]
        between_symbols = link.noise_covariance.summed_over_antennas(link.n_pilots) / link.n_rx
        noise = Kronecker(Hermitian(between_symbols), Hermitian(self._shape.matrix))
        mean = None if link.channel_mean is None else self._shape.colour(link.channel_mean.T).T
        return link.replace(channel=PerUser(users), noise=noise, channel_mean=mean)


class GivenLinkStage:
    """The statistics of a link. OFDM is first smoothed across the carriers, which sets the link's noise."""

    def __init__(self, frame: TrainedFrame, link: Link, max_loss_db: float) -> None:
        self._prepare, self._frame = partial(_Filter, frame=frame, max_loss_db=max_loss_db), frame
        self._smoother = SubcarrierSmoother(frame) if isinstance(frame, OFDMFrame) else None
        self._adapted: _Filter | None = None  # the given link's filter, at the noise that smoothing leaves
        self._adapted_from: tuple[_Filter, float] | None = None
        self.set_link(link)

    def link(self) -> Link:
        return self._given.link()

    def set_link(self, link: Link) -> None:
        self._given = self._prepare(link.replace(pilots=self._frame.pilots))

    def __call__(self, training: Array, noise: Array) -> Iterator[Run]:
        given, nobody = self._given, np.zeros(self._frame.n_tx, bool)
        if self._smoother is None:
            yield given(training, nobody)
            return
        for received, level in zip(training.swapaxes(1, 2), noise * self._frame.training_noise, strict=True):
            smoothed = self._smoother(received.reshape(len(received), -1), level).reshape(received.shape)
            left = self._smoother.noise_left
            if self._adapted is None or self._adapted_from != (given, left):
                self._adapted = self._prepare(given.link().replace(noise=left))
                self._adapted_from = given, left
            yield self._adapted(smoothed.swapaxes(0, 1)[None], nobody)
