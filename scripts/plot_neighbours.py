"""Draws docs/images/neighbours.png: the measured SINR against the power of a neighbouring cell's users.

Each point is `gr-peach demo neighbours --n-rx 64 --n-tx 8` with the default estimator.
"""

from pathlib import Path

from gr_peach.demos import neighbours
from gr_peach.reporting.plots import Chart

PANEL = "64 antennas, 8 users and 8 neighbours"

chart = Chart("NR PUSCH beside another cell", "neighbours' power over ours (dB)", "measured SINR (dB)")
for power_db in (-10, -5, 0, 5, 10):
    scores = neighbours.measure(neighbours.Settings(64, 8, neighbour_power_db=power_db), ["gr-peach"])
    chart.add(PANEL, neighbours.TRUE, power_db, scores["known"][neighbours.TRUE].sinr_db)
    for name, case in scores.items():
        chart.add(PANEL, f"gr-peach, {name}", power_db, case["gr-peach"].sinr_db)
chart.save(Path(__file__).resolve().parents[1] / "docs" / "images" / "neighbours")
