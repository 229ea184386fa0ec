"""What all estimator blocks share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo.frames import Array, finite_frames
from peach_mimo.model.link import checked_link

from ..base.block import BAD_FRAME, LINK, MISMATCH, Block, Port, same_size
from ..base.messages import dictionary, users_to_pmt, vector
from .rebuilder import Rebuilder

ESTIMATE = pmt.intern("estimate")


class EstimatorBlock(Block):
    """Runs a `peach_mimo` estimator on a stream.

    link        the pilots and the statistics
    background  whether a setter returns at once, which keeps a window responsive. Otherwise it builds the new
                estimator in the caller's thread. Either way the stream runs on with the old one meanwhile

    in        vec(Y), one item a frame. A tag `link` changes the statistics at exactly its frame
    out       optional: vec(Ĥ). A frame with NaN or Inf comes out as NaN, tagged `bad_frame`. If the link asks
              for a check, a tag `mismatch` lists the users whose frame contradicted it
    messages  in `link`: new statistics; out `estimate`: a PDU of vec(Ĥ) for each good frame
    """

    def __init__(
        self, build: Callable[..., pm.Estimator], link: pm.Link, background: bool, **options: Any
    ) -> None:
        link = checked_link(link)
        super().__init__([Port(link.n_rx * link.n_pilots)], [Port(link.n_rx * link.n_tx, optional=True)])
        self._rebuilder = Rebuilder(build, {"link": link, **options}, self._refusing)
        self._wait = not background
        self._latest: Array | None = None
        self._frames = self._bad_frames = 0
        self._mismatches = np.zeros(link.n_tx, int)
        self._listen(LINK, self._take_link_message)
        self.message_port_register_out(ESTIMATE)

    def link(self) -> pm.Link:
        """The link of the estimator in use."""
        return self.estimator().link

    def set_link(self, link: pm.Link) -> None:
        """Use `link` from the next frame on. One of another size is logged and ignored."""
        with self._refusing("a new link"):
            self._rebuilder.change(self._wait, link=same_size(self.link(), link))

    def estimator(self) -> pm.Estimator:
        """The estimator in use; its `nmse()` is the predicted error."""
        return self._rebuilder.current

    def estimate(self) -> Array | None:
        """The latest good Ĥ, (n_rx, n_tx), or None before the first."""
        return None if self._latest is None else self._latest.copy()

    def frames(self) -> int:
        """How many frames have passed, bad ones included."""
        return self._frames

    def bad_frames(self) -> int:
        """How many frames held NaN or Inf."""
        return self._bad_frames

    def mismatches(self) -> list[int]:
        """For each user, how many frames contradicted the statistics, and got least squares or better."""
        return self._mismatches.tolist()

    def _take_link_message(self, message: Any) -> None:
        # A message that precedes the stream applies to all of it. Later ones must not hold it up.
        self._rebuilder.change(wait=not self._frames, message=message)

    def _stopped(self) -> None:
        self._rebuilder.finish()

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        count = self._frames_with_one_link(min(len(items) for items in (*inputs, *outputs)))
        estimator = self.estimator()
        n_rx, n_tx, n_pilots = estimator.link.shape
        received = inputs[0][:count]
        vectors = outputs[0][:count] if outputs else np.empty((count, n_rx * n_tx), np.complex64)
        # vec stacks a matrix's columns, so these are views of the stream buffers, and nothing is copied.
        estimates = vectors.reshape(count, n_tx, n_rx).swapaxes(1, 2)
        _, contradicted = estimator._run(received.reshape(count, n_pilots, n_rx).swapaxes(1, 2), estimates)

        finite = finite_frames(received)
        good, bad = np.flatnonzero(finite), np.flatnonzero(~finite)
        vectors[bad] = complex(np.nan, np.nan)
        if outputs:
            self._add_tags(contradicted, bad)
        if len(good):
            self._latest = estimates[good[-1]].copy()

        def pdu(index: int) -> Any:
            about = {"frame": self._frames + int(good[index]), "n_rx": n_rx, "n_tx": n_tx}
            return pmt.cons(dictionary(about), vector(vectors[good[index]]))

        self._publish(ESTIMATE, pdu, len(good))
        self._mismatches += contradicted.sum(0)
        self._frames += count
        self._bad_frames += len(bad)
        self.consume(0, count)
        return count

    def _frames_with_one_link(self, available: int) -> int:
        """Take in a `link` tag on the next frame, and return how many frames come before any later one."""
        count, first = available, self.nitems_read(0)
        for tag in self.get_tags_in_window(0, 0, available, LINK):
            if tag.offset == first:
                self._rebuilder.change(wait=self._wait or not self._frames, message=tag.value)
            else:
                count = min(count, tag.offset - first)
        return count

    def _add_tags(self, contradicted: Array, bad: Array) -> None:
        """For this call's frames: `contradicted` is a mask, (frames, n_tx), and `bad` has their indices."""
        for index in np.flatnonzero(contradicted.any(1)).tolist():
            self.add_item_tag(0, self.nitems_written(0) + index, MISMATCH, users_to_pmt(contradicted[index]))
        for index in bad.tolist():
            self.add_item_tag(0, self.nitems_written(0) + index, BAD_FRAME, pmt.PMT_T)
