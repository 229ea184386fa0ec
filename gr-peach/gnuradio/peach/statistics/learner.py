"""The block that learns statistics from the stream."""

from __future__ import annotations

import threading
import time
from typing import Any

import numpy as np
import pmt
from gnuradio.gr import TPP_DONT

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array
from peach_mimo.learning.schedule import Schedule
from peach_mimo.learning.window import MIN_FRAMES
from peach_mimo.model.link import checked_link
from peach_mimo.model.users import antenna_noise

from ..base.block import LINK, NOISE, RESTART, Block, Port, same_size
from ..base.inputs import checked_output, claim_output, release_output
from ..base.messages import link_from_pmt, link_to_pmt, noise_from_pmt, users_to_pmt

_SECONDS_BETWEEN_SAVES = 10  # It bounds what a kill can lose; a stop saves in any case.
_FRAMES_TO_FIND_NOISE = 8 * MIN_FRAMES  # By then any source of a noise level would have given one.


class covariance_learner(Block):
    """Runs `peach_mimo.CovarianceLearner` on a stream, and publishes the links that it learns.

    link           gives the sizes, the pilots and, unless `learn_noise` is set, the noise variance
    structure      "auto", "diagonal", "shrinkage", "kronecker", "toeplitz" or "per_user"
    window         how many frames to remember
    period         frames between links. The first link gives least squares, and the next ones come after 8,
                   16, 32 … frames, up to this
    fading         whether to weigh frames by exp(−age / window) in place of a sharp cut
    learn_noise    whether to learn the noise: from spare pilots, from silence, or from the tags `link` and
                   `noise` of the blocks before this one
    silent_period  how many frames of input 0 go with one of input 1
    stride         only one frame in so many is learned from
    file           a .npz file that keeps the latest link, or "" for none
    background     whether the fit runs beside the stream. A turn is then skipped while the last is unfinished
    check          whether each frame is tested against the last link. Where a user has changed, that very
                   frame gets a tag `restart`, which lists such users, and a link that has forgotten them.
                   Links then come as at first

    in 0      vec(Y)
    in 1      optional: vec(Y) while our users are silent
    out       optional: input 0, with each new link as a tag `link` on the first frame that follows it
    messages  out `link`

    Tags make a run reproducible; a message takes effect whenever it arrives.
    """

    def __init__(
        self,
        link: pm.Link,
        structure: str = "auto",
        window: int = 500,
        period: int = 50,
        *,
        fading: bool = False,
        learn_noise: bool = False,
        silent_period: int = 1,
        stride: int = 1,
        file: PathLike = "",
        background: bool = False,
        check: bool = True,
    ) -> None:
        self._link = checked_link(link)
        size = link.n_rx * link.n_pilots
        super().__init__([Port(size), Port(size, optional=True)], [Port(size, optional=True)])
        self._silent_period = checks.integer("silent_period", silent_period, 1, 2**62)
        self._timing = period, stride, background
        self._options: dict[str, Any] = {
            "structure": structure,
            "window": window,
            "fading": fading,
            "check": check,
        }
        self._learn_noise, self._file = learn_noise, checked_output(file) if file else None
        self._schedule = self._new_schedule(link)
        self._learned = self._schedule.learner.link()
        self._lock = threading.Lock()  # `set_link` runs in another thread than work.
        self._frames = self._bad_frames = 0
        self._restarts = np.zeros(link.n_tx, int)
        self._stated_noise = 0.0  # the variance in the last `link` tag, if there has been one
        self._saved_at = time.monotonic()
        self.message_port_register_out(LINK)
        self.set_tag_propagation_policy(TPP_DONT)

    def _new_schedule(self, link: pm.Link) -> Schedule[pm.Link]:
        noise = None if self._learn_noise else antenna_noise(link)
        if noise is None and not self._learn_noise:
            raise ValueError(
                "the learner needs the link's noise as a variance, or as a Diagonal with one for each "
                "antenna; learn coloured noise from silence"
            )
        learner = pm.CovarianceLearner(link.pilots, link.n_rx, noise, **self._options)
        return Schedule(learner, lambda learned: learned, *self._timing)

    @property
    def _learner(self) -> pm.CovarianceLearner:
        return self._schedule.learner

    def link(self) -> pm.Link:
        """The link that was published last."""
        return self._learned

    def set_link(self, link: pm.Link) -> None:
        """Start afresh, if the pilots or a given noise level have changed."""
        with self._refusing("a new link"), self._lock:
            old, new = self._link, same_size(self._link, link)
            same_noise = np.array_equal(old.noise_covariance.diagonal(), new.noise_covariance.diagonal())
            if not (np.array_equal(old.pilots, new.pilots) and (self._learn_noise or same_noise)):
                self._schedule, self._link = self._new_schedule(new), new

    def frames(self) -> int:
        """How many frames have passed, bad ones included."""
        return self._frames

    def bad_frames(self) -> int:
        """How many frames were left out for holding NaN, Inf or only zeros."""
        return self._bad_frames

    def restarts(self) -> list[int]:
        """For each user, how often it has changed, so that learning started afresh."""
        return self._restarts.tolist()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1, int(self._frames % self._silent_period == 0)][:ninputs]

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._link.interferers and len(inputs) < 2:
            self._warn(
                "without silent frames, the link's interferers are learned as part of the channel", "silence"
            )
        with self._lock:
            count = self._learn(inputs, min(len(items) for items in (inputs[0], *outputs)), bool(outputs))
        if outputs:
            outputs[0][:count] = inputs[0][:count]
            shift = self.nitems_written(0) - self.nitems_read(0)
            for tag in self.get_tags_in_window(0, 0, count):
                if not pmt.eq(tag.key, LINK):  # Ours replace those.
                    self.add_item_tag(0, tag.offset + shift, tag.key, tag.value)
        self.consume(0, count)
        return count

    def _learn(self, inputs: list[Array], available: int, has_output: bool) -> int:
        """Learn from the `available` frames, up to the next link or changed user, and return how many."""
        self._read_noise(self.get_tags_in_window(0, 0, 1))  # A link for this frame needs this frame's noise.
        if (link := self._schedule.news()) is not None:
            self._announce(link, 0, has_output)

        # A silent frame goes with every frame whose number is a multiple of the silent period.
        has_silence = len(inputs) > 1
        before_silence = -self._frames % self._silent_period
        if has_silence:
            available = min(available, before_silence + len(inputs[1]) * self._silent_period)
        skipped_before = self._learner.skipped
        count, changed, restarted_link = self._schedule.learn(self._stack(inputs[0][:available]))
        if restarted_link is not None:
            self._restarts += changed
            self._announce(restarted_link, count - 1, has_output)
            if has_output:
                self.add_item_tag(0, self.nitems_written(0) + count - 1, RESTART, users_to_pmt(changed))
        if has_silence:
            silent = len(range(before_silence, count, self._silent_period))
            self._learner.update_silent(self._stack(inputs[1][:silent]).swapaxes(1, 2))
            self.consume(1, silent)

        self._read_noise(self.get_tags_in_window(0, 1, count))
        self._bad_frames += self._learner.skipped - skipped_before
        self._frames += count
        return count

    def _read_noise(self, tags: list[Any]) -> None:
        """Take noise levels from the tags `link` and `noise`.

        A block that changes the noise of the pilots, as the smoother does, says so in a link. From then on
        that rules over the `noise` tags, which were measured before it.
        """
        if not self._learn_noise:
            return
        for tag in sorted(tags, key=lambda tag: (tag.offset, not pmt.eq(tag.key, LINK))):
            with self._refusing("a tag"):
                if pmt.eq(tag.key, LINK):
                    noise = link_from_pmt(tag.value).noise_covariance
                    self._stated_noise = noise.trace() / noise.size
                    self._learner.update_noise(self._stated_noise)
                elif pmt.eq(tag.key, NOISE):
                    self._learner.update_noise(
                        self._stated_noise or noise_from_pmt(tag.value, self._link.n_rx)
                    )

    def _stack(self, items: Array) -> Array:
        """Items of vec(Y) as (frames, n_pilots, n_rx)."""
        return items.reshape(len(items), self._link.n_pilots, self._link.n_rx)

    def _announce(self, link: pm.Link, index: int, has_output: bool) -> None:
        """Publish a link, and tag it on the frame with this `index` among those of this call."""
        if self._learner.frames > _FRAMES_TO_FIND_NOISE * self._silent_period and not self._learner.ready:
            self._warn(
                "no noise level, so still least squares; give one, spare pilots or silence", once="noise"
            )
        self._learned, message = link, link_to_pmt(link)
        self.message_port_pub(LINK, message)
        if has_output:
            self.add_item_tag(0, self.nitems_written(0) + index, LINK, message)
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self._save(link)

    def _save(self, link: pm.Link) -> None:
        if self._file and self._learner.ready:
            pm.save_link(self._file, link)
        self._saved_at = time.monotonic()

    def _started(self) -> None:
        if self._file:
            claim_output(self, self._file)
        if not self._frames:  # Estimators beside this block then give least squares from their first frame.
            self.message_port_pub(LINK, link_to_pmt(self._learned))

    def _stopped(self) -> None:
        release_output(self)
        if self._file:
            with self._lock:
                self._save(self._learner._pending_fit()())
