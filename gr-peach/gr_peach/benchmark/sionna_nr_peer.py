"""Times Sionna's default PUSCH receiver on one slot. It runs as a script, on Sionna's own interpreter.

usage: python sionna_nr_peer.py SLOT.npz RESULT.npz

The slot is one of `nr_comparison.cell_frame`. Building the receiver is not timed, nor is its first call.
"""

import sys
import time
from importlib import import_module

import numpy as np

_CALLS = 4


def main(source: str, target: str) -> None:
    torch, nr = map(import_module, ("torch", "sionna.phy.nr"))
    torch.set_num_threads(1)
    slot, configs = np.load(source), []
    for user in range(int(slot["users"])):
        config = nr.PUSCHConfig(n_rnti=user + 1)
        config.carrier.subcarrier_spacing, config.carrier.n_cell_id = 30, 0
        config.carrier.n_size_grid = slot["grid"].shape[1] // 12
        config.carrier.slot_number = int(slot["number"])
        config.dmrs.length, config.dmrs.additional_position, config.dmrs.dmrs_port_set = 2, 1, [user]
        config.tb.mcs_index = int(slot["mcs"])
        configs.append(config)
    receiver = nr.PUSCHReceiver(nr.PUSCHTransmitter(configs))
    grid = torch.from_numpy(np.ascontiguousarray(slot["grid"].transpose(2, 0, 1), np.complex64))[None, None]
    times = []
    with torch.no_grad():
        for _ in range(_CALLS):
            start = time.perf_counter()
            bits = receiver(grid, torch.tensor(float(slot["noise"])))
            times.append(time.perf_counter() - start)
    np.savez(target, seconds=np.median(times[1:]), payloads=np.packbits(bits[0].numpy() > 0, 1))


if __name__ == "__main__":
    main(*sys.argv[1:])
