"""Playing recordings."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter

import pmt
from gnuradio.gr import WORK_DONE

from peach_mimo import checks, open_recording
from peach_mimo.files.atomic import PathLike
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.frames import Array

from ..base.block import RX_FREQ, RX_RATE, RX_TIME, Block, Port
from ..base.draining import PausingSource
from ..base.framed import ItemTag
from ..base.inputs import note_inputs
from ..base.messages import time_from_pmt, time_to_pmt

_position = itemgetter(0)  # of an `ItemTag`


class recording_source(PausingSource, Block):
    """Plays a multichannel recording, as `peach_mimo.open_recording` opens it.

    file         one file; or one for each antenna, as a list or as a pattern such as "ant*.sc16"
    n_rx         antennas, in all files together
    variable     which array or recording, in a file that holds several
    axes         "samples,rx" or "rx,samples", for an array whose sizes leave that open
    sample_rate  in Hz, for a file that does not state its own, whose time then starts at 0; 0 means unknown
    repeat       whether to start again at the end
    dtype        of bare samples: "sc16", "cs8", "cu8", "complex64" or "complex128". By default, its suffix

    out  samples, vlen n_rx. The tags `rx_rate`, `rx_time` and `rx_freq` say what is known of them, and a new
         `rx_time` marks lost samples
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
        rate = self._recording.sample_rate or checks.number("sample_rate", sample_rate, 0)
        self._tags, self._rate = _radio_tags(self._recording, rate), rate
        self._repeat, self._position = repeat, 0

    def position(self) -> int:
        """How many samples have been played."""
        return self._position

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        length = self._recording.length
        if self._position >= length and not self._repeat:
            return int(WORK_DONE)
        if self._is_paused:
            return 0
        start, origin = self._position % length, self.nitems_written(0)
        count = min(len(outputs[0]), length - start)
        outputs[0][:count] = self._recording.read(start, start + count)
        first, stop = (bisect_left(self._tags, at, key=_position) for at in (start, start + count))
        tags = self._tags[first:stop]
        if start and not origin:  # A stop or an unlock has reset the count by which readers keep time.
            tags = self._tags_in_force(start) + [tag for tag in tags if _position(tag) > start]
        for at, key, value in tags:
            self.add_item_tag(0, origin + at - start, key, value)
        self._position += count
        return count

    def _tags_in_force(self, start: int) -> list[ItemTag]:
        """The rate, time and frequency at a sample, which a radio too tells anew whenever it starts."""
        latest = {str(tag[1]): tag for tag in self._tags if _position(tag) <= start}
        tags = []
        for at, key, value in latest.values():
            if at == start or not pmt.eq(key, RX_TIME):
                tags.append((start, key, value))
            elif self._rate:
                seconds, fraction = time_from_pmt(value)
                tags.append((start, key, time_to_pmt(seconds, fraction + (start - at) / self._rate)))
        return tags


def _radio_tags(recording: Recording, rate: float) -> list[ItemTag]:
    """The tags that a radio would have sent, in the order of their samples. A `rate` of 0 is unknown."""
    times = recording.times
    if not times and (rate or recording.gaps):
        # Where it is not known how long a gap took, the time starts at 0 again.
        times = dict.fromkeys((0, *recording.gaps), (0, 0.0))
    tags: list[ItemTag] = [(0, RX_RATE, pmt.from_double(rate))] if rate else []
    tags += [(at, RX_TIME, time_to_pmt(*time)) for at, time in times.items()]
    tags += [(at, RX_FREQ, pmt.from_double(value)) for at, value in recording.frequencies.items()]
    return sorted(tags, key=_position)
