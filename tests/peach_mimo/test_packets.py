"""Packets of any length over coded frames."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.coding.packets import Joiner, Splitter
from support import nr
from support.naive import gaussian

PILOTS = pm.dft_pilots(3, power=3)
FRAMES = {
    "ofdm": pm.OFDMFrame(PILOTS, 10, modulation="16qam", code_rate=0.5),
    "single": pm.SingleCarrierFrame(PILOTS, 400, modulation="8psk", code_rate=0.7, silence=30),
    "bpsk": pm.OFDMFrame(PILOTS, 30, modulation="bpsk", code_rate=0.4),
    "nr": nr.cell(3, spacing_khz=60),
}


def split(packets, size):
    """The payloads, a last one of padding included, and which packets each has a part of."""
    splitter, payloads, contents, done = Splitter(size), [], [], 0
    for packet in packets:
        splitter.put(packet)
    ends = np.cumsum([0] + [len(packet) + 4 for packet in packets])
    while splitter.waiting:
        payloads.append(splitter.next_payload())
        before, done = done, ends[-1] - splitter.waiting
        contents.append({i for i in range(len(packets)) if ends[i] < done and ends[i + 1] > before})
    return [*payloads, splitter.next_payload()], [*contents, set()]


@given(st.lists(st.binary(max_size=90), max_size=12), st.integers(18, 70), st.sets(st.integers(0, 30)))
def test_exactly_the_packets_in_lost_payloads_are_lost(packets, size, missing):
    payloads, contents = split(packets, size)
    missing = {index for index in missing if index < len(payloads) - 1}
    joiner, lost = Joiner(0), set().union(*(contents[index] for index in missing))
    arrived = [
        each for i, payload in enumerate(payloads) if i not in missing for each in joiner(payload, 9.0)
    ]
    assert {len(payload) for payload in payloads} == {size}
    assert [(each.sequence, each.data) for each in arrived] == [
        p for p in enumerate(packets) if p[0] not in lost
    ]
    assert (joiner.delivered, joiner.lost) == (len(arrived), len(lost))


@given(st.integers(0, 39), st.integers(0, 255), st.integers(0, 40))
def test_an_altered_payload_gives_packets_or_a_clear_error(place, value, length):
    joiner = Joiner(0)
    for payload in split([b"a" * 50, b"", b"b" * 9], 40)[0]:
        altered = (payload[:place] + bytes([value]) + payload[place + 1 :])[:length]
        try:
            assert all(len(packet.data) <= 100 for packet in joiner(altered, 0.0))
        except ValueError as error:
            assert "payload" in str(error)  # noqa: PT017


def test_a_sender_that_starts_again_is_followed():
    joiner, first = Joiner(0), split([b"a" * 30, b"b" * 30, b"c" * 30], 30)[0]
    arrived = [each for payload in first[:3] + split([b"again"], 30)[0] for each in joiner(payload, 0.0)]
    assert [(each.sequence, each.data) for each in arrived] == [(0, b"a" * 30), (0, b"again")]
    assert joiner.lost == 1


def test_parts_from_before_and_after_a_restart_are_not_joined():
    joiner, (before, after) = Joiner(0), (split([letter * 50, b"next"], 50)[0] for letter in (b"a", b"b"))
    assert [each.data for payload in before[:1] + after[1:] for each in joiner(payload, 0.0)] == [b"next"]
    assert joiner.lost == 2


@pytest.mark.parametrize("name", FRAMES)
def test_any_length_arrives_on_any_frame(name):
    rng, frame = np.random.default_rng(0), FRAMES[name]
    transmitter, sent = pm.PacketTransmitter(frame), [[b"", b"x", rng.bytes(3466)], [], [bytes(300), b"end"]]
    for user, packets in enumerate(sent):
        for packet in packets:
            transmitter.send(user, packet)
    clean = np.pad(transmitter.burst(), ((77, 0), (0, 0))) @ gaussian(rng, 3, 8)
    assembler = pm.PacketAssembler(frame)
    results = pm.Receiver(frame, 8)(clean + 0.1 * gaussian(rng, *clean.shape))
    arrived = [packet for result in results for packet in assembler(result)]
    assert [[each.data for each in arrived if each.user == user] for user in range(3)] == sent
    assert all(15 < each.sinr_db < 35 for each in arrived)
    assert (assembler.delivered, assembler.lost, assembler.foreign) == ([3, 0, 2], [0] * 3, [0] * 3)


def test_a_silent_user_and_foreign_payloads_give_no_packets():
    rng, frame = np.random.default_rng(1), FRAMES["ofdm"]
    payloads = [None, bytes(frame.payload_bytes[0]), rng.bytes(frame.payload_bytes[0])]
    samples = nr.echoes(frame.modulate(frame.encode(payloads)[None])[0], 8, rng, lead=50)
    (result,), assembler = pm.Receiver(frame, 8)(samples), pm.PacketAssembler(frame)
    assert result.payloads == payloads
    assert (assembler(result), assembler.foreign) == ([], [0, 1, 1])


def test_soft_bits_of_an_uncoded_frame_are_those_of_the_index():
    rng, frame = np.random.default_rng(2), pm.OFDMFrame(PILOTS, 4, modulation="64qam")
    indices = rng.integers(64, size=(frame.data_length, 3))
    samples = nr.echoes(frame.modulate(pm.constellation("64qam")[indices][None])[0], 8, rng, 40, 50)
    (result,) = pm.Receiver(frame, 8)(samples)
    assert result.payloads == []
    np.testing.assert_array_equal(
        (np.reshape(result.soft_bits, (3, -1, 6)) > 0) @ 2 ** np.arange(6)[::-1], indices.T
    )


def test_misuse_names_the_fix():
    for call, phrase in [
        (lambda: pm.OFDMFrame(PILOTS, 4, code_rate=0.5), "needs a modulation"),
        (lambda: pm.OFDMFrame(PILOTS, 1, modulation="bpsk", code_rate=0.9), "lower code_rate"),
        (lambda: pm.PacketTransmitter(pm.OFDMFrame(PILOTS, 4)), "a modulation and a code_rate"),
        (lambda: pm.PacketTransmitter(nr.cell(1, 1, 0)), "too short for packets"),
        (lambda: pm.PacketTransmitter(FRAMES["nr"]).send(3, b""), "user must be"),
        (lambda: pm.PacketTransmitter(FRAMES["nr"]).send(0, np.arange(3)), "uint8, not an array of int"),
        (lambda: pm.PacketAssembler(FRAMES["nr"])([]), "one result at a time"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            call()


def test_frames_and_transmitters_print_their_sizes():
    pilots = pm.dft_pilots(2)
    coded = pm.OFDMFrame(pilots, 8, modulation="qpsk", code_rate=0.5)
    described = "OFDMFrame(2 users, 8 symbols of 52 carriers, 1120 samples, qpsk, rate 0.5)"
    assert repr(coded) == described
    assert repr(pm.PacketTransmitter(coded)) == f"PacketTransmitter({described}, 0 bytes waiting)"
    assert repr(pm.SingleCarrierFrame(pilots, 100)) == "SingleCarrierFrame(2 users, 100 symbols, 166 samples)"
