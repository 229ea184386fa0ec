"""Reading recordings, and writing estimates to a file."""

from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import pmt
from gnuradio.gr import WORK_DONE

from peach_mimo import Link, checks, open_recording
from peach_mimo.files.atomic import PathLike
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link

from ..base.block import FRAME_START, RX_FREQ, RX_RATE, RX_TIME, Block, HoldsLink, Port
from ..base.framed import FramedBlock, Tag
from ..base.inputs import checked_output, claim_output, note_inputs, release_output
from ..base.messages import time_from_pmt, time_to_pmt

_place = itemgetter(0)


class recording_source(Block):
    """Plays a multichannel recording, as `peach_mimo.open_recording` opens it.

    out  samples, vlen n_rx. The tags `rx_rate`, `rx_time` and `rx_freq` say what is known of them, and a new
         `rx_time` marks lost samples

    `sample_rate` serves files that do not state theirs; their time then starts at 0.
    """

    def __init__(
        self,
        file: PathLike | Sequence[PathLike],
        n_rx: int,
        variable: str = "",
        axes: str = "",
        sample_rate: float = 0.0,
        repeat: bool = False,
        dtype: str = "",
    ) -> None:
        n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._recording = open_recording(file, n_rx, variable or None, axes or None, dtype=dtype)
        super().__init__([], [Port(n_rx)])
        note_inputs(self, self._recording.files)
        self._rate = self._recording.sample_rate or checks.number("sample_rate", sample_rate, 0)
        # Where it is not known how much a gap took, the time starts at 0 again.
        unknown = (0, *self._recording.gaps) if self._rate or self._recording.gaps else ()
        times = self._recording.times or dict.fromkeys(unknown, (0, 0.0))
        tags = [(0, RX_RATE, pmt.from_double(self._rate))] if self._rate else []
        tags += [(at, RX_TIME, time_to_pmt(*time)) for at, time in times.items()]
        tags += [(at, RX_FREQ, pmt.from_double(value)) for at, value in self._recording.frequencies.items()]
        self._tags = sorted(tags, key=_place)
        self._repeat, self._position = repeat, 0

    def position(self) -> int:
        """How many samples have been played."""
        return self._position

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        length = self._recording.length
        if self._position >= length and not self._repeat:
            return int(WORK_DONE)
        start, origin = self._position % length, self.nitems_written(0)
        count = min(len(outputs[0]), length - start)
        outputs[0][:count] = self._recording.read(start, start + count)
        first, stop = (bisect_left(self._tags, at, key=_place) for at in (start, start + count))
        for at, key, value in self._tags[first:stop]:
            self.add_item_tag(0, origin + at - start, key, value)
        self._position += count
        return count


class estimate_sink(HoldsLink, FramedBlock):
    """Records estimates with their frame numbers and times, to a .npy, .npz or .mat file.

    in  vec(Ĥ), `carriers` items a frame. The tags `frame_start` and `rx_time` give the number and the time

    Frames are on disk as soon as they arrive. An existing file is replaced only when the flowgraph stops;
    until then, and for .npz and .mat, they go to NAME.*.partial.npy. docs/formats.md describes the fields.
    """

    def __init__(self, link: Link, file: PathLike, carriers: int = 1) -> None:
        self._link = checked_link(link)
        carriers = checks.integer("carriers", carriers, 1, checks.MAX_FRAME_VALUES // (link.n_rx * link.n_tx))
        super().__init__([Port(link.n_rx * link.n_tx, carriers)], [])
        self._shape = (carriers, link.n_rx, link.n_tx)[carriers == 1 :]
        self._recorder = Recorder(checked_output(file), record_type(self._shape))
        self._keep_old = False

    def frames(self) -> int:
        """How many frames have been written."""
        return self._recorder.count

    def abandon(self) -> None:
        """From now on, leave an existing file as it is.

        The frames stay in the partial file, also in later runs.
        """
        self._keep_old = True

    def _started(self) -> None:
        super()._started()
        claim_output(self, self._recorder.path)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, count = self._link, len(frames[0])
        records = np.zeros(count, record_type(self._shape))
        records["version"], records["rx_fraction"] = VERSION, np.nan
        records["frame"] = self._frames_read + np.arange(count)
        records["H"] = (
            frames[0].reshape(count, -1, link.n_tx, link.n_rx).swapaxes(2, 3).reshape(count, *self._shape)
        )
        for tag in tags[0]:
            if pmt.eq(tag.key, FRAME_START) and pmt.is_integer(tag.value):
                records["frame"][tag.frame] = pmt.to_long(tag.value)
            elif pmt.eq(tag.key, RX_TIME):
                with self._refusing("a malformed rx_time tag"):
                    records["rx_seconds"][tag.frame], records["rx_fraction"][tag.frame] = time_from_pmt(
                        tag.value
                    )
        self._recorder.append(records)

    def _stopped(self) -> None:
        release_output(self)
        # What a failure has cut short does not take the place of an earlier recording.
        cut_short = self._flowgraph_has_failed() and self._recorder.would_replace
        if self._keep_old or self._has_failed or cut_short:
            if (partial := self._recorder.abandon()) and cut_short:
                self._warn(f"{self._recorder.path} stays as it was; the new frames are in {partial}")
        else:
            self._recorder.finish()
