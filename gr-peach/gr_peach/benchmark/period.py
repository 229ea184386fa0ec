"""One period of the statistics: take new statistics, then estimate 50 frames.

The baselines that count are those of `by_hand`, which use the same structure as our estimators. The dense
solve ignores it. It is here for the paper's own claim, that a polynomial beats inverting the full matrix.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from .by_hand import eigenbasis_filter, per_user_solves
from .measure import Figure, race

FRAMES = 50
SNR_DB = 5.0
CONTAMINATION = 0.1
BASELINE = "dense Cholesky"
BY_HAND, CHOSEN = "by hand", "choose_estimator"
CHECKED = f"{CHOSEN} and the check of the matrices"
_MAX_LOSS_DB = 0.05  # the default promise
_MOST_TIME_PER_USER = 1.5  # as a multiple of the solves by hand
_SPREAD_DEG, _SECTOR_DEG, _USER_SNRS_DB = 5, 60, (25, -10)

Builder = Callable[[pm.Link], pm.Estimator]

# For each contender: its builder, the speed-up that it must reach at each size, and the loss it may have.
CONTENDERS: dict[str, tuple[Builder, dict[int, float], float | None]] = {
    "W-PEACH, L = 4": (partial(pm.WPEACH, degree=4), {100: 3, 200: 15}, None),
    "Preconditioned": (pm.PreconditionedPEACH, {100: 4, 200: 25}, 0.05),
    "Angular": (pm.Angular, {100: 15, 200: 120}, 0.3),
}


class Period:
    """The paper's scenario at one size, with all that each contender may have ready-made.

    `shuffled` hides the array's shape.
    """

    def __init__(self, n_rx: int, n_tx: int, shuffled: bool = False) -> None:
        self.link = pm.paper_link(n_rx, n_tx, SNR_DB, CONTAMINATION)
        self.case = f"{n_rx} x {n_tx}" + shuffled * ", antennas shuffled"
        cells = (self.link.channel, *self.link.interferers)
        self.factors = [(cell.tx, cell.rx) for cell in cells if isinstance(cell, pm.Kronecker)]
        if shuffled:
            order = np.random.default_rng(0).permutation(n_rx)
            self.factors = [(tx, rx[np.ix_(order, order)]) for tx, rx in self.factors]
            self.link = self._checked_link()
        self.channels, self.received = self.link.draw(FRAMES)
        self.r = self.link.channel.dense().astype(np.complex64)
        self.s = self.link.disturbance_covariance.dense().astype(np.complex64)

    def _checked_link(self) -> pm.Link:
        own, *others = (pm.Kronecker(tx, rx) for tx, rx in self.factors)
        return pm.Link(self.link.pilots, own, others)

    def from_factors(self, build: Builder) -> Array:
        return build(self._checked_link())(self.received)

    def from_link(self) -> Array:
        return pm.choose_estimator(self.link.replace())(self.received)

    def cholesky(self) -> Array:
        """The MMSE estimate as a careful user of SciPy would write it, with P = √p·I."""
        amplitude = float(self.link.pilots[0, 0].real)
        z = amplitude**2 * self.r
        z += self.s
        # The transpose of Z is its conjugate in Fortran order, which LAPACK factors without a copy.
        factor = cho_factor(z.T, lower=True, overwrite_a=True, check_finite=False)
        vectors = self.received.swapaxes(1, 2).reshape(FRAMES, -1)
        solved = cho_solve(factor, vectors.conj().T, overwrite_b=True, check_finite=False).T.conj()
        return ((amplitude * solved) @ self.r.T).reshape(FRAMES, self.link.n_tx, -1).swapaxes(1, 2)

    def by_hand(self) -> Array:
        return eigenbasis_filter(self.factors, float(self.link.pilots[0, 0].real), self.received)

    def error_db(self, estimates: Array) -> float:
        return _error_db(estimates, self.channels)


class Cell:
    """Users with their own angles and powers, and unitary pilots. `shuffled` hides the array's shape."""

    def __init__(self, n_rx: int, n_tx: int, shuffled: bool = False) -> None:
        generator = np.random.default_rng(0)
        angles = generator.uniform(-_SECTOR_DEG, _SECTOR_DEG, n_tx)
        order = generator.permutation(n_rx) if shuffled else np.arange(n_rx)
        shapes = [pm.local_scattering_correlation(n_rx, a, _SPREAD_DEG)[np.ix_(order, order)] for a in angles]
        self.covariances = 10 ** (np.linspace(*_USER_SNRS_DB, n_tx)[:, None, None] / 10) * np.array(shapes)
        self.case = f"{n_rx} x {n_tx}, a covariance for each user" + shuffled * ", antennas shuffled"
        self.link = pm.Link(pm.dft_pilots(n_tx), pm.PerUser(self.covariances))
        self.channels, self.received = self.link.draw(FRAMES)

    def by_hand(self) -> Array:
        return per_user_solves(self.covariances, self.link.pilots, self.received)

    def from_matrices(self) -> Array:
        return pm.choose_estimator(pm.Link(self.link.pilots, pm.PerUser(self.covariances)))(self.received)

    def from_link(self) -> Array:
        return pm.choose_estimator(self.link.replace())(self.received)


def _error_db(estimates: Array, channels: Array) -> float:
    return float(decibels(float(np.linalg.norm(estimates - channels) / np.linalg.norm(channels)) ** 2))


def measure() -> list[Figure]:
    small, large = Period(100, 10), Period(200, 20)
    with threadpool_limits(1, "blas"):
        figures = _against_the_eigenbasis(small, 1) + _against_the_eigenbasis(large, 1.5)
        for size in ((100, 10), (200, 20)):
            figures += _against_the_eigenbasis(Period(*size, shuffled=True), None)
        for shuffled in (False, True):
            for size in ((64, 16), (256, 32)):
                figures += _against_solves(Cell(*size, shuffled))
    return figures + _against_dense(small, 15) + _against_dense(large, 3)


def _against_the_eigenbasis(period: Period, target: float | None) -> list[Figure]:
    ours = {CHOSEN: period.from_link, CHECKED: lambda: period.from_factors(pm.choose_estimator)}
    times, best = race({BY_HAND: period.by_hand, **ours}, 25), period.error_db(period.cholesky())
    lost = period.error_db(period.from_link()) - best
    case = f"{period.case}, against an eigenbasis filter"
    return [
        Figure(case, f"{BY_HAND}: time", 1e3 * times[BY_HAND], "ms"),
        *(Figure(case, f"{name}: speed-up", times[BY_HAND] / times[name], "x", target) for name in ours),
        Figure(case, f"{BY_HAND}: loss", period.error_db(period.by_hand()) - best, "dB"),
        Figure(case, f"{CHOSEN}: loss", lost, "dB", at_most=_MAX_LOSS_DB),
    ]


def _against_solves(cell: Cell) -> list[Figure]:
    ours = {CHOSEN: cell.from_link, CHECKED: cell.from_matrices}
    times = race({BY_HAND: cell.by_hand, **ours}, 7)
    figures = [Figure(cell.case, f"{BY_HAND}: time", 1e3 * times[BY_HAND], "ms")]
    for name in ours:
        ratio = times[name] / times[BY_HAND]
        figures.append(Figure(cell.case, f"{name}: time", ratio, "x that", at_most=_MOST_TIME_PER_USER))
    lost = _error_db(cell.from_link(), cell.channels) - _error_db(cell.by_hand(), cell.channels)
    return [*figures, Figure(cell.case, f"{CHOSEN}: loss", lost, "dB", at_most=_MAX_LOSS_DB)]


def _against_dense(period: Period, rounds: int) -> list[Figure]:
    work: dict[str, Callable[[], Array]] = {BASELINE: period.cholesky}
    work |= {name: partial(period.from_factors, entry[0]) for name, entry in CONTENDERS.items()}
    figures, best = [], period.error_db(period.cholesky())
    for threads, suffix in ((1, "one thread"), (None, "all cores")):
        case = f"{period.case}, the paper's claim against a dense solve, {suffix}"
        with threadpool_limits(threads, "blas"):
            times = race(work, rounds)
        figures.append(Figure(case, f"{BASELINE}: time", 1e3 * times[BASELINE], "ms"))
        for name, (_, targets, loss) in CONTENDERS.items():
            target = targets.get(period.link.n_rx) if threads else None
            figures.append(Figure(case, f"{name}: time", 1e3 * times[name], "ms"))
            figures.append(Figure(case, f"{name}: speed-up", times[BASELINE] / times[name], "x", target))
            if threads:
                lost = period.error_db(work[name]()) - best
                figures.append(Figure(case, f"{name}: loss", lost, "dB", at_most=loss))
    return figures
