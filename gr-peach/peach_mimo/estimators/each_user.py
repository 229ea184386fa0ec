"""Despreading, and then an estimator of its own for each user."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from ..frames import Array, Operand
from ..model.link import Link
from ..model.users import UserLinks
from .base import Estimator

Kind = TypeVar("Kind", bound=Estimator)


class EachUser(Generic[Kind]):
    """`estimators` has `build(user, its link)` for each user, or None for a silent one, whose estimate is 0.

    Any correlation between the users is ignored. Where `users_decouple`, there is none to use.
    """

    def __init__(self, link: Link, build: Callable[[int, Link], Kind]) -> None:
        users = UserLinks(link)
        self._despread = Operand(users.despread)
        self.estimators = [None if alone is None else build(user, alone) for user, alone in enumerate(users)]

    def filter(self, centred: Array, adapting: bool = False) -> Array:
        """A stack of received pilots to a stack of estimates. `adapting` is for real frames."""
        estimates: Array = self._despread.like(centred) @ centred
        for user, estimator in enumerate(self.estimators):
            own = np.ascontiguousarray(estimates[:, user : user + 1])
            if estimator is None:
                estimates[:, user] *= 0  # A NaN in the frame stays one.
            else:
                apply = estimator._estimate if adapting else estimator._filter
                estimates[:, user] = apply(own)[:, 0]
        return estimates
