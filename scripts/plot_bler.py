"""Draws docs/images/bler.png: NR block errors against SNR, for three ways of knowing the channel.

usage: plot_bler.py CELL.npz ...     files for CellChannel.from_file, with 8 users and at least 10 ms
"""

import sys
from pathlib import Path

import numpy as np

import peach_mimo as pm
from gr_peach.comparing.nr_comparison import CHANNEL_RATE, Receivers, cell_frame, simulate
from gr_peach.reporting.plots import Chart

SLOTS = 20
FIRST_SCORED = 4  # The slots before it are left to learning.

chart = Chart("64 x 8 NR PUSCH, 24 PRBs, MCS 14", "SNR at one antenna (dB)", "block error rate")
for path in map(Path, sys.argv[1:]):
    for snr_db in (-12, -11, -10, -9, -8, -7, -6, -4, -2, 0, 2):
        frame, cell = cell_frame(), pm.CellChannel.from_file(path, CHANNEL_RATE)
        receivers = Receivers(frame, cell.n_rx, snr_db)
        results = [receivers(slot) for slot in simulate(frame, cell, snr_db, SLOTS)]
        for name in results[0]:
            decoded = [result[name].decoded for result in results[FIRST_SCORED:]]
            chart.add(path.stem, name, snr_db, 1 - np.mean(decoded))
chart.save(Path(__file__).resolve().parents[1] / "docs" / "images" / "bler")
