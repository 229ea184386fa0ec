"""A learner on a stream: when its links come."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import numpy as np

from .. import checks
from ..frames import Array
from ..model.link import Link
from .learner import CovarianceLearner
from .window import MIN_FRAMES

_BATCH = 256  # frames

Prepared = TypeVar("Prepared")


class Schedule(Generic[Prepared]):
    """The first link comes at once, and the next ones after 8, 16, 32 … frames, up to every `period`.

    A user that changes starts that again. Only every `stride`-th frame is learned from. Each link is handed
    to `prepare`, for what must be built from it. With `background` that and the fit run in a thread, and a
    turn is skipped while the last one is unfinished.
    """

    def __init__(
        self,
        learner: CovarianceLearner,
        prepare: Callable[[Link], Prepared],
        period: int,
        stride: int = 1,
        background: bool = False,
    ) -> None:
        self.learner, self._prepare = learner, prepare
        self._period = checks.integer("period", period, 1, 2**62)
        self._stride = checks.integer("stride", stride, 1, 2**62)
        self._pool = ThreadPoolExecutor(1, "gr-peach learner") if background else None
        self._fit: Future[tuple[Link, int, Prepared]] | None = None
        self._frames = self._due = self._origin = 0

    def news(self) -> Prepared | None:
        """What was prepared from a new link, if there is one for the next frame. Ask before each `learn`."""
        finished = None
        if self._fit is not None and self._fit.done():
            (link, seen, finished), self._fit = self._fit.result(), None
            self.learner._publish(link, seen)
        if self._frames < self._due:
            return finished
        age = self._frames - self._origin
        step = min(max(age, MIN_FRAMES * self._stride), self._period)
        self._due = self._frames + min(step, self._period - age % self._period)
        if self._pool is None or not self.learner.ready:
            return self._prepare(self.learner.link())
        if self._fit is None:
            self._fit = self._pool.submit(
                self._in_background, self.learner._pending_fit(), self.learner.frames
            )
        return finished

    def _in_background(self, fit: Callable[[], Link], seen: int) -> tuple[Link, int, Prepared]:
        link = fit()
        return link, seen, self._prepare(link)

    def learn(self, frames: Array) -> tuple[int, Array, Prepared | None]:
        """Take in a stack up to the next link. Return how many frames that was, and who changed in the last.

        If anybody did, the third result is from a link that has forgotten them. It applies from that frame.
        """
        count = min(len(frames), self._due - self._frames, _BATCH * self._stride)
        places = np.arange(-self._frames % self._stride, count, self._stride)
        taken, changed = self.learner._take_until_change(frames[places])
        if changed.any() or taken < len(places):
            count = int(places[taken - 1]) + 1
        self._frames += count
        if not changed.any():
            return count, changed, None
        self._fit, self._origin = None, self._frames - 1
        self._due = self._origin + min(MIN_FRAMES * self._stride, self._period)
        assert self.learner._latest is not None
        return count, changed, self._prepare(self.learner._latest)
