"""Choosing an estimator for the user."""

from ..model.link import Link
from .angular import Angular
from .base import Estimator
from .diagonalized import Diagonalized
from .preconditioned import PreconditionedPEACH
from .trial import allowed_excess, trial_frames

_PROMISING = 1.5  # A glance may overstate the worst user's excess by this factor.


def choose_estimator(link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> Estimator:
    """The cheapest estimator that keeps every user within `max_loss_db` of its MMSE error.

    It is `Diagonalized` or `Angular` if one of them is good enough on a few simulated frames. Otherwise it is
    `PreconditionedPEACH`, or `MMSE` where a precomputed filter pays for itself within the `frames` frames
    that the statistics last.
    """
    accurate = PreconditionedPEACH(link, max_loss_db, frames, seed)
    allowed, count = allowed_excess(max_loss_db), trial_frames(link)
    # A glance at a few frames rules most candidates out. Being sure of one takes many more.
    if allowed and (glance := accurate._trial(count // 2)):
        for kind in (Diagonalized, Angular):
            cheap = kind(link)
            if glance.judge(cheap._filter, allowed).excess <= _PROMISING * allowed:
                trial = accurate._trial(8 * count)
                if trial and trial.judge(cheap._filter, allowed).sure:
                    return cheap
    return accurate._exact or accurate
