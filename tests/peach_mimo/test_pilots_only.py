"""Frames with no data, for channel sounding."""

import numpy as np
import pytest

import peach_mimo as pm
from support.paths import LEAD, RATE, over_the_paths, true_channel

FRAMES = {
    "ofdm": pm.OFDMFrame(pm.dft_pilots(2, 3), 0),
    "one_user": pm.OFDMFrame([[1]], 0, silence=77),
    "wide": pm.OFDMFrame(pm.identity_pilots(2), 0, 256, 32, [*range(-100, -2), *range(3, 90)], ()),
    "single_carrier": pm.SingleCarrierFrame(pm.dft_pilots(2, 32), 0),
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("piece", [61, 10**6])
def test_each_frame_that_was_sent_is_found_once(name, piece, tmp_path):
    pm.save_frame(tmp_path / "frame.json", FRAMES[name])
    frame = pm.load_frame(tmp_path / "frame.json")
    samples, receiver = over_the_paths(frame, 14, lost=(4, 5)), pm.Receiver(frame, 8)
    results = [each for at in range(0, len(samples), piece) for each in receiver(samples[at : at + piece])]
    numbers = [round((each.start - LEAD) / (frame.length + frame.silence)) for each in results]
    assert numbers == [0, 1, 2, 3, *range(6, 14)]
    last = results[-1]
    assert (last.H.shape, last.symbols.shape) == ((1, frame.carriers, 8, frame.n_tx), (0, frame.n_tx))
    assert last.decoded.all()
    gains = [1.25 if frame.carriers > 1 else 1, 0.49][: frame.n_tx]
    np.testing.assert_allclose(last.sinr_db, 10 * np.log10(8e3 * np.array(gains)), atol=1)


@pytest.mark.parametrize("options", [{}, {"estimator": "least_squares"}, {"link": pm.paper_link(8, 2)}])
def test_the_delays_in_the_estimate_count_from_the_start_of_the_frame(options):
    frame = FRAMES["ofdm"]
    for result in pm.Receiver(frame, 8, **options)(over_the_paths(frame, 5)):
        early = LEAD + result.number * frame.length - result.start
        assert pm.nmse_db(result.H[0], true_channel(frame, early / RATE), per_user=True).max() < -20


def test_a_silent_user_is_absent():
    frame = FRAMES["ofdm"]
    samples = over_the_paths(pm.OFDMFrame(frame.pilots[:1], 0), 4)
    assert [each.present.tolist() for each in pm.Receiver(frame, 8)(samples)] == [[True, False]] * 4


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"preamble": False}, "needs a preamble"),
        ({"modulation": "qpsk", "code_rate": 0.5}, "nothing to code"),
    ],
)
def test_what_pilots_alone_cannot_do_is_refused(options, phrase):
    with pytest.raises(ValueError, match=phrase):
        pm.OFDMFrame([[1]], 0, **options)
