"""What all estimators share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import Stateful
from ..frames import Array, precision, stack
from ..model.link import Link, checked_link
from .check import FrameCheck
from .prediction import predicted_mse

BATCH_VALUES = 2**16  # Frames are filtered in batches of about this many values, which stay in cache.
_FEWEST_BATCH_FRAMES = 16  # Fewer would not keep BLAS busy.


class Estimator(Stateful, ABC):
    """An affine channel estimator, Ĥ = E[H] + W (Y − E[Y]), built from a `Link`.

    link  the pilots and statistics

    If the link asks for a `check`, a user whose frame contradicts the statistics gets least squares or better
    instead, and `mismatches` counts that frame.
    """

    def __init__(self, link: Link) -> None:
        self._link = checked_link(link)
        self._assumed = link  # The statistics that W and the means come from.
        self._batch = max(_FEWEST_BATCH_FRAMES, BATCH_VALUES // (link.n_rx * max(link.n_tx, link.n_pilots)))
        self._mismatches = np.zeros(link.n_tx, int)

    @property
    def mismatches(self) -> Array:
        """For each user, how many frames have contradicted the statistics: (n_tx,)."""
        return self._mismatches.copy()

    @cached_property
    def _check(self) -> FrameCheck:
        return FrameCheck(self._assumed, self._filter)

    @property
    def link(self) -> Link:
        """The link that it was built from."""
        return self._link

    @abstractmethod
    def _filter(self, centred: Array) -> Array:
        """Apply W to a contiguous stack, in its precision. The stack must not be changed."""

    def _estimate(self, centred: Array) -> Array:
        """`_filter` for real frames. An estimator that adapts does so here."""
        return self._filter(centred)

    def __call__(self, received: ArrayLike, out: Array | None = None) -> Array:
        """Estimate H, (..., n_rx, n_tx).

        received  the received pilots Y, (..., n_rx, n_pilots)
        out       a complex (frames, n_rx, n_tx) array to take the estimates of a batch; by default a new one

        Single precision stays single. NaN or Inf in a frame spoils that frame alone.
        """
        return self._run(received, out)[0]

    def _run(self, received: ArrayLike, out: Array | None) -> tuple[Array, Array]:
        """The estimates, and which users contradicted the statistics in each frame: (frames, n_tx)."""
        link = self._assumed
        received = checked_frames(received, link.n_rx, link.n_pilots)
        dtype = precision(received)
        if out is None:
            checks.fits("the estimates", received.size // link.n_pilots * link.n_tx, np.dtype(dtype).itemsize)
        frames = stack(received)
        shape = (*received.shape[:-1], link.n_tx)
        if out is None:
            out = np.empty((*shape[:-2], link.n_tx, link.n_rx), dtype).swapaxes(-1, -2)
        elif out.shape != shape or out.ndim != 3 or out.dtype.kind != "c":
            raise ValueError(f"out must be complex, of shape (frames, n_rx, n_tx); the result is {shape}")
        estimates = out.swapaxes(-1, -2).reshape(-1, link.n_tx, link.n_rx)
        contradicted = np.zeros((len(frames), link.n_tx), bool)
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(frames), self._batch):
                part = slice(start, start + self._batch)
                centred = self._centred(np.ascontiguousarray(frames[part], dtype))
                estimates[part] = self._estimate(centred)
                if link.check:
                    contradicted[part] = self._check.correct(centred, estimates[part])
                if link.channel_mean is not None:
                    estimates[part] += link.channel_mean.T.astype(dtype)
        self._mismatches += contradicted.sum(0)
        return out, contradicted

    def _centred(self, frames: Array) -> Array:
        mean = self._assumed.received_mean
        return frames if mean is None else frames - mean.T.astype(frames.dtype)

    @overload
    def nmse(self, truth: Link | None = None, per_user: Literal[False] = False) -> float: ...

    @overload
    def nmse(self, truth: Link | None = None, *, per_user: Literal[True]) -> Array: ...

    def nmse(self, truth: Link | None = None, per_user: bool = False) -> float | Array:
        """The predicted E‖Ĥ − H‖² / tr(R), linear.

        truth     the link that the frames really follow; by default the estimator's own
        per_user  whether to give (n_tx,) values: each user's error over its own power, NaN for a silent one

        It describes the linear filter, without what the link's `check` would mend.

        It is exact while n_rx² · n_tx · n_pilots ≤ 2048², or n_rx² · n_tx if the users are uncorrelated and
        have orthogonal pilots. Past that it is a seeded estimate with a standard error of about 0.2%, or up
        to 1% for one user.
        """
        truth = self._link if truth is None else checked_link(truth, "truth")
        if truth.shape != self._link.shape:
            raise ValueError(f"truth is {truth}, but the estimator's shape is that of {self._link}")
        if not per_user:
            return self._mse(truth) / truth.channel.trace()
        powers = truth.channel.diagonal().reshape(truth.n_tx, -1).sum(1)
        errors = predicted_mse(self._filter, self._assumed, truth, per_user=True)
        return errors / np.where(powers > 0, powers, np.nan)

    def _mse(self, truth: Link) -> float:
        return float(predicted_mse(self._filter, self._assumed, truth, per_user=False).sum())

    def _settings(self) -> dict[str, object]:
        """What the repr shows after the link."""
        return {}

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({self._link}{settings})"


def checked_frames(received: ArrayLike, n_rx: int, n_pilots: int) -> Array:
    array = checks.numeric("received pilots", received)
    if array.shape[-2:] != (n_rx, n_pilots):
        hint = "; swap the last two axes" if array.shape[-2:] == (n_pilots, n_rx) else ""
        raise ValueError(
            f"received pilots must have shape (..., n_rx, n_pilots) = (..., {n_rx}, {n_pilots}), "
            f"not {array.shape}{hint}"
        )
    return array
