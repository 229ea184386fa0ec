"""Draws docs/images/ber.png: the uplink_ber flowgraph over a range of SNRs."""

from pathlib import Path

from gnuradio.peach.variable import data_length
from gr_peach.reporting.plots import Chart
from gr_peach.running import flowgraph

BITS_PER_SYMBOL = 2  # QPSK
ESTIMATORS = {"mvu": "MVU", "wpeach": "W-PEACH, L = 8", "chosen": "Channel Estimator block"}

_, uplink = flowgraph.build(flowgraph.example("uplink_ber"))
chart = Chart("64 x 8 QPSK with MMSE combining", "SNR (dB)", "bit error rate", log_y=True)
for contamination in (0.01, 0.1):
    for snr_db in range(-5, 16, 5):
        graph = uplink(snr_db=snr_db, contamination=contamination, frames=1000)
        graph.run()
        bits = BITS_PER_SYMBOL * graph.frames * data_length(graph.peach_link_0) * graph.n_tx
        for name, label in ESTIMATORS.items():
            if errors := getattr(graph, f"{name}_errors").total_errors():  # 0 has no place on a log axis.
                chart.add(f"contamination {contamination:g}", label, snr_db, errors / bits)
chart.save(Path(__file__).resolve().parents[1] / "docs" / "images" / "ber")
