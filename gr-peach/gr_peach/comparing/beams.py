"""Downlink beams from the last estimate, from the prediction and from the true channel."""

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.grid.modes import squared
from peach_mimo.waveforms.nr.numerology import SYMBOLS

from . import nr_comparison

LAST, PREDICTED, TRUE = "last estimate", "prediction", "true channel"
SLOT_MS = 0.5  # at 30 kHz
LAST_DMRS = 11  # a symbol
# Each user's noise, over the array's whole power. With a channel of the power 1, one antenna gives 10 dB.
DOWNLINK_NOISE = 0.1


def user_rates(weights: Array, channel: Array) -> Array:
    """log₂(1 + SINR) in b/s/Hz for each user, in the mean over carriers. Both are (carriers, n_rx, n_tx)."""
    gains = squared(channel.swapaxes(1, 2) @ weights)
    wanted = np.einsum("fuu->fu", gains)
    return np.log2(1 + wanted / (gains.sum(2) - wanted + DOWNLINK_NOISE)).mean(0)


def later_channel(cell: pm.CellChannel, slot: int, carriers: int) -> Array:
    """At the place of that slot's last DM-RS: (carriers, n_rx, n_tx)."""
    return nr_comparison.response(cell, slot, carriers, 30e3)[LAST_DMRS]


def compare(cell: pm.CellChannel, snr_db: float, slots: int, ahead: int, seed: int) -> dict[str, Array]:
    """The `user_rates` of regularized zero forcing, `ahead` slots after so many uplink `slots`."""
    frame, estimator = nr_comparison.cell_frame(cell.n_tx), pm.GridEstimator(cell.n_rx, cell.n_tx)
    for number, slot in enumerate(nr_comparison.simulate(frame, cell, snr_db, slots, seed)):
        last = estimator(slot.grid, frame.dmrs(number))
    channel = later_channel(cell, slots - 1 + ahead, frame.carriers)
    predicted = estimator.predict([SYMBOLS * (slots - 1 + ahead) + LAST_DMRS])
    known = {
        LAST: (last.H[LAST_DMRS], last.error_variance[LAST_DMRS]),
        PREDICTED: (predicted.H[0], predicted.error_variance[0]),
        TRUE: (channel, None),
    }
    precoder = pm.Precoder(noise=DOWNLINK_NOISE)
    return {name: user_rates(precoder(*each), channel) for name, each in known.items()}
