"""Large frames through the receivers and through the chain of stage blocks; the grid estimator's block."""

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support import grids, urban
from support.cells import db
from support.flow import Graph, tag
from support.naive import gaussian


def ofdm(n_tx, carriers, symbols, **options):
    size = max(2 ** int(np.ceil(np.log2(carriers * 1.1))), 16)
    active = [k for k in range(-carriers // 2, carriers // 2 + 1) if k][:carriers]
    tones = active[carriers // 8 :: carriers // 4]
    return pm.OFDMFrame(
        pm.dft_pilots(n_tx, power=n_tx), symbols, size, size // 14 + 2, active, tones, silence=40, **options
    )


def through_files(samples, frame, folder, stages):
    """The symbols, (frames, data_length, n_tx), from a receiver block or from the chain of stage blocks."""
    n_rx, graph = samples.shape[1], Graph()
    link = pm.Link(frame.pilots, pm.Diagonal(np.ones((n_rx, frame.n_tx))), noise=0.01)
    samples.astype(np.complex64).tofile(folder / "in")
    source, sink = (
        blocks.file_source(8 * n_rx, str(folder / "in")),
        blocks.file_sink(8 * frame.n_tx, str(folder / "out")),
    )
    wide = isinstance(frame, pm.OFDMFrame)
    if stages:
        demodulator, combiner = peach.frame_demodulator(frame, n_rx), peach.combiner(link, frame.symbols)
        smoother, tracker = (
            ([peach.subcarrier_smoother(link, frame)], [peach.phase_tracker(frame)]) if wide else ([], [])
        )
        graph.chain(
            source,
            peach.frame_synchronizer(frame, n_rx),
            demodulator,
            *smoother,
            peach.channel_estimator(link),
            combiner,
            *tracker,
            sink,
        )
        graph.chain((demodulator, 1), (combiner, 1))
    else:
        receiver = (peach.ofdm_receiver if wide else peach.mimo_receiver)(link, frame)
        graph.chain(source, receiver, sink)
        graph.chain((receiver, 1), blocks.null_sink(8 * n_rx * frame.n_tx))
    graph.finish(110)
    sink.close()
    return np.fromfile(folder / "out", np.complex64).reshape(-1, frame.data_length, frame.n_tx)


def seeded_sizes(count):
    """(n_rx, n_tx, carriers, symbols, training period) within the limit on a frame's samples."""
    rng = np.random.default_rng(0)
    while count:
        n_rx = int(rng.choice([3, 8, 20, 64, 128]))
        size = (
            n_rx,
            int(rng.integers(1, min(n_rx // 2, 16) + 1)),
            int(rng.choice([1, 12, 52, 301, 1200, 3276])),
            int(rng.integers(1, 201)),
            int(rng.choice([0, 0, 25])),
        )
        if n_rx * 2 * size[2] * (size[3] + 2 * size[1] * (1 + size[3] // 12 * bool(size[4]))) < 2**23:
            count -= 1
            yield size


SLOW_SIZES = [(128, 16, 1200, 14, 0), (128, 8, 3276, 10, 0), (16, 4, 3276, 200, 0), *seeded_sizes(12)]


@pytest.mark.parametrize("stages", [False, True], ids=["receiver", "stages"])
@pytest.mark.parametrize(
    "size",
    [(64, 8, 288, 10, 0), (64, 4, 600, 14, 0), (64, 8, 52, 200, 0), (64, 8, 1, 3000, 0)]
    + [pytest.param(size, marks=pytest.mark.slow) for size in SLOW_SIZES],
    ids=str,
)
def test_every_size_ends_and_decodes(size, stages, tmp_path):
    (n_rx, n_tx, carriers, symbols, period), rng = size, np.random.default_rng(0)
    frame = (
        ofdm(n_tx, carriers, symbols, training_period=period)
        if carriers > 1
        else pm.SingleCarrierFrame(pm.dft_pilots(n_tx, power=n_tx), 32 + symbols, silence=40)
    )
    data = rng.choice(pm.constellation("qpsk"), (3, frame.data_length, n_tx))
    samples = frame.modulate(data).reshape(-1, n_tx) @ gaussian(rng, n_tx, n_rx).astype(np.complex64)
    samples += 0.01 * rng.standard_normal((len(samples), 2 * n_rx), np.float32).view(np.complex64)
    decoded = through_files(samples, frame, tmp_path, stages)
    assert decoded.shape == data.shape
    assert db(np.mean(abs(decoded - data) ** 2, 1)).max() < -20


def test_probes_beside_a_receiver_of_long_frames_do_not_stall_it():
    frame, graph = ofdm(2, 1200, 60), Graph()
    link = pm.Link(frame.pilots, pm.Diagonal(np.ones((64, 2))), noise=0.01)
    source = graph.source(
        np.random.default_rng(0).choice(pm.constellation("qpsk"), (4 * frame.data_length, 2))
    )
    channel, receiver = peach.multipath_channel(link, frame, [1, 0.5], 500), peach.ofdm_receiver(link, frame)
    symbols, estimates = peach.evm_probe(2), peach.mse_probe(link)
    graph.chain(source, peach.frame_modulator(frame), channel, receiver, symbols)
    graph.chain(source, (symbols, 1))
    graph.chain((receiver, 1), estimates)
    graph.chain((channel, 1), (estimates, 1))
    graph.finish()
    assert (symbols.symbols(), estimates.frames(), symbols.symbol_error_rate()) == (
        4 * frame.data_length,
        4 * 1200,
        [0, 0],
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [0, 5])
def test_through_an_urban_cell_it_is_within_a_db_of_the_true_channel(period, tmp_path):
    cell, rng = urban.Cell("umi_3"), np.random.default_rng(0)
    active, rate = np.arange(-144, 144), 512 * 30e3
    frame = pm.OFDMFrame(
        pm.dft_pilots(8, power=8), 10, 512, 36, active, active[18::36], silence=200, training_period=period
    )
    data = rng.choice(pm.constellation("qpsk"), (6, frame.data_length, 8))
    clean = cell.through(frame.modulate(data).reshape(-1, 8), rate)
    samples = clean + gaussian(rng, *clean.shape)
    ours = np.mean(abs(through_files(samples, frame, tmp_path, False) - data) ** 2, 1)

    received = frame.spectra(samples.reshape(6, -1, 64)[:, : frame.length])[1][:, :, frame.payload]
    best = []
    for number, sent in enumerate(data):
        times = (number * (frame.length + 200) + frame.data_times / 2 * 548 + 292) / rate
        H = cell.response(times, active[frame.payload] * 30e3)
        rows = np.linalg.solve(H.conj().swapaxes(2, 3) @ H + np.eye(8), H.conj().swapaxes(2, 3))
        symbols = (rows @ received[number, ..., None])[..., 0] / np.einsum("tfkk->tfk", rows @ H)
        best.append(np.mean(abs(symbols.reshape(-1, 8) - sent) ** 2, 0))
    assert db(ours.mean(0) / np.mean(best, 0)).max() < 1
    assert db(ours[0] / best[0]).mean() < 1


@pytest.mark.parametrize("cuts", [None, [500, 37]])
def test_the_grid_block_is_the_library(cuts):
    paths, rng, library = grids.Paths(4, 2), np.random.default_rng(0), pm.GridEstimator(4, 2)
    pilots = np.array([grids.pattern("cover codes", 24, 2, seed) for seed in range(2)])
    received = np.array(
        [grids.received(paths(14, 24), pilots[n % 2], 0.1, rng) for n in range(5)], np.complex64
    )
    received[3, 2, 0] = np.nan
    graph, block = Graph(cuts), peach.grid_estimator(4, pilots)
    graph.chain(graph.source(received.reshape(-1, 4), [tag(400, "mark", 1)]), block)
    channels, errors = graph.sink(block), graph.sink(block, 1, np.float32)
    graph.finish()
    expected = [library(grid, pilots[n % 2]) for n, grid in enumerate(received)]
    np.testing.assert_allclose(
        channels.data().ravel(), np.ravel([e.H.swapaxes(2, 3) for e in expected]), atol=1e-4
    )
    np.testing.assert_allclose(
        errors.data().ravel(), np.ravel([e.error_variance for e in expected]), rtol=1e-3
    )
    assert (channels.tags("mark"), list(channels.tags("bad_frame"))) == ({400: 1}, [3 * 14 * 24])
    with pytest.raises(ValueError, match="all zero"):
        peach.grid_estimator(4, np.zeros((2, 24, 2)))
