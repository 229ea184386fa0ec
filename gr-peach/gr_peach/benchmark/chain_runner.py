"""Times a receiver block on a file that repeats. It runs as a script, and so also on release 0.1.

usage: python chain_runner.py SAMPLES N_RX N_TX ofdm|single SECONDS

It prints, as JSON, pairs of the time and the samples that have been received by then.
"""

import json
import sys
import time
from typing import Any

import peach_mimo as pm

SNR_DB = 20
_POLL_SECONDS = 0.05


def link_and_frame(n_rx: int, n_tx: int, ofdm: bool) -> tuple[pm.Link, Any]:
    pilots = pm.dft_pilots(n_tx, power=n_tx)
    link = pm.paper_link(n_rx, n_tx).replace(pilots=pilots, noise=10 ** (-SNR_DB / 10))
    return link, pm.OFDMFrame(pilots, 40) if ofdm else pm.SingleCarrierFrame(pilots, 1000)


def main(path: str, n_rx: int, n_tx: int, ofdm: bool, seconds: float) -> None:
    import gnuradio.blocks as blocks
    import gnuradio.gr as gr

    from gnuradio import peach

    link, frame = link_and_frame(n_rx, n_tx, ofdm)
    receiver = (peach.ofdm_receiver if ofdm else peach.mimo_receiver)(link, frame)
    top_block, sink = gr.top_block(), blocks.null_sink(8 * n_tx)
    top_block.connect(blocks.file_source(8 * n_rx, path, True), receiver, sink)
    top_block.connect((receiver, 1), blocks.null_sink(8 * n_rx * n_tx))
    progress, start = [], time.perf_counter()
    top_block.start()
    while (elapsed := time.perf_counter() - start) < seconds:
        progress.append((elapsed, sink.nitems_read(0) // frame.data_length * frame.length))
        time.sleep(_POLL_SECONDS)
    top_block.stop()
    top_block.wait()
    print(json.dumps(progress))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "ofdm", float(sys.argv[5]))
