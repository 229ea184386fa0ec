"""The Precoding Transmitter and the TDD Cell Channel, in real flowgraphs."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from gnuradio.peach.base.messages import dictionary, pdu, pdu_bytes, time_to_pmt
from support.flow import Graph, end_messages, post, until
from support.naive import gaussian

N_RX, USERS, RATE = 16, 4, 10e6
FRAME = pm.OFDMFrame(
    pm.dft_pilots(USERS, power=USERS), 12, training_period=12, modulation="16qam", code_rate=0.5, silence=2600
)
H = pm.CellChannel(N_RX, USERS, RATE).response([0], FRAME.active * RATE / 64)[0]


def transfer(folder, radios, calibrate):
    """Send each user a file. Returns whether each arrived whole, and each user's SINR in dB."""
    graph, rng = Graph(), np.random.default_rng(0)
    channel = peach.tdd_channel(N_RX, USERS, RATE, speeds_kmh=[3, 30, 50, 10], snr_db=20)
    receiver = peach.packet_receiver(FRAME, N_RX, lead=FRAME.silence // 2)
    transmitter = peach.precoding_transmitter(FRAME, N_RX, noise=0.01, calibrate=calibrate)
    split = blocks.vector_to_streams(8, USERS)
    head = blocks.head(8 * USERS, 25 * (FRAME.length + FRAME.silence))
    graph.chain(peach.packet_transmitter(FRAME, continuous=True), head, (channel, 0))
    graph.chain((channel, 0), peach.array_impairments(N_RX, RATE, **radios), receiver)
    graph.msg_connect(receiver, "channels", transmitter, "channels")
    graph.chain(transmitter, peach.array_impairments(N_RX, RATE, transmit=True, **radios), (channel, 1))
    graph.chain((channel, 1), split)
    coupling = peach.array_impairments(N_RX, RATE, coupled=True, **radios)
    calibrator = graph.chain(
        peach.sounding_source(FRAME, N_RX), coupling, peach.reciprocity_calibrator(FRAME, N_RX)
    )
    graph.msg_connect(calibrator, "calibration", transmitter, "calibration")
    files, packets, reports = [rng.bytes(1500 + 301 * user) for user in range(USERS)], [], []
    for user, content in enumerate(files):
        (folder / str(user)).write_bytes(content)
        graph.msg_connect(peach.file_pdu_source(folder / str(user), 500), "pdus", transmitter, f"in{user}")
        phone = graph.chain((split, user), peach.packet_receiver(FRAME.for_user(user), 1))
        packets.append(graph.messages(phone, "out"))
        reports.append(graph.messages(phone, "report"))
    graph.finish()
    whole = [b"".join(map(pdu_bytes, got())) == sent for got, sent in zip(packets, files, strict=True)]
    return whole, np.array([np.nanmean([pmt.to_python(r)["sinr_db"] for r in each()]) for each in reports])


def test_four_moving_users_get_their_own_files_if_the_radios_are_calibrated(tmp_path):
    radios = {"gain_spread_db": 1, "random_phases": True}
    ideal, calibrated, uncalibrated = (
        transfer(tmp_path, *case) for case in (({}, False), (radios, True), (radios, False))
    )
    assert all(ideal[0] + calibrated[0])
    assert (calibrated[1] > ideal[1] - 0.5).all()
    assert not any(uncalibrated[0])
    assert (uncalibrated[1] < ideal[1] - 10).all()


def channels(middle, H=H, age=(0, 0, 0, 0), rx_time=None):
    fields = {"H": H, "error_variance": np.zeros((len(H), USERS)), "age": np.array(age, np.float32)}
    message = dictionary(fields | {"sample_offset": middle})
    return pmt.dict_add(message, pmt.intern("rx_time"), time_to_pmt(*rx_time)) if rx_time else message


def run(messages, **options):
    """The block and its output, after these (port, message) pairs."""
    graph, block = Graph(), peach.precoding_transmitter(FRAME, N_RX, **options)
    sink = graph.sink(block)
    for port, message in messages:
        post(block, port, message)
    for _ in range(USERS + 2):
        end_messages(block)
    graph.finish(20)
    return block, sink


@pytest.mark.parametrize(("zeros", "starts"), [(True, [800, 48800]), (False, [0, 2400])])
def test_frames_are_centred_on_their_channels_and_late_ones_are_skipped(zeros, starts):
    messages = channels(100), channels(2000), channels(4399), channels(50000, rx_time=(7, 1e-4))
    block, sink = run([("channels", each) for each in messages], zeros=zeros, sample_rate=RATE)
    assert (block.frames(), block.late_frames()) == (2, 2)
    assert sink.tags() == {starts[0]: 0, starts[1]: 1}
    assert list(sink.tags("tx_sob")) == starts
    assert list(sink.tags("tx_eob")) == [start + FRAME.length - 1 for start in starts]
    assert sink.tags("tx_time") == {starts[1]: (6, pytest.approx(1 - 2e-5, abs=1e-9))}
    sent = np.flatnonzero(sink.data().any(1))
    np.testing.assert_array_equal(sent, np.add.outer(starts, np.arange(FRAME.length)).ravel())


def test_bad_input_never_reaches_the_output(capfd):
    broken = H * np.array([1, np.nan, 1e30, 1], np.complex64)
    messages = [(port, pmt.intern("nonsense")) for port in ("in0", "channels", "calibration")]
    messages += [("channels", channels(2000, H[:, 1:])), ("channels", pdu({}, b"x"))]
    messages += [(f"in{user}", pdu({}, bytes(60))) for user in range(USERS)] * 2
    messages += [("channels", channels(middle, broken, (0, 0, 0, 11))) for middle in (2000, 5000)]
    block, sink = run(messages, limit="antenna", power=0.5, max_age=10, max_waiting=100)
    assert 0.49 < np.max(abs(sink.data().astype(complex)) ** 2) <= 0.5
    assert (block.frames(), block.refused_pdus(), block.waiting_bytes()) == (2, 5, [0, 64, 0, 64])
    log = "".join(capfd.readouterr())
    assert [log.count(f"user {user} has no ") for user in range(USERS)] == [0, 1, 0, 1]


def test_without_a_receiver_it_ends_and_says_so(tmp_path, capfd):
    (tmp_path / "file").write_bytes(b"some bytes")
    graph, block = Graph(), peach.precoding_transmitter(FRAME, N_RX)
    graph.msg_connect(peach.file_pdu_source(tmp_path / "file"), "pdus", block, "in0")
    sink = graph.sink(block)
    graph.finish(20)
    assert not len(sink.data())
    assert "connect the port channels" in "".join(capfd.readouterr())


def test_the_calibration_comes_from_a_file_and_can_be_switched_or_required(tmp_path):
    coefficients = np.ones(N_RX)
    coefficients[3] = 0
    pm.save_calibration(tmp_path / "c.npz", coefficients)
    graph, block = Graph(), peach.precoding_transmitter(FRAME, N_RX, calibration=tmp_path / "c.npz")
    sink = graph.sink(block)
    with graph:
        post(block, "channels", channels(1200))
        until(lambda: len(sink.data()) == 2400)
        block.set_calibrate(False)
        post(block, "channels", channels(3600))
        until(lambda: len(sink.data()) == 4800)
    assert sink.data()[:, 3].reshape(2, -1).any(1).tolist() == [False, True]

    block, sink = run([("in0", pdu({}, b"x")), ("channels", channels(2000))], calibrate=True)
    assert (len(sink.data()), block.waiting_bytes()[0]) == (0, 5)
    with pytest.raises(ValueError, match="not for 8 antennas"):
        peach.precoding_transmitter(FRAME, 8, calibration=tmp_path / "c.npz")


def test_the_tdd_channel_is_the_librarys_in_both_directions():
    rng, graph, block = np.random.default_rng(0), Graph([700, 33]), peach.tdd_channel(5, 2, 1e6)
    up, down, channel = gaussian(rng, 900, 2), gaussian(rng, 4000, 5), pm.CellChannel(5, 2, 1e6)
    for each in block, channel:
        each.set_speeds_kmh(200)
    graph.chain(graph.source(up), (block, 0))
    graph.chain(graph.source(down), (block, 1))
    array, users = graph.sink(block, 0), graph.sink(block, 1)
    graph.finish()
    np.testing.assert_allclose(array.data(), channel(up), atol=1e-4)
    np.testing.assert_allclose(users.data(), channel.downlink(down), atol=1e-4)
