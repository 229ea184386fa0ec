"""The plot of `gr-peach receive`: each user's constellation, above its channel in the first frame."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import peach_mimo as pm
from peach_mimo.metrics import decibels
from peach_mimo.plot import SYMBOL_LIMIT

from ..reporting.plots import save_figure
from .reception import Reception


def save_picture(reception: Reception, path: Path) -> None:
    roster, shown = reception.roster, sorted(reception.first_looks.items())
    frame, limits = roster.carrier, (-SYMBOL_LIMIT, SYMBOL_LIMIT)
    figure = Figure((3.6 * len(shown) + 0.5, 7), layout="constrained")
    panels = figure.subplots(2, len(shown), squeeze=False).T
    for (row, look), (top, bottom) in zip(shown, panels, strict=True):
        symbols, points, powers = look.symbols, pm.constellation(look.modulation), np.abs(look.channel) ** 2
        gains_db = np.where(powers > 0, decibels(powers), np.nan)  # A gap, where a user has no carriers.
        top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
        top.plot(points.real, points.imag, "k+")
        name = f"user {row + 1}" if roster.is_fixed else f"RNTI {roster.rntis[row]}"
        title = f"{name}: EVM {reception.evm_db[row]:.1f} dB"
        top.set(title=title, xlim=limits, ylim=limits, aspect="equal", xlabel="I", ylabel="Q")
        if frame.carriers > 1:
            bottom.plot(getattr(frame, "active", range(frame.carriers)), gains_db, lw=1)
            bottom.set(xlabel="subcarrier", title="first frame, each antenna")
        else:
            bottom.plot(gains_db[0], ".-")
            bottom.set(xlabel="antenna", title="first frame")
        bottom.set_ylabel("estimated gain (dB)")
        bottom.grid(alpha=0.3)
    save_figure(figure, path)
