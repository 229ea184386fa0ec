"""What GNU Radio's flowgraphs do not do for Python blocks: keep them alive, and end when one fails.

A flowgraph holds only the C++ half of a block, and crashes once Python has freed the other. A block whose
work raises an exception dies alone, and the rest waits for ever. Nothing lets a block reach its flowgraph, so
`install` wraps the methods that connect, start and wait. They do as before for all other blocks.
"""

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

_DRAIN_SECONDS = 2  # for the frames before a failure to reach their sinks
_unseen: list["BlockError"] = []
_exit_at_once = False


class BlockError(RuntimeError):
    """Raised by a flowgraph's `wait` or `run` after a gr-peach block failed.

    Its `__cause__` is the exception.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


class Run:
    """One run of a flowgraph, from its start. Its blocks report their failures here."""

    def __init__(self, flowgraph: Any, is_program: bool) -> None:
        self._flowgraph, self._is_program = weakref.ref(flowgraph), is_program
        self.error: BlockError | None = None
        self.starting, self.ended = threading.Lock(), threading.Event()

    def fail(self, error: BlockError) -> None:
        if self.error is None:
            self.error = error
            _unseen.append(error)
            threading.Thread(target=self._end, name="gr-peach ending a flowgraph", daemon=True).start()

    def _end(self) -> None:
        """The failed block has ended its streams. That does not reach other branches, or message ports."""
        if not self.ended.wait(_DRAIN_SECONDS) and (flowgraph := self._flowgraph()) is not None:
            with self.starting:
                if vars(flowgraph).get("_peach_run") is not self:
                    return
                gr.top_block.stop(flowgraph)
            if self._is_program:  # It may be at a prompt or in a window, and never wait.
                gr.top_block.wait(flowgraph)

    def report(self) -> None:
        """For the thread whose wait has ended."""
        self.ended.set()
        if self.error is not None and self._is_program:
            _exit()
        if self.error in _unseen:
            _unseen.remove(self.error)
            raise self.error


def failed(run: Run | None, name: str, cause: BaseException) -> None:
    """Say so, and end the `run`.

    A block that was connected behind our back has none, and ends only its streams.
    """
    error = BlockError(f"{name} failed: {str(cause) or repr(cause)}")
    error.__cause__ = cause
    with suppress(Exception):
        if not isinstance(cause, ValueError | OSError):  # Those are the user's; the rest are ours.
            traceback.print_exception(cause, file=sys.__stderr__)
        os.write(2, f"gr-peach: {error}\n".encode())
    if run is None:
        _unseen.append(error)
    else:
        run.fail(error)


def exit_on_failure() -> None:
    """Treat all flowgraphs as the whole program, which ends with status 1 once a failed one has stopped."""
    global _exit_at_once
    _exit_at_once = True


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


def _exit_if_unseen() -> None:
    """A script that never waited has failed all the same. A prompt, a notebook or a test run has not."""
    if _unseen and not (hasattr(sys, "ps1") or {"IPython", "pytest"} & sys.modules.keys()):
        _exit()


def _members(graph: Any) -> "Counter[Any]":
    """Its blocks, each with its number of connections."""
    return vars(graph).setdefault("_peach_members", Counter())


def _all_members(graph: Any) -> Iterator[Any]:
    for member in list(_members(graph)):
        yield from _all_members(member) if isinstance(member, gr.hier_block2) else [member]


def _counting(method: Callable[..., Any], step: int) -> Callable[..., Any]:
    @wraps(method)
    def counted(graph: Any, *points: Any, **named: Any) -> None:
        method(graph, *points, **named)
        for index, point in enumerate([*points, *named.values()]):
            block = point[0] if isinstance(point, tuple | list) else point
            if block is not graph and isinstance(block, gr.gateway.gateway_block | gr.hier_block2):
                within_a_chain = "msg" not in method.__name__ and 0 < index < len(points) - 1
                _members(graph)[block] += step * (1 + within_a_chain)

    return counted


def _release_disconnected(graph: Any) -> None:
    """Call it only while those do not run."""
    members = _members(graph)
    for member in list(members):
        if members[member] <= 0:
            del members[member]
        elif isinstance(member, gr.hier_block2):
            _release_disconnected(member)


def _enrol(flowgraph: Any) -> None:
    for block in _all_members(flowgraph):
        if hasattr(type(block), "_run"):
            block._run = vars(flowgraph).get("_peach_run")


def install() -> None:
    start, wait, unlock = gr.top_block.start, gr.top_block.wait, gr.top_block.unlock

    @wraps(start)
    def watched_start(flowgraph: Any, *arguments: Any, **named: Any) -> None:
        run = Run(flowgraph, _exit_at_once or _is_generated_script())
        with run.starting:
            flowgraph._peach_run = run
            _enrol(flowgraph)
            start(flowgraph, *arguments, **named)
        _release_disconnected(flowgraph)

    @wraps(wait)
    def watched_wait(flowgraph: Any) -> None:
        run = vars(flowgraph).get("_peach_run")
        wait(flowgraph)
        _release_disconnected(flowgraph)
        if run is not None:
            run.report()

    @wraps(unlock)
    def watched_unlock(flowgraph: Any) -> None:
        _enrol(flowgraph)
        unlock(flowgraph)

    gr.top_block.start, gr.top_block.wait, gr.top_block.unlock = watched_start, watched_wait, watched_unlock
    for name, step in ("connect", 1), ("msg_connect", 1), ("disconnect", -1), ("msg_disconnect", -1):
        setattr(gr.hier_block2, name, _counting(getattr(gr.hier_block2, name), step))
    atexit.register(_exit_if_unseen)
