"""The frame `gnuradio`, on the signals of GNU Radio's own transmitter."""

import json
import pickle

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import peach
from gr_peach import cli
from support.flow import Graph
from support.naive import gaussian
from support.stock import on_the_air, stock_received, transmitted

FRAME = pm.load_frame("gnuradio")
HEADER = slice(160, 240)


def payloads_of(results):
    return [each.payloads[0] for each in results]


def in_pieces(samples, size):
    """The results, and how many samples had been given when each came."""
    receiver, stops = pm.Receiver(FRAME, samples.shape[1]), range(size, len(samples) + size, size)
    pairs = [(each, stop) for stop in stops for each in receiver(samples[stop - size : stop])]
    return zip(*pairs, strict=True)


@pytest.mark.parametrize(
    ("bits", "scramble", "n_rx", "spacings"),
    [(1, False, 1, 0), (1, True, 3, -6.5), (2, False, 4, 5.2), (2, True, 1, 1), (3, True, 12, -2.5)],
)
def test_packets_of_all_lengths_arrive(bits, scramble, n_rx, spacings):
    rng = np.random.default_rng(bits)
    payloads = [*map(rng.bytes, (1, 2, 4091, 1, 92, 7, 300)), bytes(200), b"\xff" * 200, b"\0"]
    packets = transmitted(payloads, bps_payload=bits, scramble_bits=scramble)
    gaps = [0, 0, 0, 0, 3000, 0, 13, 0, 500, 0]
    results = pm.Receiver(FRAME, n_rx)(on_the_air(packets, n_rx, 30, rng, gaps, spacings=spacings) + 0.1)
    assert payloads_of(results) == payloads
    assert [each.number for each in results] == list(range(10))
    np.testing.assert_allclose([64 * each.frequency_offset[0] for each in results], spacings, atol=0.02)
    assembler = pm.PacketAssembler(FRAME)
    packets = [packet for each in results for packet in assembler(each)]
    assert [(each.sequence, each.data) for each in packets] == list(enumerate(payloads))


def test_each_packet_comes_with_its_last_sample_in_pieces_of_any_size():
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(size) for size in (150, 1, 60, 150, 150, 3, 92, 92)]
    modulations = [1, 2, 3, 1, 3, 2, 2, 1]
    packets = [
        transmitted([each], bps_payload=bits)[0] for each, bits in zip(payloads, modulations, strict=True)
    ]
    gaps = [100, 0, 0, 700, 0, 0, 0, 41]
    samples = on_the_air(packets, 2, 22, rng, gaps, spacings=1.7)
    whole, _ = in_pieces(samples, len(samples))
    assert payloads_of(whole) == payloads
    for size in 7, 333, 2000:
        results, given = in_pieces(samples, size)
        assert [(each.start, each.payloads) for each in results] == [(e.start, e.payloads) for e in whole]
        np.testing.assert_allclose([e.symbols for e in results], [e.symbols for e in whole], atol=1e-3)
        assert (given < np.cumsum(np.add(gaps, list(map(len, packets)))) + size).all()


@pytest.mark.parametrize("size", [500, 10**5])
@pytest.mark.parametrize("fault", ["noise", "longer", "shorter", "payload", "nan", "cut"])
def test_a_spoiled_packet_costs_only_itself(fault, size):
    rng = np.random.default_rng(1)
    payloads = [rng.bytes(50) for _ in range(5)]
    packets = transmitted(payloads, bps_payload=2)
    if fault in ("longer", "shorter"):  # a wrong length that passes the CRC-8
        packets[1][HEADER] = transmitted([bytes(4091 if fault == "longer" else 9)])[0][HEADER]
    elif fault == "cut":
        packets[1] = packets[1][:350]
    elif fault != "nan":
        packets[1][HEADER if fault == "noise" else slice(320, 400)] = gaussian(rng, 80)
    samples = on_the_air(packets, 2, 20, rng)
    if fault == "nan":
        samples[len(packets[0]) + 360] = np.nan
    results, given = in_pieces(samples, size)
    assert payloads_of(results) == [payloads[0], *[None] * (fault != "noise"), *payloads[2:]]
    assert [each.decoded[0] for each in results] == [each is not None for each in payloads_of(results)]
    assert given[-1] < sum(map(len, packets)) + size
    assembler = pm.PacketAssembler(FRAME)
    assert [packet.sequence for each in results for packet in assembler(each)] == [0, 2, 3, 4]
    assert (assembler.delivered, assembler.lost) == ([4], [1])


def test_a_long_packet_with_a_clock_error_and_qpsk_of_unit_power():
    """Not all releases of GNU Radio send QPSK 6 dB above the header."""
    rng = np.random.default_rng(2)
    (packet,) = transmitted([payload := rng.bytes(4091)], bps_payload=2)
    symbols = np.fft.fft(packet.reshape(-1, 80)[:, 16:])
    data = np.ix_(range(3, len(symbols)), FRAME.active[FRAME.payload])
    symbols[data] /= abs(symbols[data]).max() / abs(symbols[1]).max()
    symbols *= np.exp(2j * np.pi * np.outer(40e-6 * 80 * np.arange(len(symbols)), np.fft.fftfreq(64)))
    packet = np.fft.ifft(symbols)[:, np.arange(-16, 64)].ravel()
    assert payloads_of(pm.Receiver(FRAME, 4)(on_the_air([packet], 4, 14, rng, spacings=0.4))) == [payload]


@pytest.mark.parametrize(("bits", "snr_db"), [(1, 14), (2, 14), pytest.param(3, 24, marks=pytest.mark.slow)])
def test_against_the_stock_receiver_in_fading(bits, snr_db):
    rng = np.random.default_rng(3)
    payloads = [rng.bytes(92) for _ in range(60)]
    packets = transmitted(payloads, bps_payload=bits)

    def samples(snr_db):
        return on_the_air(packets, 4, snr_db, np.random.default_rng(4), 300, spacings=-1.4, fading=True)

    def ours(samples):
        received = list(filter(None, payloads_of(pm.Receiver(FRAME, samples.shape[1])(samples))))
        assert set(received) <= set(payloads)
        return len(received)

    stock = len(stock_received(samples(snr_db)[:, 0], bps_payload=bits))
    assert 0 < stock <= ours(samples(snr_db)[:, :1])
    assert stock < 0.9 * len(payloads) <= ours(samples(snr_db - 5))


def test_a_channel_that_moves_within_a_packet():
    rng = np.random.default_rng(7)
    packets = transmitted([rng.bytes(92) for _ in range(40)], bps_payload=2)
    channel = pm.CellChannel(1, 1, 1e6, delay_spreads=[1e-6], speeds_kmh=[70], snr_db=25)
    samples = channel(np.concatenate([np.pad(each, (0, 1000)) for each in packets])[:, None])
    ours = sum(each.decoded[0] for each in pm.Receiver(FRAME, 1)(samples))
    assert 10 < len(stock_received(samples[:, 0], bps_payload=2)) <= ours


@pytest.mark.parametrize("n_rx", [1, 4])
def test_noise_and_other_ofdm_give_nothing(n_rx):
    rng, other = np.random.default_rng(5), pm.OFDMFrame(pm.dft_pilots(1), 20, silence=500)
    sent = other.modulate(rng.choice(pm.constellation("qpsk"), (10, other.data_length, 1))).ravel()
    assert pm.Receiver(FRAME, n_rx)(on_the_air([sent], n_rx, 20, rng, 20000)) == []


def test_the_frame_is_saved_and_pickled_but_not_sent(tmp_path):
    pm.save_frame(tmp_path / "frame.json", pickle.loads(pickle.dumps(FRAME)))
    assert repr(pm.load_frame(tmp_path / "frame.json")) == repr(FRAME)
    (tmp_path / "frame.json").write_text('{"kind": "gnuradio", "fft_size": 128}')
    with pytest.raises(ValueError, match="unknown keys fft_size"):
        pm.load_frame(tmp_path / "frame.json")
    with pytest.raises(ValueError, match=r"digital\.ofdm_tx"):
        pm.PacketTransmitter(FRAME).next_frame()


@pytest.fixture(scope="module")
def recording():
    rng = np.random.default_rng(6)
    payloads = [rng.bytes(size) for size in (92, 5, 1500, 92)]
    return payloads, on_the_air(transmitted(payloads, bps_payload=2), 3, 20, rng, 100, spacings=2.2)


@pytest.mark.parametrize("packets", [True, False])
def test_the_block_gives_pdus_and_estimates(packets, recording):
    (payloads, samples), graph = recording, Graph(cuts=[700, 3])
    receiver = graph.chain(graph.source(samples), peach.packet_receiver(FRAME, 3, packets))
    headers, estimates, pdus = graph.sink(receiver), graph.sink(receiver, 1), graph.messages(receiver, "out")
    graph.finish()
    assert [bytes(pmt.u8vector_elements(pmt.cdr(each))) for each in pdus()] == payloads
    assert [pmt.to_python(pmt.car(each))["sequence"] for each in pdus()] == [0, 1, 2, 3]
    assert (headers.data().shape, estimates.data().shape) == ((4 * 48, 1), (4 * 52, 3))


def test_the_command_saves_the_payloads(recording, tmp_path, monkeypatch, capsys):
    payloads, samples = recording
    monkeypatch.chdir(tmp_path)
    np.save("air.npy", samples)
    words = "receive air.npy --frame gnuradio --payloads got --out h.npy --symbols s.npz --json"
    cli.main(words.split())
    assert json.loads(capsys.readouterr().out)["decoded_frames"] == 4
    assert [path.read_bytes() for path in sorted((tmp_path / "got").iterdir())] == payloads
    assert pm.read_array("h.npy").shape == (4, 52, 3, 1)


@pytest.mark.parametrize(("snr_db", "swap", "cause"), [(25, np.conj, "iq_swapped"), (4, np.array, "low_snr")])
def test_the_command_says_why_packets_fail(snr_db, swap, cause, tmp_path, capsys):
    rng = np.random.default_rng(8)
    packets = transmitted([rng.bytes(300) for _ in range(6)], bps_payload=3)
    np.save(tmp_path / "air.npy", swap(on_the_air(packets, 4, snr_db, rng, 500)))
    cli.main(["receive", str(tmp_path / "air.npy"), "--frame", "gnuradio", "--json"])
    assert [each["cause"] for each in json.loads(capsys.readouterr().out)["diagnosis"]] == [cause]
