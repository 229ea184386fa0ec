"""A slot of 5G NR PUSCH as a frame."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ... import checks
from ...frames import Array
from ..frame import Frame, Payloads
from .allocation import Pusch
from .grants import Grants, neighbour_allocations, user_allocations
from .numerology import LAST_FIRST_CRB, LAST_SLOT, MOST_PRBS, PRB_CARRIERS, SYMBOLS, Numerology
from .precoding import spread

CARRIER_KEYS = "prbs", "spacing_khz", "slot", "fft_size", "carrier_frequency", "first_crb"


class NRFrame(Frame):
    """A carrier of the NR uplink, and the users of a slot. docs/nr.md lists a user's keys.

    users              a dictionary for each, such as {"rnti": 17, "mcs": 14, "dmrs": {"ports": [0, 1]}}.
                       They send in every slot that has no grants of its own. With none it is a bare carrier
    prbs               the grid's width, in resource blocks of 12 carriers
    spacing_khz        between the carriers: 15, 30 or 60
    slot               the number of the first slot in its radio frame
    fft_size           sets the `sample_rate`; by default a power of two with 15% of the band to spare
    carrier_frequency  in Hz, at the centre of the grid. Real radios turn each symbol's phase by it
                       (TS 38.211, 5.4); 0 leaves that out
    first_crb          the grid's first resource block above point A, from which the DM-RS and SRS count

    A user has a layer for each port of its DM-RS or SRS. `n_tx` counts the layers of all `n_users` users, in
    their order. Further attributes:

    sample_rate  in Hz: `fft_size` times the spacing
    rntis        each user's RNTI
    """

    def __init__(
        self,
        users: Grants,
        prbs: int,
        spacing_khz: int = 30,
        slot: int = 0,
        fft_size: int | None = None,
        carrier_frequency: float = 0.0,
        first_crb: int = 0,
    ) -> None:
        self.prbs = checks.integer("prbs", prbs, 1, MOST_PRBS)
        self.first_crb = checks.integer("first_crb", first_crb, 0, LAST_FIRST_CRB)
        self._allocations = user_allocations(users, self.prbs, self.first_crb)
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
        carrier = {key: getattr(self, key) for key in CARRIER_KEYS if key != "first_crb" or self.first_crb}
        return carrier | {"users": [each.grant for each in self._allocations]}

    def _with_users(self, users: Grants) -> NRFrame:
        """The same carrier with other users, or with none."""
        return NRFrame(users, **{key: getattr(self, key) for key in CARRIER_KEYS})

    def _neighbours(self, neighbours: Grants | Frame) -> list[Pusch]:
        """Users of other cells on this carrier, from their grants or from a frame that has them."""
        if isinstance(neighbours, Frame):
            if not isinstance(neighbours, NRFrame) or any(
                getattr(neighbours, key) != getattr(self, key) for key in ("prbs", "spacing_khz")
            ):
                raise ValueError(
                    f"the neighbours' frame must be an NRFrame of {self.prbs} PRBs at {self.spacing_khz} "
                    f"kHz, as ours is, not {neighbours}"
                )
            return [each for each, _ in neighbours._pusch]
        return neighbour_allocations(neighbours, self.prbs, self.first_crb, self._allocations)

    @cached_property
    def _pusch(self) -> list[tuple[Pusch, slice]]:
        """The users that send data, each with its layers."""
        pairs = zip(self._allocations, self._layers, strict=True)
        return [(user, layers) for user, layers in pairs if isinstance(user, Pusch)]

    @cached_property
    def _layer_counts(self) -> dict[int, int]:
        """By RNTI. With both data and an SRS, a user has the layers of the one with more."""
        counts: dict[int, int] = {}
        for user in self._allocations:
            counts[user.rnti] = max(user.code.layers, counts.get(user.rnti, 0))
        return counts

    @cached_property
    def _dmrs_symbols(self) -> Array:
        """The symbols of the slot in which any user has DM-RS."""
        return np.array(sorted({symbol for user, _ in self._pusch for symbol in user.dmrs.symbols}), int)

    def _pilot_places(self, user: Pusch) -> tuple[Array, slice]:
        """An index for the user's part of an array of (DM-RS symbols, carriers)."""
        return np.searchsorted(self._dmrs_symbols, user.dmrs.symbols), user.band

    @cached_property
    def _covers(self) -> Array:
        """Each layer's factor on the `_sequence`, the same in all slots: (DM-RS symbols, carriers, n_tx)."""
        covers = np.zeros((len(self._dmrs_symbols), self.carriers, self.n_tx), np.float32)
        for user, layers in self._pusch:
            covers[..., layers][self._pilot_places(user)] = user.own_covers
        return covers

    def _sequence(self, slot: int) -> Array:
        """What all layers on a pilot have in common, or 1 where there is none: (DM-RS symbols, carriers)."""
        slot %= self._numerology.slots
        if slot not in self._sequences:
            sequence = np.ones(self._covers.shape[:2], np.complex64)
            for user, _ in self._pusch:
                places = self._pilot_places(user)
                sequence[places] = np.where(user.own_covers.any(2), user.sequence(slot), sequence[places])
            self._sequences[slot] = sequence
        return self._sequences[slot]

    def dmrs(self, slot: int | None = None) -> Array:
        """The pilots of a slot, as `GridEstimator` takes them: (14, carriers, n_tx), and 0 elsewhere.

        slot  its number, which may count on past the end of a radio frame; by default the first slot's

        They are the DM-RS and any SRS.
        """
        number = self._slot_number(slot)
        pilots = np.zeros((SYMBOLS, self.carriers, self.n_tx), np.complex64)
        for user, layers in zip(self._allocations, self._layers, strict=True):
            pilots[list(user.pilot_symbols), user.band, layers] = (
                user.own_covers * user.sequence(number)[..., None]
            )
        return pilots

    def grid(self, payloads: Payloads, slot: int | None = None) -> Array:
        """The resource grid that is sent in a slot: (14, carriers, n_tx).

        payloads  for each user, bytes as many as its `payload_bytes`; or None, and it sends not even DM-RS.
                  An SRS has no payload, and is sent in either case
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
        for user, layers in self._pusch:
            own, symbols = grid[:, user.band, layers], data[: user.code.length, layers]
            if user.transform_precoding:
                symbols = spread(symbols.reshape(-1, own.shape[1]), user.modulation).reshape(-1, 1)
            own[user.data_mask] = symbols
            own *= data[:, layers].any()  # A user with no data sends no pilots either.
        return grid

    def _slot_number(self, slot: int | None) -> int:
        """Numbers may count on past the end of a radio frame."""
        return (
            self.slot if slot is None else checks.integer("slot", slot, 0, LAST_SLOT) % self._numerology.slots
        )

    def __repr__(self) -> str:
        return f"NRFrame({self.n_users} users, {self.prbs} PRBs at {self.spacing_khz} kHz)"
