"""Each user's row in the report and its columns in the output files, whichever slots it sends in."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import peach_mimo as pm
from peach_mimo.files.grants import GrantFile
from peach_mimo.frames import Array


@dataclass(frozen=True)
class Seats:
    """One frame's `users` that send data, with their `rows`; and their `layers`, with their `columns`."""

    pairs: list[tuple[int, int]]  # (user, row)
    users: Array
    rows: Array
    layers: Array
    columns: Array


class Roster:
    """The users of the `carrier` itself, or else of all slots of the `grants`, in the order of appearance.

    rntis        one for each row. The users of frames other than NR are scrambled as the RNTIs 1, 2 …
    columns      the RNTI and the layer of each
    data_length  the most symbols that a layer has in a frame
    """

    def __init__(self, carrier: pm.Frame, grants: GrantFile | None) -> None:
        self.carrier, self.is_fixed, self.data_length = carrier, grants is None, 0
        layers: dict[int, int] = {}
        for frame in (
            (grants.frame._with_users(each.grants) for each in grants.slots) if grants else [carrier]
        ):
            self.data_length = max(self.data_length, frame.data_length)
            for _, rnti, own in _senders(frame):
                layers[rnti] = max(layers.get(rnti, 0), len(own))
        self.rntis = list(layers)
        self.columns = [(rnti, layer) for rnti, count in layers.items() for layer in range(count)]
        self._rows = {rnti: row for row, rnti in enumerate(self.rntis)}
        self._columns = {each: column for column, each in enumerate(self.columns)}
        self._latest: tuple[pm.Frame, Seats] | None = None

    @property
    def heading(self) -> str:
        """What the `numbers` are."""
        return "RNTI" if isinstance(self.carrier, pm.NRFrame) else "user"

    @property
    def numbers(self) -> list[int]:
        """What each row is called: by its RNTI in NR, and otherwise by its user's number from 0."""
        return self.rntis if self.heading == "RNTI" else list(range(len(self.rntis)))

    def seats(self, frame: pm.Frame) -> Seats:
        if self._latest is None or self._latest[0] is not frame:
            senders = list(_senders(frame))
            users = [(user, self._rows[rnti]) for user, rnti, _ in senders]
            layers = [
                (each, self._columns[rnti, each - own.start]) for _, rnti, own in senders for each in own
            ]
            self._latest = frame, Seats(users, *_unzipped(users), *_unzipped(layers))
        return self._latest[1]


def data_users(frame: pm.Frame) -> list[int]:
    """The places of its users that are no sounding signals."""
    return [user for user, _, _ in _senders(frame)]


def _senders(frame: pm.Frame) -> Iterator[tuple[int, int, range]]:
    """Each user with data: its place, its RNTI and its layers."""
    for user, layers in enumerate(frame._layers):
        if not isinstance(frame, pm.NRFrame):
            yield user, user + 1, range(layers.start, layers.stop)
        elif frame._allocations[user].srs is None:
            yield user, frame.rntis[user], range(layers.start, layers.stop)


def _unzipped(pairs: list[tuple[int, int]]) -> Array:
    return np.array(pairs, int).reshape(-1, 2).T
