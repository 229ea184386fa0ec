"""Each user's MSE, for any linear filter W under any statistics.

The error is (I − W P̃) h − W n. Its two parts are summed as they stand, with no difference of traces, so the
result keeps its precision at any SNR.
"""

import math

import numpy as np

from ..frames import Array, Filter, user_energy
from ..model.covariance import Covariance
from ..model.link import Link
from ..model.per_user import own_covariance
from ..model.pilots import despreader
from ..model.users import UserLinks, users_decouple
from .probes import random_phases

MAX_EXACT_ENTRIES = 2048**2  # of W, to expand it: 64 MiB in double precision
_STANDARD_ERROR = 0.002  # of a sampled MSE, relative: 0.01 dB
_CHUNK = 128  # vectors that go through a filter at a time, which bounds its temporaries
_PROBES = 16  # in one round of sampling: enough to estimate the standard error
_MAX_ROUNDS = 64  # bounds the time where an error lies in few directions, and so averages slowly
_LEAKAGE = 1e-9  # A filter that takes less of its output's power from other users keeps them apart.


def predicted_mse(apply: Filter, assumed: Link, truth: Link, per_user: bool) -> Array:
    """The (n_tx,) MSEs of the filter `apply` with the means of `assumed`, in the world `truth`.

    If they must be sampled, `per_user` says whether each must be accurate or only their sum.
    """
    errors = None
    if truth.n_rx**2 * truth.n_tx <= MAX_EXACT_ENTRIES and users_decouple(truth):
        errors = _exact_by_user(apply, truth)
    if errors is None and truth.n_rx**2 * truth.n_tx * truth.n_pilots <= MAX_EXACT_ENTRIES:
        errors = _exact(apply, truth)
    if errors is None:
        errors = sampled_mse(apply, truth, _STANDARD_ERROR, per_user)
    return errors + _bias(apply, assumed, truth)


def _bias(apply: Filter, assumed: Link, truth: Link) -> Array:
    """Each user's squared bias, which comes from the difference between the true and the assumed means."""

    def difference(name: str, columns: int) -> Array:
        result = np.zeros((1, columns, truth.n_rx), complex)
        for sign, link in ((1, truth), (-1, assumed)):
            if (mean := getattr(link, name)) is not None:
                result += sign * mean.T
        return result

    error = apply(difference("received_mean", truth.n_pilots)) - difference("channel_mean", truth.n_tx)
    return user_energy(error)[0]


def _exact(apply: Filter, truth: Link) -> Array:
    """Each user's part of the diagonal of (I − W P̃) R (I − W P̃)ᴴ + W S Wᴴ, with W expanded."""
    n_rx, n_tx, n_pilots = truth.shape
    size = n_rx * n_pilots
    columns = [
        apply(np.eye(min(_CHUNK, size - start), size, start, complex).reshape(-1, n_pilots, n_rx))
        for start in range(0, size, _CHUNK)
    ]
    # The conjugated rows of W, and then those of I − W P̃, as stacks.
    rows = np.ascontiguousarray(np.concatenate(columns).reshape(size, -1).T.conj())
    rows = rows.reshape(-1, n_pilots, n_rx)
    missed = np.eye(n_rx * n_tx).reshape(-1, n_tx, n_rx) - truth.pilots.conj() @ rows
    errors = _quadratic(truth.channel, missed) + _quadratic(truth.disturbance_covariance, rows)
    return errors.reshape(n_tx, n_rx).sum(1)


def _exact_by_user(apply: Filter, truth: Link) -> Array | None:
    """The same from one (n_rx, n_rx) matrix Wₖ for each user. None unless the filter is ĥₖ = Wₖ zₖ."""
    n_rx, n_tx, n_pilots = truth.shape
    despread = UserLinks(truth).despread
    # One frame for each antenna excites all users at once, and so gives a column of every Wₖ.
    symbols = despreader(despread.T) @ random_phases(np.random.default_rng(0), (n_tx,))
    gains = despread @ symbols
    antennas = np.array_split(np.eye(n_rx), math.ceil(n_rx / _CHUNK))
    responses = np.concatenate([apply(symbols[:, None] * part[:, None]) for part in antennas])
    transposed = responses.swapaxes(0, 1) / np.where(gains != 0, gains, 1)[:, None, None]

    # Two random frames show whether those matrices are all there is to the filter.
    frames = random_phases(np.random.default_rng(1), (2, n_pilots, n_rx)).astype(complex)
    actual, assumed = apply(frames), ((despread @ frames).swapaxes(0, 1) @ transposed).swapaxes(0, 1)
    if (user_energy(actual - assumed).sum(0) > _LEAKAGE * user_energy(actual).sum(0)).any():
        return None

    errors, through = np.zeros(n_tx), despread @ truth.pilots.T
    for user, matrix in enumerate(transposed):
        rows, row = np.ascontiguousarray(matrix.T.conj())[:, None], slice(user, user + 1)
        others = through[row] * (np.arange(n_tx) != user)
        missed = np.eye(n_rx)[:, None] - through[user, user] * rows
        disturbance = truth.noise_covariance.mixed(despread[row]) + truth.channel.mixed(others)
        for cell in truth.interferers:
            disturbance += cell.mixed(through[row])
        own = own_covariance(truth.channel, user, n_tx)
        errors[user] = (_quadratic(own, missed) + _quadratic(disturbance, rows)).sum()
    return errors


def _quadratic(covariance: Covariance, vectors: Array) -> Array:
    """vᴴ C v for each frame v of a stack."""
    parts = np.array_split(vectors, math.ceil(len(vectors) / _CHUNK))
    return np.concatenate([(part.conj() * covariance.apply(part)).real.sum((1, 2)) for part in parts]).clip(0)


def sampled_mse(apply: Filter, truth: Link, standard_error: float, per_user: bool = False) -> Array:
    """Each user's MSE by Hutchinson's trace estimate: probes go through each source of error in turn.

    Sampling stops at the relative `standard_error`, of each user's MSE if `per_user`, or else of their sum.
    """
    generator = np.random.default_rng(0)
    sent = truth.pilots.T.astype(np.complex64)

    def draw(term: Covariance, columns: int) -> Array:
        return term._colour(random_phases(generator, (_PROBES, columns, truth.n_rx)))

    samples = np.zeros((0, truth.n_tx))
    for _ in range(_MAX_ROUNDS):
        errors = np.zeros((_PROBES, truth.n_tx))
        for term in truth.channel.terms:
            channels = draw(term, truth.n_tx)
            errors += user_energy(apply(sent @ channels) - channels)
        for term in (term for interferer in truth.interferers for term in interferer.terms):
            errors += user_energy(apply(sent @ draw(term, truth.n_tx)))
        for term in truth.noise_covariance.terms:
            errors += user_energy(apply(draw(term, truth.n_pilots)))
        samples = np.concatenate([samples, errors])
        watched = samples if per_user else samples.sum(1)
        if np.all(watched.std(0, ddof=1) <= standard_error * watched.mean(0) * np.sqrt(len(samples))):
            break
    return samples.mean(0)
