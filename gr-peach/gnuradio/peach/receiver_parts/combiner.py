"""The combiner."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pmt

from peach_mimo import Combiner, Link, checks
from peach_mimo.detection.combiner import noise_changed
from peach_mimo.frames import Array, finite_frames
from peach_mimo.model.link import checked_link

from ..base.block import BAD_FRAME, FRAME_START, LINK, NOISE, HoldsLink, Port, same_size
from ..base.framed import FramedBlock, Tag
from ..base.messages import link_from_pmt, noise_from_pmt
from ..framing.pilots import checked_data_length


class combiner(HoldsLink, FramedBlock):
    """`peach_mimo.Combiner` on a stream: separates the users' data with a channel estimate.

    link         gives the sizes, and for "mmse" the noise, the interferers and the estimation error
    data_length  data symbols for each estimate
    method       "mmse", "zf" (zero forcing) or "mr" (maximum ratio)

    in 0  vec(Ĥ), one item a frame. For "mmse", a tag `link` updates the statistics, and `noise` the noise
          at each antenna
    in 1  data, vlen n_rx, `data_length` items a frame
    out   symbols, vlen n_tx, with the tags of the data. A frame with NaN or Inf is tagged `bad_frame`
    """

    def __init__(self, link: Link, data_length: int, method: str = "mmse") -> None:
        length = checks.integer(
            "data_length", checked_data_length(link, data_length), 1, checks.MAX_DATA_LENGTH
        )
        super().__init__([Port(link.n_rx * link.n_tx), Port(link.n_rx, length)], [Port(link.n_tx, length)])
        self._link, self._method = checked_link(link), method
        self._noise: Array | None = None
        self._combiner, self._built_for = Combiner(link, method), link
        self._bad_frames, self._data_is_tagged = 0, False

    def bad_frames(self) -> int:
        """How many frames came out with NaN or Inf."""
        return self._bad_frames

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        self._check_step(tags)
        link, (estimates, data) = self._link, frames
        estimates = estimates.reshape(len(data), link.n_tx, link.n_rx).swapaxes(1, 2)
        symbols = np.empty((*data.shape[:2], link.n_tx), np.complex64)
        combiners = self._combiners(link, tags[0])
        for start, stop in pairwise([*combiners, len(data)]):
            combined = combiners[start](estimates[start:stop], data[start:stop].swapaxes(1, 2))
            symbols[start:stop] = combined.swapaxes(1, 2)
        bad = [
            Tag(index, 0, BAD_FRAME, pmt.PMT_T) for index in np.flatnonzero(~finite_frames(symbols)).tolist()
        ]
        self._bad_frames += len(bad)
        self._send([symbols], [tags[1] + bad])

    def _check_step(self, tags: list[list[Tag]]) -> None:
        """Warn if frames start at different places on the two inputs, as a wrong `data_length` makes them.

        It is no error, since one estimate may be meant for several frames.
        """
        estimates, data = ({tag[:2] for tag in each if pmt.eq(tag.key, FRAME_START)} for each in tags)
        self._data_is_tagged |= bool(data)
        if estimates and self._data_is_tagged and estimates != data:
            self._warn(
                f"the data's frames are not {self._inputs[1].per_frame} symbols long, so they get the wrong "
                "estimates and the stream may stall; give this block the data_length of the pilot extractor",
                once="step",
            )

    def _combiners(self, link: Link, tags: list[Tag]) -> dict[int, Combiner]:
        """The combiners for a batch with these `tags`, each under the first frame that it serves."""
        if link is not self._built_for:  # `set_link` has been called.
            self._rebuild(link)
        combiners = {0: self._combiner}
        if self._method == "mmse":
            for tag in tags:
                if self._take_tag(tag):
                    self._rebuild(self._link)
                    combiners[tag.frame] = self._combiner
        return combiners

    def _rebuild(self, link: Link) -> None:
        self._combiner, self._built_for = Combiner(link, self._method, self._noise), link

    def _take_tag(self, tag: Tag) -> bool:
        """Take in a tag, and say whether it calls for a new combiner."""
        with self._refusing(f"a {tag.key} tag"):
            if pmt.eq(tag.key, LINK):
                self._link = same_size(self._link, link_from_pmt(tag.value))
                return True
            if pmt.eq(tag.key, NOISE):
                noise = noise_from_pmt(tag.value, self._link.n_rx)
                if noise_changed(self._noise, noise):
                    self._noise = noise
                    return True
        return False
