"""One narrow band, whose channel is drawn anew in each frame: the paper's link, and a cell.

The users send pilots, and then uncoded data at the same power. The MMSE combiner separates the data with each
estimator's Ĥ. So that only Ĥ differs, all estimators share one combiner, which has the true statistics: it
allows for the interfering cells, and for the error that an MMSE estimate would have.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import checks
from ..coding.constellations import MODULATIONS, constellation
from ..detection.combiner import Combiner
from ..estimators.angular import Angular
from ..estimators.base import Estimator
from ..estimators.choose import choose_estimator
from ..estimators.diagonalized import Diagonalized
from ..estimators.mmse import MMSE, require_dense
from ..estimators.mvu import MVU
from ..estimators.peach import PEACH
from ..estimators.preconditioned import PreconditionedPEACH
from ..estimators.wpeach import WPEACH
from ..learning.learner import CovarianceLearner
from ..learning.window import MIN_FRAMES
from ..model.correlation import local_scattering_correlation
from ..model.link import Link
from ..model.per_user import PerUser
from ..model.pilots import dft_pilots
from ..model.scenarios import paper_link
from ..model.simulator import Simulator
from ..simulation.cell import sector_angles_deg
from .base import MAX_FRAMES, MAX_RX, TRUE_CHANNEL, Scenario, check_overload
from .score import Score

_MAX_USERS = 256
_DATA_LENGTH = 16  # symbols a frame. The SINR varies from frame to frame, so more would add little.
_NO_ERROR = 1e-15  # An estimate's error is at most its channel's covariance, which may not be 0 in a link.
_OF_A_LINK: dict[str, Callable[[Link], Estimator]] = {
    "auto": choose_estimator,
    "least_squares": MVU,  # The noise is white.
    "mvu": MVU,
    "mmse": MMSE,
    "diagonalized": Diagonalized,
    "angular": Angular,
    "preconditioned": PreconditionedPEACH,
}
_OF_A_DEGREE: dict[str, Callable[[Link, int], Estimator]] = {
    "peach": PEACH,
    "wpeach": WPEACH,
    "wpeach_per_user": partial(WPEACH, per_user=True),
}


@dataclass(frozen=True)
class NarrowBand(Scenario):
    ESTIMATORS = (*_OF_A_LINK, *_OF_A_DEGREE, "learned", TRUE_CHANNEL)
    METRICS = ("nmse_db", "evm_db", "sinr_db", "ber")

    n_rx: int = 100
    n_tx: int = 10
    snr_db: float = 5.0
    degree: int = 4
    modulation: str = "qpsk"
    frames: int = 100
    warm_up: int = 200  # frames of noisy pilots, from which the estimator "learned" learns

    def __post_init__(self) -> None:
        checks.integer("n_rx", self.n_rx, 1, MAX_RX)
        checks.integer("n_tx", self.n_tx, 1, _MAX_USERS)
        checks.number("snr_db", self.snr_db, -40, 40)  # Single precision must tell the signal from the noise.
        checks.integer("degree", self.degree, 0, checks.MAX_DEGREE)
        checks.choice("modulation", self.modulation, MODULATIONS)
        frames = checks.integer("frames", self.frames, 1, MAX_FRAMES)
        frames += checks.integer("warm_up", self.warm_up, MIN_FRAMES, checks.MAX_WINDOW)
        checks.fits(f"{frames} frames", frames * self.n_rx * (4 * self.n_tx + _DATA_LENGTH))

    @abstractmethod
    def link(self) -> Link:
        """With white noise. Each user's data have unit power."""

    def run(self, estimators: Sequence[str], seed: int) -> dict[str, Score]:
        link, simulator = self.link(), Simulator(seed)
        points, shape = constellation(self.modulation), (self.frames, _DATA_LENGTH, link.n_tx)
        sent = np.random.default_rng(seed).choice(points, shape)
        pilots = np.broadcast_to(link.pilots.T, (self.frames, link.n_pilots, link.n_tx))
        stack = simulator.channels(link, self.frames)
        received = simulator.receive(link, stack, np.concatenate([pilots, sent], 1, dtype=np.complex64))
        channels = stack.swapaxes(1, 2)
        training, data = np.split(received.swapaxes(1, 2), [link.n_pilots], 2)
        scores, combiner = {}, Combiner(link)
        for name in estimators:
            if name == TRUE_CHANNEL:  # Its combiner allows for no error.
                estimates, combine = channels, Combiner(link.replace(channel=_NO_ERROR * link.channel))
            else:
                estimates, combine = self._estimator(name, link, seed)(training), combiner
            scores[name] = Score(link.n_tx)
            scores[name].add_channels(estimates, channels)
            scores[name].add_symbols(combine(estimates, data).swapaxes(1, 2), sent, self.modulation)
        return scores

    def _estimator(self, name: str, link: Link, seed: int) -> Estimator:
        if name in _OF_A_DEGREE:
            return _OF_A_DEGREE[name](link, self.degree)
        if name in _OF_A_LINK:
            return _OF_A_LINK[name](link)
        learner = CovarianceLearner(link.pilots, link.n_rx, noise=link.noise, window=self.warm_up)
        learner.update(link.draw(self.warm_up, seed ^ 1)[1])  # Other seeds give other frames.
        if link.interferers:  # Only frames in which our users are silent tell the cells apart.
            channels, received = link.draw(self.warm_up, seed ^ 2)
            learner.update_silent(received - channels @ link.pilots)
        return choose_estimator(learner.link(), frames=self.frames)


@dataclass(frozen=True)
class Paper(NarrowBand):
    """`paper_link`. Its two interfering cells send our pilots, and data of their own."""

    contamination: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("contamination", self.contamination, 0, 1000)

    def check(self, estimator: str) -> None:
        super().check(estimator)
        if estimator == "mmse" and self.contamination and self.n_rx * self.n_tx > checks.MAX_DENSE:
            require_dense(self.link(), "MMSE", 'Use the estimator "preconditioned", which is as accurate')

    def link(self) -> Link:
        return paper_link(self.n_rx, self.n_tx, self.snr_db, self.contamination, snr_sets="noise")


@dataclass(frozen=True)
class Cell(NarrowBand):
    """Users evenly over a sector, each with its own angle and power. `snr_db` is that of the weakest."""

    n_rx: int = 64
    n_tx: int = 16
    snr_db: float = -10.0
    power_range_db: float = 35.0
    spread_deg: float = 5.0  # of each user's angles, as seen from a mast

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("power_range_db", self.power_range_db, 0, 60)
        checks.number("spread_deg", self.spread_deg, 0, 90)
        checks.fits("a covariance for each user", self.n_tx * self.n_rx**2, 16)

    def check(self, estimator: str) -> None:
        super().check(estimator)
        check_overload(self.n_rx, self.n_tx, self.user_snrs_db[0])

    @property
    def user_snrs_db(self) -> list[float]:
        """At one antenna, from the strongest user to the weakest."""
        return np.linspace(self.snr_db, self.snr_db + self.power_range_db, self.n_tx)[::-1].tolist()

    def link(self) -> Link:
        covariances = [
            10 ** (snr_db / 10) * local_scattering_correlation(self.n_rx, angle_deg, self.spread_deg)
            for snr_db, angle_deg in zip(self.user_snrs_db, sector_angles_deg(self.n_tx), strict=True)
        ]
        return Link(dft_pilots(self.n_tx, power=self.n_tx), PerUser(covariances), noise=1.0)
