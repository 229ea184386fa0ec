"""What GNU Radio's flowgraphs do not do for Python blocks: keep them alive, and end when one fails.

A flowgraph holds only the C++ half of a block, and crashes once Python has freed the other. A block whose
work raises an exception dies alone, and the rest waits for ever. Nothing lets a block reach its flowgraph, so
`install` wraps the methods that connect, start, lock and wait. They do as before for all other blocks.

After a failure:

1. The block calls `failed`, which prints the error, and ends its own streams.
2. If the flowgraph has not ended by itself within `_DRAIN_SECONDS`, its `Run` stops it.
3. The flowgraph's `wait` raises `BlockError`. Where the flowgraph is the whole program, the process exits
   with status 1 instead, and so does a script that ends without having waited.
"""

from __future__ import annotations

import atexit
import os
import sys
import threading
import traceback
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from typing import Any, NoReturn

import gnuradio.gr as gr

from .draining import drain, wires

_DRAIN_SECONDS = 2  # for the frames before a failure or a lock to reach their sinks
_unreported: list[BlockError] = []  # failures that no `wait` has raised yet
_all_are_programs = False  # set by `exit_on_failure`


class BlockError(RuntimeError):
    """Raised by a flowgraph's `wait` or `run` after a gr-peach block failed.

    Its `__cause__` is the exception.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


class Run:
    """One run of a flowgraph, from its start. Its blocks report their failures here.

    `is_program` says that the flowgraph is the whole program, so that a failure ends the process.
    """

    def __init__(self, flowgraph: Any, is_program: bool) -> None:
        self._flowgraph, self._is_program = weakref.ref(flowgraph), is_program
        self.error: BlockError | None = None
        self.starting = threading.Lock()  # held during the flowgraph's `start`, when it must not be stopped
        self.ended = threading.Event()

    def fail(self, error: BlockError) -> None:
        """Keep the first error, and see to it that the flowgraph ends."""
        if self.error is None:
            self.error = error
            _unreported.append(error)
            threading.Thread(target=self._end, name="gr-peach ending a flowgraph", daemon=True).start()

    def fed_message_ports(self, block: Any) -> set[str]:
        """Those of a block's ports that a wire leads to. GNU Radio does not tell the block."""
        flowgraph = self._flowgraph()
        listing = flowgraph.msg_edge_list() if flowgraph else ""
        return {port for _, sink, port in wires(listing) if sink == block.alias()}

    def _end(self) -> None:
        """The failed block has ended its streams. That does not reach other branches, or message ports."""
        if self.ended.wait(_DRAIN_SECONDS):
            return
        flowgraph = self._flowgraph()
        if flowgraph is None:
            return
        with self.starting:
            if _current_run(flowgraph) is not self:  # It has been started again meanwhile.
                return
            gr.top_block.stop(flowgraph)
        if self._is_program:  # It may be at a prompt or in a window, and never wait.
            gr.top_block.wait(flowgraph)

    def report(self) -> None:
        """Called when the flowgraph's `wait` has ended: exit or raise, if a block has failed."""
        self.ended.set()
        if self.error is not None and self._is_program:
            _exit()
        if self.error in _unreported:
            _unreported.remove(self.error)
            raise self.error


def failed(run: Run | None, name: str, cause: BaseException) -> None:
    """Print that the block `name` has failed, and end its `run`.

    A block that was connected without the wrapped methods has no run, and ends only its own streams.
    """
    error = BlockError(f"{name} failed: {str(cause) or repr(cause)}")
    error.__cause__ = cause
    with suppress(Exception):
        if not isinstance(cause, ValueError | OSError):  # Bad input needs no traceback, but a bug does.
            traceback.print_exception(cause, file=sys.__stderr__)
        os.write(2, f"gr-peach: {error}\n".encode())
    if run is None:
        _unreported.append(error)
    else:
        run.fail(error)


def exit_on_failure() -> None:
    """Treat all flowgraphs as the whole program, which ends with status 1 once a failed one has stopped."""
    global _all_are_programs
    _all_are_programs = True


def _exit() -> NoReturn:
    with suppress(Exception):
        sys.stdout.flush()
    os._exit(1)


def _is_generated_script() -> bool:
    """Whether the caller is the `main` of a program that the Companion wrote."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return any(
        each.f_globals.get("__name__") == "__main__" and "top_block_cls" in each.f_code.co_varnames
        for each in frames
    )


def _exit_if_unreported() -> None:
    """A script that never waited has failed all the same. A prompt, a notebook or a test run has not."""
    if _unreported and not (hasattr(sys, "ps1") or {"IPython", "pytest"} & sys.modules.keys()):
        _exit()


def _current_run(flowgraph: Any) -> Run | None:
    return vars(flowgraph).get("_peach_run")


def _members(graph: Any) -> Counter[Any]:
    """The Python blocks and hier blocks in a graph, each with its number of connections.

    The graph owns this counter, whose references keep them alive.
    """
    return vars(graph).setdefault("_peach_members", Counter())


def _all_members(graph: Any) -> Iterator[Any]:
    """The Python blocks in a graph and in its hier blocks, at any depth."""
    for member in list(_members(graph)):
        if isinstance(member, gr.hier_block2):
            yield from _all_members(member)
        else:
            yield member


def _counting(method: Callable[..., Any], step: int) -> Callable[..., Any]:
    """Wrap a method that connects (`step` 1) or disconnects (`step` −1), so that it updates `_members`."""

    @wraps(method)
    def counted(graph: Any, *points: Any, **named: Any) -> None:
        method(graph, *points, **named)
        for index, point in enumerate([*points, *named.values()]):
            block = point[0] if isinstance(point, tuple | list) else point
            if block is not graph and isinstance(block, gr.gateway.gateway_block | gr.hier_block2):
                # connect(a, b, c) makes two connections to b.
                within_a_chain = "msg" not in method.__name__ and 0 < index < len(points) - 1
                _members(graph)[block] += 2 * step if within_a_chain else step

    return counted


def _release_disconnected(graph: Any) -> None:
    """Let go of the members that have no connection left. Call it only when their threads have ended."""
    members = _members(graph)
    for member in list(members):
        if members[member] <= 0:
            del members[member]
        elif isinstance(member, gr.hier_block2):
            _release_disconnected(member)


def _assign_run(flowgraph: Any) -> None:
    """Tell each gr-peach block in the flowgraph of the current run."""
    for block in _all_members(flowgraph):
        if hasattr(type(block), "_run"):
            block._run = _current_run(flowgraph)


def install() -> None:
    """Wrap the methods of `gr.top_block` and `gr.hier_block2`. Call it once."""
    start, wait, unlock = gr.top_block.start, gr.top_block.wait, gr.top_block.unlock

    @wraps(start)
    def watched_start(flowgraph: Any, *arguments: Any, **named: Any) -> None:
        run = Run(flowgraph, _all_are_programs or _is_generated_script())
        with run.starting:
            flowgraph._peach_run = run
            _assign_run(flowgraph)
            start(flowgraph, *arguments, **named)
        _release_disconnected(flowgraph)

    @wraps(wait)
    def watched_wait(flowgraph: Any) -> None:
        run = _current_run(flowgraph)
        wait(flowgraph)
        _release_disconnected(flowgraph)
        if run is not None:
            run.report()

    def lock(flowgraph: Any) -> None:
        """Stop the flowgraph for a change, once what gr-peach's sources have sent has arrived."""
        drain(flowgraph, _all_members(flowgraph), _DRAIN_SECONDS)
        flowgraph._impl.lock()  # `gr.top_block` has no method of its own to wrap.

    @wraps(unlock)
    def watched_unlock(flowgraph: Any) -> None:
        _assign_run(flowgraph)
        unlock(flowgraph)

    gr.top_block.start, gr.top_block.wait, gr.top_block.unlock = watched_start, watched_wait, watched_unlock
    gr.top_block.lock = lock
    for name, step in ("connect", 1), ("msg_connect", 1), ("disconnect", -1), ("msg_disconnect", -1):
        setattr(gr.hier_block2, name, _counting(getattr(gr.hier_block2, name), step))
    atexit.register(_exit_if_unreported)
