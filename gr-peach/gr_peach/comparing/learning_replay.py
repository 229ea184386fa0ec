"""Scores the narrow-band estimators on measured channels, with statistics learned from the noisy pilots.

It is the flowgraph `measured_learning` in plain calls, with the same noise for the same seed. On a long file
it fits the statistics less often.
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
from .comparison import Errors

# These four are the flowgraph's.
_PERIOD = 20  # frames between fits of the statistics
_WINDOW = 500  # frames that a fit rests on
_DATA_LENGTH = 4  # The data is not used here, but its noise is drawn along with that of the pilots.
_FRAMES_PER_LINK = 1000  # what the Preconditioned block is told to expect

_LONG_FILE = 10_000  # frames. Past that, the fits would take most of the time.
_LONGEST_PERIOD = 640  # frames between fits on a long file, while they hardly change the estimates
_TOLERANCE = 0.003  # "hardly": by this share of the MSE, which is 0.013 dB
_BATCH_VALUES = 2**18  # channel coefficients that are simulated at once

Estimators = dict[str, pm.Estimator]


def compare(
    channels: Array,
    snr_db: float,
    degree: int,
    structure: str,
    seed: int,
    scored: int,
    long_file: int = _LONG_FILE,
) -> Errors:
    """Each estimator's NMSE on the last `scored` of the finite `channels`, (frames, n_rx, n_tx).

    A frame is estimated with what was learned before it. With more than `long_file` frames, fits are rarer.
    """
    frames, n_rx, n_tx = channels.shape
    truth = pm.Link(pm.identity_pilots(n_tx), pm.shrinkage_covariance(channels))
    truth = truth.replace(noise=truth.channel.trace() / truth.channel.size / checks.from_db("snr_db", snr_db))
    schedule = _schedule(truth, structure, degree, frames > long_file)
    sent = np.pad(truth.pilots.T, ((0, _DATA_LENGTH), (0, 0))).astype(np.complex64)
    simulator = Simulator(seed)
    stacked = np.ascontiguousarray(stack(channels), np.complex64)  # (frames, n_tx, n_rx)
    batch = max(1, _BATCH_VALUES // (n_rx * n_tx))
    first_scored = frames - scored

    estimators: Estimators = {}
    error_energy = defaultdict[str, float](float)
    done = 0
    received = stacked[:0]  # the pilots that are simulated and not yet learned from, from frame `done` on
    with progress(frames, "frame") as bar:
        while done < frames:
            if not len(received):
                part = stacked[done : done + batch]
                received = simulator.receive(truth, part, np.tile(sent, (len(part), 1, 1)))[:, :n_tx]
            estimators = schedule.news() or estimators
            count, _, after_change = schedule.learn(received)
            # All frames are usable, so a change comes in a frame alone, and the new estimators serve it.
            estimators = after_change or estimators
            skipped = max(first_scored - done, 0)
            if skipped < count:
                for name, estimator in estimators.items():
                    estimates = stack(estimator(received[skipped:count].swapaxes(1, 2)))
                    error_energy[name] += energy(estimates - stacked[done + skipped : done + count]).sum()
            done += count
            received = received[count:]
            bar.update(count)
    channel_energy = energy(stacked[first_scored:]).sum() or np.nan
    return {
        name: {
            "measured_nmse_db": float(decibels(error_energy[name] / channel_energy)),
            "predicted_nmse_db": float(decibels(estimator.nmse(truth))),
        }
        for name, estimator in estimators.items()
    }


def _schedule(truth: pm.Link, structure: str, degree: int, is_long: bool) -> Schedule[Estimators]:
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

    if not is_long:
        learner = pm.CovarianceLearner(truth.pilots, truth.n_rx, noise, structure, _WINDOW)
        return Schedule(learner, prepare, _PERIOD)
    # To follow a drift as closely with rarer fits, the frames fade. With half the window as the time
    # constant, as many count as with a sharp cut.
    return Schedule(
        pm.CovarianceLearner(truth.pilots, truth.n_rx, noise, structure, _WINDOW // 2, fading=True),
        prepare,
        2 * _PERIOD,
        longest_period=_LONGEST_PERIOD,
        tolerance=_TOLERANCE,
        estimator_of=lambda estimators: estimators["mmse"],
    )
