"""The plots of `gr-peach receive`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import peach_mimo as pm
from peach_mimo.beam_map import RANGE_DB
from peach_mimo.metrics import decibels
from peach_mimo.plot import POWER_LABEL, SYMBOL_LIMIT, draw_power

from ..reporting.plots import save_figure
from .reception import Reception
from .roster import Roster

_MOST_PANELS, _PANELS_IN_A_ROW = 16, 4


def save_angle_delay(variables: dict[str, Any], roster: Roster, path: Path) -> None:
    """A panel for each user or layer, from the `variables` of a file of power over angle and delay."""
    power, angles_deg = variables["power"], variables["angles_deg"]
    delays, unit = 1e6 * variables["delays"], "µs"
    if np.isnan(variables["sample_rate"]):
        delays, unit = variables["delays_samples"], "samples"
    shown = min(power.shape[2], _MOST_PANELS)
    columns = min(shown, _PANELS_IN_A_ROW)
    rows = math.ceil(shown / columns)
    figure = Figure((4.2 * columns + 1.2, 3.8 * rows + 0.4), layout="constrained")
    for column, (rnti, layer) in enumerate(roster.columns[:shown]):
        axes, own = figure.add_subplot(rows, columns, column + 1), power[..., column]
        name = f"RNTI {rnti}, layer {layer}" if isinstance(roster.carrier, pm.NRFrame) else f"user {column}"
        peak_db = round(float(decibels(own.max())), 1) + 0.0  # never −0.0
        axes.set_title(f"{name}: peak {peak_db} dB" if own.any() else f"{name}: absent")
        if len(delays) == 1:  # One carrier shows no delays.
            axes.plot(angles_deg, decibels(own / (own.max() or 1)))
            axes.set(xlabel="angle from broadside (degrees)", ylabel=POWER_LABEL, ylim=(-RANGE_DB, 1))
            continue
        picture = draw_power(axes, own, angles_deg, delays, f"delay from the frame's start ({unit})")
        if column == shown - 1:
            figure.colorbar(picture, ax=figure.axes, label=POWER_LABEL)
    title = "mean of {frames} frames, antennas {antenna_spacing:g} wavelengths apart".format(**variables)
    figure.suptitle(title + (f"; the first {shown} of {power.shape[2]}" if shown < power.shape[2] else ""))
    save_figure(figure, path)


def save_picture(reception: Reception, path: Path) -> None:
    """Each user's constellation, above its channel in the first frame."""
    roster, shown = reception.roster, sorted(reception.first_looks.items())
    frame, limits = roster.carrier, (-SYMBOL_LIMIT, SYMBOL_LIMIT)
    figure = Figure((3.6 * len(shown) + 0.5, 7), layout="constrained")
    panels = figure.subplots(2, len(shown), squeeze=False).T
    for (row, look), (top, bottom) in zip(shown, panels, strict=True):
        symbols, points, powers = look.symbols, pm.constellation(look.modulation), np.abs(look.channel) ** 2
        gains_db = np.where(powers > 0, decibels(powers), np.nan)  # A gap, where a user has no carriers.
        top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
        top.plot(points.real, points.imag, "k+")
        title = f"{roster.heading} {roster.numbers[row]}: EVM {reception.evm_db[row]:.1f} dB"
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
