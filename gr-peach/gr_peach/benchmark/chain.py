"""The whole receive chain: its samples a second."""

import tempfile
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.simulation.air import Air

from .. import runtime
from .measure import Figure, seconds

_VALUES = 2**25  # samples over all antennas
_SNR_DB = 20


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    for n_rx, n_tx in ((8, 2), (64, 8)):
        pilots = pm.dft_pilots(n_tx, power=n_tx)
        link = pm.paper_link(n_rx, n_tx).replace(pilots=pilots, noise=10 ** (-_SNR_DB / 10))
        for name, frame in (
            ("single carrier", pm.SingleCarrierFrame(pilots, 1000)),
            ("OFDM", pm.OFDMFrame(pilots, 40)),
        ):
            figures += _chain(f"{n_rx} x {n_tx}, {name}", link, frame)
    return figures


def _chain(case: str, link: pm.Link, frame: pm.OFDMFrame | pm.SingleCarrierFrame) -> list[Figure]:
    import gnuradio.blocks as blocks
    import gnuradio.gr as gr

    from gnuradio import peach

    count, multipath = _VALUES // (frame.length * link.n_rx), isinstance(frame, pm.OFDMFrame)
    air, generator = Air(frame, [1, 0.5, 0.25] if multipath else [1], 0), np.random.default_rng(0)
    receiver = (peach.ofdm_receiver if multipath else peach.mimo_receiver)(link, frame)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.cf32")
        with path.open("wb") as file:
            for _ in range(count):
                data = generator.choice(pm.constellation("qpsk"), (1, frame.data_length, link.n_tx))
                air(link, frame.modulate(data), 1e-3)[0].tofile(file)
        top_block = gr.top_block()
        top_block.connect(
            blocks.file_source(8 * link.n_rx, str(path)), receiver, blocks.null_sink(8 * link.n_tx)
        )
        top_block.connect((receiver, 1), blocks.null_sink(8 * link.n_rx * link.n_tx))
        elapsed = seconds(top_block.run)
    if receiver.frames() != count:
        raise RuntimeError(f"the receiver found {receiver.frames()} of {count} frames at {case}")
    return [Figure(case, "samples at each antenna", count * frame.length / elapsed / 1e3, "kS/s")]
