"""The cell's reverse direction, and precoded frames through it."""

import numpy as np
import pytest

import peach_mimo as pm
from support.naive import gaussian

RATE = 1e6
FRAME = pm.OFDMFrame(pm.dft_pilots(3, power=3), 12, modulation="qpsk", code_rate=0.5)
TONES = FRAME.active * RATE / FRAME.fft_size


def cell(**changes):
    settings = {"speeds_kmh": [30, 200, 0], "delay_spreads": 500e-9, "snr_db": np.inf}
    return pm.CellChannel(7, 3, RATE, **settings | changes)


def channels(channel=None):
    return (channel or cell()).response([0], TONES)[0]


def test_the_downlink_is_the_transpose_of_the_true_channel():
    channel, times = cell(), np.arange(3000) / RATE
    sent = np.exp(2j * np.pi * 2e5 * times)[:, None] * gaussian(np.random.default_rng(0), 7)
    expected = np.einsum("tru,tr->tu", channel.response(times, [2e5])[:, 0], sent)
    assert pm.nmse_db(channel.downlink(sent)[50:], expected[50:]) < -45


def test_the_downlink_owes_nothing_to_its_pieces_or_to_the_uplink():
    rng, whole, cut = np.random.default_rng(0), cell(snr_db=10), cell(snr_db=10)
    down, up = gaussian(rng, 2000, 7), gaussian(rng, 500, 3)
    pieces = [cut.downlink(down[:700])]
    np.testing.assert_array_equal(cut(up), cell(snr_db=10)(up))
    pieces += [cut.downlink(piece) for piece in np.split(down[700:], [0, 1, 4, 900])]
    np.testing.assert_allclose(np.concatenate(pieces), whole.downlink(down), atol=1e-4)
    assert np.var(whole.downlink(np.zeros((9000, 7)))[99:]) == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("positions", [(300, 5000), (5000, 300)])
def test_both_directions_change_speed_at_the_same_sample(positions):
    channel = cell()
    channel(np.zeros((positions[0], 3)))
    channel.downlink(np.zeros((positions[1], 7)))
    channel.set_speeds_kmh(500)
    channel.set_speeds_kmh(90)
    up = channel(np.tile([0, 1, 0], (9000 - positions[0], 1)))[-3000:, 4]
    down = channel.downlink(np.tile(np.eye(7)[4], (9000 - positions[1], 1)))[-3000:, 1]
    assert pm.nmse_db(down[:, None], up[:, None]) < -45


def test_a_users_frame_keeps_its_scrambling_in_a_file(tmp_path):
    payloads = [bytes([user]) * size for user, size in enumerate(FRAME.payload_bytes)]
    pm.save_frame(tmp_path / "user.json", FRAME.for_user(2))
    own = pm.load_frame(tmp_path / "user.json")
    sent = FRAME.modulate(FRAME.encode(payloads)[None])
    np.testing.assert_allclose(own.modulate(own.encode(payloads[2:])[None]), sent[..., 2:], atol=1e-6)


def delivered(frame, samples):
    assembler, padded = pm.PacketAssembler(frame), np.pad(samples, (0, frame.length))
    noisy = padded[:, None] + 1e-3 * gaussian(np.random.default_rng(1), len(padded), 1)
    return [packet.data for result in pm.Receiver(frame, 1)(noisy) for packet in assembler(result)]


def test_each_user_gets_its_own_packets_whatever_the_delay_in_its_estimate():
    channel = cell(speeds_kmh=0)
    H = channels(channel) * np.exp(2j * np.pi * FRAME.active[:, None, None] * [25, -20, 0.5] / 64)
    transmitter = pm.PrecodingTransmitter(FRAME, 7, pm.Precoder("zf"))
    for user in range(3):
        transmitter.send(user, bytes([user]) * 100)
    frames = [np.pad(transmitter.next_frame(H), ((200, 200), (0, 0))) for _ in range(3)]
    received = channel.downlink(np.concatenate(frames))
    for user in range(3):
        assert delivered(FRAME.for_user(user), received[:, user]) == [bytes([user]) * 100]
    assert delivered(FRAME.for_user(1), received[:, 0]) == []
    same_pilots = pm.OFDMFrame(FRAME.pilots[:1], 12, modulation="qpsk", code_rate=0.5, first_user=1)
    assert delivered(same_pilots, received[:, 0]) == []


@pytest.mark.parametrize("limit", ["sum", "antenna"])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_no_sample_is_above_the_limit(limit, scale):
    transmitter = pm.PrecodingTransmitter(FRAME, 7, pm.Precoder(power=0.3, limit=limit))
    powers = abs(transmitter.next_frame(scale * channels()).astype(complex)) ** 2
    assert 0.29 < (powers.sum(1) if limit == "sum" else powers).max() <= 0.3


def test_a_user_without_a_recent_estimate_waits_within_the_bound():
    warned, H = [], channels()
    transmitter = pm.PrecodingTransmitter(FRAME, 7, max_age=500, max_waiting=30, warn=warned.append)
    for user in range(3):
        transmitter.send(user, bytes(20))
    with pytest.raises(ValueError, match="max_waiting"):
        transmitter.send(1, bytes(20))
    broken = H * [1, 1, np.nan]
    for _ in range(2):
        samples = transmitter.next_frame(broken, age=[500, 501, 0])
    pilots = FRAME.demodulate(samples[None])[0][0]
    np.testing.assert_allclose(FRAME.pilots[1:].conj() @ pilots, 0, atol=1e-5)
    assert (transmitter.waiting, [text[:6] for text in warned]) == ([0, 24, 24], ["user 1", "user 2"])
    assert not transmitter.next_frame(H, age=np.inf).any()
    transmitter.next_frame(H)
    assert transmitter.waiting == [0, 0, 0]
