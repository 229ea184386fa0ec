"""A pickled or copied object carries on as the original does, and leaves the original alone."""

import copy
import pickle

import numpy as np
import pytest

import peach_mimo as pm
from support import python

WAYS = {"pickle": lambda thing: pickle.loads(pickle.dumps(thing)), "deep": copy.deepcopy, "copy": copy.copy}
CODED = {"modulation": "16qam", "code_rate": 0.5}


def gaussian(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def carries_on(thing, step, inputs, split):
    """`step(thing, input)` gives arrays. The copies run first, so that any shared state would show."""
    for each in inputs[:split]:
        step(thing, each)
    copies = [way(thing) for way in WAYS.values()]
    *found, expected = ([step(own, each) for each in inputs[split:]] for own in (*copies, thing))
    assert any(np.size(part) for parts in expected for part in parts)
    for own in found:
        np.testing.assert_equal(own, expected)


def cell_link(n_rx, n_tx, **more):
    users = [
        10 ** (k / 4) * pm.local_scattering_correlation(n_rx, angle, 8)
        for k, angle in enumerate(np.linspace(-50, 50, n_tx))
    ]
    return pm.Link(pm.dft_pilots(n_tx), pm.PerUser(users), **more)


def dense_link():
    rng = np.random.default_rng(0)
    roots = gaussian(rng, 12, 12), gaussian(rng, 18, 18)
    channel, noise = (root @ root.conj().T for root in roots)
    return pm.Link(gaussian(rng, 2, 3), channel, noise=noise, channel_mean=gaussian(rng, 6, 2))


LINKS = {
    "paper": lambda: pm.paper_link(12, 3, contamination=0.1),
    "large": lambda: pm.paper_link(100, 10, contamination=0.1),
    "quiet": lambda: pm.paper_link(12, 3),
    "cell": lambda: cell_link(16, 3, check=True),
    "skewed pilots": lambda: cell_link(160, 8).replace(pilots=pm.dft_pilots(8) + 0.05),
    "uneven noise": lambda: cell_link(8, 2, noise=np.arange(1.0, 9)).replace(),
    "dense": dense_link,
}
ESTIMATORS = {
    "mmse": pm.MMSE,
    "mvu": pm.MVU,
    "diagonalized": pm.Diagonalized,
    "angular": pm.Angular,
    "peach": lambda link: pm.PEACH(link, 3),
    "wpeach": lambda link: pm.WPEACH(link, 3),
    "each user": lambda link: pm.WPEACH(link, 3, per_user=True),
    "online": lambda link: pm.OnlineWPEACH(link, 2, window=6),
    "preconditioned": lambda link: pm.PreconditionedPEACH(link, frames=5),
    "chosen": pm.choose_estimator,
}


@pytest.mark.parametrize("name", LINKS)
def test_estimators(name):
    link = LINKS[name]()
    batches = np.split(link.draw(12)[1], 3)
    for build in ESTIMATORS.values():
        carries_on(build(link), lambda own, received: [own(received), own.mismatches], batches, 1)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_links_and_frames_stay_immutable(way):
    link = dense_link()
    other = way(link)
    np.testing.assert_equal(other.draw(3), link.draw(3))
    for array in other.pilots, other.channel_mean, way(pm.OFDMFrame(link.pilots, 2)).pilots:
        assert not array.flags.writeable


def test_the_learner():
    link = cell_link(8, 2)

    def step(learner, received):
        learner.update(received)
        return [learner.link().channel.dense()]

    carries_on(pm.CovarianceLearner(link.pilots, 8, noise=1.0), step, np.split(link.draw(60)[1], 4), 2)


def test_the_grid_estimator():
    symbol, carrier, user = np.ogrid[:14, :48, :2]
    pilots, rng = np.isin(symbol, (2, 11)) & (carrier % 2 == user), np.random.default_rng(0)
    cell = pm.CellChannel(8, 2, 1e8, speeds_kmh=60)
    channels = cell.response(np.arange(14 * 8) / 28e3, np.arange(48) * 30e3).reshape(8, 14, 48, 8, 2)
    grids = (channels @ pilots[..., None])[..., 0] + 0.1 * gaussian(rng, 8, 14, 48, 8)

    def step(estimator, grid):
        estimate = WAYS["pickle"](estimator(grid, pilots))
        return [estimate.H, estimate.error_variance, WAYS["pickle"](estimator.predict([200])).H]

    carries_on(pm.GridEstimator(8, 2), step, grids, 5)


FRAMES = {
    "ofdm": lambda: pm.OFDMFrame(pm.dft_pilots(2, power=2), 10, silence=150, **CODED),
    "bursts": lambda: pm.OFDMFrame(pm.dft_pilots(2, power=2), 4, silence=3000, **CODED),
    "single carrier": lambda: pm.SingleCarrierFrame(pm.dft_pilots(2, power=2), 200, **CODED),
    "nr": lambda: pm.NRFrame([{"rnti": 1, "mcs": 9}, {"rnti": 2, "mcs": 9}], 6),
}


def stream(frame, count=14):
    rng, transmitter = np.random.default_rng(0), pm.PacketTransmitter(frame)
    for user in range(2):
        transmitter.send(user, rng.bytes(count * frame.payload_bytes[user]))
    sent = np.concatenate([transmitter.next_frame() for _ in range(count)])
    return sent @ gaussian(rng, 2, 8) + 0.1 * gaussian(rng, len(sent), 8)


def contents(result):
    names = "number start symbols noise_variance sinr_db payloads soft_bits H frequency_offset noise rntis"
    return [getattr(result, name) for name in names.split()]


def receive(receiver, samples):
    return [part for result in receiver(samples) for part in contents(result)[:3]]


@pytest.mark.parametrize("options", [{}, {"estimator": "wpeach"}, {"estimator": "least_squares"}], ids=str)
@pytest.mark.parametrize("name", FRAMES)
def test_a_receiver_in_the_middle_of_a_frame(name, options):
    frame = FRAMES[name]()
    carries_on(pm.Receiver(frame, 8, **options), receive, np.array_split(stream(frame), 9), 6)


@pytest.mark.parametrize("name", ["ofdm", "single carrier"])
def test_a_receiver_with_a_link(name):
    frame = FRAMES[name]()
    link = pm.Link(frame.pilots, pm.Diagonal(np.ones((8, 2))), noise=0.01)
    carries_on(pm.Receiver(frame, 8, link), receive, np.array_split(stream(frame), 5), 2)


def test_a_receiver_that_fits_in_the_background():
    frame = FRAMES["single carrier"]()
    receiver, pieces = pm.Receiver(frame, 8, background=True), np.array_split(stream(frame, 40), 20)
    decoded = 0
    for piece in pieces:
        decoded += sum(result.decoded.all() for result in receiver(piece))
        receiver = WAYS["pickle"](receiver)
    assert decoded == 40


def test_a_receiver_keeps_its_grants_and_soft_buffers():
    rng, receiver = np.random.default_rng(0), pm.Receiver(pm.NRFrame([], 8), 4)
    channel, payload, slots = gaussian(rng, 1, 4), None, []
    for slot, rv in enumerate([0, 2, 3, 1]):
        grants = [{"rnti": 7, "mcs": 20, "rv": rv}]
        frame = pm.NRFrame(grants, 8)
        payload = payload or rng.bytes(frame.payload_bytes[0])
        slots.append((frame.grid([payload], slot) @ channel + 0.6 * gaussian(rng, 14, 96, 4), slot, grants))
    delivered = []

    def step(own, slot):
        result = own.from_grid(slot[0], slot[1], grants=slot[2])
        delivered.append(result.payloads == [payload])
        return contents(result)

    carries_on(receiver, step, slots, 1)
    assert (delivered[0], delivered[-1]) == (False, True)


@pytest.mark.parametrize("name", FRAMES)
def test_a_result_takes_only_its_own_frame_along(name):
    frame = FRAMES[name]()
    few, many = (pm.Receiver(frame, 8)(stream(frame, count))[-1] for count in (3, 120))
    assert len(pickle.dumps(many)) < 1.5 * len(pickle.dumps(few))
    for way in WAYS.values():
        np.testing.assert_equal(contents(way(many)), contents(many))


@pytest.mark.parametrize(
    "channel",
    [
        lambda: pm.CellChannel(4, 2, 1e6, speeds_kmh=100),
        lambda: pm.UserImpairments(2, 1e6, clock_errors_ppm=[20, -5], linewidths_hz=10, delay_samples=2.5),
        lambda: pm.ArrayImpairments(2, 1e6, carrier_offset_hz=99, interferer_db=0, spur_db=0),
    ],
)
def test_channels(channel):
    pieces = np.array_split(gaussian(np.random.default_rng(0), 9000, 2), 7)
    carries_on(channel(), lambda own, samples: [own(samples)], pieces, 3)


def test_a_copy_moves_its_own_neighbours():
    def step(cell, angle_deg):
        cell.set_neighbour_angle_deg(angle_deg)
        return [cell(np.ones((500, 1)), np.ones((500, 2)))]

    carries_on(pm.CellChannel(4, 1, 1e6, neighbours=2), step, [0, 10, 30], 1)


def test_transmitters_and_the_assembler():
    frame, channel = FRAMES["ofdm"](), gaussian(np.random.default_rng(0), 52, 4, 2)
    uplink, downlink = pm.PacketTransmitter(frame), pm.PrecodingTransmitter(frame, 4)
    for transmitter in uplink, downlink:
        transmitter.send(1, bytes(range(250)) * 2)
    results = pm.Receiver(frame, 2)(copy.copy(uplink).burst() + 1e-3)
    carries_on(uplink, lambda own, _: [own.next_frame()], range(4), 1)
    carries_on(downlink, lambda own, _: [own.next_frame(channel)], range(4), 1)
    carries_on(pm.PacketAssembler(frame), lambda own, each: [[p.data for p in own(each)]], results, 1)


def test_another_process_carries_on(tmp_path):
    frame = FRAMES["nr"]()
    receiver, (first, second) = pm.Receiver(frame, 8), np.array_split(stream(frame, 7), 2)
    receiver(first)
    (tmp_path / "job").write_bytes(pickle.dumps((receiver, second)))
    program = "import pickle; r, x = pickle.load(open('job', 'rb')); pickle.dump(r(x), open('done', 'wb'))"
    assert python("-c", program, cwd=tmp_path).returncode == 0
    there = pickle.loads((tmp_path / "done").read_bytes())
    assert len(there) == 4
    np.testing.assert_equal(list(map(contents, there)), list(map(contents, receiver(second))))
