"""The MSE probe behind synchronizers and receivers."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, gr, peach
from gnuradio.peach.probes import pairing
from peach_mimo.metrics import aligned
from support import nr
from support.flow import Graph, end_messages, post, tag, until
from support.naive import gaussian, nmse_db

LINK = pm.paper_link(12, 3, snr_db=10)
OFDM = pm.OFDMFrame(LINK.pilots, 2, silence=40)
SINGLE = pm.SingleCarrierFrame(LINK.pilots, 60, silence=40)


def db(ratio):
    return 10 * np.log10(ratio)


class Spoiler(gr.sync_block):
    """Multiplies the items by `factors(their offsets)`."""

    def __init__(self, vlen, factors):
        super().__init__("spoiler", [(np.complex64, (vlen,))], [(np.complex64, (vlen,))])
        self.factors = factors

    def work(self, inputs, outputs):
        outputs[0][:] = inputs[0] * self.factors(self.nitems_read(0) + np.arange(len(inputs[0]))[:, None])
        return len(outputs[0])


def measured(frame, path, count=30, before=(), after=(), outputs=False, **channel):
    """The probe of MVU estimates through a multipath channel, after the flowgraph has ended."""
    graph, probe = Graph(), peach.mse_probe(LINK)
    data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (count * frame.data_length, 3))
    air = peach.multipath_channel(LINK, frame, [1, 0.5, 0.2] if frame is OFDM else [1], **channel)
    last = graph.chain(graph.source(data), peach.frame_modulator(frame), air, *before)
    if path == "receiver":
        kind = peach.ofdm_receiver if frame is OFDM else peach.mimo_receiver
        receiver = kind(LINK, frame, estimator="least_squares")
        graph.chain(last, receiver, blocks.null_sink(8 * 3))
        graph.chain((receiver, 1), *after, probe)
    else:
        stages = [peach.frame_synchronizer(frame, 12)] if path == "stages" else []
        graph.chain(
            last, *stages, peach.frame_demodulator(frame, 12), peach.mvu_estimator(LINK), *after, probe
        )
    graph.chain((air, 1), (probe, 1))
    out = graph.sink(probe, dtype=np.float32) if outputs else None
    graph.finish()
    if out:
        assert len(out.data()) == probe.frames()
        assert out.data()[-1, 0] == pytest.approx(db(probe.nmse()), abs=1e-3)
    return probe


@pytest.mark.parametrize("frame", [OFDM, SINGLE], ids=["ofdm", "single"])
@pytest.mark.parametrize("path", ["stages", "receiver"])
def test_a_delay_and_an_offset_do_not_change_the_reading(frame, path):
    plain, behind = measured(frame, "plain"), measured(frame, path, delay=1234, frequency_offset=0.003)
    assert db(behind.nmse()) == pytest.approx(db(plain.nmse()), abs=0.5)
    assert (behind.frames(), behind.missed_frames()) == (30 * frame.carriers, 0)


@pytest.mark.parametrize(("frame", "path"), [(OFDM, "stages"), (SINGLE, "receiver")], ids=["ofdm", "single"])
@pytest.mark.parametrize("outputs", [False, True])
def test_missed_frames_are_counted_and_shift_nothing(frame, path, outputs):
    missed, period = [0, 1, 7, 20, 21, 22], frame.length + frame.silence
    gaps = [Spoiler(12, lambda at: ~np.isin(at // period, missed)), blocks.delay(8 * 12, 5000)]
    probe = measured(frame, path, before=gaps, outputs=outputs)
    assert db(probe.nmse()) == pytest.approx(db(measured(frame, "plain").nmse()), abs=0.5)
    assert (probe.frames(), probe.missed_frames()) == (24 * frame.carriers, 6)


def test_a_gap_longer_than_all_buffers_stalls_nothing(monkeypatch):
    monkeypatch.setattr(pairing, "_MOST_BYTES", 2**22)  # 280 frames
    gap = Spoiler(12, lambda at: at // (OFDM.length + OFDM.silence) >= 1200)
    probe = measured(OFDM, "stages", 1210, before=[gap])
    assert (probe.frames(), probe.missed_frames()) == (10 * 52, 1200)
    assert db(probe.nmse()) == pytest.approx(db(measured(OFDM, "plain").nmse()), abs=0.7)


@pytest.mark.parametrize(
    ("path", "factors", "error"),
    [
        ("stages", lambda at: 2, 1),
        ("stages", lambda at: np.repeat([1, 1, -1], 12), 4 / 3),
        ("stages", lambda at: np.tile([1, 1, 1, -1], 9), 1),
        ("stages", lambda at: np.where(at % 52 < 6, -1, 1), 4 * 6 / 52),
        ("plain", lambda at: 1j, 2),
    ],
    ids=["gain", "user", "antennas", "carriers", "no synchronizer"],
)
def test_what_no_synchronizer_has_done_counts_as_error(path, factors, error):
    assert db(measured(OFDM, path, after=[Spoiler(36, factors)]).nmse()) > db(error) - 0.7


def test_the_fit_finds_any_timing_and_phase_and_passes_over_nan():
    rng = np.random.default_rng(0)
    truth = gaussian(rng, 20, 52, 6)
    cycles = rng.random((20, 1)) + np.outer(rng.random(20), OFDM.active)
    estimates = truth * np.exp(2j * np.pi * cycles)[..., None]
    estimates[3, 5] = truth[3, 5] = np.nan
    np.testing.assert_allclose(aligned(estimates, truth, OFDM.active), truth, atol=1e-6)


def test_lost_tags_give_a_warning_and_no_reading(capfd):
    gate = blocks.copy(8 * 12)
    gate.set_tag_propagation_policy(gr.TPP_DONT)
    probe = measured(OFDM, "stages", 5, before=[gate])
    assert (probe.frames(), probe.bad_frames()) == (0, 5 * 52)
    assert "see that the tag channel_frame passes" in "".join(capfd.readouterr())


def test_a_true_channel_without_labels_pairs_in_order_with_a_warning(capfd):
    graph, probe = Graph(), peach.mse_probe((2, 1))
    graph.chain(graph.source(np.full((9, 2), 1j), [tag(0, "sample_offset", 0)]), probe)
    graph.chain(graph.source(np.ones((9, 2))), (probe, 1))
    graph.finish()
    assert (probe.frames(), probe.nmse()) == (9, 2)
    assert "have passed a synchronizer" in "".join(capfd.readouterr())
    with pytest.raises(ValueError, match=r"the two sizes \(n_rx, n_tx\)"):
        peach.mse_probe((2, 1, 1))


def test_a_restart_keeps_the_pairs():
    graph, probe, air = Graph(), peach.mse_probe(LINK), peach.multipath_channel(LINK, OFDM, [1, 0.5])
    data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (999, 3))
    stages = peach.frame_synchronizer(OFDM, 12), peach.frame_demodulator(OFDM, 12), peach.mvu_estimator(LINK)
    graph.chain(graph.source(data, repeat=True), peach.frame_modulator(OFDM), air, *stages, probe)
    graph.chain((air, 1), (probe, 1))
    with graph:
        for _ in range(3):
            goal = probe.frames() + 20 * 52
            until(lambda goal=goal: probe.frames() > goal)
            graph.lock()
            graph.unlock()
    assert db(probe.nmse()) == pytest.approx(db(measured(OFDM, "plain").nmse()), abs=0.5)


def by_the_library(frame, sent, rate, estimator, options):
    """The NMSE in dB, with the timing that the receiver reports in the place of a fitted one."""
    channel, estimates, truths = pm.CellChannel(8, frame.n_tx, rate, **options), [], []
    if isinstance(frame, pm.NRFrame):
        carriers, centre = np.arange(frame.carriers) - frame.carriers // 2, (0.5 + 9 / 128) * frame.fft_size
    else:
        carriers, centre = frame.active, frame.data_centres[0]
    silent = np.zeros((1, frame.data_length, frame.n_tx))
    starts = np.cumsum([0] + [frame.modulate(silent, number).shape[1] for number in range(12)])
    for result in pm.Receiver(frame, 8, estimator=estimator)(channel(sent)):
        start = starts[abs(starts - result.start).argmin()]
        H = channel.response([(start + centre + 8) / rate], carriers * rate / frame.fft_size)[0]
        early = result.start - start
        H = H * np.exp(2j * np.pi * carriers * early / frame.fft_size)[:, None, None] * (result.H[0] != 0)
        estimates.append(result.H[0])
        truths.append(H * np.exp(1j * np.angle(np.vdot(H, result.H[0]))))
    return nmse_db(np.array(estimates), np.array(truths)), len(truths)


SPLIT = [
    {"rnti": 1, "mcs": 5, "prbs": 5, "symbols": 5, "dmrs": {"symbols": [2], "ports": [0, 1]}},
    {"rnti": 2, "mcs": 5, "first_prb": 6, "prbs": 6, "symbols": 5, "dmrs": {"symbols": [2]}},
]


@pytest.mark.parametrize(
    "frame",
    [
        pm.OFDMFrame(LINK.pilots, 4, silence=40, modulation="qpsk", code_rate=0.5),
        nr.cell(2),
        nr.cell(2, spacing_khz=60, carrier_frequency=3.5e9),
        pm.NRFrame(SPLIT, 12),
    ],
    ids=["ofdm", "nr", "60 kHz", "part of a slot"],
)
def test_one_cell_feeds_three_probes_which_agree_with_the_library(frame):
    rate, options = getattr(frame, "sample_rate", 4e6), {"speeds_kmh": 60, "snr_db": 15, "seed": 2}
    sent = nr.slots(frame, 12, np.random.default_rng(0))[1]
    graph, cell = Graph(), peach.cell_channel(8, frame.n_tx, rate, frame=frame, **options)
    graph.chain(graph.source(sent), cell)
    probes = [(name, peach.mse_probe((8, frame.n_tx))) for name in ("auto", "least_squares", "auto")]
    for name, probe in probes:
        receiver = peach.packet_receiver(frame, 8, packets=False, estimator=name)
        graph.chain(cell, receiver, blocks.null_sink(8 * frame.n_tx))
        graph.chain((receiver, 1), probe)
        graph.chain((cell, 1), (probe, 1))
    graph.finish()
    for name, probe in probes:
        expected, count = by_the_library(frame, sent, rate, name, options)
        assert db(probe.nmse()) == pytest.approx(expected, abs=0.2)
        assert expected < -8
        assert probe.frames() == count * frame.carriers >= 11 * frame.carriers


def test_bursts_from_the_packet_transmitter():
    frame, graph = nr.cell(1), Graph()
    transmitter, receiver = peach.packet_transmitter(frame), peach.packet_receiver(frame, 8)
    cell, probe = (
        peach.cell_channel(8, 1, frame.sample_rate, speeds_kmh=100, frame=frame),
        peach.mse_probe((8, 1)),
    )
    graph.chain(transmitter, cell, receiver, blocks.null_sink(8))
    graph.chain((receiver, 1), probe)
    graph.chain((cell, 1), (probe, 1))
    graph.start()
    for burst in range(3):
        post(transmitter, "in", pmt.cons(pmt.PMT_NIL, pmt.make_u8vector(300, burst)))
        until(lambda burst=burst: probe.frames() == (burst + 1) * 3 * frame.carriers)
    end_messages(transmitter)
    graph.join()
    assert (probe.missed_frames(), probe.bad_frames()) == (0, 0)
    assert db(probe.nmse()) < -15


def test_a_cell_that_is_restarted_and_drowned_in_noise_reads_true_again():
    frame, graph = pm.OFDMFrame(LINK.pilots, 2, silence=200), Graph()
    cell = peach.cell_channel(12, 3, 1e6, speeds_kmh=20, snr_db=30, frame=frame)
    receiver, probe = peach.ofdm_receiver(LINK, frame, estimator="least_squares"), peach.mse_probe(LINK)
    data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (999, 3))
    graph.chain(graph.source(data, repeat=True), peach.frame_modulator(frame), cell, receiver)
    graph.chain(receiver, blocks.null_sink(8 * 3))
    graph.chain((receiver, 1), probe)
    graph.chain((cell, 1), (probe, 1))
    with graph:
        until(lambda: probe.frames() > 0)
        graph.lock()
        graph.unlock()
        cell.set_snr_db(-60)
        goal = cell.nitems_written(1) + 100 * 52
        until(lambda: cell.nitems_written(1) > goal)
        cell.set_snr_db(30)
        until(lambda: probe.missed_frames() > 20)
        probe.reset()
        until(lambda: probe.frames() > 20 * 52)
    # The channel moves on from the training to the data. From one frame to the next it moves much further.
    assert db(probe.nmse()) < -15
