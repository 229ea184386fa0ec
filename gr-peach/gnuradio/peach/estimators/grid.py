"""The estimator for a resource grid."""

from __future__ import annotations

import numpy as np
import pmt
from numpy.typing import ArrayLike

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.grid.estimator import checked_grid_pilots

from ..base.block import BAD_FRAME, RESTART, Port
from ..base.framed import FramedBlock, Tag
from ..base.messages import users_to_pmt


class grid_estimator(FramedBlock):
    """`peach_mimo.GridEstimator` on a stream of grids, from the first item on.

    n_rx    receive antennas
    pilots  (symbols, carriers, n_tx), with 0 where a user sends none; or (grids, symbols, carriers, n_tx) for
            patterns that take turns
    noise   the noise variance, or None to learn it
    degree  of the polynomial that stands in for the joint inverse, or None for as high as each grid needs

    in     one item for each resource element, vlen n_rx: all carriers of the first symbol, then of the next
    out 0  vec(Ĥ) at each element
    out 1  optional: each user's error variance there, as floats

    A tag `restart` on a grid's first item lists the users that changed, and `bad_frame` marks a grid of NaN.
    """

    _uses_kernels = True

    def __init__(
        self, n_rx: int, pilots: ArrayLike, noise: float | None = None, degree: int | None = None
    ) -> None:
        array = checks.numeric("pilots", pilots)
        patterns = array if array.ndim == 4 and len(array) else [array]
        self._pilots = [checked_grid_pilots(each).copy() for each in patterns]
        symbols, carriers, n_tx = self._pilots[0].shape
        self._estimator = pm.GridEstimator(n_rx, n_tx, noise, degree)
        elements = symbols * carriers
        checks.fits("H on one grid, in the buffers,", 4 * elements * n_rx * n_tx)
        outputs = [Port(n_rx * n_tx, elements), Port(n_tx, elements, np.float32, optional=True)]
        super().__init__([Port(n_rx, elements)], outputs)

    def restarts(self) -> list[int]:
        """For each user, how often it has changed, so that learning started afresh."""
        return self._estimator.restarts.tolist()

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        channels, variances, passed = [], [], list(tags[0])
        for index, grid in enumerate(frames[0]):
            pilots = self._pilots[(self._frames_read + index) % len(self._pilots)]
            estimate = self._estimator(grid.reshape(*pilots.shape[:2], -1), pilots)
            channels.append(estimate.H.swapaxes(2, 3))
            variances.append(estimate.error_variance)
            if estimate.changed.any():
                passed.append(Tag(index, 0, RESTART, users_to_pmt(estimate.changed)))
            if np.isnan(estimate.error_variance.flat[0]):
                passed.append(Tag(index, 0, BAD_FRAME, pmt.PMT_T))
        self._send([np.array(each) for each in (channels, variances)[:connected]], [passed] * connected)
