"""A slot of 5G NR PUSCH as a frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from ... import checks
from ...frames import Array
from ..frame import Frame, Payloads
from .allocation import Allocation, allocation
from .dmrs import PRB_CARRIERS, SYMBOLS
from .numerology import Numerology

_MOST_PRBS = 275  # NR's widest grid


class NRFrame(Frame):
    """One slot of the NR uplink, with the same schedule in every slot. docs/nr.md lists a user's keys.

    users              a dictionary for each, such as {"rnti": 17, "mcs": 14, "dmrs": {"ports": [0, 1]}}
    prbs               the grid's width, in resource blocks of 12 carriers; PRB 0 is the DM-RS's reference
    spacing_khz        between the carriers: 15, 30 or 60
    slot               the number of the first slot in its radio frame
    fft_size           sets the `sample_rate`; by default a power of two with 15% of the band to spare
    carrier_frequency  in Hz, at the centre of the grid. Real radios turn each symbol's phase by it
                       (TS 38.211, 5.4); 0 leaves that out

    A user has a layer for each DM-RS port. `n_tx` counts the layers of all `n_users` users, in their order.
    Further attributes:

    sample_rate  in Hz: `fft_size` times the spacing
    rntis        each user's RNTI
    """

    def __init__(
        self,
        users: Sequence[Mapping[str, Any]],
        prbs: int,
        spacing_khz: int = 30,
        slot: int = 0,
        fft_size: int | None = None,
        carrier_frequency: float = 0.0,
    ) -> None:
        prbs = checks.integer("prbs", prbs, 1, _MOST_PRBS)
        self._set_up(_allocations(users, prbs, 1), spacing_khz, slot, fft_size, carrier_frequency, prbs)

    def _set_up(
        self,
        users: list[Allocation],
        spacing_khz: int,
        slot: int,
        fft_size: int | None,
        carrier_frequency: float,
        prbs: int,
    ) -> None:
        self.prbs, self._allocations = prbs, users
        self._codes = [each.code for each in self._allocations]
        # Despreading leaves each layer as if it had sent one pilot alone.
        layers = sum(code.layers for code in self._codes)
        super().__init__(np.eye(max(layers, 1)), SYMBOLS, 0)
        self.pilots, self.n_tx, self.n_pilots = self.pilots[:layers, :layers], layers, layers
        self.carriers = PRB_CARRIERS * self.prbs
        self._numerology = numerology = Numerology(spacing_khz, self.carriers, fft_size, carrier_frequency)
        self.spacing_khz = spacing_khz
        self.fft_size, self.sample_rate = numerology.size, numerology.sample_rate
        self.slot = checks.integer(f"slot, at {spacing_khz} kHz,", slot, 0, numerology.slots - 1)
        self.carrier_frequency = float(carrier_frequency)
        self.rntis = [each.rnti for each in self._allocations]
        self.length = numerology.length(0)
        self.data_length = max((code.length for code in self._codes), default=0)
        self._symbols_used = max((each.first_symbol + each.symbols for each in self._allocations), default=0)
        self.check_size(max(self.n_tx, 1))
        self._sequences: dict[int, Array] = {}  # `_sequence` by slot, as far as it has been asked for

    def _arguments(self) -> dict[str, Any]:
        alike = "prbs", "spacing_khz", "slot", "fft_size", "carrier_frequency"
        users = [asdict(each) for each in self._allocations]
        return {name: getattr(self, name) for name in alike} | {"users": users}

    def _with_users(self, users: Sequence[Mapping[str, Any]]) -> NRFrame:
        """The same carrier with other users, or with none."""
        frame = NRFrame.__new__(NRFrame)
        frame._set_up(
            _allocations(users, self.prbs, 0),
            self.spacing_khz,
            self.slot,
            self.fft_size,
            self.carrier_frequency,
            self.prbs,
        )
        return frame

    @cached_property
    def _dmrs_symbols(self) -> Array:
        """The symbols of the slot in which any user has pilots."""
        return np.unique(
            np.array([symbol for each in self._allocations for symbol in each.dmrs.symbols], int)
        )

    def _pilot_places(self, user: Allocation) -> tuple[Array, ...]:
        """An index for the user's part of an array of (DM-RS symbols, carriers)."""
        return np.ix_(np.searchsorted(self._dmrs_symbols, user.dmrs.symbols), user.carriers)

    @cached_property
    def _covers(self) -> Array:
        """Each layer's factor on the `_sequence`, the same in all slots: (DM-RS symbols, carriers, n_tx)."""
        covers = np.zeros((len(self._dmrs_symbols), self.carriers, self.n_tx), np.float32)
        for user, layers in zip(self._allocations, self._layers, strict=True):
            covers[..., layers][self._pilot_places(user)] = user.dmrs.covers(user.carriers)
        return covers

    def _sequence(self, slot: int) -> Array:
        """What all layers on a pilot have in common, or 1 where there is none: (DM-RS symbols, carriers)."""
        slot %= self._numerology.slots
        if slot not in self._sequences:
            sequence = np.ones(self._covers.shape[:2], np.complex64)
            for user, layers in zip(self._allocations, self._layers, strict=True):
                places = self._pilot_places(user)
                own = self._covers[..., layers][places].any(2)
                sequence[places] = np.where(own, user.dmrs.sequence(user.carriers, slot), sequence[places])
            self._sequences[slot] = sequence
        return self._sequences[slot]

    def dmrs(self, slot: int | None = None) -> Array:
        """The pilots of a slot, as `GridEstimator` takes them: (14, carriers, n_tx), and 0 elsewhere.

        slot  its number, which may count on past the end of a radio frame; by default the first slot's
        """
        pilots = np.zeros((SYMBOLS, self.carriers, self.n_tx), np.complex64)
        pilots[self._dmrs_symbols] = self._covers * self._sequence(self._slot_number(slot))[..., None]
        return pilots

    def grid(self, payloads: Payloads, slot: int | None = None) -> Array:
        """The resource grid that is sent in a slot: (14, carriers, n_tx).

        payloads  for each user, bytes as many as its `payload_bytes`; or None, and it sends not even pilots
        slot      its number, which may count on past the end of a radio frame; by default the first slot's
        """
        return self._grid(self.encode(payloads), self._slot_number(slot))

    def modulate(self, data: Array, number: int = 0) -> Array:
        """The samples of consecutive slots: (frames, samples, n_tx).

        data    symbols, as from `encode`: (frames, data_length, n_tx)
        number  how many slots came before these, since the first

        At 60 kHz the slots differ in length, and so only one at a time can be made.
        """
        self._check_batch(len(self._checked_data(data)), self.n_tx)
        slots = self.slot + number + np.arange(len(data))
        if len(set(map(self._numerology.length, slots))) > 1:
            raise ValueError("at 60 kHz every other slot is shorter; modulate one at a time, with its number")
        pairs = zip(data, slots.tolist(), strict=True)
        return np.array([self._numerology.modulate(self._grid(each, slot), slot) for each, slot in pairs])

    def _grid(self, data: Array, slot: int) -> Array:
        grid = self.dmrs(slot)
        for user, layers in zip(self._allocations, self._layers, strict=True):
            own = grid[:, user.carriers[0] : user.carriers[-1] + 1, layers]
            own[user.data_mask] = data[: user.code.length, layers]
            own *= data[:, layers].any()  # A user with no data sends no pilots either.
        return grid

    def _slot_number(self, slot: int | None) -> int:
        """Numbers may count on past the end of a radio frame."""
        return self.slot if slot is None else checks.integer("slot", slot, 0, 2**62) % self._numerology.slots

    def __repr__(self) -> str:
        return f"NRFrame({self.n_users} users, {self.prbs} PRBs at {self.spacing_khz} kHz)"


def grants_on(carrier: NRFrame, cell: Frame) -> list[dict[str, Any]]:
    """The users of another `cell`, which must be on the same `carrier`."""
    if not isinstance(cell, NRFrame) or (cell.prbs, cell.spacing_khz) != (carrier.prbs, carrier.spacing_khz):
        raise ValueError(
            f"the neighbours' frame must be an NRFrame of {carrier.prbs} PRBs at {carrier.spacing_khz} kHz, "
            f"as ours is, not {cell}"
        )
    return list(cell._arguments()["users"])


def neighbour_allocations(neighbours: Any, frame: NRFrame) -> list[Allocation]:
    """Users of other cells on the `frame`'s carrier. They may collide with its users and with each other."""
    result = _listed("neighbour", neighbours, frame.prbs, 0)
    if twice := [one.rnti for one, other in combinations(result, 2) if one.rnti == other.rnti]:
        raise ValueError(
            f"two neighbours have the RNTI {twice[0]}. List each once. The RNTI only names a "
            "neighbour's statistics, so where two cells use the same one, give one of them any other"
        )
    if ours := [each.rnti for each in result if each in frame._allocations]:
        raise ValueError(f"the user with the RNTI {ours[0]} is given as a neighbour too; list it once")
    return result


def _listed(what: str, users: Any, prbs: int, fewest: int) -> list[Allocation]:
    if not isinstance(users, list | tuple) or not fewest <= len(users) <= _MOST_PRBS:
        raise ValueError(
            f"{what}s must be a list of {fewest} to {_MOST_PRBS} dictionaries, "
            'such as {"rnti": 1, "mcs": 9}'
        )
    result: list[Allocation] = []
    for index, user in enumerate(users):
        try:
            result.append(allocation(user, result, prbs))
        except ValueError as error:
            raise ValueError(f"{what} {index}, counted from 0: {error}") from None
    return result


def _allocations(users: Any, prbs: int, fewest: int) -> list[Allocation]:
    result = _listed("user", users, prbs, fewest)
    for one, other in combinations(result, 2):
        if problem := _conflict(one, other):
            raise ValueError(
                f"the users with the RNTIs {one.rnti} and {other.rnti} share PRBs, but {problem}"
            )
        if one.rnti == other.rnti:
            raise ValueError(f"two users have the RNTI {one.rnti}; give each its own")
    return result


def _conflict(one: Allocation, other: Allocation) -> str | None:
    """Why the two users' channels could not be told apart, or None. One shared PRB stands for all."""
    shared = np.intersect1d(one.carriers, other.carriers, assume_unique=True)[:PRB_CARRIERS]
    if not len(shared):
        return None
    pilots = []  # for each of the two: (14, 12, its layers)
    for user in (one, other):
        pilots.append(np.zeros((SYMBOLS, PRB_CARRIERS, user.code.layers)))
        pilots[-1][list(user.dmrs.symbols)] = user.dmrs.covers(shared)
    for user, victim in ((one, other), (other, one)):
        if user.hits_pilots_of(victim):
            return (
                f"the data of {user.rnti} lies on the other's DM-RS. Give both the same dmrs.symbols, and a "
                "dmrs.cdm_groups_without_data that covers both"
            )
    share_a_cdm_group = (pilots[0].any(2) & pilots[1].any(2)).any()
    if not share_a_cdm_group:
        return None
    if same := [a for a, b in product(one.dmrs.ports, other.dmrs.ports) if a == b]:
        return f"both have DM-RS port {same[0]}. Give each its own dmrs.ports"
    for key in ("type", "length", "symbols", "scrambling_id", "n_scid"):
        if getattr(one.dmrs, key) != getattr(other.dmrs, key):
            return f"differ in dmrs.{key} within one CDM group, which spoils their cover codes. Make it alike"
    return None
