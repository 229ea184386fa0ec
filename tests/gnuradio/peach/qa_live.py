"""The receivers behind a radio: lost samples, retunes, the load, and tags without end."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from gnuradio.peach.base.messages import time_to_pmt
from support import nr
from support.flow import Graph, tag
from support.naive import gaussian

RATE, N_RX = 1e6, 2
FRAME = pm.OFDMFrame(pm.dft_pilots(1), 10, silence=3000, modulation="qpsk", code_rate=0.5)
PERIOD = FRAME.length + FRAME.silence
BLOCKS = {
    "synchronizer": lambda **options: peach.frame_synchronizer(FRAME, N_RX, **options),
    "ofdm": lambda **options: peach.ofdm_receiver(pm.paper_link(N_RX, 1), FRAME, **options),
    "packets": lambda **options: peach.packet_receiver(FRAME, N_RX, False, **options),
}


def on_the_air(frame, count):
    rng = np.random.default_rng(0)
    clean = nr.slots(frame, count, rng)[1] @ gaussian(rng, 1, N_RX)
    return np.pad(clean, ((0, 500), (0, 0))) + 0.03 * gaussian(rng, len(clean) + 500, N_RX)


def stamp(position, sample):
    return tag(position, "rx_time", time_to_pmt(1_700_000_000, sample / RATE))


def received(block, samples, tags, cuts=None):
    graph = Graph(cuts)
    graph.chain(graph.source(samples, tags), block)
    sink = graph.sink(block)
    graph.finish()
    return sink


@pytest.mark.parametrize(("kind", "cuts"), [("synchronizer", None), ("ofdm", [700, 1]), ("packets", None)])
def test_lost_samples_are_counted_in_frames_and_between_them(kind, cuts):
    in_silence, confirming, in_a_frame, set_back = 3000, PERIOD + 3000, 2 * PERIOD + 700, 3 * PERIOD + 3000
    stamps = [stamp(0, 0), stamp(confirming, confirming + 50), stamp(in_a_frame, in_a_frame + 57)]
    stamps += [stamp(in_silence, in_silence + 50)] * N_RX + [stamp(set_back, 0)]  # UHD tags each channel.
    block = BLOCKS[kind](sample_rate=RATE)
    sink = received(block, on_the_air(FRAME, 5), stamps, cuts)
    assert (block.lost_samples(), block.frames(), block.dropped_frames()) == (57, 4, 1)
    assert list(sink.tags("lost_samples").values()) == [0, 50, 57, 57]
    assert block.load() > 0


def test_without_a_rate_it_asks_for_one(capfd):
    block = BLOCKS["ofdm"]()
    received(block, on_the_air(FRAME, 2), [stamp(0, 0), stamp(3000, 9000), stamp(3500, 10000)])
    assert (block.lost_samples(), block.frames()) == (0, 2)
    assert np.isnan(block.load())
    assert "".join(capfd.readouterr()).count("give the sample rate") == 1


@pytest.mark.parametrize(("kind", "cuts"), [("synchronizer", [999]), ("ofdm", None), ("packets", [5000])])
@pytest.mark.parametrize(("settling", "kept"), [(0, [0, 1, 2, 3, 4]), (PERIOD + 1900, [0, 3, 4])])
def test_frames_within_the_settling_time_are_left_out(kind, cuts, settling, kept):
    tags = [
        tag(0, "rx_freq", 2.4e9),
        tag(PERIOD - 1800, "rx_freq", 2.5e9),
        tag(4 * PERIOD - 9, "rx_freq", 2.5e9),
    ]
    block = BLOCKS[kind](sample_rate=RATE, settling_time=settling / RATE)
    sink = received(block, on_the_air(FRAME, 5), tags, cuts)
    assert [round(start / PERIOD) for start in sink.tags("sample_offset").values()] == kept
    assert list(sink.tags("rx_freq").values())[:2] == [2.4e9, 2.5e9]


def test_channels_with_their_own_frequencies_are_no_retune():
    tags = [tag(at, "rx_freq", 2.4e9 + step) for at in (0, PERIOD + 700) for step in (0, 0.01)]
    block = BLOCKS["packets"](sample_rate=RATE, settling_time=0.005)
    received(block, on_the_air(FRAME, 3), tags)
    assert block.frames() == 3


@pytest.mark.parametrize(("rate", "warnings"), [(1e10, 1), (1e3, 0)])
def test_a_block_that_cannot_keep_up_warns_once(rate, warnings, capfd, monkeypatch):
    monkeypatch.setattr("gnuradio.peach.base.pace._BEHIND_SECONDS", 0.002)
    block = BLOCKS["packets"](sample_rate=rate)
    sink = received(block, on_the_air(FRAME, 30), [])
    assert "".join(capfd.readouterr()).count("lower the sample rate below") == warnings
    assert (block.load() > 1) == (max(sink.tags("load").values()) > 1) == bool(warnings)


@pytest.mark.parametrize("frame", [FRAME, nr.cell(1, 12)], ids=["ofdm", "nr"])
def test_tags_in_a_long_silence_are_not_all_kept(frame, capfd):
    """The times never fit, so that each is a break."""
    rng, count, spacing = np.random.default_rng(1), 20_000, 30
    silence = 0.03 * gaussian(rng, count * spacing + frame.length, N_RX)
    tags = [tag(spacing * number, "note", number) for number in range(count)]
    tags += [stamp(spacing * number, 0) for number in range(count)]
    tags += [tag(spacing * number, "rx_freq", float(number)) for number in range(count)]
    graph, block = Graph(), peach.packet_receiver(frame, N_RX, sample_rate=RATE)
    graph.chain(graph.source(silence, tags), block, blocks.null_sink(8))
    graph.finish()
    held = block._synchronizer._breaks, block._radio._retunes, block._radio.clock._stamps, block._waiting_tags
    assert max(map(len, held)) < count / 20
    assert "".join(capfd.readouterr()).count("too many tags") == 1

    graph = Graph()
    graph.chain(graph.source(np.vstack([silence[:3000], on_the_air(frame, 3)])), block)
    sink = graph.sink(block)
    graph.finish()
    notes = [pmt.to_python(each.value) for each in sink.block.tags() if str(each.key) == "note"]
    assert block.frames() == 3
    assert len(notes) == 16_384
    assert max(notes) == count - 1
