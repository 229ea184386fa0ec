"""A base station's log and dump in the layout of srsRAN Project, in its earlier and its later spelling."""

from datetime import datetime, timedelta

import numpy as np

import peach_mimo as pm
from support.naive import gaussian

_NAMES = {"bpsk": "π/2-BPSK", "qpsk": "QPSK", "16qam": "16QAM", "64qam": "64QAM", "256qam": "256QAM"}
PERIOD = 1024 * 20  # slots at 30 kHz, after which the SFN wraps


def grant(rnti, first_prb, prbs, modulation="qpsk", payload_bytes=24, code_rate=0.30078125, **more):
    """With every key that a log's entry gives."""
    dmrs = {"symbols": [2, 7, 11], "ports": [0], "type": 1, "scrambling_id": 7, "n_scid": 1}
    return {
        "rnti": rnti,
        "first_prb": first_prb,
        "prbs": prbs,
        "first_symbol": 0,
        "symbols": 14,
        "modulation": modulation,
        "payload_bytes": payload_bytes,
        "code_rate": code_rate,
        "scrambling_id": 3,
        "harq_id": 0,
        "rv": 0,
        "new_data": True,
        "dmrs": dmrs | {"cdm_groups_without_data": 2},
    } | more


def line(slot, text, logger="PHY", level="I"):
    """`slot` counts on, at 30 kHz."""
    time = datetime(2025, 3, 1, 23, 59, 50) + timedelta(microseconds=500 * slot)
    number = f"{slot % PERIOD // 20}.{slot % 20}"
    return f"{time.isoformat(timespec='microseconds')} [{logger:8}] [{level}] [{number:>8}] {text}\n"


def entry(slot, user, bwp=(0, 24), crc="OK", later=True, level="D", results="", **changes):
    """A PUSCH entry. `changes` replace values of its debug part, and None takes a key out."""
    dmrs, uci, first = user["dmrs"], user.get("uci", {}), user["first_prb"] - bwp[0]
    short = {
        "rnti": f"0x{user['rnti']:04x}",
        "harq_id" if later else "h_id": user["harq_id"],
        "prb": f"[{first}, {first + user['prbs']})",
        "symb": f"[{user['first_symbol']}, {user['first_symbol'] + user['symbols']})",
        "mod": _NAMES[user["modulation"]],
        "rv": user["rv"],
    }
    sequence = {"n_rs_id": dmrs["scrambling_id"]}
    if not user.get("transform_precoding"):
        sequence = {
            "n_scr_id": dmrs["scrambling_id"],
            "n_scid": str(bool(dmrs["n_scid"])).lower(),
            "n_cdm_g_wd": dmrs["cdm_groups_without_data"],
            "dmrs_type": dmrs["type"],
        }
    spelled = {
        "ocsi2": uci.get("csi2_bits", 0),
        "dmrs_mask": "".join(str(int(symbol in dmrs["symbols"])) for symbol in range(14)),
        "lbrm": "3168bytes",
    }
    if later:
        spelled = {
            "part2": "entries=[]",
            "dmrs_mask": "{" + ", ".join(map(str, dmrs["symbols"])) + "}",
            "tbs_lbrm": f"{user.get('tbs_lbrm_bits', 0) // 8 or 159749}bytes",
            "dc_position": user.get("dc_carrier", "{na}"),
        }
    details = {
        **short,
        "bwp": f"[{bwp[0]}, {bwp[1]})",
        "oack": uci.get("ack_bits", 0),
        "ocsi1": uci.get("csi1_bits", 0),
        "alpha": uci.get("alpha", 0.0),
        "betas": uci.get("beta", [0, 0, 0] if later else [0.0, 0.0, 0.0]),
        "tcr": user["code_rate"],
        "new_data": str(user["new_data"]).lower(),
        "n_id": user["scrambling_id"],
        **spelled,
        "cp": "normal",
        "nof_layers": len(dmrs["ports"]),
        "ports": "0 1 2 3",
        **sequence,
        "crc": crc,
        "sinr_eq[sel]": "23.9dB",
        **changes,
    }
    text = " ".join(f"{key}={value}" for key, value in short.items())
    text = f"PUSCH: {text} tbs={user['payload_bytes']} crc={crc} iter=1.0 {results}sinr=20.1dB t=182.0us"
    if level == "D":
        text += "".join(f"\n  {key}={value}" for key, value in details.items() if value is not None)
    return line(slot, text + "\n    0000: 3d 00 3f 21 00", "PHY" if later else "UL-PHY1", level)


def received(schedule, prbs, n_rx, rng, snr_db=25, **carrier):
    """For a `schedule` of grants by slot: the grids, (14, carriers, n_rx), and the payloads, both by slot.

    Each RNTI keeps its flat channel, and a retransmission has its process's last payload.
    """
    channels, processes, grids, payloads = {}, {}, {}, {}
    for slot, grants in schedule.items():
        frame = pm.NRFrame(grants, prbs, **carrier)
        keys = [(each["rnti"], each.get("harq_id", 0), "srs" in each) for each in grants]
        for key, user, size in zip(keys, grants, frame.payload_bytes, strict=True):
            if user.get("new_data", not user.get("rv")):
                processes[key] = rng.bytes(size)
            channels.setdefault(user["rnti"], gaussian(rng, 4, n_rx))
        payloads[slot] = [processes[key] for key in keys]
        rows = [
            channels[rnti][: each.stop - each.start]
            for rnti, each in zip(frame.rntis, frame._layers, strict=True)
        ]
        grid = frame.grid(payloads[slot], slot) @ np.concatenate(rows)
        grids[slot] = grid + 10 ** (-snr_db / 20) * gaussian(rng, *grid.shape)
    return grids, payloads


def write(folder, schedule, grids, later=True, failed=(), bwp=(0, 24)):
    """gnb.log and iq.bin. Slots without a grid are missing from the dump, and PRACH lies between the others.

    `failed` has the (slot, RNTI) of each block that the base station did not decode.
    """
    lines = ["2025-03-01T23:59:49.000000 [CONFIG  ] [I] Input configuration:\ncell_cfg:\n  common_scs: 30\n"]
    late, offset = [], 0
    with (folder / "iq.bin").open("wb") as dump:
        for slot, grants in schedule.items():
            if slot in grids:
                size = grids[slot].size
                dump.write(grids[slot].transpose(2, 0, 1).astype("<c8").tobytes() + bytes(8 * 139))
                lines.append(line(slot, f"RX_SYMBOL: sector=0 offset={offset} size={size}", "Upper PHY"))
                lines.append(line(slot, f"RX_PRACH: sector=0 offset={offset + size} size=139", "Upper PHY"))
                offset += size + 139
            else:
                lines.append(line(slot, "RX_SYMBOL: Failed to write UL samples", level="W"))
            lines.append(
                line(slot, "PUCCH: rnti=0x4601 format=1 prb1=0\n  bwp=[0, 273)\n  n_id=99", level="D")
            )
            crcs = ["KO" if (slot, each["rnti"]) in failed else "OK" for each in grants]
            entries = [entry(slot, each, bwp, crc, later) for each, crc in zip(grants, crcs, strict=True)]
            # The decoders' threads finish out of order.
            lines, late = lines + entries[:-1] + late, entries[-1:]
    (folder / "gnb.log").write_text("".join(lines + late), "utf-8")
