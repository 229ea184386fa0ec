"""What `gr-peach receive` says when a recording does not decode: the cause, the evidence and the fix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.receiver.diagnosis import TRIAL_FRAMES, Finding
from peach_mimo.receiver.diagnosis.antennas import slipped_antennas
from peach_mimo.receiver.diagnosis.nr import diagnose_grid, diagnose_samples
from peach_mimo.receiver.diagnosis.trained import diagnose
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.frame import checked_frame

from .inputs import Grids

_PIECE_VALUES = 2**20  # of all antennas, in the piece that is diagnosed; so any recording takes as long
_PIECE_FRAMES = 4  # the least in that piece, so that whole frames lie in it
_LOUD_SHARE = 0.1  # A block is loud if it lies in this top part of the range of energies.
# For each cause that a diagnosis can find: its name in words, and the fix.
_ADVICE = {
    "not_finite": ("samples that are not numbers", "Check the file's sample type, and what wrote it"),
    "no_signal": (
        "no signal, or one far below the noise",
        "Check that the transmitter was on, and the frequency, the gain and the cables",
    ),
    "too_short": ("too short a recording", "Record for longer, or check --axes and --n-rx"),
    "clipping": ("clipping", "Lower the receive gain"),
    "iq_swapped": ("I and Q are swapped", "Swap them back, or conjugate the recording"),
    "antennas": (
        "another number of antennas",
        "Give --n-rx {value} for a raw file; otherwise correct its shape or core:num_channels",
    ),
    "frequency_offset": (
        "a carrier offset out of range",
        "Tune the receiver by {shift}, or multiply sample n by exp(-2j * pi * {value:.4g} * n)",
    ),
    "fft_size": (
        "another FFT size",
        'Use an OFDM frame with "fft_size": {value}, or record at the sample rate of the transmitter',
    ),
    "unknown_signal": (
        "another signal, or ours too weak or cut short",
        "Check that --frame describes what was sent, and the sample rate",
    ),
    "modulation": ("another modulation", "Give --modulation {value}"),
    "too_few_antennas": ("more users than antennas", "Record at least {value} antennas"),
    "low_snr": (
        "too much noise or interference",
        "Raise the power, or send a smaller constellation. A wrong prefix length looks like noise too",
    ),
    "slipped_antennas": (
        "a radio has dropped samples",
        "Frames are received with one group of antennas. Start the radios together with a timed command, and "
        "again after each overflow",
    ),
    "slot": ("another slot number", 'Give the frame "slot": {value}'),
    "dmrs": (
        "another DM-RS, or none",
        "Compare the frame's spacing_khz and prbs, and each user's PRBs, scrambling_id and dmrs, with the "
        "cell's. Samples need the right fft_size, and a grid has its lowest carrier first",
    ),
    "schedule": (
        "another RNTI, scrambling, size or carrier frequency",
        "Samples from a radio need the frame's carrier_frequency. "
        "Compare that user's rnti, scrambling_id, mcs_table, mcs, PRBs, symbols and cdm_groups_without_data "
        "with the grant, and also its rv, tbs_lbrm_bits, uci and transform_precoding",
    ),
    "nr_low_snr": (
        "too much noise or interference for the MCS",
        "Raise the power, or lower the MCS. A wrong carrier_frequency, DM-RS port or allocation looks like "
        "noise too",
    ),
    "nr_contamination": (
        "pilot contamination: users of another cell send the same DM-RS",
        "Give one cell another dmrs.scrambling_id; or give their grants, with --neighbours or neighbours=. "
        "Given grants need a start: one block that decodes, as at a low MCS, or a slot without our users, "
        "which has neighbours and an empty list of grants",
    ),
    "contamination": (
        "pilot contamination: other users send the same pilots",
        "Give each transmitter pilots of its own, and list them all in the frame; or give the receiver a "
        "link that has their covariances as its interferers",
    ),
    "pilots": (
        "pilots that do not match",
        "Compare the frame's users, pilots, pilot power and layout with the transmitter's. If they agree, "
        "look for distortion, or a channel that changes within a frame",
    ),
}
# Where a file of grants has the slot numbers, these fixes take the place of those above.
_WITH_GRANTS = {
    "slot": "Give --first-slot: the first grid's SFN times the slots in a radio frame, plus its slot. "
    "srsRAN's dump and log must be of one run",
    "dmrs": "Check that the recording and the grants are of one run, and the carrier's spacing_khz, prbs and "
    "first_crb. A grant's scrambling_id and dmrs.symbols are seldom the defaults. "
    "Grids may need --first-slot, and have their lowest carrier first",
}


def advise(
    recording: Recording, frame: pm.Frame, failed: Sequence[Result], sample_rate: float, has_grants: bool
) -> list[dict[str, Any]]:
    """Diagnose a piece around a frame that `failed`, or else around the loudest part of the recording.

    `frame` is what to look for if none was found.
    """
    middle = failed[0].start + frame.length // 2 if failed else _loudest(recording, frame.length)
    length = max(_PIECE_VALUES // recording.n_rx, _PIECE_FRAMES * frame.length)
    # The diagnosis looks at the middle, so near an end of the recording the piece is shorter.
    half = max(min(length // 2, middle, recording.length - middle), _PIECE_FRAMES * frame.length // 2)
    start, stop = max(middle - half, 0), min(middle + half, recording.length)
    if has_grants and failed:  # Each slot has other users, so one stands for all.
        failed = [_most_telling(failed)]
        frame = failed[0]._frame
    with np.errstate(all="ignore"):
        if isinstance(frame, pm.NRFrame):
            findings = [diagnose_samples(recording.read(start, stop), frame, failed)]
        else:
            findings = diagnose(recording.read(start, stop), checked_frame(frame), failed, start)
    return [_entry(finding, sample_rate, has_grants) for finding in findings]


def advise_on_antennas(recording: Recording, last: Result) -> list[dict[str, Any]]:
    """Whether the antennas are in step around the `last` frame. Frames may decode although they are not."""
    frame = last._frame
    start = max(last.start - TRIAL_FRAMES * frame.length, 0)
    with np.errstate(all="ignore"):
        finding = slipped_antennas(
            recording.read(start, min(last.start + 2 * frame.length, recording.length)), frame
        )
    return [_entry(finding, 0, False)] if finding else []


def advise_on_grids(
    grids: Grids, numbers: Sequence[int], failed: Sequence[Result], has_grants: bool
) -> list[dict[str, Any]]:
    """Diagnose one of the slots that `failed`. `numbers` has the slot of each of the `grids`."""
    if not failed:
        return []
    result = _most_telling(failed)
    assert isinstance(result._frame, pm.NRFrame)
    with np.errstate(all="ignore"):
        finding = diagnose_grid(grids[numbers.index(result._count)], result._frame, result)
    return [_entry(finding, 0, has_grants)]


def _most_telling(failed: Sequence[Result]) -> Result:
    """The first with somebody in it, or else the first."""
    return max(failed, key=lambda each: each.present.any())


def as_text(entry: dict[str, Any]) -> str:
    cause, _ = _ADVICE[entry["cause"]]
    return f"likely cause: {cause}\n  seen: {entry['evidence']}\n  fix: {entry['fix']}"


def _entry(finding: Finding, sample_rate: float, has_grants: bool) -> dict[str, Any]:
    value, shift = finding.value, ""
    if isinstance(value, float):
        shift = f"{value * sample_rate:+.0f} Hz" if sample_rate else f"{value:+.4g} times the sample rate"
    _, template = _ADVICE[finding.cause]
    template = _WITH_GRANTS.get(finding.cause, template) if has_grants else template
    fix = template.format(value=value, shift=shift)
    return {"cause": finding.cause, "evidence": finding.evidence, "value": value, "fix": fix}


def _loudest(recording: Recording, block: int) -> int:
    """The middle of a loud `block` of samples: of those about as loud as any, the most central."""
    step = block * max(_PIECE_VALUES // (block * recording.n_rx), 1)
    energies = []
    for start in range(0, recording.length, step):
        magnitudes = np.abs(recording.read(start, min(start + step, recording.length))).astype(float)
        powers = np.sum(magnitudes**2, 1, where=np.isfinite(magnitudes))
        energies += np.add.reduceat(powers, np.arange(0, len(powers), block)).tolist()
    if not energies:
        return 0
    loud = np.flatnonzero(np.array(energies) >= max(energies) - (max(energies) - min(energies)) * _LOUD_SHARE)
    middles = np.minimum(loud * block + block // 2, recording.length)
    return int(middles[np.argmin(np.abs(middles - recording.length / 2))])
