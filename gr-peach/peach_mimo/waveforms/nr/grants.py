"""The grants of one slot: each must be well formed (`grant.py`), and none may collide with another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .allocation import Allocation, Pusch
from .grant import allocation
from .numerology import MOST_PRBS, PRB_CARRIERS

Grants = Sequence[Mapping[str, Any]]

_SOUNDING_PERIOD = 4 * PRB_CARRIERS  # carriers, after which every comb and cyclic shift repeats
_ALIKE = 0.99  # Two ports whose covers correlate more have the same comb and cyclic shift.


class GrantError(ValueError):
    """The grant with this `index` in a list of users or of neighbours has a `problem`."""

    def __init__(self, what: str, index: int, problem: str) -> None:
        super().__init__(what, index, problem)
        self.what, self.index, self.problem = what, index, problem

    def after(self, earlier: int) -> ValueError:
        """The same error for the list without so many `earlier` grants."""
        if self.index < earlier:
            return ValueError(self.problem)
        return GrantError(self.what, self.index - earlier, self.problem)

    def __str__(self) -> str:
        return f"{self.what} {self.index}, counted from 0: {self.problem}"


def user_allocations(users: Any, prbs: int, first_crb: int) -> list[Allocation]:
    """Of our own cell, on a grid of so many `prbs` from `first_crb` on."""
    return _listed("user", users, prbs, first_crb, _collision)


def neighbour_allocations(
    neighbours: Any, prbs: int, first_crb: int, ours: Sequence[Allocation]
) -> list[Pusch]:
    """Of other cells. They may collide with `ours` and with each other. Their SRS is left out."""

    def twice(one: Allocation, other: Allocation) -> str | None:
        if not _is_same_user(one, other):
            return None
        return (
            f"two neighbours have the RNTI {one.rnti}. List each once. The RNTI only names a neighbour's "
            "statistics, so where two cells use the same one, give one of them any other"
        )

    result = _listed("neighbour", neighbours, prbs, first_crb, twice)
    for index, each in enumerate(result):
        if each in ours:
            problem = f"the user with the RNTI {each.rnti} is given as a neighbour too; list it once"
            raise GrantError("neighbour", index, problem)
    return [each for each in result if isinstance(each, Pusch)]


def _listed(
    what: str,
    grants: Any,
    prbs: int,
    first_crb: int,
    conflict: Callable[[Allocation, Allocation], str | None],
) -> list[Allocation]:
    if not isinstance(grants, list | tuple) or len(grants) > MOST_PRBS:
        raise ValueError(
            f'{what}s must be a list of up to {MOST_PRBS} grants, such as [{{"rnti": 1, "mcs": 9}}]'
        )
    result: list[Allocation] = []
    for index, grant in enumerate(grants):
        try:
            new = allocation(grant, result, prbs, first_crb)
        except ValueError as error:
            raise GrantError(what, index, str(error)) from None
        for earlier in result:
            if problem := conflict(earlier, new):
                raise GrantError(what, index, problem)
        result.append(new)
    return result


def _is_same_user(one: Allocation, other: Allocation) -> bool:
    """A user may send both data and an SRS in a slot."""
    return one.rnti == other.rnti and type(one) is type(other)


def _collision(one: Allocation, other: Allocation) -> str | None:
    if one.shares_prbs_with(other) and (problem := _why_inseparable(one, other)):
        twice = ", or list that RNTI only once" * _is_same_user(one, other)
        return f"the users with the RNTIs {one.rnti} and {other.rnti} share PRBs, but {problem}{twice}"
    return f"two users have the RNTI {one.rnti}; give each its own" if _is_same_user(one, other) else None


def _why_inseparable(one: Allocation, other: Allocation) -> str | None:
    """Why the channels of two users on the same PRBs could not be told apart, or None."""
    if not (isinstance(one, Pusch) and isinstance(other, Pusch)):
        return _sounding_conflict(one, other)
    for user, victim in ((one, other), (other, one)):
        if user.hits_pilots_of(victim):
            return (
                f"the data of {user.rnti} lies on the other's DM-RS. Give both the same dmrs.symbols, and a "
                "dmrs.cdm_groups_without_data that covers both"
            )
    places = [each.own_covers[0, :PRB_CARRIERS].any(1) for each in (one, other)]
    if set(one.pilot_symbols).isdisjoint(other.pilot_symbols) or not (places[0] & places[1]).any():
        return None
    if same := set(one.dmrs.ports) & set(other.dmrs.ports):
        return f"both have DM-RS port {min(same)}. Give each its own dmrs.ports"
    for key in ("type", "length", "symbols", "scrambling_id", "n_scid", "hopping"):
        if getattr(one.dmrs, key) != getattr(other.dmrs, key):
            return f"differ in dmrs.{key} within one CDM group, which spoils their cover codes. Make it alike"
    if one.transform_precoding != other.transform_precoding or (
        one.transform_precoding and one.band != other.band
    ):
        return "transform precoding gives them different sequences in one CDM group. Use another group's port"
    return None


def _sounding_conflict(one: Allocation, other: Allocation) -> str | None:
    """For two allocations of which at least one is an SRS."""
    if not -other.symbols < other.first_symbol - one.first_symbol < one.symbols:
        return None
    if one.srs is None or other.srs is None:
        return "the SRS lies in the symbols of the PUSCH. End the PUSCH before it, with fewer symbols"
    if (one.band, one.srs.sequence_id) != (other.band, other.srs.sequence_id):
        return None  # Other sequences are told apart as a neighbour's are.
    ports = [each.own_covers[0, :_SOUNDING_PERIOD] for each in (one, other)]
    first, second = (each / np.linalg.norm(each, axis=0) for each in ports)
    if np.abs(first.conj().T @ second).max() > _ALIKE:
        return "their SRS are the same. Give one another srs.comb_offset or srs.cyclic_shift"
    return None
