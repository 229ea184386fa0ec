"""Which slot each grid is. Array files do not say, so the likely answers are tried."""

from collections.abc import Sequence

import numpy as np

import peach_mimo as pm
from peach_mimo.files.grants.srsran_dump import Dump
from peach_mimo.files.grids import GridFiles

from .inputs import Inputs
from .roster import data_users

Trial = tuple[tuple[int, int], ...]  # a few grids' indices, each with the number of its slot

_TRIAL_SLOTS = 3  # the first, the middle and the last, since two answers may agree at the start
_MOST_TRIAL_SLOTS = 96  # in all trials of the listed slots


def slot_numbers(inputs: Inputs, first_slot: int | None) -> Sequence[int]:
    """The slot of each grid in turn, counted on. Grids past the end of the answer have no grants."""
    grids, frame = inputs.source, inputs.frame
    if isinstance(grids, Dump):
        return grids.slots
    assert isinstance(grids, GridFiles)
    assert isinstance(frame, pm.NRFrame)
    if not inputs.grants or first_slot is not None:
        first = frame.slot if first_slot is None else first_slot
        return range(first, first + len(grids))
    trials: dict[Trial, Sequence[int]] = {}
    for numbers in _hypotheses(list(inputs.scheduled), len(grids), frame):
        trials.setdefault(_trial(inputs, numbers), numbers)
    scores = {}
    for trial in trials if len(trials) > 1 else ():
        blocks, decoded, present = _outcome(inputs, trial)
        if len(trial) == _TRIAL_SLOTS and decoded == blocks > 0:
            return trials[trial]
        # The share counts, since slots may have some grants in common; and so does the amount of evidence.
        scores[trial] = decoded**2 / max(blocks, 1), present**2 / max(blocks, 1), bool(blocks)
    return trials[max(trials, key=lambda each: scores.get(each, ()))]


def _hypotheses(listed: list[int], count: int, frame: pm.NRFrame) -> list[Sequence[int]]:
    """For `count` grids, the likeliest first: consecutive slots, or the `listed` ones from some place on."""
    first, slots = listed[0], frame._numerology.slots
    frame_start = first - first % slots
    starts = frame.slot, first - (first - frame.slot) % slots, frame_start + frame.slot, frame_start, first
    consecutive = [range(start, start + count) for start in starts if start >= 0]
    places = min(max(len(listed) - count, 0) + 1, _MOST_TRIAL_SLOTS // min(count, _TRIAL_SLOTS))
    as_listed = [listed[place : place + count] for place in range(places)]
    if count > len(listed):
        return [*consecutive, *as_listed]
    return [as_listed[0], *consecutive, *as_listed[1:]]


def _trial(inputs: Inputs, numbers: Sequence[int]) -> Trial:
    """Slots with new data if there are any, since a retransmission may not decode alone."""
    slots = inputs.scheduled
    pairs = [
        (index, number) for index, number in enumerate(numbers) if number in slots and slots[number].grants
    ]
    pairs = [each for each in pairs if any(map(_is_first, slots[each[1]].grants))] or pairs
    spread = np.linspace(0, len(pairs) - 1, min(len(pairs), _TRIAL_SLOTS)).round()
    return tuple(pairs[int(place)] for place in spread)


def _is_first(grant: dict[str, object]) -> bool:
    return "srs" not in grant and not grant.get("rv")


def _outcome(inputs: Inputs, trial: Trial) -> tuple[int, int, int]:
    """How many blocks there are, how many decode, and how many have their DM-RS there."""
    receiver, blocks, decoded, present = inputs.receiver(), 0, 0, 0
    for result in filter(None, (inputs.receive_grid(receiver, *each) for each in trial)):
        users = data_users(result._frame)
        blocks += len(users)
        decoded += int(result.decoded[users].sum())
        present += int(result.present[users].sum())
    return blocks, decoded, present
