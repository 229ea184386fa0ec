"""Public entry points at legal but huge sizes, under a memory cap: each works, or is refused at once."""

import numpy as np
import pytest

import peach_mimo as pm
from support import python

SCRIPT = """if True:
    import resource, sys, time
    import numpy as np, peach_mimo as pm
    from gnuradio import peach
    from peach_mimo import kernels

    kernels.load()
    diagonal = pm.Link(np.eye(1024), pm.Diagonal(1 + np.arange(2**20).reshape(1024, 1024) % 7))
    kronecker, small = pm.paper_link(1024, 64, 5, 0.1), pm.paper_link(4, 2)
    ofdm, nr = pm.OFDMFrame([[1]], 4), lambda prbs: pm.NRFrame([{"rnti": 1, "mcs": 1}], prbs)
    many = lambda *shape: np.broadcast_to(np.complex64(1), shape)
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
    for attempt in sys.argv[1].split(";"):
        try:
            eval(attempt.strip())
            print("works")
        except ValueError:
            print("refused")
"""
REFUSED = """
    pm.MMSE(diagonal); pm.choose_estimator(diagonal); pm.PreconditionedPEACH(diagonal);
    pm.theory.error_floor("mmse", diagonal); diagonal.channel.dense(); diagonal.draw(500);
    kronecker.channel.dense(); kronecker.received_covariance.dense(); np.asarray(kronecker.noise_covariance);
    pm.theory.optimal_kappa(kronecker.received_covariance, 50); pm.theory.optimal_kappa(many(10**5, 10**5),
    3); pm.MVU(small)(many(10**9, 4, 2)); pm.Combiner(small)(many(10**9, 4, 2), many(10**9, 4, 2));
    pm.shrinkage_covariance(many(10**9, 4, 2)); pm.PerUser(many(1024, 1024, 1024));
    ofdm.modulate(many(10**7, 192, 1)); ofdm.demodulate(many(10**7, 640, 1)); nr(1).modulate(many(10**7, 144,
    1)); pm.Receiver(nr(275), 4096); pm.Receiver(pm.OFDMFrame(np.ones((2, 4096)), 1), 2);
    pm.GridEstimator(1024, 1)(many(1000, 8192, 1024), many(1000, 8192, 1));
    pm.CellChannel(4096, 2048, 1e6); pm.CellChannel(64, 8, 1e6).response(np.arange(10**4), np.arange(10**4));
    pm.ArrayImpairments(4096, 1e6)(many(10**6, 4096)); pm.UserImpairments(2, 1e6)(many(10**10, 2));
    peach.frame_aligner([10**7] * 2, [10**7] * 2); peach.frame_splitter([10**7] * 200, 10**7);
    peach.block_error_probe(ofdm, 10**9); peach.grid_estimator(4096, np.ones((14, 3300, 1)));
    peach.cell_channel(4096, 2048, 1e6); peach.packet_receiver(nr(275), 4096)
"""
WORKS = """
    pm.theory.optimal_kappa(kronecker.channel, 50); pm.theory.optimal_kappa(diagonal.channel, 50);
    diagonal.draw(1); pm.Angular(kronecker)(kronecker.draw(1)[1]); pm.Diagonalized(diagonal);
    pm.Receiver(nr(1), 1024)
"""


@pytest.mark.parametrize(
    ("attempts", "outcome"), [(REFUSED, "refused"), (WORKS, "works")], ids=["refused", "works"]
)
def test_huge_sizes(attempts, outcome):
    result = python("-c", SCRIPT, attempts)
    assert result.returncode == 0, result.stderr
    outcomes = dict(zip(attempts.split(";"), result.stdout.split(), strict=True))
    assert [attempt for attempt in outcomes if outcomes[attempt] != outcome] == []


def test_a_frame_with_too_many_users_is_refused_before_any_solve(monkeypatch):
    frames = pm.SingleCarrierFrame(pm.dft_pilots(1024), 100), pm.OFDMFrame(pm.dft_pilots(300), 4)
    for name in "svd", "pinv", "eigh", "qr":
        monkeypatch.delattr(np.linalg, name)
    with pytest.raises(ValueError, match="samples in a frame"):
        pm.OFDMFrame(pm.dft_pilots(1024), 4)
    for frame, n_rx in zip(frames, (2048, 4), strict=True):
        with pytest.raises(ValueError, match="users or pilots"):
            pm.Receiver(frame, n_rx)
