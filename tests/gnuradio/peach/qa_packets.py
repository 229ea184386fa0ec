"""PDUs from end to end, in flowgraphs."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, gr, pdu, peach
from support import nr
from support.flow import Graph, end_messages, post, until
from support.naive import gaussian

OFDM = pm.OFDMFrame(
    pm.dft_pilots(4, power=4),
    24,
    256,
    32,
    range(-100, 100),
    range(-90, 100, 20),
    modulation="64qam",
    code_rate=0.6,
)
NR = nr.cell(4, 24, 19)


def as_pdu(data):
    return pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(data), list(data)))


def contents(messages):
    return [
        (pmt.to_python(pmt.car(each)), bytes(pmt.u8vector_elements(pmt.cdr(each)))) for each in messages()
    ]


class Blanker(gr.sync_block):
    def __init__(self, vlen, length, frames):
        super().__init__("blanker", [(np.complex64, (vlen,))], [(np.complex64, (vlen,))])
        self.length, self.frames = length, frames

    def work(self, inputs, outputs):
        numbers = (self.nitems_read(0) + np.arange(len(inputs[0]))) // self.length
        outputs[0][:] = inputs[0] * ~np.isin(numbers, self.frames)[:, None]
        return len(inputs[0])


def send_files(frame, rate, sizes, folder, blanked=()):
    """Through moving users and imperfect radios: each user's file, its PDUs, and the receiver."""
    rng, graph = np.random.default_rng(0), Graph()
    transmitter, receiver = peach.packet_transmitter(frame), peach.packet_receiver(frame, 16)
    graph.chain(
        transmitter,
        Blanker(4, frame.length, blanked),
        peach.user_impairments(
            4,
            rate,
            carrier_offsets_hz=[90, -60, 20, 0],
            delay_samples=[40, 41.5, 43, 40],
            powers_db=[0, -4, 3, 0],
            clock_errors_ppm=[2],
            linewidths_hz=[0.5],
        ),
        peach.cell_channel(16, 4, rate, speeds_kmh=[3], snr_db=22, seed=1),
        peach.array_impairments(16, rate, carrier_offset_hz=21e3, dc_db=-10),
        receiver,
    )
    files, stores = [rng.bytes(size) for size in sizes], []
    for user, data in enumerate(files):
        (folder / str(user)).write_bytes(data)
        graph.msg_connect(
            graph.keep(peach.file_pdu_source(folder / str(user), 1000)), "pdus", transmitter, f"in{user}"
        )
        stores.append(graph.messages(receiver, f"out{user}"))
    graph.finish(500)
    return files, [contents(store) for store in stores], receiver


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("frame", "rate", "sizes"),
    [
        (OFDM, 4e6, [3466, 1, 20000, 0]),
        (NR, NR.sample_rate, [3466, 1, 9000, 0]),
        pytest.param(OFDM, 4e6, [10**6] * 4, marks=pytest.mark.slow),
    ],
    ids=["ofdm", "nr", "a megabyte each"],
)
def test_files_arrive_byte_for_byte(frame, rate, sizes, tmp_path):
    files, arrived, receiver = send_files(frame, rate, sizes, tmp_path)
    assert [b"".join(data for _, data in pdus) for pdus in arrived] == files
    assert receiver.lost_packets() == [0] * 4
    for user, pdus in enumerate(arrived):
        assert [(fields["user"], fields["sequence"]) for fields, _ in pdus] == [
            (user, i) for i in range(len(pdus))
        ]
        assert all(15 < fields["sinr_db"] < 45 for fields, _ in pdus)


@pytest.mark.parametrize(("frame", "rate"), [(OFDM, 4e6), (NR, NR.sample_rate)], ids=["ofdm", "nr"])
def test_blanked_frames_lose_exactly_their_packets(frame, rate, tmp_path):
    size, blanked = frame.payload_bytes[0], [2, 5, 6]
    files, arrived, receiver = send_files(frame, rate, [8 * size] * 4, tmp_path, blanked)
    # Each payload has 9 bytes of header, and each piece of a packet 4.
    frames_of, number, room = [], 0, size - 9
    for start in range(0, 8 * size, 1000):
        left, frames_of = min(1000, 8 * size - start), [*frames_of, set()]
        while left:
            number, room = (number, room) if room > 4 else (number + 1, size - 9)
            piece = min(left, room - 4)
            left, room = left - piece, room - 4 - piece
            frames_of[-1].add(number)
    kept = [index for index, frames in enumerate(frames_of) if frames.isdisjoint(blanked)]
    for data, pdus in zip(files, arrived, strict=True):
        assert [(fields["sequence"], each) for fields, each in pdus] == [
            (i, data[1000 * i :][:1000]) for i in kept
        ]
    assert receiver.lost_packets() == [len(frames_of) - len(kept)] * 4


@pytest.mark.parametrize("continuous", [False, True])
def test_a_short_pdu_arrives_at_once(continuous):
    frame, graph = nr.cell(1), Graph()
    transmitter, receiver = peach.packet_transmitter(frame, continuous), peach.packet_receiver(frame, 4)
    graph.chain(transmitter, peach.cell_channel(4, 1, frame.sample_rate), receiver)
    arrived = graph.messages(receiver, "out")
    with graph:
        for count, data in enumerate([b"hello", b"again"], 1):
            post(transmitter, "in", pmt.intern("no PDU"))
            post(transmitter, "in", as_pdu(data))
            until(lambda count=count: len(arrived()) == count, 60)
    assert [data for _, data in contents(arrived)] == [b"hello", b"again"]
    assert transmitter.refused_pdus() == 2


def test_stock_pdu_blocks_fit_both_ends():
    frame, graph, data = nr.cell(1), Graph(), list(range(250)) * 4
    transmitter, receiver = peach.packet_transmitter(frame), peach.packet_receiver(frame, 4)
    to_pdus, to_stream = (
        pdu.tagged_stream_to_pdu(gr.types.byte_t, "length"),
        pdu.pdu_to_tagged_stream(gr.types.byte_t, "length"),
    )
    graph.chain(blocks.vector_source_b(data), blocks.stream_to_tagged_stream(1, 1, 100, "length"), to_pdus)
    graph.chain(transmitter, peach.cell_channel(4, 1, frame.sample_rate), receiver)
    sink = graph.chain(to_stream, blocks.vector_sink_b())
    graph.msg_connect(to_pdus, "pdus", transmitter, "in")
    graph.msg_connect(receiver, "out", to_stream, "pdus")
    sent = graph.sink(transmitter)
    graph.finish()
    assert list(sink.data()) == data
    assert (min(sent.tags("tx_sob")), max(sent.tags("tx_eob"))) == (0, len(sent.data()) - 1)


def test_transport_blocks_as_they_are():
    frame, graph = nr.cell(2, slot=7), Graph()
    transmitter, receiver = (
        peach.packet_transmitter(frame, packets=False),
        peach.packet_receiver(frame, 4, False),
    )
    graph.chain(transmitter, peach.cell_channel(4, 2, frame.sample_rate), receiver)
    arrived = [graph.messages(receiver, port) for port in ("out0", "out1")]
    for data in b"first", bytes(194), b"second":
        post(transmitter, "in1", as_pdu(data))
    end_messages(transmitter)
    graph.finish()
    assert (contents(arrived[0]), transmitter.refused_pdus(), receiver.lost_packets()) == ([], 1, [0, 0])
    assert [(fields["rnti"], fields["slot"], data) for fields, data in contents(arrived[1])] == [
        (101, 7, b"first".ljust(193, b"\0")),
        (101, 8, b"second".ljust(193, b"\0")),
    ]


def test_the_probe_can_count_frames_that_were_not_found():
    rng, graph, frame = np.random.default_rng(0), Graph(), nr.cell(2)
    sent = nr.slots(frame, 6, rng)[1]
    sent[2 * frame.length : 4 * frame.length] = 0
    samples = nr.echoes(sent, 4, rng, lead=100).astype(np.complex64)
    receiver = graph.chain(graph.source(samples), peach.packet_receiver(frame, 4, packets=False))
    probes = [graph.keep(peach.block_error_probe(frame, count_missed=each)) for each in (True, False)]
    for probe in probes:
        graph.msg_connect(receiver, "report", probe, "report")
    graph.finish()
    np.testing.assert_allclose([probe.block_error_rate() for probe in probes], [[1 / 3] * 2, [0, 0]])


def test_soft_bits_and_the_block_error_probe():
    rng, graph = np.random.default_rng(0), Graph()
    frame = pm.NRFrame([{"rnti": 1, "mcs": 3}, {"rnti": 2, "mcs": 28}, {"rnti": 3, "mcs": 3}], 8)
    sent = [frame.encode([*nr.payloads(frame, rng)[:2], None]) for _ in range(4)]
    samples = nr.echoes(frame.modulate(np.array(sent)).reshape(-1, 3), 4, rng, 5, 100).astype(np.complex64)
    receiver = graph.chain(graph.source(samples), peach.packet_receiver(frame, 4, packets=False))
    outputs = [graph.sink(receiver, 0), graph.sink(receiver, 1), graph.sink(receiver, 2, np.float32)]
    probes = [graph.keep(peach.block_error_probe(frame, count_absent=each)) for each in (True, False)]
    for probe in probes:
        graph.msg_connect(receiver, "report", probe, "report")
        post(probe, "report", pmt.from_long(3))
    graph.finish()
    results, soft = pm.Receiver(frame, 4)(samples), outputs[2].data().reshape(4, -1, 3)
    for result, ratios in zip(results, soft, strict=True):
        np.testing.assert_allclose(ratios[:, 1], result.soft_bits[1], atol=0.05, rtol=0.02)
        assert not ratios[len(result.soft_bits[0]) :, 0].any()
    assert list(outputs[0].tags("slot").values()) == [0, 1, 2, 3]
    assert [probe.frames() for probe in probes] == [4, 4]
    np.testing.assert_array_equal([probe.block_error_rate() for probe in probes], [[0, 1, 1], [0, 1, np.nan]])
    assert (receiver.delivered_packets(), receiver.lost_packets()) == ([4, 0, 0], [0, 4, 0])


def test_soft_bits_for_a_decoder_of_ones_own():
    rng, graph = np.random.default_rng(1), Graph()
    frame = pm.OFDMFrame(np.eye(2), 4, modulation="qpsk", silence=50)
    indices = rng.integers(4, size=(3, frame.data_length, 2))
    samples = frame.modulate(pm.constellation("qpsk")[indices]).reshape(-1, 2) @ gaussian(rng, 2, 4)
    source = graph.source(samples + 0.01 * gaussian(rng, *samples.shape))
    receiver = graph.chain(source, peach.ofdm_receiver(pm.paper_link(4, 2), frame))
    *_, soft = graph.sink(receiver), graph.sink(receiver, 1), graph.sink(receiver, 2, np.float32)
    graph.finish()
    np.testing.assert_array_equal([2, 1] @ (soft.data().reshape(-1, 2, 2) > 0), indices.reshape(-1, 2))


def test_stage_blocks_refuse_an_nr_frame():
    with pytest.raises(TypeError, match="OFDMFrame or SingleCarrierFrame, not NRFrame"):
        peach.frame_synchronizer(NR, 4)
