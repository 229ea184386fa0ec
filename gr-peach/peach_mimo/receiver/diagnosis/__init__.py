"""Why frames were not found, or did not decode.

`trained.py` is for frames with a preamble or training, and uses what samples show by themselves
(`measures.py`). `nr.py` is for NR slots. `antennas.py` finds antennas that are out of step, in either kind.
"""

from dataclasses import dataclass

TRIAL_ANTENNAS, TRIAL_FRAMES = 16, 3  # that a trial receives at most, which bounds the time that it takes


@dataclass(frozen=True)
class Finding:
    """A `cause` by its short name, the `evidence` for it as a sentence, and the figure that it turns on."""

    cause: str
    evidence: str
    value: float | str | None = None
