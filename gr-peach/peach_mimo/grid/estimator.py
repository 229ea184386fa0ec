"""The estimator for a resource grid."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from .estimate import GridEstimate
from .joint import Degree
from .learner import GridLearner

_LATEST_TIME = 2**62


class GridEstimator:
    """Estimates each user's channel over antennas, carriers and symbols together. It learns as it is called.

        Y[t, f, :] = Σₖ H[t, f, :, k] · pilots[t, f, k] + noise, wherever any user has a pilot

    It learns each user's delays, directions and speed, and the noise level, from the grids themselves. They
    belong to the user, and so outlast any change of its pilots and grids in which it is silent. A grid that
    shows another channel for a user is estimated afresh, and `restarts` counts that. If the user's next grid
    does too, what was learned is dropped.

    n_rx    the number of receive antennas
    n_tx    the number of users, or of their layers
    noise   the noise variance on one resource element at one antenna; by default it is measured
    degree  of the polynomial that stands in for the joint inverse; by default, as high as each grid needs
    """

    def __init__(self, n_rx: int, n_tx: int, noise: float | None = None, degree: int | None = None) -> None:
        self._n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
        self._noise = None if noise is None else checks.number("the noise variance", noise, 0)
        self._degree = None if degree is None else checks.integer("degree", degree, 0, checks.MAX_DEGREE)
        self._learner = GridLearner(self._n_rx, self._n_tx, Degree(self._degree))

    @property
    def restarts(self) -> Array:
        """For each user, (n_tx,), how often it has changed, so that learning started afresh."""
        return self._learner.restarts.copy()

    def __call__(self, received: ArrayLike, pilots: ArrayLike, time: int | None = None) -> GridEstimate:
        """Estimate one grid, and learn from it.

        received  Y, (symbols, carriers, n_rx). Only the places of pilots are looked at.
        pilots    (symbols, carriers, n_tx), and 0 where a user sends none. They may change from grid to grid.
                  The users must be orthogonal over a few neighbouring pilots. One with none is silent.
        time      the number of the grid's first symbol; by default, the one after the last grid. The longer
                  a user has not been heard, the less its statistics count beside its next grid.

        A grid with NaN or Inf at a pilot gives NaN, and is not learned from.
        """
        received = checks.numeric("the received grid", received)
        pilots = checked_grid_pilots(pilots, self._n_tx)
        if received.shape != (*pilots.shape[:2], self._n_rx):
            raise ValueError(
                "the received grid must have shape (symbols, carriers, n_rx) = "
                f"{(*pilots.shape[:2], self._n_rx)} to suit the pilots, not {received.shape}"
            )
        checks.integer("the number of values in a grid", received.size, 1, checks.MAX_FRAME_VALUES)
        checks.fits("the estimate of one symbol", received[0].size * self._n_tx)
        start = self._learner.time if time is None else checks.integer("time", time, 0, _LATEST_TIME)
        if start < self._learner.time:
            raise ValueError(
                f"time runs backwards: this grid starts at symbol {start}, but the last one ended at "
                f"{self._learner.time - 1}. Count on past each radio frame, or use a new estimator"
            )
        symbols = np.flatnonzero(pilots.any((1, 2)))
        self._learner.use(pilots[symbols].astype(complex), symbols, len(pilots))
        self._learner.time = start
        with np.errstate(over="ignore"):
            at_pilots = received[None, symbols].astype(np.complex64)
        (channels,) = self._learner.estimate(at_pilots, self._noise)
        return GridEstimate(channels)

    def __repr__(self) -> str:
        noise = "" if self._noise is None else f", noise={self._noise:g}"
        degree = "" if self._degree is None else f", degree={self._degree}"
        return f"GridEstimator({self._n_rx} x {self._n_tx}{noise}{degree})"


def checked_grid_pilots(value: ArrayLike, n_tx: int | None = None) -> Array:
    pilots = checks.numeric("pilots", value)
    if pilots.ndim != 3 or n_tx not in (None, pilots.shape[2]):
        users = "n_tx" if n_tx is None else f"n_tx = {n_tx}"
        raise ValueError(f"pilots must have shape (symbols, carriers, {users}), not {pilots.shape}")
    if not np.isfinite(pilots).all():
        raise ValueError("pilots contain NaN or Inf; write 0 where a user sends no pilot")
    if not pilots.any():
        raise ValueError(
            "pilots are all zero or empty, which leaves nothing to estimate from; "
            "skip such a grid, and give the next one its time"
        )
    return pilots
