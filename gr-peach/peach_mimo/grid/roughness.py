"""Samples of the interference from despread pilots, whatever the estimate has missed of the channel.

A channel is smooth from one column of pilots to the next, and interference with another sequence is not. So
the second difference along the columns holds only the interference. In the plain residual, a user's new echo
would pass for an interferer, be nulled, and so never be learned. The same goes for a radio's ripple, which is
rough, but the same in all rows.
"""

from collections.abc import Sequence

import numpy as np

from ..frames import Array, vdot
from .measuring import Samples
from .pilots import Pilots

_DIFFERENCE = np.array([1, -2, 1]) / 6**0.5  # It passes white noise at its own variance.
_REACH = 16  # carriers each way. In 3GPP cells, 12 give too few samples and 24 too many directions.
_SMOOTH_LEFT = 0.17  # of the amplitude of echoes within the prefix passes the difference at most: −15 dB.
_RIPPLE = 0.025  # of a channel's amplitude may be rough, from a radio's ripple or distortion: −32 dB.
_INCOHERENT = 0.15  # of ripple's power may differ between the rows. Interference hardly ever has so little.
_WORTH = 1 / np.square(np.convolve(_DIFFERENCE, _DIFFERENCE)).sum()  # of a sample, since neighbours overlap


def rough_part(
    pilots: Sequence[Pilots], grid: Array, misfits: Sequence[Array], echoes_are_short: bool
) -> Samples | None:
    """From one `grid`, (1, pilot symbols, carriers, n_rx), and for each tile what an estimate has left of it.

    Unless `echoes_are_short`, a channel may be rough too, and so the difference between the rows is taken as
    well. The result is None if the tiles have too few columns or rows for that.
    """
    values, ours, carriers = [], [], []
    for own, misfit in zip(pilots, misfits, strict=True):
        tile, roots = own.tile, np.sqrt(own.tile.weights[:, 1:-1, None], dtype=np.float32)
        received, left = own.despread(grid)[0], own.despread(misfit)[0]
        # The user's mean delay turns its channel by the same angle from each column to the next.
        step = _mean_step(received[:, :-1], received[:, 1:])
        taps = (_DIFFERENCE * step ** np.arange(3)).astype(np.complex64)
        rough = taps[0] * left[:, :-2] + taps[1] * left[:, 1:-1] + taps[2] * left[:, 2:]
        used, is_even = tile.weights > 0, np.abs(np.diff(tile.centres, 2)) < 1 / 2
        valid = used[:, :-2] & used[:, 1:-1] & used[:, 2:] & is_even
        ripple = np.float32(_RIPPLE) * received[:, 1:-1]
        turns = _mean_step(received[:-1], received[1:]) ** np.arange(len(rough))[:, None, None]
        aligned = rough * turns.astype(np.complex64)
        if not echoes_are_short:
            rough, valid = np.diff(aligned, axis=0) * np.float32(0.5**0.5), valid[:-1] & valid[1:]
            ripple, left, roots = ripple[1:], left[1:], roots[1:]
        elif len(rough) > 1:
            # Ripple is all in the mean of the rows, and interference by 1 / rows.
            ripple = aligned.mean(0) * np.float32((1 - _INCOHERENT * (1 - 1 / len(rough))) ** -0.5)
        values.append((rough * roots)[valid])
        ours.append(((np.float32(_SMOOTH_LEFT) * left[:, 1:-1] + ripple) * roots)[valid])
        carriers.append(np.broadcast_to(tile.served.start + tile.centres[1:-1], valid.shape)[valid])
    if not sum(map(len, values)):
        return None
    # Users whose pilots overlap see the same interference.
    distinct = np.count_nonzero(grid[0].any(2)) / sum(np.count_nonzero(own.tile.weights) for own in pilots)
    worth = _WORTH * min(distinct, 1)
    return Samples(np.concatenate(values), np.concatenate(carriers), worth, np.concatenate(ours), _REACH)


def _mean_step(earlier: Array, later: Array) -> np.complex64:
    """The phasor that turns the `later` values back onto the `earlier` ones."""
    return np.complex64(np.exp(1j * np.angle(vdot(later.astype(complex), earlier))))
