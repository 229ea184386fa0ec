"""The plot of `gr-peach receive`: each user's constellation, above its channel in the first frame."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import peach_mimo as pm
from peach_mimo.metrics import decibels
from peach_mimo.plot import SYMBOL_LIMIT

from ..reporting.plots import save_figure
from .reception import Reception

_MOST_USERS = 8  # side by side; more would be too small to read


def save_picture(reception: Reception, path: Path) -> None:
    frame = reception.frame
    assert reception.first_channel is not None
    first_layers = [layers.start for layers in frame._layers]
    powers = np.abs(reception.first_channel.swapaxes(1, 2)[:, first_layers]) ** 2  # (carriers, users, n_rx)
    gains_db = np.where(powers > 0, decibels(powers), np.nan)  # A gap, where a user has no carriers.
    users, limits = min(frame.n_users, _MOST_USERS), (-SYMBOL_LIMIT, SYMBOL_LIMIT)
    figure = Figure((3.6 * users + 0.5, 7), layout="constrained")
    for user, (top, bottom) in enumerate(figure.subplots(2, users, squeeze=False).T):
        symbols, points = reception.first_symbols[user], pm.constellation(reception.modulations[user])
        top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
        top.plot(points.real, points.imag, "k+")
        title = f"user {user + 1}: EVM {reception.evm_db[user]:.1f} dB"
        top.set(title=title, xlim=limits, ylim=limits, aspect="equal", xlabel="I", ylabel="Q")
        if frame.carriers > 1:
            bottom.plot(getattr(frame, "active", range(frame.carriers)), gains_db[:, user], lw=1)
            bottom.set(xlabel="subcarrier", title="first frame, each antenna")
        else:
            bottom.plot(gains_db[0, user], ".-")
            bottom.set(xlabel="antenna", title="first frame")
        bottom.set_ylabel("estimated gain (dB)")
        bottom.grid(alpha=0.3)
    save_figure(figure, path)
