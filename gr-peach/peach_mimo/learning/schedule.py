"""A learner on a stream: when its links come."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import numpy as np

from .. import checks
from ..estimators.base import Estimator
from ..frames import Array, user_energy
from ..model.link import Link
from .learner import BATCH, CovarianceLearner
from .window import MIN_FRAMES

# Two links are compared on each user's latest frames: enough to measure their distance to a few percent.
_COMPARED_VALUES = 1024
_FEWEST_COMPARED_FRAMES = 16
_MOST_FRAMES = 2**62  # Frame numbers must fit NumPy's integers.

Prepared = TypeVar("Prepared")


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "gr-peach learner")


class Schedule(Generic[Prepared]):
    """The first link comes at once, and the next ones after 8, 16, 32 … frames, up to every `period`.

    A user that changes starts that again. Only every `stride`-th frame is learned from. Each link is handed
    to `prepare`, for what must be built from it. With `background` that and the fit run in a thread, and a
    turn is skipped while the last one is unfinished.

    With a `longest_period`, the period doubles up to that while a new link changes no user's estimates by
    more than `tolerance` times their MSE. From twice as much it falls back towards `period`.

    If what is prepared holds an accurate estimator for the link, `estimator_of` should return it. The learner
    then checks frames with that one, and builds none of its own.
    """

    def __init__(
        self,
        learner: CovarianceLearner,
        prepare: Callable[[Link], Prepared],
        period: int,
        stride: int = 1,
        background: bool = False,
        longest_period: int | None = None,
        tolerance: float = 0.005,
        estimator_of: Callable[[Prepared], Estimator] | None = None,
    ) -> None:
        self.learner, self._prepare, self._estimator_of = learner, prepare, estimator_of
        self._period = self._shortest = self._longest = checks.integer("period", period, 1, _MOST_FRAMES)
        if longest_period is not None:
            self._longest = checks.integer("longest_period", longest_period, self._shortest, _MOST_FRAMES)
        self._tolerance = checks.number("tolerance", tolerance, 0)
        self._stride = checks.integer("stride", stride, 1, _MOST_FRAMES)
        self._pool = _new_pool() if background else None
        self._fit: Future[tuple[Link, int, Prepared]] | None = None  # `_fitted`, in the background
        self._frames = 0  # how many have passed, learned from or not
        self._due = 0  # the frame at which the next link is due
        self._origin = 0  # the frame of the latest change
        self._last: Estimator | None = None  # for the last link, if the next is to be compared with it

    def __getstate__(self) -> dict[str, Any]:
        """A thread cannot be pickled. So a fit that is running is waited for, and its result is kept."""
        return vars(self) | {"_pool": self._pool is not None, "_fit": self._fit and self._fit.result()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pool=_new_pool() if state["_pool"] else None)
        if state["_fit"]:
            self._fit = Future()
            self._fit.set_result(state["_fit"])

    @property
    def period(self) -> int:
        """The most frames between links at present."""
        return self._period

    def news(self) -> Prepared | None:
        """What was prepared from a new link, if there is one for the next frame. Ask before each `learn`."""
        prepared = None
        if self._fit is not None and self._fit.done():
            finished, self._fit = self._fit.result(), None
            prepared = self._publish(*finished)
        if self._frames < self._due:
            return prepared
        if self._pool is None or not self.learner.ready:
            prepared = self._publish(*self._fitted(self.learner._pending_fit(), self.learner.frames))
        elif self._fit is None:
            self._fit = self._pool.submit(self._fitted, self.learner._pending_fit(), self.learner.frames)
        age = self._frames - self._origin
        step = min(max(age, MIN_FRAMES * self._stride), self._period)  # The age doubles from link to link.
        if self._longest == self._shortest:  # A fixed period keeps to its multiples.
            step = min(step, self._period - age % self._period)
        self._due = self._frames + step
        return prepared

    def _fitted(self, fit: Callable[[], Link], seen: int) -> tuple[Link, int, Prepared]:
        link = fit()
        return link, seen, self._prepare(link)

    def _publish(self, link: Link, seen: int, prepared: Prepared) -> Prepared:
        self.learner._publish(link, seen, self._estimator_of(prepared) if self._estimator_of else None)
        if self._longest > self._shortest and self.learner.ready:
            old, self._last = self._last, self.learner._detector.estimator
            # While links come faster than the period, there is nothing to decide.
            if old is not None and self._frames - self._origin >= self._shortest:
                self._adapt(self._difference(old, self._last))
        return prepared

    def _difference(self, old: Estimator, new: Estimator) -> float:
        """The squared distance of their estimates of the latest frames over the MSE, for the worst user."""
        link = new.link
        despread = self.learner._frames.last(max(_FEWEST_COMPARED_FRAMES, _COMPARED_VALUES // link.n_rx))
        received = link.pilots.T @ despread

        def estimates(estimator: Estimator) -> Array:
            mean = estimator.link.channel_mean
            return estimator._filter(estimator._centred(received)) + (0 if mean is None else mean.T)

        distances = user_energy(estimates(new) - estimates(old)).mean(0)
        errors = new._check.error
        return float((distances / np.where(errors > 0, errors, np.inf)).max())

    def _adapt(self, difference: float) -> None:
        if difference <= self._tolerance:
            self._period = min(2 * self._period, self._longest)
        # A drift changes the estimates by the square of the time, so half the period leaves a quarter.
        while difference > 2 * self._tolerance and self._period > self._shortest:
            self._period = max(self._period // 2, self._shortest)
            difference /= 4

    def learn(self, frames: Array) -> tuple[int, Array, Prepared | None]:
        """Take in a stack up to the next link. Return how many frames that was, and who changed in the last.

        If anybody did, the third result is from a link that has forgotten them. It applies from that frame.
        """
        count = min(len(frames), self._due - self._frames, BATCH * self._stride)
        places = np.arange(-self._frames % self._stride, count, self._stride)  # of the frames to learn from
        taken, changed = self.learner._take_until_change(frames[places])
        if changed.any() or taken < len(places):
            count = int(places[taken - 1]) + 1
        self._frames += count
        if not changed.any():
            return count, changed, None
        self._fit, self._origin = None, self._frames - 1
        self._last, self._period = None, self._shortest
        self._due = self._origin + min(MIN_FRAMES * self._stride, self._period)
        assert self.learner._latest is not None
        return count, changed, self._prepare(self.learner._latest)
