"""The settings that the scenarios with NR slots share: the array, the users and their cell."""

from dataclasses import dataclass
from typing import Any

from .. import checks
from ..simulation.cell import CellChannel
from ..waveforms.nr.numerology import MOST_PRBS, PRB_CARRIERS, SYMBOLS
from .base import MAX_FRAMES, MAX_RX, Scenario
from .cell_file import CellFile
from .slots import CHANNEL_RATE, MAX_USERS, PRBS, SLOT_SECONDS

DRAWN = ("n_rx", "n_tx", "speed_kmh", "spread_deg", "delay_spread_ns")  # A `cell` file takes their place.


@dataclass(frozen=True)
class Wideband(Scenario):
    """Users of equal power on the same PRBs. Each trial draws a `CellChannel`, unless a `cell` is given."""

    n_rx: int = 32
    n_tx: int = MAX_USERS
    snr_db: float = 0.0
    speed_kmh: float = 30.0
    spread_deg: float = 10.0
    delay_spread_ns: float = 300.0  # rms: usual in a city
    prbs: int = PRBS
    frames: int = 12
    cell: CellFile | None = None

    def __post_init__(self) -> None:
        checks.integer("n_rx", self.n_rx, 1, MAX_RX)
        checks.integer("n_tx, the users that DM-RS of type 1 can separate,", self.n_tx, 1, MAX_USERS)
        checks.number("snr_db", self.snr_db, -40, 80)
        checks.number("speed_kmh", self.speed_kmh, 0, 1000)
        checks.number("spread_deg", self.spread_deg, 0, 90)
        checks.number("delay_spread_ns", self.delay_spread_ns, 0, 5000)
        checks.integer("frames", self.frames, 1, MAX_FRAMES)
        carriers = PRB_CARRIERS * checks.integer("prbs", self.prbs, 1, MOST_PRBS)
        checks.fits("the channels of a slot", SYMBOLS * carriers * self.n_rx * 2 * self.n_tx, 16)

    def _check_duration(self, slots: int) -> None:
        if self.cell and slots * SLOT_SECONDS > self.cell.seconds:
            raise ValueError(
                f"the cell {self.cell} lasts {1e3 * self.cell.seconds:g} ms, and a trial needs "
                f"{1e3 * slots * SLOT_SECONDS:g}; lower frames, or export more times"
            )

    def channel(self, seed: int, **changes: Any) -> CellChannel:
        """`changes` are further or other arguments for a drawn one."""
        if self.cell:
            return self.cell.channel()
        arguments: dict[str, Any] = {
            "n_tx": self.n_tx,
            "spreads_deg": self.spread_deg,
            "delay_spreads": self.delay_spread_ns / 1e9,
            "speeds_kmh": self.speed_kmh,
        }
        return CellChannel(self.n_rx, sample_rate=CHANNEL_RATE, seed=seed, **arguments | changes)
