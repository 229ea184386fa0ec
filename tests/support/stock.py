"""GNU Radio's own OFDM transmitter and receiver, and fading between them."""

import numpy as np
import pmt

from gnuradio import blocks, digital
from support.flow import Graph, tag
from support.naive import gaussian

TAPS = (0.8, 0.4, 0.15)  # the rms amplitude of each path


class Transmitter(digital.ofdm_tx):
    """With buffers that hold the longest packet. The default ones end at about 1000 bytes of BPSK."""

    def connect(self, *points):
        for block in (each[0] if isinstance(each, tuple) else each for each in points):
            if block is not self:
                is_vector = block.output_signature().sizeof_stream_item(0) > 8
                block.set_min_output_buffer(0, 2**11 if is_vector else 2**17)
        super().connect(*points)


def transmitted(payloads, **options):
    """The samples of each packet from `digital.ofdm_tx`. The sync words have the power 1."""
    starts = np.cumsum([0, *map(len, payloads)])
    tags = [tag(start, "len", len(each)) for start, each in zip(starts, payloads, strict=False)]
    graph, sink = Graph(), blocks.vector_sink_c()
    transmitter = Transmitter(packet_length_tag_key="len", **options)
    graph.chain(blocks.vector_source_b(list(b"".join(payloads)), False, 1, tags), transmitter, sink)
    graph.finish()
    bits = 48 * options.get("bps_payload", 1)
    lengths = [80 * (3 - -8 * (len(each) + 4) // bits) for each in payloads]
    samples = np.array(sink.data()) / 52**0.5
    assert len(samples) == sum(lengths)
    return np.split(samples, np.cumsum(lengths)[:-1])


def on_the_air(packets, n_rx, snr_db, rng, gaps=0, taps=TAPS, spacings=0.0, fading=False):
    """(samples, n_rx), with `gaps` before the packets. With `fading`, each packet has its own channel."""
    ends = np.cumsum(np.add(gaps, list(map(len, packets))))
    samples = np.zeros((ends[-1] + 2000, n_rx), complex)
    for index, (packet, end) in enumerate(zip(packets, ends, strict=True)):
        if fading or not index:
            channel = gaussian(rng, n_rx, len(taps)) * taps / np.linalg.norm(taps)
        echoes = np.transpose([np.convolve(packet, each) for each in channel])
        samples[end - len(packet) :][: len(echoes)] += echoes
    samples *= np.exp(2j * np.pi * spacings / 64 * np.arange(len(samples)))[:, None]
    return (samples + 10 ** (-snr_db / 20) * gaussian(rng, *samples.shape)).astype(np.complex64)


def stock_received(samples, **options):
    """The payloads that `digital.ofdm_rx` gets from one antenna's samples."""
    graph, sink = Graph(), blocks.vector_sink_b()
    graph.chain(graph.source(samples), digital.ofdm_rx(packet_length_tag_key="len", **options), sink)
    graph.finish()
    data = bytes(sink.data())
    return [data[t.offset :][: pmt.to_long(t.value)] for t in sink.tags() if str(t.key) == "len"]
