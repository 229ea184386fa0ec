"""What a base station's grants need before a receiver takes them."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.numerology import PRB_CARRIERS
from .entries import Entry, Grant


def receivable(entries: Iterable[Entry], carrier: NRFrame) -> Iterator[Entry]:
    """The `entries`, which are in the order of their slots, for the `carrier`'s grid.

    An entry that cannot be received loses its grant, and one warning counts those.
    """
    processes, left_out, first_line = _Processes(), Counter[str](), 0
    for entry in entries:
        obstacle, grants = entry.left_out, [processes.continued(each) for each in entry.grants]
        if not obstacle and not grants[0]["code_rate"] and not grants[0]["new_data"]:
            obstacle = "a reserved MCS and no first transmission"
        if obstacle:
            left_out[obstacle] += 1
            first_line = first_line or entry.line
            yield replace(entry, grants=[], crc_ok=[])
        else:
            yield replace(entry, grants=[_on_grid(processes.received(grants[0]), carrier)])
    if left_out:
        counts = "; ".join(f"{count} with {obstacle}" for obstacle, count in left_out.items())
        warnings.warn(f"grants are left out, the first in line {first_line}: {counts}", stacklevel=2)


class _Processes:
    """Follows each RNTI's HARQ processes."""

    def __init__(self) -> None:
        self._first: dict[tuple[int, int], Grant] = {}  # the first transmission of each one's block
        self._unheard: set[tuple[int, int]] = set()  # those whose block has so far been left out

    def continued(self, grant: Grant) -> Grant:
        """A retransmission takes its first transmission's code rate, which chose the base graph."""
        process = grant["rnti"], grant["harq_id"]
        first = self._first.get(process)
        if grant["new_data"] or not first or first["payload_bytes"] != grant["payload_bytes"]:
            first = self._first[process] = grant
            if grant["new_data"]:
                self._unheard.add(process)
        return grant | {"code_rate": first["code_rate"] or grant["code_rate"]}

    def received(self, grant: Grant) -> Grant:
        """The first transmission that the receiver gets of a block must empty the soft buffer."""
        process = grant["rnti"], grant["harq_id"]
        is_new = process in self._unheard
        self._unheard.discard(process)
        return grant | {"new_data": is_new}


def _on_grid(grant: Grant, carrier: NRFrame) -> Grant:
    grant["first_prb"] -= carrier.first_crb
    if "dc_carrier" in grant:
        place = grant["dc_carrier"] - PRB_CARRIERS * carrier.first_crb
        grant["dc_carrier"] = place if 0 <= place < carrier.carriers else None
    return grant
