"""Downlink beams that are formed some time after the last uplink pilots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..downlink.precoder import METHODS, Precoder
from ..frames import Array
from ..grid.estimator import GridEstimator
from ..grid.modes import squared
from ..waveforms.nr.numerology import SYMBOLS
from .base import TRUE_CHANNEL
from .score import Score
from .slots import SLOT_SECONDS, cell_frame, response, simulate
from .wideband import Wideband

SLOT_MS = 1e3 * SLOT_SECONDS
LAST_DMRS = 11  # a symbol
# The array's whole power over each user's noise. It would be the SNR of one antenna and a channel of gain 1.
DOWNLINK_SNR_DB = 10.0


def user_rates(weights: Array, channel: Array, noise: float) -> Array:
    """log₂(1 + SINR) in b/s/Hz for each user, in the mean over carriers. Both are (carriers, n_rx, n_tx)."""
    gains = squared(channel.swapaxes(1, 2) @ weights)
    wanted = np.einsum("fuu->fu", gains)
    return np.log2(1 + wanted / (gains.sum(2) - wanted + noise)).mean(0)


@dataclass(frozen=True)
class Downlink(Wideband):
    """A `GridEstimator` gets the uplink's `frames`, at `snr_db`. The beams follow `delay_ms` later."""

    ESTIMATORS = ("prediction", "last_estimate", TRUE_CHANNEL)
    METRICS = ("nmse_db", "rate")

    n_rx: int = 64
    spread_deg: float = 20.0
    delay_spread_ns: float = 200.0
    frames: int = 35
    delay_ms: float = 1.5
    downlink_snr_db: float = DOWNLINK_SNR_DB
    precoder: str = "rzf"
    degree: int = 3  # of the precoder "polynomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.number("delay_ms", self.delay_ms, 0, 1000) % SLOT_MS:
            raise ValueError(f"delay_ms must be whole slots of {SLOT_MS} ms, not {self.delay_ms:g}")
        checks.number("downlink_snr_db", self.downlink_snr_db, -40, 80)
        checks.choice("precoder", self.precoder, METHODS)
        self._precoder().check_size(self.n_rx, self.n_tx)
        self._check_duration(self._downlink_slot + 1)

    @property
    def _downlink_slot(self) -> int:
        return self.frames - 1 + round(self.delay_ms / SLOT_MS)

    @property
    def _noise(self) -> float:
        return 10 ** (-self.downlink_snr_db / 10)

    def _precoder(self) -> Precoder:
        return Precoder(self.precoder, noise=self._noise, degree=self.degree)

    def run(self, estimators: Sequence[str], seed: int) -> dict[str, Score]:
        frame, cell = cell_frame(self.n_tx, prbs=self.prbs), self.channel(seed)
        channel = response(cell, self._downlink_slot, frame.carriers)[LAST_DMRS]
        known: dict[str, tuple[Array, Array | None]] = {TRUE_CHANNEL: (channel, None)}
        if set(estimators) != {TRUE_CHANNEL}:
            estimator = GridEstimator(self.n_rx, self.n_tx)
            for slot in simulate(frame, cell, self.snr_db, self.frames, seed):
                last = estimator(slot.grid, frame.dmrs(slot.number))
            predicted = estimator.predict([SYMBOLS * self._downlink_slot + LAST_DMRS])
            known["last_estimate"] = last.H[LAST_DMRS], last.error_variance[LAST_DMRS]
            known["prediction"] = predicted.H[0], predicted.error_variance[0]
        scores = {name: Score(self.n_tx) for name in estimators}
        for name, score in scores.items():
            score.add_channels(known[name][0], channel)
            score.add_rates(user_rates(self._precoder()(*known[name]), channel, self._noise))
        return scores
