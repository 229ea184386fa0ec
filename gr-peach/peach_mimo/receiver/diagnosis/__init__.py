"""Why frames were not found, or did not decode.

`trained.py` is for frames with a preamble or training, and uses what samples show by themselves
(`measures.py`). `nr.py` is for NR slots. `antennas.py` finds antennas that are out of step, in either kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..result import Result

TRIAL_ANTENNAS, TRIAL_FRAMES = 16, 3  # that a trial receives at most, which bounds the time that it takes


@dataclass(frozen=True)
class Finding:
    """A `cause` by its short name, the `evidence` for it as a sentence, and the figure that it turns on."""

    cause: str
    evidence: str
    value: float | str | None = None


def contamination(failed: Sequence[Result], cause: str) -> Finding | None:
    """That `cause`, if a third of the frames that `failed` show pilot contamination."""
    shares = sorted(result._contamination for result in failed)
    if not shares or not (share := float(shares[2 * len(shares) // 3])):
        return None
    evidence = (
        f"the pilots fit, but {share:.0%} of the data's power arrives from other directions than they promise"
    )
    return Finding(cause, evidence, share)
