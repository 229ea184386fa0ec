"""The Receiver Display keeps what a receiver gives it. test_windows.py looks at its window."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import peach
from support.flow import Graph, post, until


def watched(frame, samples, **options):
    """The state of a display behind a packet receiver, once all the samples are through."""
    graph, n_rx = Graph(), samples.shape[1]
    receiver, display = peach.packet_receiver(frame, n_rx, **options), peach.receiver_display(frame, n_rx)
    graph.chain(graph.source(samples), receiver, display)
    graph.chain((receiver, 1), (display, 1))
    for user in range(frame.n_users):
        graph.msg_connect(receiver, f"out{user}", display, "packets")
    graph.finish()
    return display._history.snapshot(), receiver


def burst(frame, packets):
    transmitter = pm.PacketTransmitter(frame)
    for user in range(frame.n_users):
        for number in range(packets):
            transmitter.send(user, np.random.default_rng([user, number]).bytes(frame.payload_bytes[user]))
    return transmitter.burst()


OFDM = pm.OFDMFrame(pm.dft_pilots(2, power=2), symbols=20, modulation="qpsk", code_rate=0.5)
NR = pm.NRFrame([{"rnti": 1, "mcs": 5, "dmrs": {"ports": [0, 1]}}, {"rnti": 2, "mcs": 5, "prbs": 4}], prbs=8)


@pytest.mark.parametrize("frame", [OFDM, NR], ids=["ofdm", "nr"])
def test_it_shows_what_the_receiver_delivers(frame):
    rate = getattr(frame, "sample_rate", 1e6)
    samples = pm.CellChannel(8, frame.n_tx, rate, spreads_deg=20, snr_db=25)(burst(frame, 5))
    state, receiver = watched(frame, samples)
    results = pm.Receiver(frame, 8)(samples)
    assert state.packets.tolist() == receiver.delivered_packets() == [5, 5]
    assert state.lost_packets.tolist() == [0, 0]
    assert state.decoded.tolist() == np.sum([each.decoded for each in results], 0).tolist()
    sinr_db = [np.where(each.present, each.sinr_db, np.nan) for each in results]
    np.testing.assert_allclose(state.sinr_db, sinr_db, atol=0.1)
    np.testing.assert_allclose(state.channels[-1], results[-1].H[0], atol=1e-2)


def test_lost_frames_show_as_lost_packets():
    sent = burst(OFDM, 8)
    sent[3 * OFDM.length : 4 * OFDM.length] = 0
    state, receiver = watched(OFDM, pm.CellChannel(8, 2, 1e6)(sent))
    assert state.lost_packets.tolist() == receiver.lost_packets()
    assert min(state.lost_packets) > 0


def test_least_squares_shows_a_lower_sinr():
    samples = pm.CellChannel(16, 2, 1e6, snr_db=0)(burst(OFDM, 5))
    ours, baseline = (watched(OFDM, samples, estimator=name)[0] for name in ("auto", "least_squares"))
    assert (ours.sinr_db[:5] > baseline.sinr_db[:5] + 0.5).all()


def test_plain_symbols_show_without_tags_and_without_their_nan():
    graph, display = Graph(), peach.receiver_display(OFDM, 8)
    symbols = np.ones((3 * OFDM.data_length, 2), np.complex64)
    symbols[-1] = np.nan
    graph.chain(graph.source(symbols), display)
    graph.finish()
    state = display._history.snapshot()
    assert (state.frames, state.channels) == (3, [])
    assert all(len(own) > 500 and (own == 1).all() for own in state.symbols)


def test_a_foreign_message_is_ignored(capfd):
    graph, display = Graph(), peach.receiver_display(OFDM, 8)
    graph.chain(graph.source(np.ones((100, 2)), repeat=True), display)
    with graph:
        post(display, "packets", pmt.intern("hello"))
        post(display, "packets", pmt.cons(pmt.to_pmt({"user": 1, "sequence": 0}), pmt.make_u8vector(1, 0)))
        until(lambda: display._history.snapshot().packets.tolist() == [0, 1])
    assert "not a PDU from a Packet Receiver" in "".join(capfd.readouterr())


def test_another_frame_than_the_receivers_is_an_error():
    graph = Graph()
    other = pm.OFDMFrame(OFDM.pilots, symbols=13)
    samples = pm.CellChannel(8, 2, 1e6)(burst(OFDM, 3))
    graph.chain(graph.source(samples), peach.packet_receiver(OFDM, 8), peach.receiver_display(other, 8))
    with pytest.raises(peach.BlockError, match="give it the receiver's frame"):
        graph.run()
