"""Letting what our sources have sent reach its sinks before a lock, which loses what is in the buffers.

A radio cannot be made to wait, so only the blocks behind a `PausingSource` are waited for.
"""

import re
import time
from collections.abc import Iterable
from typing import Any

_QUIET_SECONDS = 0.1  # in which no item moves and no block works; then the buffers count as empty
# A Throttle sleeps for as long as the items that it was offered last, and GNU Radio does not show its buffer.
_THROTTLED_SLOWER = 15  # times as long is then waited


class PausingSource:
    """For a `Block` with no stream input, which begins nothing new while `_is_paused` is set."""

    _is_paused = False

    def _started(self) -> None:
        self._is_paused = False
        super()._started()  # type: ignore[misc]


def drain(flowgraph: Any, blocks: Iterable[Any], most_seconds: float) -> None:
    """Pause the sources among the flowgraph's Python `blocks`, and wait until all behind them is still."""
    by_name = {block.alias(): block for block in blocks}
    sources = {name for name, block in by_name.items() if isinstance(block, PausingSource)}
    for name in sources:
        by_name[name]._is_paused = True
    behind = _downstream(flowgraph, sources)
    fed = [by_name[name] for name in behind if name in by_name]
    slower = _THROTTLED_SLOWER if any("throttle" in name for name in behind) else 1
    deadline, before = time.monotonic() + slower * most_seconds, None
    while fed and ((now := _progress(fed)) is None or now != before):
        if time.monotonic() > deadline:
            source = by_name[min(behind & sources)]
            source._warn("lock() could not wait for all samples under way, and the rest are lost", "lock")
            return
        before = now
        time.sleep(slower * _QUIET_SECONDS)


def wires(listing: str) -> list[tuple[str, str, str]]:
    """The source, the sink and its port of each edge in a flowgraph's `edge_list` or `msg_edge_list`."""
    return re.findall(r"^(.+):[^:]+->(.+):([^:\n]+)$", listing, re.MULTILINE)


def _downstream(flowgraph: Any, sources: set[str]) -> set[str]:
    """Those of the `sources` that are running, and all that they feed, through streams or messages."""
    edges = wires(flowgraph.edge_list() + flowgraph.msg_edge_list())
    reached = sources & {source for source, _, _ in edges}
    while more := {sink for source, sink, _ in edges if source in reached} - reached:
        reached |= more
    return reached


def _progress(blocks: list[Any]) -> int | None:
    """All the items that the blocks have read and written, or None while one is at work."""
    if any(getattr(block, "_is_busy", False) for block in blocks):
        return None
    details = [block.detail() for block in blocks]
    read = sum(each.nitems_read(port) for each in details for port in range(each.ninputs()))
    return int(read + sum(each.nitems_written(port) for each in details for port in range(each.noutputs())))
