"""Taking NR's carrier frequency from a recording that states its centre frequency."""

import sys

import numpy as np

import peach_mimo as pm
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.receiver.result import Result

from .inputs import Inputs
from .roster import data_users

_TRIAL_SLOTS = 6  # with somebody in them
_CLEARLY_BETTER_DB = 1.0


def with_stated_frequency(inputs: Inputs) -> Inputs:
    """A frame without a carrier frequency takes the recording's, unless a trial decodes better without.

    Our own transmitter leaves out the phase compensation when its frame has no carrier frequency.
    """
    frame, recording = inputs.frame, inputs.source
    if not isinstance(frame, pm.NRFrame) or not isinstance(recording, Recording) or frame.carrier_frequency:
        return inputs
    if not (hertz := next(iter(recording.frequencies.values()), 0.0)):
        return inputs
    try:
        tuned = inputs.with_frequency(hertz)
    except ValueError:  # No radio was tuned to that.
        return inputs
    (decoded, sinr_db), (tuned_decoded, tuned_sinr_db) = map(_score, _trial(recording, inputs, tuned))
    stated = f"the recording's centre frequency, {hertz / 1e6:.10g} MHz"
    if (decoded, sinr_db) > (tuned_decoded, tuned_sinr_db + _CLEARLY_BETTER_DB):
        print(f"carrier_frequency stays 0, since the slots decode worse with {stated}", file=sys.stderr)
        return inputs
    print(f"carrier_frequency is taken from {stated}", file=sys.stderr)
    return tuned


def _trial(recording: Recording, *candidates: Inputs) -> list[list[Result]]:
    """Each one's results on the same samples, which end when one of them has found enough slots."""
    receivers, step = [each.receiver() for each in candidates], _TRIAL_SLOTS * candidates[0].frame.length
    found: list[list[Result]] = [[] for _ in candidates]
    for samples, after_a_break in recording.pieces():
        for start in range(0, len(samples), step):
            for receiver, results in zip(receivers, found, strict=True):
                if after_a_break and not start:
                    receiver.mark_break()
                results += [each for each in receiver(samples[start : start + step]) if _heard(each)]
            if max(map(len, found)) >= _TRIAL_SLOTS:
                return found
    return found


def _heard(result: Result) -> list[int]:
    return [user for user in data_users(result._frame) if result.present[user]]


def _score(results: list[Result]) -> tuple[int, float]:
    """The blocks that decode, and the mean SINR in dB."""
    sinr_db = [each.sinr_db[user] for each in results for user in _heard(each)]
    decoded = sum(int(each.decoded[_heard(each)].sum()) for each in results)
    return decoded, float(np.mean(np.nan_to_num(sinr_db))) if sinr_db else -np.inf
