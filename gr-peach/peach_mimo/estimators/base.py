"""What all estimators share."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, precision, stack
from ..model.link import Link, checked_link
from .prediction import predicted_mse


class Estimator(ABC):
    """An affine channel estimator, Ĥ = E[H] + W (Y − E[Y]), built from a `Link`."""

    def __init__(self, link: Link) -> None:
        self._link = checked_link(link)
        self._assumed = link  # The statistics that W and the means come from.
        # Few enough frames at a time to stay in cache, and enough to keep BLAS busy.
        self._batch = max(16, 2**16 // (link.n_rx * max(link.n_tx, link.n_pilots)))

    @property
    def link(self) -> Link:
        return self._link

    @abstractmethod
    def _filter(self, centred: Array) -> Array:
        """Apply W to a contiguous stack, in its precision. The stack must not be changed."""

    def _estimate(self, centred: Array) -> Array:
        """`_filter` for real frames. An estimator that adapts does so here."""
        return self._filter(centred)

    def __call__(self, received: ArrayLike, out: Array | None = None) -> Array:
        """Estimate H, (..., n_rx, n_tx), from received pilots Y, (..., n_rx, n_pilots).

        Single precision stays single. NaN or Inf in a frame spoils that frame alone. `out`, if given,
        takes the estimates of a (frames, n_rx, n_pilots) batch.
        """
        link = self._assumed
        received = checked_frames(received, link.n_rx, link.n_pilots)
        frames, dtype = stack(received), precision(received)
        shape = (*received.shape[:-1], link.n_tx)
        if out is None:
            out = np.empty((*shape[:-2], link.n_tx, link.n_rx), dtype).swapaxes(-1, -2)
        elif out.shape != shape or out.ndim != 3 or out.dtype.kind != "c":
            raise ValueError(f"out must be complex, of shape (frames, n_rx, n_tx); the result is {shape}")
        estimates = out.swapaxes(-1, -2).reshape(-1, link.n_tx, link.n_rx)
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(frames), self._batch):
                part = slice(start, start + self._batch)
                centred: Array = np.ascontiguousarray(frames[part], dtype)
                if link.received_mean is not None:
                    centred = centred - link.received_mean.T.astype(dtype)
                estimates[part] = self._estimate(centred)
                if link.channel_mean is not None:
                    estimates[part] += link.channel_mean.T.astype(dtype)
        return out

    def nmse(self, truth: Link | None = None) -> float:
        """The predicted E‖Ĥ − H‖² / tr(R), linear, on its own link or when the world follows `truth`.

        Exact while n_rx² · n_tx · n_pilots ≤ 2048². Past that it is a seeded estimate with a standard
        error of about 0.2%.
        """
        truth = self._link if truth is None else checked_link(truth, "truth")
        if truth.shape != self._link.shape:
            raise ValueError(f"truth is {truth}, but the estimator's shape is that of {self._link}")
        return self._mse(truth) / truth.channel.trace()

    def _mse(self, truth: Link) -> float:
        return predicted_mse(self._filter, self._assumed, truth)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._link})"


def checked_frames(received: ArrayLike, n_rx: int, n_pilots: int) -> Array:
    array = checks.numeric("received pilots", received)
    if array.shape[-2:] != (n_rx, n_pilots):
        hint = "; swap the last two axes" if array.shape[-2:] == (n_pilots, n_rx) else ""
        raise ValueError(
            f"received pilots must have shape (..., n_rx, n_pilots) = (..., {n_rx}, {n_pilots}), "
            f"not {array.shape}{hint}"
        )
    return array
