"""Stating the SINR of users whose pilots a neighbour has contaminated. See `detection.contamination`."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..coding.constellations import bits_per_symbol
from ..detection.contamination import errors_by_moments, shares_outside
from ..detection.decisions import RELIABLE
from ..detection.detect import Detected
from ..frames import Array
from ..metrics import decibels
from ..significance import TINY
from ..waveforms.frame import Frame
from ..waveforms.layout import Band
from .estimation import Estimate

# The odds, before the CRC, that a neighbour arrives more strongly than the user, if no block decodes.
_STRONGER = 0.5
_PART = 700  # symbols, whose fourth moment gives the error to about 0.05
_CODE_GAP_DB = 2  # over Shannon's limit: where half of the blocks decode


def admit_contamination(
    frame: Frame, band: Band, estimate: Estimate, data: Array, found: Detected, failed: Array
) -> Array:
    """Raise the variances that were `found`, in place. Return `shares_outside` for each frame.

    `failed` is (frames, users), and true where a CRC has. Only frames with such a user, or with one whose
    decisions are not reliable, are looked at.
    """
    modulations, shares = [each or "16qam" for each in band.modulations], np.zeros(len(data))
    sizes = np.array([2 ** bits_per_symbol(each) for each in modulations])
    own_variances = found.variances[:, band.layers]
    is_kept = np.isfinite(own_variances)
    means = own_variances.sum(2, where=is_kept) / np.maximum(is_kept.sum(2), 1)
    unreliable, failed = means * sizes > RELIABLE, failed[:, band.owners]
    if len(doubtful := np.flatnonzero((unreliable | failed).any(1))):
        channels = replace(estimate.channels, modes=estimate.channels.modes[doubtful])
        shares[doubtful] = shares_outside(band, channels, estimate.interference, data[doubtful])
    # On shared pilots, a block may also fail because the two users have been mistaken for each other.
    mistaken = failed & np.isin(np.arange(len(sizes)), list(estimate.shared))
    for index, own in np.argwhere(((unreliable | failed) & (shares > 0)[:, None]) | mistaken):
        places = band.places[own]
        symbols, variances = (
            each[index, band.layers[own], : len(places)] for each in (found.symbols, found.variances)
        )
        has_failed, needed_db = failed[index, own], 0.0
        if has_failed:
            needed_db = frame._codes[band.owners[own]].shannon_limit_db + _CODE_GAP_DB
        odds = _STRONGER * has_failed * failed[index].mean() ** 2
        # A neighbour may be on a part of the band only.
        carriers, parts = places % len(band.frequencies), max(len(places) // _PART, 1)
        for part in np.array_split(np.unique(carriers), parts):
            if (kept := np.isin(carriers, part) & np.isfinite(variances)).any():
                stated = float(variances[kept].mean())
                errors = errors_by_moments(symbols[kept], carriers[kept], modulations[own])
                error = max(errors[0], stated) if stated * sizes[own] > RELIABLE else stated
                # The symbols look the same whoever is the stronger. Ours would have decoded if they look
                # good.
                given_failure = odds / max(expit(needed_db + decibels(error)), TINY)
                error += max(errors[1] - error, 0) * given_failure / (1 + given_failure)
                variances[kept] += error - stated
    return shares
