"""The estimators that the receiver can run in place of its own: the paper's, and least squares.

They take each carrier of each training, or each block of DM-RS, by itself, and interpolate linearly between
those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import checks
from ..estimators.base import Estimator
from ..estimators.diagonalized import Diagonalized
from ..estimators.mmse import MMSE
from ..estimators.mvu import MVU
from ..estimators.peach import PEACH
from ..estimators.wpeach import WPEACH
from ..frames import Array, along_antennas
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..grid.learner import GridLearner
from ..grid.least_squares import LeastSquares
from ..grid.modes import squared
from ..model.hermitian import Hermitian, loaded
from ..model.link import Link
from ..model.per_user import PerUser
from ..model.simulator import Simulator
from ..waveforms.frame import TrainedFrame
from ..waveforms.layout import Band
from .narrow_band import between_trainings

_PAPERS: dict[str, Callable[[Link, int], Estimator]] = {
    "peach": PEACH,
    "wpeach": WPEACH,
    "diagonalized": lambda link, _: Diagonalized(link),
    "mmse": lambda link, _: MMSE(link),
    "mvu": lambda link, _: MVU(link),
}
ESTIMATORS = ("auto", "least_squares", *_PAPERS)

_LOADING = 1e-6  # of Q, which may be singular
_TRIAL_FRAMES = (
    512  # simulated ones. They give each user's gain to a few percent, and the tracker does the rest.
)


@dataclass(frozen=True)
class Choice:
    """One of the ESTIMATORS, and the degree of its polynomial if it has one."""

    name: str = "auto"
    degree: int = 4

    def __post_init__(self) -> None:
        checks.choice("estimator", self.name, ESTIMATORS)
        checks.integer("degree", self.degree, 0, checks.MAX_DEGREE)


class Baseline:
    """One of the paper's estimators on a `link`, and what the equalizer needs to know of it.

    An equalizer takes the error to be uncorrelated with the estimate. That is true only of MMSE, but it holds
    for any estimate ĥ once it is scaled by g = E[ĥᴴQ⁻¹h] / E[ĥᴴQ⁻¹ĥ]. Q is the data's `disturbance`, (n_rx,
    n_rx), since errors that the equalizer nulls do not count. These are measured on simulated frames:

    gains             (n_tx,): g
    error_covariance  (n_rx, n_rx): of g ĥ − h, summed over the users
    """

    def __init__(self, choice: Choice, link: Link, disturbance: Array) -> None:
        self.estimator, simulator = _PAPERS[choice.name](link, choice.degree), Simulator(0)
        frames = max(_TRIAL_FRAMES, 2 * link.n_rx)
        channels = simulator.channels(link, frames)
        pilots = np.broadcast_to(link.pilots.T.astype(np.complex64), (frames, link.n_pilots, link.n_tx))
        received = simulator.receive(link, channels, pilots)
        estimates = self.estimator(received.swapaxes(1, 2)).swapaxes(1, 2).astype(complex)
        matched = along_antennas(
            estimates, np.linalg.inv(loaded(disturbance / (disturbance.trace().real or 1), _LOADING)).T
        ).conj()
        along, power = ((matched * each).real.sum((0, 2)) for each in (channels, estimates))
        self.gains = np.divide(along, power, out=np.ones(link.n_tx), where=power > 0)
        errors = (estimates * self.gains[:, None] - channels).reshape(-1, link.n_rx)
        self.error_covariance = errors.T @ errors.conj() / frames


def on_trainings(
    baseline: Baseline, frame: TrainedFrame, band: Band, training: Array
) -> tuple[Channels, Channels]:
    """From `training`, (frames, pilot symbols, carriers, n_rx): the estimate as scaled, and as it is."""
    link, (frames, _, carriers, n_rx) = baseline.estimator.link, training.shape
    received = training.reshape(frames, -1, link.n_pilots, carriers, n_rx).transpose(0, 3, 1, 4, 2)
    modes = baseline.estimator(received).transpose(0, 1, 4, 2, 3)
    others = baseline.error_covariance + sum(cell.summed_over_columns(link.n_tx) for cell in link.interferers)
    errors = np.ones((band.length, carriers, frame.n_tx), np.float32)  # Only their proportions count.
    plain = Channels(
        between_trainings(frame, band), modes, errors, others, np.nan, np.zeros(frame.n_tx, bool)
    )
    return _scaled(plain, baseline.gains), plain


def on_blocks(
    choice: Choice, learner: GridLearner, ours: int, interference: Interference, grid: Array
) -> tuple[Channels, Channels]:
    """Likewise from a `grid` of DM-RS, (1, pilot symbols, carriers, n_rx), with the `learner`'s statistics.

    The first `ours` of its users are estimated, and the others are neighbours. A block of despread pilots is
    the paper's link with one user and one pilot. A neighbour contaminates it by the mean square of its own
    pilots after that despreading.
    """
    layout, (_, _, carriers, n_rx) = learner.layout, grid.shape
    covariances = np.zeros((layout.values.shape[2], n_rx, n_rx), complex)
    for model in learner.models:
        user = model.tile.user
        covariances[user] += interference.colour_covariance(model.covariance()) / len(layout.tiles[user])
    layout, in_the_data = layout.of_users(range(ours)), interference.mean + covariances[ours:].sum(0)
    despread, gains, covariance = [], np.ones(len(covariances)), np.zeros((n_rx, n_rx), complex)
    for pilots in layout.by_tile:
        tile, used = pilots.tile, pilots.tile.weights > 0
        leaks = squared(pilots.despread(layout.values[None])[0, used, ours:]).mean(0)
        in_a_block = (
            np.tensordot(leaks, covariances[ours:], 1) + interference.mean / tile.weights[used].mean()
        )
        channel, noise = (PerUser([Hermitian(each)]) for each in (covariances[tile.user], in_a_block))
        baseline = Baseline(choice, Link([[1]], channel, noise=noise), in_the_data)
        despread.append(baseline.estimator(pilots.despread(grid)[..., None])[..., 0])
        gains[tile.user] = baseline.gains[0]
        covariance += baseline.error_covariance * len(tile.served) / carriers
    plain = replace(
        LeastSquares(layout).interpolate(despread, interference.level), error_covariance=covariance
    )
    return _scaled(plain, gains), plain


def _scaled(channels: Channels, gains: Array) -> Channels:
    return replace(channels, basis=channels.basis * gains.astype(np.float32)[:, None])
