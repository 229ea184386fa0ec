"""Simulated links that are scored against the truth. Sweeps and `gr-peach demo` run them."""

from .base import Scenario
from .downlink import Downlink
from .narrow_band import Cell, Paper
from .neighbours import Neighbours
from .uplink import Uplink

SCENARIOS: dict[str, type[Scenario]] = {
    "paper": Paper,
    "cell": Cell,
    "nr": Uplink,
    "neighbours": Neighbours,
    "downlink": Downlink,
}
