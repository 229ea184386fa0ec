"""One period of the statistics: take new statistics, then estimate 50 frames."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from .measure import Figure, race

FRAMES = 50
SNR_DB = 5.0
CONTAMINATION = 0.1
BASELINE = "dense Cholesky"

Builder = Callable[[pm.Link], pm.Estimator]

# For each contender: its builder, the speed-up that it must reach at each size, and the loss it may have.
CONTENDERS: dict[str, tuple[Builder, dict[int, float], float | None]] = {
    "W-PEACH, L = 4": (partial(pm.WPEACH, degree=4), {100: 3, 200: 15}, None),
    "Preconditioned": (pm.PreconditionedPEACH, {100: 4, 200: 25}, 0.05),
    "Angular": (pm.Angular, {100: 15, 200: 120}, 0.3),
}


class Period:
    """The paper's scenario at one size, with all that each contender may have ready-made."""

    def __init__(self, n_rx: int, n_tx: int) -> None:
        self.link = pm.paper_link(n_rx, n_tx, SNR_DB, CONTAMINATION)
        self.case = f"{n_rx} x {n_tx}"
        self.channels, self.received = self.link.draw(FRAMES)
        cells = (self.link.channel, *self.link.interferers)
        self.factors = [(cell.tx, cell.rx) for cell in cells if isinstance(cell, pm.Kronecker)]
        self.r = self.link.channel.dense().astype(np.complex64)
        self.s = self.link.disturbance_covariance.dense().astype(np.complex64)

    def from_factors(self, build: Builder) -> Array:
        own, *others = (pm.Kronecker(tx, rx) for tx, rx in self.factors)
        return build(pm.Link(self.link.pilots, own, others))(self.received)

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

    def error_db(self, estimates: Array) -> float:
        return float(
            decibels(float(np.linalg.norm(estimates - self.channels) / np.linalg.norm(self.channels)) ** 2)
        )


def measure() -> list[Figure]:
    figures = []
    for n_rx, n_tx in ((100, 10), (200, 20)):
        period = Period(n_rx, n_tx)
        work: dict[str, Callable[[], Array]] = {BASELINE: period.cholesky}
        work |= {name: partial(period.from_factors, entry[0]) for name, entry in CONTENDERS.items()}
        best = period.error_db(period.cholesky())
        for threads, suffix in ((1, "one thread"), (None, "all cores")):
            case = f"{period.case}, {suffix}"
            with threadpool_limits(threads, "blas"):
                times = race(work, 15 if n_rx == 100 else 3)
            figures.append(Figure(case, f"{BASELINE}: time", 1e3 * times[BASELINE], "ms"))
            for name, (_, targets, loss) in CONTENDERS.items():
                target = targets.get(n_rx) if threads else None
                figures.append(Figure(case, f"{name}: time", 1e3 * times[name], "ms"))
                figures.append(Figure(case, f"{name}: speed-up", times[BASELINE] / times[name], "x", target))
                if threads:
                    lost = period.error_db(work[name]()) - best
                    figures.append(Figure(case, f"{name}: loss", lost, "dB", at_most=loss))
    return figures
