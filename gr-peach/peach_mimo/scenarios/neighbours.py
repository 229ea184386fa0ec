"""The NR uplink beside another cell, which has as many users on the same PRBs and DM-RS ports."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..receiver.receiver import Receiver
from ..receiver.result import Result
from ..simulation.cell import sector_angles_deg
from ..waveforms.nr.frame import NRFrame
from .base import check_overload
from .slots import Slot, simulate
from .uplink import Uplink

# The neighbours' DM-RS has another sequence than ours in the first two cases, and is ours in the others. In
# the middle two, the receiver is given their grants.
PILOTS = ("unknown", "known", "reused", "reused_not_told")
SILENT_PERIOD = 4  # slots. With "reused" pilots, our users leave out the first of each.
_FIRST_RNTI = 101  # of the neighbours; ours count from 1


@dataclass(frozen=True)
class Neighbours(Uplink):
    n_tx: int = 4
    snr_db: float = 5.0  # so that the neighbours matter more than the noise
    frames: int = 8
    warm_up: int = 8
    pilots: str = "unknown"
    neighbour_power_db: float = 0.0
    neighbour_angle_deg: float = 20.0  # twice the angular spread: the users on one port overlap in part

    def __post_init__(self) -> None:
        if self.cell:
            raise ValueError("a cell from a file has no neighbours; leave cell out")
        super().__post_init__()
        checks.choice("pilots", self.pilots, PILOTS)
        checks.number("neighbour_power_db", self.neighbour_power_db, -200, 60)
        checks.number("neighbour_angle_deg", self.neighbour_angle_deg, -180, 180)
        if self.frames == 1 and not self.is_scored(self.warm_up):
            raise ValueError(f"frames must be at least 2, since 1 slot in {SILENT_PERIOD} is not scored")

    def check(self, estimator: str) -> None:
        super().check(estimator)
        check_overload(self.n_rx, 2 * self.n_tx, self.snr_db + max(self.neighbour_power_db, 0))

    def grants(self) -> list[dict[str, Any]]:
        """The neighbours'."""
        scrambling = {"scrambling_id": int(self.pilots in ("unknown", "known"))}
        return [
            grant | {"rnti": _FIRST_RNTI + user, "dmrs": grant["dmrs"] | scrambling}
            for user, grant in enumerate(self.frame()._arguments()["users"])
        ]

    def slots(self, seed: int) -> Iterator[Slot]:
        """Payloads and noise are the same with all `pilots`."""
        angles = sector_angles_deg(self.n_tx)
        cell = self.channel(
            seed,
            n_tx=2 * self.n_tx,
            angles_deg=np.concatenate([angles, angles + self.neighbour_angle_deg]),
            powers_db=np.repeat([0, self.neighbour_power_db], self.n_tx),
        )
        theirs, period = NRFrame(self.grants(), self.prbs), SILENT_PERIOD * (self.pilots == "reused")
        return simulate(self.frame(), cell, self.snr_db, self.warm_up + self.frames, seed, theirs, period)

    def receive(self, receiver: Receiver, slot: Slot) -> Result:
        if slot.number == 0 and self.pilots in ("known", "reused"):
            receiver.set_neighbours(self.grants())
        return receiver.from_grid(slot.grid, slot.number, grants=None if slot.payloads else [])

    def is_scored(self, number: int) -> bool:
        """The same slots with all `pilots`, so those that may be silent are left out."""
        return super().is_scored(number) and number % SILENT_PERIOD > 0
