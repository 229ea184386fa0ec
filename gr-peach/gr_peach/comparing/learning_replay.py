"""Scores the narrow-band estimators on measured channels, with statistics learned from the noisy pilots.

It is the flowgraph `measured_learning` in plain calls, with the same noise for the same seed, but with fewer
links on a long file.
"""

from collections import defaultdict

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.frames import Array, energy, stack
from peach_mimo.learning.schedule import Schedule
from peach_mimo.metrics import decibels
from peach_mimo.model.simulator import Simulator

from ..reporting.output import progress

_PERIOD, _WINDOW = 20, 500  # frames, as in the flowgraph
# A longer file than this gets links half as often, and down to the longest period while they hardly change.
# To follow a drift as closely, its frames fade: at half the window, as many count as with a sharp cut.
_LONG_FILE, _LONGEST_PERIOD, _TOLERANCE = 10_000, 640, 0.003
_DATA_LENGTH = 4  # The flowgraph's frames have data, whose noise is drawn along with that of the pilots.
_FRAMES_PER_LINK = 1000  # as the flowgraph tells its Preconditioned block
_BATCH_VALUES = 2**18

Estimators = dict[str, pm.Estimator]


def compare(
    channels: Array, snr_db: float, degree: int, structure: str, seed: int, scored: int
) -> dict[str, dict[str, float]]:
    """Each estimator's NMSE on the last `scored` of the finite `channels`, (frames, n_rx, n_tx)."""
    frames, n_rx, n_tx = channels.shape
    truth = pm.Link(pm.identity_pilots(n_tx), pm.shrinkage_covariance(channels))
    truth = truth.replace(noise=truth.channel.trace() / truth.channel.size / checks.from_db("snr_db", snr_db))
    schedule = _schedule(truth, structure, degree, frames > _LONG_FILE)
    sent = np.pad(truth.pilots.T, ((0, _DATA_LENGTH), (0, 0))).astype(np.complex64)
    simulator, stacked = Simulator(seed), np.ascontiguousarray(stack(channels), np.complex64)
    batch, estimators, errors = (
        max(1, _BATCH_VALUES // (n_rx * n_tx)),
        Estimators(),
        defaultdict[str, float](float),
    )
    done, received = 0, stacked[:0]
    with progress(frames, "frame") as bar:
        while done < frames:
            if not len(received):
                part = stacked[done : done + batch]
                received = simulator.receive(truth, part, np.tile(sent, (len(part), 1, 1)))[:, :n_tx]
            estimators = schedule.news() or estimators
            count, _, forgetful = schedule.learn(received)
            estimators = forgetful or estimators  # All frames are usable, so a change comes in a frame alone.
            if (first := max(frames - scored - done, 0)) < count:
                for name, estimator in estimators.items():
                    estimates = stack(estimator(received[first:count].swapaxes(1, 2)))
                    errors[name] += energy(estimates - stacked[done + first : done + count]).sum()
            done, received = done + count, received[count:]
            bar.update(count)
    power = energy(stacked[frames - scored :]).sum()
    return {
        name: {
            "measured_nmse_db": float(decibels(errors[name] / power if power else np.nan)),
            "predicted_nmse_db": float(decibels(estimator.nmse(truth))),
        }
        for name, estimator in estimators.items()
    }


def _schedule(truth: pm.Link, structure: str, degree: int, long: bool) -> Schedule[Estimators]:
    least_squares, noise = pm.MVU(truth), truth.noise_covariance.diagonal()[0]

    def prepare(link: pm.Link) -> Estimators:
        preconditioned = pm.PreconditionedPEACH(link, frames=_FRAMES_PER_LINK)
        return {
            "mmse": preconditioned._exact or pm.MMSE(link),
            "mvu": least_squares,
            "diagonalized": pm.Diagonalized(link),
            "peach": pm.PEACH(link, degree),
            "wpeach": pm.WPEACH(link, degree),
            "angular": pm.Angular(link),
            "preconditioned": preconditioned._exact or preconditioned,
        }

    if not long:
        learner = pm.CovarianceLearner(truth.pilots, truth.n_rx, noise, structure, _WINDOW)
        return Schedule(learner, prepare, _PERIOD)
    return Schedule(
        pm.CovarianceLearner(truth.pilots, truth.n_rx, noise, structure, _WINDOW // 2, fading=True),
        prepare,
        2 * _PERIOD,
        longest_period=_LONGEST_PERIOD,
        tolerance=_TOLERANCE,
        estimator_of=lambda estimators: estimators["mmse"],
    )
