"""The base of all gr-peach blocks: ports, buffer sizes, and what a failure does.

Subclasses leave `start` and `stop` alone, and override `_started`, `_stopped` and `_stream_ended`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gnuradio.gr as gr
import numpy as np
import pmt

from peach_mimo import Link, kernels
from peach_mimo.model.link import checked_link

from . import blas, flowgraphs

# The keys of stream tags, which docs/blocks.md describes. `link` is also a message port.
FRAME_START = pmt.intern("frame_start")
LINK = pmt.intern("link")
NOISE = pmt.intern("noise")
RX_TIME = pmt.intern("rx_time")
RX_RATE = pmt.intern("rx_rate")
RX_FREQ = pmt.intern("rx_freq")
BAD_FRAME = pmt.intern("bad_frame")
MISMATCH = pmt.intern("mismatch")
RESTART = pmt.intern("restart")
CHANNEL_FRAME = pmt.intern("channel_frame")
CARRIERS = pmt.intern("carriers")
SYSTEM = pmt.intern("system")  # the port on which a block hears that a neighbour has ended

_PAGE_BYTES = 4096  # GNU Radio rounds a buffer up to whole memory pages, and warns if that is a lot.
_MOST_BUFFER_ITEMS = 2**15  # More would add latency on narrow ports, and no speed.

flowgraphs.install()


@dataclass(frozen=True)
class Port:
    """One stream input or output."""

    vlen: int  # values in an item
    per_frame: int = 1  # items in a frame
    dtype: type = np.complex64  # of a value
    optional: bool = False  # whether it may stay unconnected; such ports come last

    @property
    def item(self) -> np.dtype[Any]:
        return np.dtype((self.dtype, (self.vlen,)))


class Block(gr.basic_block):
    """A block that gets large batches, and whose failure ends its flowgraph in order."""

    _run: flowgraphs.Run | None = None  # where failures are reported; its flowgraph sets this as it starts
    _is_busy = False  # whether it is in its work or a handler, for which a lock waits
    _uses_kernels = False  # whether to load the compiled loops now, so that the first frame need not wait
    _bytes_per_call = 2**22  # at its widest port. A Python call costs about 0.2 ms, whatever it carries.
    _input_items = 0  # for a block with one input that wants at least so many items in a call

    def __init__(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().__init__(type(self).__name__, _signature(inputs), _signature(outputs))
        if self._uses_kernels:
            kernels.load()
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._logger = gr.logger(self.alias())
        self._warned: set[str] = set()
        self._has_failed = False
        self._buffer_items = _buffer_items([*inputs, *outputs], self._bytes_per_call)
        self._ask_for_buffers(True)

    def _ask_for_buffers(self, large: bool) -> None:
        """Make GNU Radio allocate large buffers on both sides of this block, or withdraw that request.

        It sizes them for twice the output multiple, times the decimation at an input, before it calls
        `start`. While the block runs both must be 1, or the tail of a finite stream would be dropped.
        """
        self.set_output_multiple(self._buffer_items if large else 1)
        if self._input_items:
            decimation = max(self._input_items // self._buffer_items, 1) if large else 1
            self.set_relative_rate(1, decimation)

    def start(self) -> bool:
        self._ask_for_buffers(False)
        self._has_failed = False
        blas.enter(self)
        with self._fatal():
            self._started()
        return True

    def stop(self) -> bool:
        with self._fatal():
            self._stopped()
            # The scheduler marks a block as done only when its stream runs out. A stop, Ctrl-C or an unlock
            # interrupts the block's thread instead.
            if self.detail().done() and not self._flowgraph_has_failed():
                self._stream_ended()
        blas.leave(self)
        self._ask_for_buffers(True)
        return True

    def _started(self) -> None:
        """Called at each start, and after each unlock."""

    def _stopped(self) -> None:
        """Called at each stop, and at each unlock."""

    def _stream_ended(self) -> None:
        """Called after `_stopped` if the stream ended by itself: the place to warn of what was left over."""

    def _flowgraph_has_failed(self) -> bool:
        return self._run is not None and self._run.error is not None

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def handle_general_work(self, *arguments: Any) -> int:
        # GNU Radio calls `general_work` through this. Frames with NaN or Inf are tagged, not warned of.
        with self._fatal(), np.errstate(invalid="ignore", over="ignore"):
            if not self._has_failed:
                return int(super().handle_general_work(*arguments))
        return int(gr.WORK_DONE)

    @contextmanager
    def _fatal(self) -> Iterator[None]:
        """An exception in here ends the flowgraph, whose `wait` then raises it."""
        self._is_busy = True
        try:
            yield
        except BaseException as error:
            self._has_failed = True
            flowgraphs.failed(self._run, self.alias(), error)
        finally:
            self._is_busy = False

    def _warn(self, message: str, once: str | None = None) -> None:
        """Log a warning. Of all warnings that give the same name as `once`, only the first is logged."""
        if once not in self._warned:
            self._logger.warn(message)
        if once:
            self._warned.add(once)

    @contextmanager
    def _refusing(self, what: str, once: bool = False) -> Iterator[None]:
        """If the code in here rejects `what`, such as a setter's value, log that and carry on as before."""
        try:
            yield
        except (ValueError, TypeError, OverflowError, MemoryError) as error:
            self._warn(f"ignored {what}: {error}", what if once else None)

    def _listen(self, port: Any, handler: Callable[[Any], None]) -> None:
        """Handle the messages of a port. GNU Radio finds a handler as an attribute, by its name."""

        def handle(message: Any) -> None:
            with self._fatal():
                if not self._has_failed:
                    handler(message)

        handle.__name__ = f"_handle_{port}"
        setattr(self, handle.__name__, handle)
        if not pmt.eq(port, SYSTEM):
            self.message_port_register_in(port)
        self.set_msg_handler(port, handle)

    def _publish(self, port: Any, message: Callable[[int], Any], count: int = 1) -> None:
        """Send `message(0)` to `message(count − 1)`, and build them only if somebody listens."""
        if not pmt.is_null(self.message_subscribers(port)):
            for index in range(count):
                self.message_port_pub(port, message(index))


class HoldsLink:
    """Gives a `Block` its link. Work reads `_link` once a call, so a change falls between frames."""

    _link: Link
    _refusing: Any

    def link(self) -> Link:
        """The link in use."""
        return self._link

    def set_link(self, link: Link) -> None:
        """Use `link` from the next frame on. One of another size is logged and ignored."""
        with self._refusing("a new link"):
            self._link = same_size(self._link, link)


def same_size(old: Link, new: Link) -> Link:
    """`new`, if it has the antennas, users and pilot length of `old`; otherwise ValueError."""
    if checked_link(new).shape != old.shape:
        raise ValueError(f"its size, {new}, is not the running {old}; sizes change only in a new flowgraph")
    return new


def _signature(ports: Sequence[Port]) -> Any:
    required = sum(not port.optional for port in ports)
    return gr.py_io_signature(required, len(ports), [port.item for port in ports])


def _buffer_items(ports: Sequence[Port], bytes_per_call: int) -> int:
    """The items that a call should be able to take: a power of two. A buffer holds twice as many."""
    item_bytes = [port.item.itemsize for port in ports] or [_PAGE_BYTES]
    wanted = np.clip(bytes_per_call // max(item_bytes), 2, _MOST_BUFFER_ITEMS)
    power_of_two = 2 ** int(np.log2(wanted))
    # A buffer of page / gcd(item, page) items is the smallest that ends on a page boundary.
    for_whole_pages = max(_PAGE_BYTES // 2 // math.gcd(size, _PAGE_BYTES) for size in item_bytes)
    return max(power_of_two, for_whole_pages)
