"""Times Sionna's PUSCH channel estimators on some slots. It runs as a script, on Sionna's own interpreter.

usage: python sionna_wideband_peer.py SLOTS.npz RESULT.npz

The slots have double-symbol DM-RS of type 1 with one additional position. Building an estimator is not timed.
"""

import sys
import time
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

_DMRS = {"dmrs_length": 2, "dmrs_additional_position": 1, "num_cdm_groups_without_data": 2}
_ORDERS = ("t-f", "t-s-f")  # Sionna's default, and its most accurate order on a 3GPP urban micro cell


def main(source: str, target: str) -> None:
    torch, ofdm, nr = map(import_module, ("torch", "sionna.phy.ofdm", "sionna.phy.nr"))
    torch.set_num_threads(1)
    slots = np.load(source)
    covariances = [
        torch.from_numpy(slots[name].astype(np.complex64)) for name in ("time", "frequency", "space")
    ]
    noise = torch.tensor(float(slots["noise"]))

    def resource_grid(pilots: Any) -> Any:
        symbols, carriers, n_tx = pilots.shape
        occupied = pilots.any(2)
        mask = np.tile(occupied, (n_tx, 1, 1, 1))
        pattern = ofdm.PilotPattern(mask, np.ascontiguousarray(pilots[occupied].T[:, None]))
        return ofdm.ResourceGrid(symbols, carriers, 30e3, num_tx=n_tx, pilot_pattern=pattern)

    def lmmse(order: str, grid: Any) -> Any:
        return nr.PUSCHLMMSEChannelEstimator(grid, *_DMRS.values(), *covariances, order=order)

    def timed(build: Any, received: Any, pilots: Any) -> tuple[Any, float]:
        estimator = build(resource_grid(pilots))
        grid = torch.from_numpy(np.ascontiguousarray(received.transpose(2, 0, 1)))[None, None]
        times: list[float] = []
        while sum(times) < 0.5:  # A quick estimator repeats, so that its first call does not count.
            start = time.process_time()
            estimate = estimator(grid, noise)[0]
            times.append(time.process_time() - start)
        return estimate[0, 0, :, :, 0].numpy().transpose(2, 3, 0, 1), float(np.median(times))

    builders = {
        "least squares": partial(nr.PUSCHLSChannelEstimator, **_DMRS, interpolation_type="lin"),
        **{f"LMMSE {order}": partial(lmmse, order) for order in _ORDERS},
    }
    with torch.no_grad():
        results = [
            [timed(build, *slot) for slot in zip(slots["received"], slots["pilots"], strict=True)]
            for build in builders.values()
        ]
    np.savez(
        target,
        names=list(builders),
        estimates=[[estimate for estimate, _ in row] for row in results],
        seconds=[[seconds for _, seconds in row] for row in results],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
