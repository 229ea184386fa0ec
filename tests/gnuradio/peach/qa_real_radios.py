"""The receiver blocks behind real radios: the shared cases, and what the tags and messages say."""

from dataclasses import replace

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import peach
from support import radio
from support.flow import Graph, tag

CASES = 20


@pytest.mark.slow
@pytest.mark.parametrize("index", range(CASES))
@pytest.mark.parametrize("other", [{}, {"seed": 11, "n_rx": 24, "snr_db": 12}], ids=["as given", "other"])
def test_the_shared_cases_hold(index, other):
    assert len(radio.CASES) == CASES
    name, twin, impairment, allowance = radio.CASES[index]
    clean, impaired = (replace(twin, **other | each).evm_db() for each in ({}, impairment))
    assert not [each for each in (clean, impaired) if isinstance(each, str)], name
    assert (impaired - clean).max() <= allowance, name


def received(scene, tags=()):
    samples, _, starts = scene.signals()
    frame, graph = scene.frame, Graph()
    link = pm.Link(frame.pilots, pm.Diagonal(np.ones((scene.n_rx, scene.n_tx))))
    receiver = (peach.ofdm_receiver if scene.ofdm else peach.mimo_receiver)(link, frame)
    source = graph.source(samples, tags=[tag(starts[i] + late, "rx_freq", value) for i, late, value in tags])
    sink, reports = graph.sink(graph.chain(source, receiver)), graph.messages(receiver, "report")
    graph.finish()
    return receiver, sink, [pmt.to_python(each) for each in reports()]


@pytest.mark.parametrize("ofdm", [True, False])
def test_tags_and_messages_report_on_each_user(ofdm):
    scene = radio.Scene(ofdm, n_tx=3, frames=6, gain_db=(0, -6, -200), carrier=(2.02, 1.98, 0))
    receiver, sink, reports = received(scene)
    assert receiver.frames() == receiver.decoded_frames() == len(reports) == 6
    for key in "present", "decoded", "sinr_db", "user_frequency_offset", "timing":
        np.testing.assert_array_equal(list(sink.tags(key).values()), [report[key] for report in reports])
    last = reports[-1]
    assert last["present"].tolist() == last["decoded"].tolist() == [1, 1, 0]
    np.testing.assert_allclose(last["user_frequency_offset"] * 64, [2.02, 1.98, np.nan], atol=0.005)
    np.testing.assert_allclose(last["sinr_db"][:2], [28, 24], atol=4)


def test_a_retune_costs_its_frame_and_is_passed_on():
    scene = radio.Scene(frames=6, symbols=6)
    receiver, sink, _ = received(scene, [(0, -200, 2.4e9), (1, 500, 2.4e9), (3, 500, 5.8e9)])
    assert (receiver.frames(), receiver.dropped_frames()) == (5, 1)
    length = scene.frame.data_length
    assert sink.tags("rx_freq") == {0: 2.4e9, length: 2.4e9, 3 * length: 5.8e9}
