"""Times a receiver block on a file that repeats. It runs as a script, and so also on release 0.1.

usage: python chain_runner.py SAMPLES N_RX N_TX ofdm|single

It answers each line on its input with the number of samples that have been received, until the input ends.
"""

import sys
from typing import Any

import peach_mimo as pm

SNR_DB = 20


def link_and_frame(n_rx: int, n_tx: int, ofdm: bool) -> tuple[pm.Link, Any]:
    pilots = pm.dft_pilots(n_tx, power=n_tx)
    link = pm.paper_link(n_rx, n_tx).replace(pilots=pilots, noise=10 ** (-SNR_DB / 10))
    return link, pm.OFDMFrame(pilots, 40) if ofdm else pm.SingleCarrierFrame(pilots, 1000)


def main(path: str, n_rx: int, n_tx: int, ofdm: bool) -> None:
    import gnuradio.blocks as blocks
    import gnuradio.gr as gr

    from gnuradio import peach

    link, frame = link_and_frame(n_rx, n_tx, ofdm)
    receiver = (peach.ofdm_receiver if ofdm else peach.mimo_receiver)(link, frame)
    top_block, sink = gr.top_block(), blocks.null_sink(8 * n_tx)
    top_block.connect(blocks.file_source(8 * n_rx, path, True), receiver, sink)
    top_block.connect((receiver, 1), blocks.null_sink(8 * n_rx * n_tx))
    top_block.start()
    for _ in sys.stdin:
        print("received", sink.nitems_read(0) // frame.data_length * frame.length, flush=True)
    top_block.stop()
    top_block.wait()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "ofdm")
