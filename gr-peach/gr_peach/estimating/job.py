"""The estimator for each batch of `gr-peach estimate`: from given statistics, from learned ones, or none."""

import argparse

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.learning.window import MIN_FRAMES
from peach_mimo.model.pilots import require_separable

from .inputs import Inputs, note


class Job:
    """Estimates the batches of one file, in order.

    estimator   the one that served the last batch
    mismatches  (n_tx,): how many frames contradicted each user's statistics
    """

    def __init__(self, inputs: Inputs, options: argparse.Namespace) -> None:
        frames, n_rx, _ = inputs.received.shape
        n_tx = len(inputs.pilots)
        self.mismatches = np.zeros(n_tx, int)
        self._max_loss_db = options.max_loss_db
        self._learner: pm.CovarianceLearner | None = None
        if inputs.link is not None:
            self.estimator = pm.choose_estimator(inputs.link, options.max_loss_db, frames)
            return
        require_separable(
            inputs.pilots,
            "Learning" if options.learn else "Least squares",
            f"{options.received} was read as {inputs.received.shape}; see --axes",
        )
        # Least squares, which takes nothing from the covariance, also serves until the learner is ready.
        self.estimator = pm.MVU(pm.Link(inputs.pilots, pm.Diagonal(np.ones((n_rx, n_tx)))))
        if options.learn:
            self._learner = pm.CovarianceLearner(
                inputs.pilots, n_rx, options.noise, options.structure, options.window
            )

    def estimate(self, batch: Array) -> Array:
        """(frames, n_rx, n_pilots) to (frames, n_rx, n_tx). It learns from the batch first."""
        if self._learner is not None:
            self._learner.update(batch)
            if self._learner.ready:
                self.estimator = pm.choose_estimator(self._learner.link(), self._max_loss_db, len(batch))
        estimates, contradicted = self.estimator._run(batch, None)
        self.mismatches += contradicted.sum(0)
        return estimates

    def note_if_nothing_was_learned(self) -> None:
        if self._learner is None or self._learner.ready:
            return
        if self._learner.frames < MIN_FRAMES:
            note("this is least squares: there are too few frames to learn from")
        else:
            note("this is least squares: there are no spare pilots to show the noise; give --noise")
