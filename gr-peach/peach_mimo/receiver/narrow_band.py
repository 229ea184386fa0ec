"""The estimators of one narrow band in the receiver. They take each carrier of each training by itself.

`LearnedLink` and `GivenLink` are called as `wideband.Wideband` is, and have its `link` and `link_number`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter

import numpy as np

from ..detection.combiner import uncertainty
from ..estimators.base import Estimator
from ..estimators.choose import choose_estimator
from ..frames import Array
from ..grid.estimate import Channels
from ..grid.interference import same_whitener
from ..grid.least_squares import linear_interpolation
from ..grid.smoother import SubcarrierSmoother
from ..learning.learner import CovarianceLearner
from ..learning.schedule import Schedule
from ..model.link import Link
from ..model.pilots import despreader
from ..waveforms.frame import TrainedFrame
from ..waveforms.layout import Band
from ..waveforms.ofdm import OFDMFrame

# Frames between two learned links: at first, and once they no longer change. A link takes about as long to
# fit as the shorter period takes to receive.
_PERIOD, _LONGEST_PERIOD = 100, 3200


def between_trainings(frame: TrainedFrame, band: Band) -> Array:
    """Linear interpolation from the trainings to all times: (band.length, n_tx, trainings)."""
    centres = band.pilot_times.reshape(frame.trainings, -1).mean(1)
    weights = linear_interpolation(centres, np.arange(band.length))
    return np.repeat(weights[:, None], frame.n_tx, 1).astype(np.complex64)


class NarrowLeastSquares:
    """The baseline: Ĥ = Y P⁺ for each training and carrier, interpolated linearly between the trainings."""

    def __init__(self, frame: TrainedFrame, band: Band) -> None:
        despread = despreader(frame.pilots)
        self._frame, self._despread = frame, despread.astype(np.complex64)
        self._basis = between_trainings(frame, band)
        errors = np.linalg.norm(despread, axis=1) ** 2 * (np.abs(self._basis) ** 2).sum(2)
        self._unit_errors = np.repeat(errors[:, None], frame.carriers, 1).astype(np.float32)

    def __call__(self, training: Array, noise: float) -> Channels:
        frame, n_rx = self._frame, training.shape[-1]
        despread = self._despread @ training.reshape(frame.trainings, frame.n_pilots, -1)
        by_training = despread.reshape(1, frame.trainings, frame.n_tx, frame.carriers, n_rx)
        modes = np.ascontiguousarray(by_training.transpose(0, 3, 2, 1, 4))
        errors = np.float32(noise) * self._unit_errors
        return Channels(self._basis, modes, errors, np.zeros((n_rx, n_rx)), noise, np.zeros(frame.n_tx, bool))


def _given(link: Link) -> Link:
    """Unlike a lambda, a `partial` of this can be pickled."""
    return link


class _Filter:
    """An estimator for a link, and what the equalizer needs to know of it."""

    def __init__(self, link: Link, frame: TrainedFrame, band: Band, max_loss_db: float) -> None:
        self.estimator: Estimator = choose_estimator(link, max_loss_db, _PERIOD * frame.carriers)
        self.link = partial(_given, link)  # Each `Result` keeps this, so it must not hold the estimator.
        self._uncertainty, self._basis = uncertainty(link), between_trainings(frame, band)
        # Only its proportions count, and they are the same everywhere.
        self._error_variance = np.ones((band.length, frame.carriers, frame.n_tx), np.float32)

    def __call__(self, training: Array, changed: Array) -> Channels:
        link, (frames, _, carriers, n_rx) = self.estimator.link, training.shape
        received = training.reshape(frames, -1, link.n_pilots, carriers, n_rx).transpose(0, 3, 1, 4, 2)
        modes = self.estimator(received).transpose(0, 1, 4, 2, 3)
        return Channels(self._basis, modes, self._error_variance, self._uncertainty, np.nan, changed)


class LearnedLink:
    """A single carrier, told nothing: the covariance learner, and the estimator that suits each link."""

    def __init__(
        self, frame: TrainedFrame, band: Band, n_rx: int, max_loss_db: float, background: bool
    ) -> None:
        self._prepare = partial(_Filter, frame=frame, band=band, max_loss_db=max_loss_db)
        self._new_learner, self._background = partial(CovarianceLearner, frame.pilots, n_rx), background
        self.link_number = 0
        self._start(None)

    def _start(self, whitener: Array | None) -> None:
        """These statistics hold only behind one whitener."""
        self._whitener = whitener
        self._schedule = Schedule(
            self._new_learner(),
            self._prepare,
            _PERIOD,
            background=self._background,
            longest_period=_LONGEST_PERIOD,
            estimator_of=attrgetter("estimator"),
        )
        self._use(self._prepare(self._schedule.learner.link()))

    def _use(self, new: _Filter | None) -> None:
        if new is not None:
            self._filter, self.link_number = new, self.link_number + 1
            self.link: Callable[[], Link] = new.link

    def __call__(self, training: Array, noise: float, whitener: Array | None) -> Iterator[Channels]:
        if not same_whitener(whitener, self._whitener):
            self._start(whitener)
        schedule = self._schedule
        while len(training):
            schedule.learner.update_noise(noise)
            self._use(schedule.news())
            count, changed, forgetful = schedule.learn(training[:, :, 0])
            schedule.learner.update_noises(np.full(count - 1, noise))
            if forgetful is not None and count > 1:  # The frames before the change are unusable ones.
                yield self._filter(training[: count - 1], np.zeros_like(changed))
                training, count = training[count - 1 :], 1
            self._use(forgetful)
            yield self._filter(training[:count], changed)
            training = training[count:]


class GivenLink:
    """The statistics of a link. OFDM is first smoothed across the carriers, which sets the link's noise."""

    def __init__(self, frame: TrainedFrame, band: Band, link: Link, max_loss_db: float) -> None:
        self._prepare, self._frame = partial(_Filter, frame=frame, band=band, max_loss_db=max_loss_db), frame
        self._smoother = SubcarrierSmoother(frame) if isinstance(frame, OFDMFrame) else None
        self.link_number = 0
        self.set_link(link)

    def set_link(self, link: Link) -> None:
        self.given, self._smoothed_noise = link.replace(pilots=self._frame.pilots), np.nan
        self._use(self.given)

    def _use(self, link: Link) -> None:
        self._filter = self._prepare(link)
        self.link, self.link_number = self._filter.link, self.link_number + 1

    def __call__(self, training: Array, noise: float, whitener: Array | None) -> Iterator[Channels]:
        nobody = np.zeros(self._frame.n_tx, bool)
        if self._smoother is None:
            yield self._filter(training, nobody)
            return
        for received in training.swapaxes(1, 2):
            smoothed = self._smoother(received.reshape(len(received), -1), noise).reshape(received.shape)
            if self._smoothed_noise != self._smoother.noise_left:
                self._smoothed_noise = self._smoother.noise_left
                self._use(self.given.replace(noise=self._smoothed_noise))
            yield self._filter(smoothed.swapaxes(0, 1)[None], nobody)
