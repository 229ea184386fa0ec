"""The SNR at which 90% of `digital.ofdm_tx`'s packets arrive: for `ofdm_rx`, and for the frame `gnuradio`.

Each packet has 92 bytes and its own three Rayleigh paths. The SNR is the sync words' mean at one antenna.

usage: python scripts/stock_snr.py [packets, by default 300]
"""

import sys
from pathlib import Path

import numpy as np

import peach_mimo as pm
from gnuradio import gr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.stock import on_the_air, stock_received, transmitted

STEP_DB = 2


def needed_db(count: int, bits: int, n_rx: int, is_stock: bool, snr_db: float) -> float:
    """Steps from `snr_db` until it crosses 90%, and interpolates. All receivers get the same channels."""
    rng = np.random.default_rng(0)
    payloads, gaps = [rng.bytes(92) for _ in range(count)], rng.integers(0, 600, count)
    packets = transmitted(payloads, bps_payload=bits)

    def share(snr_db: float) -> float:
        samples = on_the_air(packets, 4, snr_db, np.random.default_rng(1), gaps, spacings=1.3, fading=True)
        if is_stock:
            received = stock_received(samples[:, 0], bps_payload=bits)
        else:
            received = [
                each.payloads[0] for each in pm.Receiver(pm.load_frame("gnuradio"), n_rx)(samples[:, :n_rx])
            ]
        return len(set(received) & set(payloads)) / count

    last = share(snr_db)
    step = STEP_DB if last < 0.9 else -STEP_DB
    while snr_db < 60 and ((new := share(snr_db + step)) < 0.9) == (last < 0.9):
        snr_db, last = snr_db + step, new
    return snr_db + step * (0.9 - last) / (new - last) if snr_db < 60 else np.inf


if __name__ == "__main__":
    gr.logging().set_default_level(gr.log_levels.err)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print("payload  ofdm_rx  ours on 1  ours on 4")
    for bits, name, first_db in (1, "BPSK", 22), (2, "QPSK", 20), (3, "8-PSK", 30):
        cases = (1, True, first_db + 2), (1, False, first_db), (4, False, first_db - 16)
        print(f"{name:7}", *(f"{needed_db(count, bits, *each):6.1f} dB" for each in cases), flush=True)
