"""Real flowgraphs for the block tests, each under a timeout."""

import threading
import time

import numpy as np
import pmt

from gnuradio import blocks, gr
from support.naive import vec


def tag(offset, key="frame_start", value=True):
    return gr.tag_utils.python_to_tag(
        (
            int(offset),
            pmt.intern(key),
            value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value),
            pmt.PMT_F,
        )
    )


class Cutter(gr.sync_block):
    """Passes a stream on in pieces of the given sizes, pausing so that the next block sees each piece."""

    def __init__(self, vlen, sizes):
        super().__init__("cutter", [(np.complex64, (vlen,))], [(np.complex64, (vlen,))])
        self.sizes, self.calls = sizes, 0

    def work(self, inputs, outputs):
        count = min(len(inputs[0]), self.sizes[self.calls % len(self.sizes)])
        outputs[0][:count] = inputs[0][:count]
        self.calls += 1
        time.sleep(0.0003)
        return count


class Sink:
    def __init__(self, vlen, dtype):
        self.block = {np.complex64: blocks.vector_sink_c, np.float32: blocks.vector_sink_f}[dtype](vlen)
        self.vlen, self.dtype = vlen, dtype

    def data(self):
        return np.array(self.block.data(), self.dtype).reshape(-1, self.vlen)

    def tags(self, key="frame_start"):
        return {t.offset: pmt.to_python(t.value) for t in self.block.tags() if str(t.key) == key}


class Graph(gr.top_block):
    def __init__(self, cuts=None):
        super().__init__()
        self.kept, self.cuts = [], cuts

    def chain(self, *endpoints):
        self.kept += endpoints  # A connected Python block must stay referenced.
        self.connect(*endpoints)
        return endpoints[-1]

    def keep(self, block):
        self.kept.append(block)
        return block

    def source(self, items, tags=(), repeat=False):
        items = np.asarray(items, np.complex64).reshape(len(items), -1)
        source = blocks.vector_source_c(items.ravel().tolist(), repeat, items.shape[1], list(tags))
        return self.chain(source, Cutter(items.shape[1], self.cuts)) if self.cuts else source

    def frames(self, matrices, **options):
        return self.source(vec(np.asarray(matrices)), **options)

    def sink(self, block, port=0, dtype=np.complex64):
        sink = Sink(block.output_signature().sizeof_stream_item(port) // np.dtype(dtype).itemsize, dtype)
        self.chain((block, port), sink.block)
        return sink

    def messages(self, block, port):
        store = blocks.message_debug()
        self.kept.append(store)
        self.msg_connect(block, port, store, "store")
        return lambda: [store.get_message(i) for i in range(store.num_messages())]

    def finish(self, timeout=60):
        self.start()
        self.join(timeout)

    def join(self, timeout=60):
        waiter = threading.Thread(target=self.wait, daemon=True)
        waiter.start()
        waiter.join(timeout)
        if waiter.is_alive():
            self.stop()
            raise AssertionError(f"the flowgraph did not end within {timeout} s")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.join()


def until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def end_messages(block):
    """Tell a block that a source of its messages has ended."""
    post(block, "system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))


def post(block, port, message):
    block.to_basic_block()._post(pmt.intern(port), message)
