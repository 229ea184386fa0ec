"""The whole receive chain as one block."""

from typing import Any

import gnuradio.gr as gr

from peach_mimo import Frame, Link, OFDMFrame, SingleCarrierFrame
from peach_mimo.waveforms.frame import check_fit, checked_frame

from ..estimators.narrow_band import channel_estimator
from ..receiver_parts.combiner import combiner
from ..receiver_parts.demodulator import frame_demodulator, phase_tracker, subcarrier_smoother
from ..receiver_parts.synchronizer import frame_synchronizer
from ..statistics.learner import covariance_learner

_PERIOD = 100  # frames between learned links


class Receiver(gr.hier_block2):
    """in   samples, vlen n_rx
    out  0: data symbols, vlen n_tx; 1, optional: vec(Ĥ), one item for each carrier of each frame

    The frame's pilots replace the link's. With `learn`, nothing else of the link is used but its size.
    `method` is the combiner's, `max_loss_db` the channel estimator's, and `false_alarm` and `sample_rate`
    are the synchronizer's. With `background`, new statistics never hold up a live stream.
    """

    _kind: type[Frame]

    def __init__(
        self,
        link: Link,
        frame: Frame,
        learn: bool = True,
        method: str = "mmse",
        max_loss_db: float = 0.05,
        false_alarm: float = 1e-10,
        sample_rate: float = 0.0,
        *,
        background: bool = False,
    ) -> None:
        check_fit(link, checked_frame(frame, self._kind))
        sizes = [gr.sizeof_gr_complex * vlen for vlen in (link.n_tx, link.n_rx * link.n_tx)]
        outputs = gr.io_signature.makev(2, 2, sizes)
        super().__init__(
            type(self).__name__, gr.io_signature(1, 1, gr.sizeof_gr_complex * link.n_rx), outputs
        )
        self._pilots, self._learn = frame.pilots, learn
        link = link.replace(pilots=frame.pilots)
        stages: dict[str, Any] = {
            "synchronizer": frame_synchronizer(frame, link.n_rx, false_alarm, sample_rate),
            "demodulator": frame_demodulator(frame, link.n_rx),
        }
        if isinstance(frame, OFDMFrame):
            stages["smoother"] = subcarrier_smoother(link, frame)
        if learn:
            # Carriers of one frame are too alike to count as separate samples, so each frame gives one.
            stride = max(frame.carriers - 1, 1)
            stages["learner"] = covariance_learner(
                link, period=_PERIOD * stride, learn_noise=True, stride=stride, background=background
            )
        stages["estimator"] = channel_estimator(
            link, max_loss_db, _PERIOD * frame.carriers, background=background
        )
        stages["combiner"] = combiner(link, frame.symbols, method)
        if isinstance(frame, OFDMFrame):
            stages["tracker"] = phase_tracker(frame)
        self._stages = stages
        self.connect(self, *stages.values(), (self, 0))
        self.connect((stages["demodulator"], 1), (stages["combiner"], 1))
        self.connect(stages["estimator"], (self, 1))

    def link(self) -> Link:
        """The statistics in use."""
        return self._stages["estimator"].link()

    def set_link(self, link: Link) -> None:
        """Use `link` from the next frame on. A receiver that learns takes no notice."""
        if not self._learn:
            for name in self._stages.keys() & (
                {"smoother"} if "smoother" in self._stages else {"estimator", "combiner"}
            ):
                fits = isinstance(link, Link) and link.pilots.shape == self._pilots.shape
                self._stages[name].set_link(link.replace(pilots=self._pilots) if fits else link)

    def frames(self) -> int:
        """How many frames have been found and passed on."""
        return int(self._stages["synchronizer"].frames())

    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return int(self._stages["synchronizer"].dropped_frames())


class mimo_receiver(Receiver):
    """Single-carrier frames: synchronizer, demodulator, learner, channel estimator and combiner."""

    _kind = SingleCarrierFrame


class ofdm_receiver(Receiver):
    """OFDM frames: the chain of `mimo_receiver` on each carrier, with smoothing and phase tracking."""

    _kind = OFDMFrame
