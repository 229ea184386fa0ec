"""Draws docs/images/chain.png and docs/images/frames.png: the receiver's stages, and each kind of frame."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Rectangle

import peach_mimo as pm

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
COLOURS = {"silence": "#ffffff", "preamble": "#f5cf85", "pilots": "#f0a077", "data": "#a6d3f0"}
# Each stage's name, what it does, and what it gives the next.
STAGES = [
    ("Search", "finds the preamble\nor the DM-RS on\nall antennas", "a frame's\nplace"),
    ("Synchronize", "removes DC and the\ncarrier offset; places\nthe FFT window", "pilots Y,\nand data"),
    ("Estimate", "learns each user's\nstatistics, and\nestimates H", "Ĥ and\nits error"),
    ("Combine", "separates the\nusers, and nulls\ninterferers", "symbols,\nvariances"),
    ("Track", "tracks each user's\nphase, gain and\nclock", "soft\nbits"),
    ("Decode", "LDPC and CRC,\nif the frame\nis coded", "payloads"),
]


def chain() -> Figure:
    figure = Figure(figsize=(13, 2))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.55, 1.5 * len(STAGES) + 0.05), ylim=(-0.1, 1.1))
    axes.axis("off")

    def arrow(start: float, label: str) -> None:
        axes.annotate("", (start + 0.48, 0.45), (start + 0.02, 0.45), arrowprops={"arrowstyle": "->"})
        axes.text(start + 0.25, 0.52, label, ha="center", fontsize=8)

    arrow(-0.5, "antenna\nsamples")
    for index, (name, task, result) in enumerate(STAGES):
        left, colour = 1.5 * index, COLOURS["pilots" if name == "Estimate" else "data"]
        axes.add_patch(FancyBboxPatch((left + 0.03, 0.05), 0.94, 0.9, "round,pad=0.02", fc=colour))
        axes.text(left + 0.5, 0.75, name, ha="center", weight="bold", fontsize=11)
        axes.text(left + 0.5, 0.4, task, ha="center", va="center", fontsize=9)
        arrow(left + 1, result)
    return figure


def timeline(axes: Axes, title: str, parts: list[tuple[str, str, float]]) -> None:
    """A row of (kind, label, width). The widths are not to scale."""
    left = 0.0
    for kind, label, width in parts:
        axes.add_patch(Rectangle((left, 0), width, 1, fc=COLOURS[kind], ec="k"))
        axes.text(left + width / 2, 0.5, label, ha="center", va="center", fontsize=9)
        left += width
    axes.set(xlim=(-0.01, left + 0.01), ylim=(-0.02, 1.02))
    axes.set_title(title, loc="left", fontsize=10, weight="bold")
    axes.axis("off")


def nr_slot(axes: Axes) -> None:
    """One resource block, with the pilots of a user on port 0 and of one on port 2."""
    frame = pm.NRFrame([{"rnti": 1, "mcs": 5}, {"rnti": 2, "mcs": 5, "dmrs": {"ports": [2]}}], prbs=1)
    has_pilot = frame.dmrs() != 0
    kinds = ListedColormap([COLOURS[kind] for kind in ("data", "pilots", "preamble")])
    cells = (has_pilot @ np.array([1, 2])).T
    axes.pcolormesh(range(14), range(12), cells, cmap=kinds, ec="w", lw=0.5)
    for carrier, symbol in np.argwhere(cells):
        ports = "ports 0, 1" if cells[carrier, symbol] == 1 else "ports 2, 3"
        axes.text(symbol, carrier, ports, ha="center", va="center", fontsize=7)
    axes.text(6.5, 5.5, "data of all users", ha="center", va="center")
    axes.set(xlabel="OFDM symbol", ylabel="carrier", xticks=range(14))
    axes.set_title(
        "NRFrame: one PRB of a slot, with the default DM-RS", loc="left", fontsize=10, weight="bold"
    )


def frames() -> Figure:
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    plain, single, ofdm, nr = figure.subplots(4, height_ratios=[1, 1, 1, 4.5])
    pilots, silence = ("pilots", "pilots\nn_pilots symbols", 2), ("silence", "silence", 1)
    timeline(
        plain, "Pilot Inserter: a tag marks the start", [pilots, ("data", "data\ndata_length symbols", 8)]
    )
    preamble = ("preamble", "preamble\none sequence, twice", 2)
    timeline(
        single, "SingleCarrierFrame", [preamble, pilots, ("data", "data\ndata_length symbols", 5), silence]
    )
    training, data = (
        ("pilots", "training\nn_pilots pairs", 1.5),
        ("data", "data symbols\nwith pilot tones", 2),
    )
    again = ("pilots", "training again, with\na training_period", 1.75)
    pair = ("preamble", "preamble\none pair", 1.25)
    parts = [pair, training, data, again, data, again, silence]
    timeline(ofdm, "OFDMFrame: a pair is a double prefix, and one symbol sent twice", parts)
    nr_slot(nr)
    return figure


chain().savefig(IMAGES / "chain.png", dpi=90)
frames().savefig(IMAGES / "frames.png", dpi=90)
