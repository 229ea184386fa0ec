"""Writes PUSCH slots of random settings with Sionna's transmitter. It runs on Sionna's own interpreter.

usage: python sionna_pusch.py FOLDER COUNT
"""

import json
import sys
from pathlib import Path

import numpy as np
from sionna.phy import nr


def draw(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    config, layers = nr.PUSCHConfig(), pick(1, 1, 2, 3, 4)
    config.carrier.subcarrier_spacing, config.carrier.slot_number = pick(15, 30, 60), int(rng.integers(10))
    config.carrier.n_size_grid = pick(1, 2, 3, 5, 8, 13, 24, 51, 106, 273)
    config.mapping_type, config.n_rnti = pick("A", "B"), int(rng.integers(65536))
    first = 0 if config.mapping_type == "A" else int(rng.integers(6))
    config.symbol_allocation = [first, int(rng.integers(5, 15 - first))]
    config.num_layers, config.num_antenna_ports, config.precoding = (
        layers,
        layers + (layers == 3),
        "non-codebook",
    )
    dmrs = config.dmrs
    dmrs.config_type, dmrs.length, dmrs.additional_position = pick(1, 2), pick(1, 2), pick(0, 1, 2, 3)
    dmrs.type_a_position, dmrs.n_scid, dmrs.n_id = pick(2, 3), pick(0, 1), [int(rng.integers(65536))] * 2
    dmrs.num_cdm_groups_without_data = int(rng.integers(1, dmrs.config_type + 2))
    dmrs.dmrs_port_set = rng.choice(dmrs.allowed_dmrs_ports, layers, replace=False).tolist()
    config.tb.mcs_table, config.tb.mcs_index, config.tb.n_id = (
        pick(1, 2),
        int(rng.integers(27)),
        int(rng.integers(1024)),
    )
    return config


def frame_file(config):
    dmrs, (first, count), prbs = config.dmrs, config.symbol_allocation, config.carrier.n_size_grid
    user = {"rnti": config.n_rnti, "first_symbol": first, "symbols": count, "scrambling_id": config.tb.n_id}
    user |= {"mcs_table": config.tb.mcs_table, "mcs": config.tb.mcs_index}
    user["dmrs"] = {
        "type": dmrs.config_type,
        "symbols": [int(symbol) for symbol in config.dmrs_symbol_indices],
        "length": dmrs.length,
        "ports": dmrs.dmrs_port_set,
        "scrambling_id": dmrs.n_id[0],
        "n_scid": dmrs.n_scid,
        "cdm_groups_without_data": dmrs.num_cdm_groups_without_data,
    }
    carrier = {"spacing_khz": config.carrier.subcarrier_spacing, "slot": config.carrier.slot_number}
    return {"kind": "nr_pusch", "prbs": prbs, **carrier, "users": [user]}


def main(folder, count):
    rng, done = np.random.default_rng(0), 0
    while done < count:
        try:
            config = draw(rng)
            grid, bits = nr.PUSCHTransmitter(config)(1)
        except (ValueError, AssertionError):  # The standard, or Sionna, does not allow this setting.
            continue
        first, symbols = config.symbol_allocation
        whole = np.zeros((14, grid.shape[-1], config.num_layers), np.complex64)
        whole[first : first + symbols] = grid[0, 0].numpy().transpose(1, 2, 0)
        (folder / f"{done:03}.json").write_text(json.dumps(frame_file(config)))
        np.savez(folder / f"{done:03}.npz", grid=whole, payload=np.packbits(bits[0, 0].numpy() > 0))
        done += 1


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
