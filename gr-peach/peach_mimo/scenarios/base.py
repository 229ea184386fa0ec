"""What all scenarios share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from .. import checks
from .score import Score

MAX_RX = 1024
MAX_FRAMES = 10**6
TRUE_CHANNEL = "true_channel"  # in the place of an estimator: the bound that none can pass
_MOST_OVERLOADED_DB = 50


def check_overload(n_rx: int, users: int, snr_db: float) -> None:
    """With more users than antennas, only the noise keeps the combiner's matrix from being singular."""
    if users > n_rx and snr_db > _MOST_OVERLOADED_DB:
        raise ValueError(
            f"with more users than antennas, the combiner's single precision holds only up to an SNR of "
            f"{_MOST_OVERLOADED_DB} dB, not {snr_db:g}; lower snr_db"
        )


@dataclass(frozen=True)
class Scenario(ABC):
    """The settings of one simulation. They are the fields of a subclass, which checks them when it is made.

    ESTIMATORS  the names that `run` takes. The first is the default
    METRICS     what its scores measure, from `score.METRICS`
    """

    ESTIMATORS: ClassVar[tuple[str, ...]]
    METRICS: ClassVar[tuple[str, ...]]

    @classmethod
    def error_metric(cls) -> str | None:
        """The errors that end a sweep's point: blocks where there is a code, and otherwise bits."""
        return next((name for name in ("bler", "ber") if name in cls.METRICS), None)

    def check(self, estimator: str) -> None:
        """Raise ValueError if that estimator cannot run with these settings."""
        checks.choice("estimator", estimator, self.ESTIMATORS)

    @abstractmethod
    def run(self, estimators: Sequence[str], seed: int) -> dict[str, Score]:
        """One trial: new channels, data and noise from the `seed`. All estimators get the same signal."""
