"""Users' own tags through the frame blocks, and shares of frames that are brought in step again."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support.flow import Graph, tag
from support.naive import gaussian

PILOTS = pm.dft_pilots(2, power=2)


@pytest.mark.parametrize(
    ("frame", "middle"),
    [(pm.SingleCarrierFrame(PILOTS, 200, silence=9), 166), (pm.OFDMFrame(PILOTS, 4, silence=9), 640)],
)
def test_own_tags_pass_the_modulator_the_synchronizer_and_the_receiver(frame, middle):
    length, period, graph = frame.data_length, frame.length + 9, Graph([700, 33])
    data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (3 * length, 2))
    tags = [
        tag(length, "mine", 0),
        tag(length + 100, "mine", 1),
        tag(2 * length - 1, "mine", 2),
        tag(2 * length - 1, "tx_eob"),
    ]
    modulator = graph.chain(graph.source(data, tags), peach.frame_modulator(frame))
    delayed = graph.chain(modulator, blocks.delay(16, 50))
    link = pm.Link(PILOTS, np.eye(4))
    receiver = (peach.ofdm_receiver if frame.carriers > 1 else peach.mimo_receiver)(link, frame)
    sent, found, received = (
        graph.sink(each)
        for each in (
            modulator,
            graph.chain(delayed, peach.frame_synchronizer(frame, 2)),
            graph.chain(delayed, receiver),
        )
    )
    graph.finish()
    places = [0, middle, frame.length - (80 if frame.carriers > 1 else 1)]
    assert sent.tags("mine") == {period + place: value for value, place in enumerate(places)}
    assert list(sent.tags("tx_eob")) == [2 * period - 1]
    first = frame.length + 50 - found.tags("sample_offset")[0]
    assert found.tags("mine") == {first + place: value for value, place in enumerate(places)}
    mine = [
        (each.offset, pmt.to_long(each.value)) for each in received.block.tags() if str(each.key) == "mine"
    ]
    assert mine == [(length, value) for value in range(3)]


def labelled(length, vlen, runs):
    """A stream of (started, number, items that arrive), where an item holds its number.

    Below 0, the last arrive.
    """
    items, tags = [], []
    for started, number, count in runs:
        label = pmt.cons(pmt.from_long(started), pmt.from_long(number))
        tags += [tag(len(items), "share", label)] * (count > 0)
        items += [[number] * vlen] * min(abs(count), length)
        tags += [tag(len(items) - 1, "share_end", label)] * (not 0 < count < length)
    return items, tags


@pytest.mark.parametrize("cuts", [None, [1, 4]])
def test_the_aligner_rejoins_at_the_next_whole_frame(cuts):
    whole, graph = 99, Graph(cuts)
    first = [(1, 0, whole), (1, 1, 2), (1, 3, -1), (1, 4, whole), (1, 5, whole), (1, 6, whole), (2, 0, whole)]
    second = [(1, 0, whole), (1, 1, whole), (1, 2, whole), (1, 5, whole), (1, 6, 1), (2, 0, whole)]
    aligner = graph.keep(peach.frame_aligner([3, 5], [2, 1]))
    for port, stream in enumerate([labelled(3, 2, first), labelled(5, 1, second)]):
        graph.chain(graph.source(*stream), (aligner, port))
    outputs = [graph.sink(aligner, port) for port in range(2)]
    graph.finish()
    assert [output.data()[:, 0].real.tolist() for output in outputs] == [
        np.repeat([0, 5, 0], n).tolist() for n in (3, 5)
    ]
    assert (aligner.frames(), aligner.lost_frames()) == (3, 4)


def test_shares_come_back_whole_with_their_tags():
    graph, data = Graph([5, 2]), gaussian(np.random.default_rng(0), 28, 2).astype(np.complex64)
    tags = [tag(7 * index, value=number) for index, number in enumerate([2, 3, 4, 7])]
    splitter = graph.chain(graph.source(data, tags), peach.frame_splitter([3, 4], 2))
    aligner = graph.keep(peach.frame_aligner([3, 4], [2, 2], own=True))
    for port in range(2):
        graph.chain((splitter, port), (aligner, port))
    second = [graph.sink(aligner, port) for port in range(2)][1]
    graph.finish()
    np.testing.assert_array_equal(second.data(), data.reshape(4, 7, 2)[:, 3:].reshape(-1, 2))
    assert (list(second.tags().values()), aligner.lost_frames()) == ([2, 3, 4, 7], 4)
