"""Each user's channel at other times, from its `history`.

The history is brought into the user's present delays and directions, and into the time modes of its
`doppler_band`. The `wiener_predictor` works there. Where allocations have changed, each stretch of carriers
is predicted by itself, from the grids that had all of it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..frames import Array, adjoint, along_antennas, phasors
from ..kernels import parallel
from .doppler_band import fit_band
from .history import MOST_ROWS, History, Run
from .interference import same_whitener
from .modes import squared
from .user import User
from .wiener_predictor import predict

_EDGE = 4  # carriers, by which a grid may fall short of a stretch, as its comb ends
_NARROWEST = 48  # carriers. A narrower stretch resolves too few delays.
_RANK_CUTOFF = 1e-9  # of the strongest frequency mode
_LEAST_NOISE = 1e-7  # of the channel's power in a mode. Single precision leaves that much.


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `predict` returns.

    H               (times, carriers, n_rx, n_tx), complex64. It is 0 where nothing is known of a user
    error_variance  (times, carriers, 1, n_tx): the expected |Ĥ − H|², as a mean over the antennas. For a user
                    that has not been heard it is inf
    """

    H: Array
    error_variance: Array

    def __repr__(self) -> str:
        times, carriers, n_rx, n_tx = self.H.shape
        return f"Prediction({times} times, {carriers} carriers, {n_rx} x {n_tx})"


class Corrections(NamedTuple):
    """What a synchronizer has done to some grids of a user, as far as it differs from the latest grid.

    A pilot n symbols into a grid, on carrier k, needs the factor exp(j 2π (phase + rate · n + slope · k)).
    """

    starts: Array  # the true time of each grid
    phases: Array
    rates: Array
    slopes: Array


Corrector = Callable[[int, Array], Corrections]  # from a user's number, and its grids' times in the history


def checked_times(times: Any) -> Array:
    values = np.atleast_1d(checks.numeric("times", times))
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            f"times must be a list of finite real numbers, not an array {values.shape} of {values.dtype}"
        )
    return values.astype(float)


def predicted(
    users: Mapping[int, User], times: Array, shape: tuple[int, int, int], corrector: Corrector | None = None
) -> Prediction:
    """For the `users` that are known, in grids of a `shape`, (carriers, n_rx, n_tx)."""
    carriers, n_rx, n_tx = shape
    checks.fits(f"H at {len(times)} times", len(times) * carriers * n_rx * n_tx)
    channels = np.zeros((n_tx, len(times), carriers, n_rx), np.complex64)
    errors = np.full((n_tx, len(times), carriers), np.inf, np.float32)

    def fill(number: int) -> None:
        user = users[number]
        history = user.whole_history()
        errors[number] = user.statistics.profile.powers.sum()
        for first, stop in _stretches(history, carriers):
            if runs := [run for run in history if run.covers(first, stop) >= max(stop - first - _EDGE, 1)]:
                starts = np.concatenate([run.starts for run in runs])
                corrections = corrector(number, starts) if corrector else None
                found = _on_a_stretch(user, runs, np.arange(first, stop), times, corrections)
                channels[number, :, first:stop], errors[number, :, first:stop] = found

    parallel.each(fill, list(users))
    return Prediction(channels.transpose(1, 2, 3, 0), errors.transpose(1, 2, 0)[:, :, None])


def _stretches(history: History, carriers: int) -> list[tuple[int, int]]:
    """The band, cut where allocations end. The latest ones decide, and older ones cut only wide stretches."""
    cuts, covered = {0, carriers}, np.zeros(carriers + 1, bool)
    for run in reversed(history):
        for edge in (min(each, carriers) for tile in run.tiles for each in (tile.first, tile.stop)):
            nearest = min(abs(edge - cut) for cut in cuts)
            if nearest >= _NARROWEST or (nearest > _EDGE and not covered[edge]):
                cuts.add(edge)
        for tile in run.tiles:
            covered[tile.first : tile.stop] = True
    return list(pairwise(sorted(cuts)))


def _on_a_stretch(
    user: User, runs: list[Run], carriers: Array, times: Array, corrections: Corrections | None
) -> tuple[Array, Array]:
    """H, (times, carriers, n_rx), and its error variance, (times, 1)."""
    modes, directions = _delay_modes(runs[-1], carriers), user.statistics.directions
    grids = np.repeat(
        np.arange(sum(len(run.starts) for run in runs)), [len(run.rows) for run in runs for _ in run.starts]
    )
    within = np.concatenate([np.tile(run.rows, len(run.starts)) for run in runs])
    starts = np.concatenate([run.starts for run in runs]) if corrections is None else corrections.starts
    past = _past(runs, carriers, modes, directions.whitener, corrections)
    if corrections is not None:
        past *= phasors(2 * np.pi * ((corrections.phases[grids] + corrections.rates[grids] * within) % 1))[
            :, None, None
        ]
    past, grids, at = (each[-MOST_ROWS:] for each in (past, grids, starts[grids] + within))

    noise = float(max(np.mean([run.tiles[0].noise for run in runs]), _LEAST_NOISE * squared(past[-1]).max()))
    gap = float(np.median(np.diff(at))) if len(at) > 1 else runs[-1].length
    fit = fit_band(past.reshape(len(at), -1), at - at[-1], grids, gap, noise, user.statistics.doppler)
    to_modes = (fit.band.modes.T * fit.turns * fit.noise**-0.5).astype(np.complex64)
    in_modes = (to_modes @ past.reshape(len(at), -1)).reshape(-1, *past.shape[1:])
    ahead = times - at[-1]
    gains, errors = predict(fit, along_antennas(in_modes, directions.whitened.conj()).swapaxes(0, 1), ahead)
    gains = (
        gains * (np.float32(fit.noise**0.5) * phasors(2 * np.pi * (fit.centre * ahead % 1)))[:, None, None]
    )
    errors = errors * (fit.noise * squared(directions.vectors).mean() / len(carriers))
    return modes @ (gains @ directions.vectors.T.astype(np.complex64)), errors[:, None]


def _past(
    runs: list[Run], carriers: Array, modes: Array, whitener: Array | None, corrections: Corrections | None
) -> Array:
    """All rows of pilots in these `modes`, behind that `whitener`: (rows, modes, n_rx)."""
    parts, done = [], 0
    for run in runs:
        basis, _, values = run.at(carriers)
        slopes = np.zeros(1) if corrections is None else corrections.slopes[done : done + len(values)]
        if slopes.any():
            basis = basis * phasors(2 * np.pi * np.outer(slopes, carriers))[:, None, :, None]
        values, done = adjoint(modes) @ basis @ values, done + len(values)
        if not same_whitener(run.whitener, whitener):
            old, new = (
                np.eye(values.shape[3]) if each is None else each for each in (run.whitener, whitener)
            )
            values = along_antennas(values, np.linalg.solve(old.T, new.T).astype(np.complex64))
        parts.append(values.reshape(-1, *values.shape[2:]))
    return np.concatenate(parts)


def _delay_modes(run: Run, carriers: Array) -> Array:
    """Orthonormal columns that span the run's frequency modes, and each lie at one delay as far as they can.

    They are the eigenvectors of the phase step from one carrier to the next.
    """
    basis, powers, _ = run.at(carriers)
    basis = basis * np.sqrt(powers / powers.max())
    powers, vectors = np.linalg.eigh(adjoint(basis) @ basis)
    kept = powers > _RANK_CUTOFF * powers[-1]
    basis = basis @ (vectors[:, kept] / np.sqrt(powers[kept]))
    steps = adjoint(basis[:-1]) @ basis[1:]
    return (basis @ np.linalg.eigh(1j * (steps - adjoint(steps)))[1]).astype(np.complex64)
