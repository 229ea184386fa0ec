"""The estimator for a resource grid."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import Stateful
from ..frames import Array
from .estimate import Channels, GridEstimate
from .joint import Degree
from .learner import GridLearner
from .pilots import Layout
from .prediction import Prediction, checked_times, predicted
from .whitening import Whitening

_LATEST_TIME = 2**62
_ERROR_OF_A_GUESS = 0.07  # of a user's power, if all others on its pilots are known: so much in 3GPP cells


class GridEstimator(Stateful):
    """Estimates each user's channel over antennas, carriers and symbols together. It learns as it is called.

        Y[t, f, :] = Σₖ H[t, f, :, k] · pilots[t, f, k] + noise, wherever any user has a pilot

    It learns each user's delays, directions and speed, and the noise level, from the grids themselves. They
    belong to the user, and so outlast any change of its pilots and grids in which it is silent. A grid that
    shows another channel for a user is estimated afresh, and `restarts` counts that. If the user's next grid
    does too, what was learned is dropped.

    n_rx    the number of receive antennas
    n_tx    the number of users, or of their layers
    noise   the variance of white noise on one resource element at one antenna. By default it is measured,
            and so is any interference
    degree  of the polynomial that stands in for the joint inverse; by default, as high as each grid needs
    """

    def __init__(self, n_rx: int, n_tx: int, noise: float | None = None, degree: int | None = None) -> None:
        self._n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
        self._noise = None if noise is None else checks.number("the noise variance", noise, 0)
        self._degree = None if degree is None else checks.integer("degree", degree, 0, checks.MAX_DEGREE)
        self._whitening = Whitening(GridLearner(self._n_rx, Degree(self._degree)), self._n_rx)
        self._restarts = np.zeros(self._n_tx, int)
        self._heard_alone: set[int] = set()  # the users who have been, on pilots that nobody shared
        self._named = {""}  # the junk that has been warned of

    @property
    def restarts(self) -> Array:
        """For each user, (n_tx,), how often it has changed, so that learning started afresh."""
        return self._restarts.copy()

    def __call__(self, received: ArrayLike, pilots: ArrayLike, time: int | None = None) -> GridEstimate:
        """Estimate one grid, and learn from it.

        received  Y, (symbols, carriers, n_rx). Only the places of pilots are looked at.
        pilots    (symbols, carriers, n_tx), and 0 where a user sends none. They may change from grid to grid.
                  They need not be orthogonal, and users may share them. A user with none is silent.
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
        learner = self._whitening.learner
        start = learner.time if time is None else checks.integer("time", time, 0, _LATEST_TIME)
        if start < learner.time:
            raise ValueError(
                f"time runs backwards: this grid starts at symbol {start}, but the last one ended at "
                f"{learner.time - 1}. Count on past each radio frame, or use a new estimator"
            )
        symbols = np.flatnonzero(pilots.any((1, 2)))
        learner.layout, learner.time = Layout(pilots[symbols].astype(complex), symbols, len(pilots)), start
        with np.errstate(over="ignore"):
            at_pilots = received[None, symbols].astype(np.complex64)
        if self._noise is None:
            channels, interference = self._whitening(at_pilots, spurs=np.zeros((0, self._n_rx)))
            noise = (
                channels.noise
                if np.isnan(channels.noise)
                else float(interference.mean.diagonal().real.mean())
            )
            channels = replace(interference.colour_channels(channels), noise=noise)
        else:
            (channels,) = learner.estimate(at_pilots, self._noise)
        self._restarts += channels.changed
        self._warn_of_junk()
        return GridEstimate(self._with_errors_of_guesses(channels))

    def predict(self, times: ArrayLike) -> Prediction:
        """All users' channels at later times, on the carriers of the last grid. It changes nothing.

        times  the numbers of some symbols, as `time` counts them. They need not be whole

        The result has `H`, (times, carriers, n_rx, n_tx), and its `error_variance`. Far ahead, H fades to 0
        and the variance rises to the user's power.
        """
        learner, at = self._whitening.learner, checked_times(times)
        if not (carriers := learner.layout.values.shape[1]):
            raise ValueError("there is nothing to predict from; give the estimator a grid first")
        return predicted(learner.users, at, (carriers, self._n_rx, self._n_tx))

    def _with_errors_of_guesses(self, channels: Channels) -> Channels:
        """Statistics that were only ever learned on shared pilots are a guess, and do not know it."""
        learner = self._whitening.learner
        sets = [
            {learner.layout.by_tile[tile].tile.user for tile in tiles} for tiles in learner.layout.sharing
        ]
        self._heard_alone = (
            self._heard_alone | learner.layout.tiles.keys() - set().union(*sets)
        ) & learner.users.keys()
        errors = channels.error_variance.copy() if sets else channels.error_variance
        for users in sets:
            if guessed := sorted(users - self._heard_alone):
                power = np.mean(
                    np.abs(channels.of_users(guessed).expanded(0, learner.layout.symbols)) ** 2, (0, 2, 3)
                )
                least = power[:, None] * (1 if len(guessed) > 1 else _ERROR_OF_A_GUESS)
                errors[..., list(users)] = np.maximum(errors[..., list(users)], least)
        return replace(channels, error_variance=errors)

    def _warn_of_junk(self) -> None:
        tiles = (
            tile for user in self._whitening.learner.users.values() for tile in user.statistics.tiles.values()
        )
        for places in sorted({tile.carriers.junk for tile in tiles if tile.carriers} - self._named):
            self._named.add(places)
            warnings.warn(
                f"the channel jumps between the carriers {places}, counted from 0. If some of those hold "
                "junk, as unused carriers may, set their pilots to 0",
                stacklevel=3,
            )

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
