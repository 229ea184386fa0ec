"""Blocks in a flowgraph, against the bare library call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array

from ..running import runtime
from .measure import Figure, race, seconds
from .period import CONTAMINATION, SNR_DB

_BATCH = 256
_SECONDS = 0.7


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    with threadpool_limits(1, "blas"):
        return [
            figure
            for size in ((100, 10), (256, 16))
            for figure in _size(pm.paper_link(*size, SNR_DB, CONTAMINATION))
        ]


def through(block: Any, items: Array, count: int) -> None:
    """Run `count` items, repeating `items`, from a stock source through `block` into a stock sink."""
    import gnuradio.blocks as blocks
    import gnuradio.gr as gr

    size = items.shape[1]
    source, head = blocks.vector_source_c(items.ravel().tolist(), True, size), blocks.head(8 * size, count)
    source.set_output_multiple(256)  # Buffers that fill whole pages need no warning.
    sink = blocks.null_sink(block.output_signature().sizeof_stream_item(0))
    top_block = gr.top_block()
    top_block.connect(source, head, block, sink)
    top_block.run()


def _size(link: pm.Link) -> list[Figure]:
    from gnuradio import peach

    case, received = f"{link.n_rx} x {link.n_tx}", link.draw(_BATCH)[1]
    items = received[:4].swapaxes(1, 2).reshape(4, -1)
    figures, rates = [], {}
    for name, block in {
        "W-PEACH, L = 4": peach.wpeach_estimator(link, 4),
        "Preconditioned": peach.preconditioned_estimator(link),
        "Angular": peach.angular_estimator(link),
    }.items():
        call = partial(block.estimator(), received)
        calls = max(1, round(_SECONDS / min(seconds(call) for _ in range(2))))
        times = race(
            {
                "library": partial(_repeat, call, calls),
                "block": partial(through, block, items, calls * _BATCH),
            }
        )
        rates[name] = calls * _BATCH / times["block"]
        figures.append(Figure(case, f"{name}: block", rates[name], "frames/s"))
        figures.append(
            Figure(
                case, f"{name}: share of the library's rate", 100 * times["library"] / times["block"], "%", 80
            )
        )

    count, pilots = round(_SECONDS * rates["W-PEACH, L = 4"]), link.pilots.T.astype(np.complex64)
    times = race(
        {
            "channel": partial(through, peach.kronecker_channel(link, 0), pilots, count * link.n_pilots),
            "estimator": partial(through, peach.wpeach_estimator(link, 4), items, count),
        }
    )
    figures.append(Figure(case, "channel block", count / times["channel"], "frames/s"))
    figures.append(
        Figure(case, "channel block against the W-PEACH block", times["estimator"] / times["channel"], "x", 1)
    )
    return figures


def _repeat(call: Callable[[], object], times: int) -> None:
    for _ in range(times):
        call()
