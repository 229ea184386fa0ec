"""What is known of NR's users and neighbours, by RNTI, whatever their grants are."""

from collections.abc import Collection

from ..grid.user import SHORT_GAP, User, remembered
from ..waveforms.layout import Band
from ..waveforms.nr.frame import NRFrame

Name = tuple[bool, int, int]  # of a layer: whether it is a neighbour's, its RNTI, and its number in that user


def layer_names(frame: NRFrame, band: Band) -> list[Name]:
    """Ours, and then the neighbours'."""
    users = [(False, frame._allocations[user]) for user in band.users]
    users += [(True, each) for each in band.neighbours]
    return [(theirs, each.rnti, layer) for theirs, each in users for layer in range(each.code.layers)]


class Roster:
    """Statistics by name. Those that have only ever been learned on shared pilots are a *guess*."""

    def __init__(self) -> None:
        self._users: dict[Name, User] = {}
        self._guessed: set[Name] = set()

    def begin(self, present: set[Name], time: int) -> None:
        """A slot with these layers starts. It teaches the neighbours of the absent, whose guesses go."""
        stale = self._guessed - present
        self._guessed -= stale
        users = {name: user for name, user in self._users.items() if name not in stale}
        self._users = remembered(users, present, time, SHORT_GAP)

    def known(self, names: list[Name]) -> dict[int, User]:
        """By their places among the `names`."""
        return {layer: self._users[name] for layer, name in enumerate(names) if name in self._users}

    def layers_of(self, rnti: int) -> int:
        """How many layers of one of our users are known."""
        return 1 + max(
            (layer for is_theirs, own, layer in self._users if own == rnti and not is_theirs), default=-1
        )

    def keep(self, names: list[Name], users: dict[int, User], shared: Collection[int]) -> None:
        """These `users`, by their places among the `names`. Some have learned from `shared` pilots."""
        for layer, user in users.items():
            name = names[layer]
            if layer not in shared:
                self._guessed.discard(name)
            elif name not in self._users:
                self._guessed.add(name)
            self._users[name] = user
