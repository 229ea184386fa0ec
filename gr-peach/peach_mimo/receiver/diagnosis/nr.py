"""Why NR slots were not found, or did not decode."""

from collections.abc import Sequence

import numpy as np

from ...frames import Array
from ...sync.nr.matching import CLEAR_SCORE, Matcher
from ...waveforms.nr.frame import NRFrame
from ..receiver import Receiver
from ..result import Result
from . import TRIAL_ANTENNAS, TRIAL_FRAMES, Finding, contamination
from .measures import looks_like_noise

_GAP_DB = 5  # This far above Shannon's limit, the code would work.


def diagnose_grid(grid: Array, frame: NRFrame, result: Result) -> Finding:
    """For one slot's grid, (14, carriers, n_rx), and its failed `result`."""
    if not np.isfinite(grid).all():
        return Finding("not_finite", "the grid holds NaN or Inf")
    if not grid.any():
        return Finding("no_signal", "the grid is all zero")
    matcher, pilots, slots = Matcher(frame), grid[frame._dmrs_symbols], range(frame._numerology.slots)
    scores = [matcher.match(pilots, slot).score for slot in slots]
    if (best := int(np.argmax(scores))) != result.slot and scores[best] > CLEAR_SCORE:
        first = (frame.slot + best - (result.slot or 0)) % len(slots)
        return Finding("slot", f"the DM-RS is that of slot {best}, not {result.slot}", first)
    if scores[best] <= CLEAR_SCORE and (matcher.count > 2 * CLEAR_SCORE or not result.present.any()):
        return Finding("dmrs", "the frame's DM-RS is not there, with any slot number")
    return _why_not_decoded(frame, [result])


def diagnose_samples(samples: Array, frame: NRFrame, failed: Sequence[Result]) -> Finding:
    """For a piece of the stream, (count, n_rx), and some of the slots that failed."""
    if not np.isfinite(samples).all():
        return Finding("not_finite", f"{1 - np.isfinite(samples).mean():.2%} of the values are NaN or Inf")
    if failed:
        return _why_not_decoded(frame, failed)
    if len(samples) < frame.length:
        return Finding("too_short", f"there are {len(samples)} samples, and a slot has {frame.length}")
    first = max(len(samples) - TRIAL_FRAMES * frame.length, 0) // 2
    piece = samples[first : first + TRIAL_FRAMES * frame.length, :TRIAL_ANTENNAS]
    if not piece.any() or looks_like_noise(piece):
        return Finding("no_signal", "nothing stands out from noise, over time or across the antennas")
    if Receiver(frame, piece.shape[1])(piece.conj()):
        return Finding("iq_swapped", "slots are found once the samples are conjugated")
    return Finding(
        "dmrs", f"there is more than noise, but not the frame's DM-RS at {frame.sample_rate / 1e6:g} MS/s"
    )


def _why_not_decoded(frame: NRFrame, failed: Sequence[Result]) -> Finding:
    """Judged by the user that failed with the most SINR to spare."""
    if finding := contamination(failed, "nr_contamination"):
        return finding
    limits_db = np.array([code.shannon_limit_db for code in frame._codes])
    of_failures = [np.where(each.present & ~each.decoded, each.sinr_db, -np.inf) for each in failed]
    sinr_db = np.max(of_failures, 0)
    user = int(np.nan_to_num(sinr_db - limits_db, nan=-np.inf).argmax())
    if not np.isfinite(sinr_db[user]):
        return Finding("dmrs", "no user's DM-RS stands above the noise")
    limit_db = float(limits_db[user])
    seen = f"RNTI {frame.rntis[user]} has an SINR of {sinr_db[user]:.0f} dB"
    seen += f", and Shannon's limit for its MCS is {limit_db:.0f} dB"
    cause = "schedule" if sinr_db[user] > limit_db + _GAP_DB else "nr_low_snr"
    return Finding(cause, seen, float(sinr_db[user]))
