"""The flowgraph of `gr-peach receive`, and its picture."""

import argparse
from pathlib import Path

import gnuradio.gr as gr
import numpy as np

import peach_mimo as pm
from gnuradio import peach
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

_PLOTTED_SYMBOLS = 5000
_PLOTTED_USERS = 8


class _First(gr.sync_block):
    """Keeps the first items of a stream. A stock head block would end the whole run."""

    def __init__(self, vlen: int, count: int) -> None:
        super().__init__("first", [(np.complex64, (vlen,))], None)
        self.items, self._count = np.zeros((0, vlen), np.complex64), count

    def work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if len(self.items) < self._count:
            self.items = np.concatenate([self.items, inputs[0][: self._count - len(self.items)]])
        return len(inputs[0])


class Reception(gr.top_block):
    def __init__(self, options: argparse.Namespace, frame: pm.Frame, n_rx: int) -> None:
        super().__init__("gr-peach receive", catch_exceptions=False)
        self._frame, self._modulation = frame, options.modulation
        link = pm.Link(frame.pilots, pm.Diagonal(np.ones((n_rx, frame.n_tx))))
        kind = peach.ofdm_receiver if isinstance(frame, pm.OFDMFrame) else peach.mimo_receiver
        self.source = peach.recording_source(
            options.recording, n_rx, options.variable, options.axes, options.sample_rate
        )
        self.receiver, self.probe = (
            kind(link, frame, method=options.method),
            peach.evm_probe(frame.n_tx, options.modulation),
        )
        self._symbols, self._channel = (
            _First(frame.n_tx, _PLOTTED_SYMBOLS),
            _First(n_rx * frame.n_tx, frame.carriers),
        )
        self._sink = peach.estimate_sink(link, options.out, frame.carriers) if options.out else None
        self.connect(self.source, self.receiver, self.probe)
        self.connect(self.receiver, self._symbols)
        for sink in filter(None, (self._channel, self._sink)):
            self.connect((self.receiver, 1), sink)

    def abandon(self) -> None:
        if self._sink:
            self._sink.abandon()

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        from .plots import save_figure

        frame, users = self._frame, min(self._frame.n_tx, _PLOTTED_USERS)
        gains = decibels(np.abs(self._channel.items.reshape(frame.carriers, frame.n_tx, -1)) ** 2)
        figure = Figure((3.6 * users + 0.5, 7), layout="constrained")
        points = pm.constellation(self._modulation)
        for user, (top, bottom) in enumerate(figure.subplots(2, users, squeeze=False).T):
            symbols = self._symbols.items[:, user]
            top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
            top.plot(points.real, points.imag, "k+")
            title = f"user {user + 1}: EVM {self.probe.evm_db()[user]:.1f} dB"
            top.set(title=title, xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xlabel="I", ylabel="Q")
            if isinstance(frame, pm.OFDMFrame):
                bottom.plot(frame.active, gains[:, user], lw=1)
                bottom.set(xlabel="subcarrier", title="first frame, each antenna")
            else:
                bottom.plot(gains[0, user], ".-")
                bottom.set(xlabel="antenna", title="first frame")
            bottom.set_ylabel("estimated gain (dB)")
            bottom.grid(alpha=0.3)
        save_figure(figure, path)
