"""The MSE of any linear filter W under any statistics.

The error is (I − W P̃) h − W n. Its two parts are summed as they stand, with no difference of traces, so the
result keeps its precision at any SNR.
"""

import numpy as np

from ..frames import Array, Filter, energy
from ..model.covariance import Covariance
from ..model.link import Link
from ..model.simulator import random_phases

MAX_EXACT_ENTRIES = 2048**2
_STANDARD_ERROR = 0.002
_CHUNK = 128
_PROBES = 16
_MAX_ROUNDS = 64


def predicted_mse(apply: Filter, assumed: Link, truth: Link) -> float:
    """The MSE of the estimator with the filter `apply` and the means of `assumed`, in the world `truth`."""
    exact = truth.n_rx**2 * truth.n_tx * truth.n_pilots <= MAX_EXACT_ENTRIES
    return (_exact(apply, truth) if exact else sampled_mse(apply, truth, _STANDARD_ERROR)) + _bias(
        apply, assumed, truth
    )


def _bias(apply: Filter, assumed: Link, truth: Link) -> float:
    def difference(name: str, columns: int) -> Array:
        result = np.zeros((1, columns, truth.n_rx), complex)
        for sign, link in ((1, truth), (-1, assumed)):
            if (mean := getattr(link, name)) is not None:
                result += sign * mean.T
        return result

    error = apply(difference("received_mean", truth.n_pilots)) - difference("channel_mean", truth.n_tx)
    return float(energy(error)[0])


def _exact(apply: Filter, truth: Link) -> float:
    n_rx, n_tx, n_pilots = truth.shape
    size = n_rx * n_pilots
    columns = [
        apply(np.eye(min(_CHUNK, size - start), size, start, complex).reshape(-1, n_pilots, n_rx))
        for start in range(0, size, _CHUNK)
    ]
    rows = np.ascontiguousarray(np.concatenate(columns).reshape(size, -1).T.conj()).reshape(
        -1, n_pilots, n_rx
    )
    missed = np.eye(n_rx * n_tx).reshape(-1, n_tx, n_rx) - truth.pilots.conj() @ rows
    return _quadratic(truth.channel, missed) + _quadratic(truth.disturbance_covariance, rows)


def _quadratic(covariance: Covariance, vectors: Array) -> float:
    parts = np.array_split(vectors, -(-len(vectors) // _CHUNK))
    return max(0.0, sum(float(np.vdot(part, covariance.apply(part)).real) for part in parts))


def sampled_mse(apply: Filter, truth: Link, standard_error: float) -> float:
    """Send random-phase probes through each source of error, until their mean is known well enough."""
    generator = np.random.default_rng(0)
    spread = truth.pilots.T.astype(np.complex64)

    def draw(term: Covariance, columns: int) -> Array:
        return term.colour(random_phases(generator, (_PROBES, columns, truth.n_rx)))

    samples = np.zeros(0)
    for _ in range(_MAX_ROUNDS):
        errors = np.zeros(_PROBES)
        for term in truth.channel.terms:
            channels = draw(term, truth.n_tx)
            errors += energy(apply(spread @ channels) - channels)
        for term in (term for interferer in truth.interferers for term in interferer.terms):
            errors += energy(apply(spread @ draw(term, truth.n_tx)))
        for term in truth.noise_covariance.terms:
            errors += energy(apply(draw(term, truth.n_pilots)))
        samples = np.append(samples, errors)
        if samples.std(ddof=1) <= standard_error * samples.mean() * np.sqrt(len(samples)):
            break
    return float(samples.mean())
