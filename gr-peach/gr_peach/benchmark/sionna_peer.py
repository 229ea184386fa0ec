"""Times Sionna's LMMSEChannelEstimator on one period. It runs as a script, on Sionna's own interpreter.

usage: python sionna_peer.py PERIOD.npz RESULT.npz

The frame is one OFDM symbol whose frequency axis holds the transmit antennas. Sionna takes white noise
only, so the power of the contamination is added to it.
"""

import sys
import time
from importlib import import_module
from typing import Any

import numpy as np


def main(source: str, target: str) -> None:
    torch, ofdm = import_module("torch"), import_module("sionna.phy.ofdm")
    torch.set_num_threads(1)
    period = np.load(source)
    despread, tx, rx = (
        torch.from_numpy(period[name].astype(np.complex64)) for name in ("despread", "tx", "rx")
    )
    n_tx = len(tx)

    def estimate() -> Any:
        pattern = ofdm.PilotPattern(np.ones((1, 1, 1, n_tx), bool), np.ones((1, 1, n_tx), np.complex64))
        grid = ofdm.ResourceGrid(1, n_tx, 15e3, pilot_pattern=pattern)
        estimator = ofdm.LMMSEChannelEstimator(
            grid, torch.ones(1, 1, dtype=torch.complex64), tx, rx, order="s-f-t"
        )
        return estimator(despread[:, None, :, None, :], torch.tensor(float(period["noise"])))[0]

    times = []
    for _ in range(4):
        start = time.perf_counter()
        estimates = estimate()
        times.append(time.perf_counter() - start)
    np.savez(target, estimates=estimates.numpy().reshape(despread.shape), seconds=np.median(times[1:]))


if __name__ == "__main__":
    main(*sys.argv[1:])
