"""Reciprocity calibration in real flowgraphs."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support.flow import Graph, until

FRAME = pm.OFDMFrame(pm.identity_pilots(2), 4)
N_RX = 6
ARRAY = {"n_rx": N_RX, "sample_rate": 1e6, "gain_spread_db": 1, "random_phases": True, "seed": 4}
SOUNDING = pm.ArraySounding(FRAME, N_RX)


def coefficients(message):
    shape, values = pmt.to_python(pmt.dict_ref(message, pmt.intern("coefficients"), pmt.PMT_NIL))
    assert values.dtype == np.complex64
    return values.reshape(shape)


def calibrate(samples, **options):
    """The calibrator's messages and warnings."""
    graph, calibrator, warnings = Graph([700, 13]), peach.reciprocity_calibrator(FRAME, N_RX, **options), []
    calibrator._warn = warnings.append
    graph.chain(graph.source(samples), calibrator)
    messages = graph.messages(calibrator, "calibration")
    graph.finish()
    return [coefficients(message) for message in messages()], warnings


def test_calibration_makes_the_two_sides_of_an_array_reciprocal(tmp_path):
    graph, file = Graph(), tmp_path / "array.npz"
    calibrator = peach.reciprocity_calibrator(FRAME, N_RX, file=file)
    radios = peach.array_impairments(**ARRAY, coupled=True)
    graph.chain(peach.sounding_source(FRAME, N_RX), blocks.delay(8 * N_RX, 90), radios, calibrator)
    messages = graph.messages(calibrator, "calibration")
    uplink, downlink = (
        graph.sink(
            graph.chain(graph.source(np.ones((1, N_RX))), peach.array_impairments(**ARRAY, transmit=side))
        )
        for side in (False, True)
    )
    graph.finish()
    (c,) = map(coefficients, messages())
    assert c.shape == (FRAME.carriers, N_RX)
    assert np.array_equal(pm.load_calibration(file), c)
    ratios = c * uplink.data() / downlink.data()
    assert abs(ratios / ratios.mean() - 1).max() < 0.1
    assert np.std(uplink.data() / downlink.data()) > 0.5


def test_repeated_soundings_each_calibrate():
    graph, calibrator = Graph(), peach.reciprocity_calibrator(FRAME, N_RX)
    radios = peach.array_impairments(**ARRAY, coupled=True)
    graph.chain(peach.sounding_source(FRAME, N_RX, repeat=True), radios, calibrator)
    with graph:
        until(lambda: calibrator.calibrations() >= 3)


@pytest.mark.parametrize(
    ("fault", "phrase"),
    [("silence", "no sounding"), ("nan", "NaN"), ("groups", "[0, 1, 2], [3, 4, 5]")],
)
def test_a_failure_is_logged_once_and_the_next_sounding_works(fault, phrase):
    sent = SOUNDING.samples()
    bad = {"silence": 0 * sent, "nan": np.nan * sent, "groups": sent @ np.kron(np.eye(2), np.ones((3, 3)))}[
        fault
    ]
    results, warnings = calibrate(np.vstack([bad, bad, pm.ArrayImpairments(**ARRAY).couple(sent)]))
    assert len(results) == len(warnings) == 1
    assert phrase in warnings[0]


def test_a_short_stream_is_logged_and_leaves_the_file(tmp_path):
    (file := tmp_path / "array.npz").write_text("old")
    results, (warning,) = calibrate(SOUNDING.samples()[:-1], file=file)
    assert (results, file.read_text()) == ([], "old")
    assert "the stream ended" in warning


def test_a_dead_antenna_is_named():
    received = pm.ArrayImpairments(**ARRAY).couple(SOUNDING.samples())
    received[:, 2] = 0
    (c,), (warning,) = calibrate(received)
    assert np.flatnonzero(~c.any(axis=0)).tolist() == [2]
    assert "antennas [2]" in warning
