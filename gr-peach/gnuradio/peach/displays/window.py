"""Drawing a receiver's `History` with pyqtgraph, which comes with GNU Radio's own Qt blocks."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from PyQt5 import QtCore  # before pyqtgraph, which then takes the same Qt

# isort: split
import pyqtgraph as pg

from peach_mimo import Frame, NRFrame, OFDMFrame
from peach_mimo.beam_map import ANGLES_DEG, RANGE_DB, angle_delay_power, radiated_power
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels
from peach_mimo.plot import COLOURS, SYMBOL_LIMIT
from peach_mimo.waveforms.layout import carrier_frequencies

from .history import Snapshot

_PERIOD_SECONDS = 0.15  # between two pictures, at least
_QUIET_SECONDS = 3  # without a frame, after which the window says that its plots are old
_REST_FACTOR = 3  # After slow drawing it rests this many times as long, which keeps the sliders responsive.
_MOST_PANELS = 16  # constellations
_PANELS_IN_A_ROW = 8
_LEAST_WINDOW = (1000, 600)  # pixels, in which the plots and their labels have room
_CAPTION_HEIGHT = 50  # pixels
_DELAY_POINTS = 80
_SINR_STEP_DB = 10  # The axis ends at multiples of this, so that it seldom moves.
_LOWEST_SINR_DB = -20  # on the axis. A frame in which a user drowns can lie far below.
_INK, _PAPER, _ALARM = "#222222", "#ffffff", "#cc0000"


class ReceiverWindow(pg.GraphicsLayoutWidget):
    """A constellation for each user on top; below, the SINR over time, and power over angle and delay."""

    def __init__(self, snapshot: Callable[[], Snapshot], frame: Frame, sample_rate: float) -> None:
        super().__init__()
        self.setBackground(_PAPER)
        self._snapshot = snapshot
        self._drawn, self._drawn_at = (-1, -1), 0.0  # the frames and packets in the picture, and its time
        self._add_constellations(self.addLayout(row=0, col=0, colspan=2), frame.n_users)
        if not frame.symbols:  # With pilots only, the panels keep only their captions.
            for panel in self._panels:
                panel.showAxes(False)
                panel.setMaximumHeight(_CAPTION_HEIGHT)
        self._add_sinr(self.addPlot(row=1, col=0), frame.n_users)
        self._add_angles(self.addPlot(row=1, col=1), frame, sample_rate)
        self._timer = QtCore.QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._refresh)
        self._refresh()

    def showEvent(self, event: Any) -> None:
        """A flowgraph's window opens small unless it is told otherwise, so make room."""
        self.window().resize(self.window().size().expandedTo(QtCore.QSize(*_LEAST_WINDOW)))
        super().showEvent(event)

    def _add_constellations(self, layout: Any, users: int) -> None:
        self._panels, self._dots = [], []
        shown = min(users, _MOST_PANELS)
        columns = math.ceil(shown / math.ceil(shown / _PANELS_IN_A_ROW))
        for user in range(shown):
            panel = layout.addPlot(row=user // columns, col=user % columns)
            _style(panel)
            panel.setAspectLocked()
            panel.setRange(xRange=(-SYMBOL_LIMIT, SYMBOL_LIMIT), yRange=(-SYMBOL_LIMIT, SYMBOL_LIMIT))
            panel.showAxes(True, showValues=False)
            dots = pg.ScatterPlotItem(size=3, pen=None, brush=_colour(user))
            panel.addItem(dots)
            self._panels.append(panel)
            self._dots.append(dots)

    def _add_sinr(self, plot: Any, users: int) -> None:
        _style(plot, "frame", "SINR (dB)")
        plot.showGrid(y=True, alpha=0.2)
        self._sinr_plot = plot
        self._curves = [plot.plot(pen=_pen(user)) for user in range(users)]

    def _add_angles(self, plot: Any, frame: Frame, sample_rate: float) -> None:
        self._frequencies, self._delays = carrier_frequencies(frame), _allowed_delays(frame)
        _style(plot, "angle from broadside (degrees)", "delay (µs)" if sample_rate else "delay (samples)")
        self._picture_plot = plot
        plot.getAxis("bottom").setTickSpacing(30, 10)
        if frame.carriers == 1:
            plot.hideAxis("left")  # One carrier shows no delays.
            first, last = 0.0, 1.0
        else:
            unit = 1e6 / sample_rate if sample_rate else 1.0
            first, last = self._delays[[0, -1]] * unit
            plot.getAxis("left").setTickSpacing(levels=[(_tick_spacing(last - first), 0)])
        self._picture = pg.ImageItem(axisOrder="row-major")
        self._picture.setColorMap(pg.colormap.get("viridis"))
        self._extent = QtCore.QRectF(ANGLES_DEG[0], first, np.ptp(ANGLES_DEG), last - first)
        self._draw_picture(np.full((1, 1), -RANGE_DB))
        plot.addItem(self._picture)
        plot.setRange(self._extent, padding=0)

    def _refresh(self) -> None:
        began, state = time.monotonic(), self._snapshot()
        if (progress := (state.frames, int(state.packets.sum()))) != self._drawn:
            self._drawn, self._drawn_at = progress, began
            self._draw_users(state)
            self._draw_sinr(state)
            self._draw_angles(state)
        elif state.frames and began > self._drawn_at + _QUIET_SECONDS:
            self._sinr_plot.setTitle(f"<b>No frame for {began - self._drawn_at:.0f} s</b>", color=_ALARM)
        self._timer.start(round(1000 * max(_PERIOD_SECONDS, _REST_FACTOR * (time.monotonic() - began))))

    def _draw_users(self, state: Snapshot) -> None:
        for user, (panel, dots) in enumerate(zip(self._panels, self._dots, strict=True)):
            dots.setData(state.symbols[user].real, state.symbols[user].imag)
            panel.setTitle(_caption(state, user), color=_colour(user), size="9pt")
            height = panel.titleLabel.itemRect().height()  # pyqtgraph leaves room for one line only
            panel.titleLabel.setMaximumHeight(height)
            panel.layout.setRowFixedHeight(0, height)

    def _draw_sinr(self, state: Snapshot) -> None:
        subject = "" if state.status else "SINR of each user: "  # There is no room for both.
        title = f"{subject}{state.frames} frames" if state.frames else "No frame found yet"
        if len(self._curves) > len(self._panels):
            title += f"; constellations of the first {len(self._panels)} users"
        self._sinr_plot.setTitle(", ".join([title, *_status(state)]), color=_INK)
        first = state.frames - len(state.sinr_db)
        self._sinr_plot.setXRange(first, max(state.frames - 1, 1), padding=0.02)
        if not (known := np.isfinite(state.sinr_db)).any():
            return
        for curve, values in zip(self._curves, state.sinr_db.T, strict=True):
            curve.setData(first + np.arange(len(values)), values, connect="finite")
        steps = np.maximum(state.sinr_db[known], _LOWEST_SINR_DB) / _SINR_STEP_DB
        lowest, highest = min(math.floor(steps.min()), 0), math.ceil(steps.max())
        self._sinr_plot.setYRange(lowest * _SINR_STEP_DB, max(highest, 1) * _SINR_STEP_DB)

    def _draw_angles(self, state: Snapshot) -> None:
        title = "No estimate on H est"
        if state.channels:
            power = angle_delay_power(state.channels, self._frequencies, delays=self._delays)[0].sum(2)
            self._draw_picture(decibels(power.T / power.max()))
            title = f"Power, to {RANGE_DB} dB below the peak"
        self._picture_plot.setTitle(title, color=_INK)

    def _draw_picture(self, power_db: Array) -> None:
        self._picture.setImage(power_db, levels=(-RANGE_DB, 0))
        self._picture.setRect(self._extent)


class DownlinkWindow(ReceiverWindow):
    """The same for a downlink's users, with their beams in the place of the channel."""

    def _add_angles(self, plot: Any, frame: Frame, sample_rate: float) -> None:
        _style(plot, "angle from broadside (degrees)", "power (dB)")
        plot.setTitle("Each user's beam", color=_INK)
        plot.getAxis("bottom").setTickSpacing(30, 10)
        plot.setRange(xRange=ANGLES_DEG[[0, -1]], yRange=(-RANGE_DB, 2), padding=0)
        self._beams = [plot.plot(pen=_pen(user)) for user in range(frame.n_users)]

    def _draw_angles(self, state: Snapshot) -> None:
        power = radiated_power(state.channels[-1]) if state.channels else None
        for user, curve in enumerate(self._beams):
            curve.setData(*() if power is None else (ANGLES_DEG, decibels(power[:, user] / power.max())))


def _caption(state: Snapshot, user: int) -> str:
    """Lines of HTML: the user's latest SINR, its frames, and its packets once there are any."""
    heading = f"<b>User {user}</b>"
    if state.frames and np.isfinite(sinr_db := state.sinr_db[-1, user]):
        heading += f": {sinr_db:.1f} dB"
    elif state.frames and not len(state.symbols[user]):
        heading += ": absent"
    lines = [heading, f"{state.decoded[user]} of {state.present[user]} decoded"]
    if state.packets.any():
        lines.append(f"{state.packets[user]} packets, {state.lost_packets[user]} lost")
    return "<br>".join(lines)


def _status(state: Snapshot) -> list[str]:
    """Phrases of HTML: the receiver's load and lost samples, which are red if it does not keep up."""
    phrases = []
    for key, text, most in ("load", "load {:.0%}", 1), ("lost_samples", "{:,} samples lost", 0):
        if key in state.status:
            colour = _ALARM if state.status[key] > most else _INK
            phrases.append(f'<span style="color: {colour}">{text.format(state.status[key])}</span>')
    return phrases


def _allowed_delays(frame: Frame) -> Array:
    """The delays that a cyclic prefix allows, in samples from the frame's start."""
    if isinstance(frame, NRFrame):  # A slot starts at the users' mean delay.
        return np.linspace(-0.3, 0.7, _DELAY_POINTS) * frame._numerology.prefix
    if isinstance(frame, OFDMFrame):  # Its first path comes a little after its start.
        return np.linspace(0, max(frame.prefix, 1), _DELAY_POINTS)
    return np.zeros(1)


def _tick_spacing(span: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that fits into `span` three times."""
    decade = 10.0 ** math.floor(math.log10(span / 3))
    return decade * max(step for step in (1, 2, 5) if step == 1 or 3 * step * decade <= span)


def _colour(user: int) -> str:
    return COLOURS[user % len(COLOURS)]


def _pen(user: int) -> Any:
    """Once the colours repeat, the lines are dashed and then dotted."""
    styles = QtCore.Qt.PenStyle.SolidLine, QtCore.Qt.PenStyle.DashLine, QtCore.Qt.PenStyle.DotLine
    return pg.mkPen(_colour(user), style=styles[user // len(COLOURS) % len(styles)])


def _style(plot: Any, bottom: str = "", left: str = "") -> None:
    plot.setMouseEnabled(False, False)
    plot.setMenuEnabled(False)
    plot.hideButtons()
    for side in "bottom", "left", "top", "right":
        plot.getAxis(side).setPen(_INK)
        plot.getAxis(side).setTextPen(_INK)
    if bottom:
        plot.setLabels(bottom=bottom, left=left)
