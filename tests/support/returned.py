"""Prints, as JSON, the public attributes of the objects that a program gets from the library.

Run on a release, it writes that one's file in compatibility/attributes. A call that it lacks is left out.
"""

import json
from functools import partial

import numpy as np

import peach_mimo as pm

CODED = {"modulation": "qpsk", "code_rate": 0.5}
# Between them, these make `choose_estimator` take each of its ways.
LINKS = {
    "small": lambda: pm.paper_link(8, 2, contamination=0.1),
    "quiet": lambda: pm.paper_link(100, 10),
    "contaminated": lambda: pm.paper_link(100, 10, contamination=0.1),
    "large": lambda: pm.paper_link(200, 20, contamination=0.1),
    "heavily contaminated": lambda: pm.paper_link(64, 8, snr_db=20, contamination=1),
    "white": lambda: pm.Link(pm.dft_pilots(4), pm.Diagonal(np.ones((16, 4)))),
    "dense": lambda: pm.Link(pm.dft_pilots(4), pm.paper_link(16, 4).channel.dense() + np.diag(np.arange(64))),
}


def chosen(link, **options):
    return pm.choose_estimator(link(), **options)


def ofdm(**options):
    return pm.OFDMFrame(pm.dft_pilots(2, power=2), 10, silence=100, **options)


def nr():
    return pm.NRFrame([{"rnti": 1, "mcs": 4}], 8)


def results(frame):
    transmitter = pm.PacketTransmitter(frame)
    transmitter.send(0, b"hello")
    return pm.Receiver(frame, 4)(pm.CellChannel(4, frame.n_tx, 4e6, speeds_kmh=0)(transmitter.burst()))


def grid_estimator():
    estimator = pm.GridEstimator(4, 1, noise=0.1)
    return estimator, estimator(np.ones((1, 24, 4)), np.ones((1, 24, 1)))


SMALL = LINKS["small"]
CALLS = {
    **{
        f"choose_estimator, {name}, {options}": partial(chosen, link, **options)
        for name, link in LINKS.items()
        for options in ({}, {"max_loss_db": 0.5}, {"frames": 10**6})
        if name != "large" or not options
    },
    "MMSE": lambda: pm.MMSE(SMALL()),
    "MVU": lambda: pm.MVU(SMALL()),
    "Diagonalized": lambda: pm.Diagonalized(SMALL()),
    "Angular": lambda: pm.Angular(SMALL()),
    "PEACH": lambda: pm.PEACH(SMALL(), 2),
    "WPEACH": lambda: pm.WPEACH(SMALL(), 2),
    "OnlineWPEACH": lambda: pm.OnlineWPEACH(SMALL(), 2),
    "PreconditionedPEACH": lambda: pm.PreconditionedPEACH(SMALL()),
    "Link": SMALL,
    "Kronecker": lambda: SMALL().channel,
    "PerUser": lambda: pm.PerUser([np.eye(2)]),
    "CovarianceLearner": lambda: pm.CovarianceLearner(np.eye(2), 4),
    "SingleCarrierFrame": lambda: pm.SingleCarrierFrame(np.eye(2), 100),
    "OFDMFrame": ofdm,
    "NRFrame": nr,
    "Receiver": lambda: pm.Receiver(ofdm(), 4),
    "Result of OFDM": lambda: results(ofdm(**CODED))[0],
    "Result of NR": lambda: results(nr())[0],
    "Packet": lambda: pm.PacketAssembler(ofdm(**CODED))(results(ofdm(**CODED))[0])[0],
    "PacketAssembler": lambda: pm.PacketAssembler(nr()),
    "PacketTransmitter": lambda: pm.PacketTransmitter(nr()),
    "GridEstimator": lambda: grid_estimator()[0],
    "GridEstimate": lambda: grid_estimator()[1],
    "Prediction": lambda: grid_estimator()[0].predict([5]),
    "CellChannel": lambda: pm.CellChannel(4, 2, 1e6),
    "UserImpairments": lambda: pm.UserImpairments(2, 1e6),
    "ArrayImpairments": lambda: pm.ArrayImpairments(4, 1e6),
    "ArraySounding": lambda: pm.ArraySounding(ofdm(), 4),
    "PrecodingTransmitter": lambda: pm.PrecodingTransmitter(ofdm(**CODED), 4),
}


def attributes(thing):
    """Without those that are marked as the project's own."""
    names = (name for name in dir(thing) if not name.startswith("_"))
    own = {name: getattr(getattr(type(thing), name, None), "__doc__", None) or "" for name in names}
    return [name for name, doc in own.items() if not doc.startswith("Internal:")]


if __name__ == "__main__":
    found = {}
    for name, call in CALLS.items():
        try:
            found[name] = attributes(call())
        except (AttributeError, TypeError):
            continue
    print(
        "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in found.items()) + "\n}"
    )
