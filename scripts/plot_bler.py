"""Draws docs/images/bler.png: NR block errors against SNR, for three ways of knowing the channel.

usage: plot_bler.py CELL.npz ...     files for CellChannel.from_file, with 8 users and at least 10 ms
"""

import sys
from pathlib import Path

import numpy as np

import peach_mimo as pm
from gr_peach.comparing.nr_comparison import CHANNEL_RATE, cell_frame, compare
from gr_peach.reporting.plots import Chart

SLOTS, FIRST_SCORED = 20, 4

chart = Chart("64 x 8 NR PUSCH, 24 PRBs, MCS 14", "SNR at one antenna (dB)", "block error rate")
for path in map(Path, sys.argv[1:]):
    for snr_db in (-12, -11, -10, -9, -8, -7, -6, -4, -2, 0, 2):
        slots = list(compare(cell_frame(), pm.CellChannel.from_file(path, CHANNEL_RATE), snr_db, SLOTS))
        for name in slots[0]:
            chart.add(
                path.stem, name, snr_db, 1 - np.mean([each[name].decoded for each in slots[FIRST_SCORED:]])
            )
chart.save(Path(__file__).resolve().parents[1] / "docs" / "images" / "bler")
