"""Choosing an estimator for the user."""

from .. import checks
from ..model.link import Link, checked_link
from .angular import Angular
from .base import Estimator
from .diagonalized import Diagonalized
from .eigenbasis import Eigenbasis
from .preconditioned import SINGLE_PRECISION_EXCESS, PreconditionedPEACH
from .trial import allowed_excess, trial_frames

_PROMISING = 1.5  # A glance may overstate the worst user's excess by this factor.
_CRUDER = 2  # Where the eigenbasis may take half of the allowed loss, no fixed basis is worth a look.
_GLANCE, _TRIAL = 1 / 2, 8  # in units of `trial_frames`
# Below this many coefficients, a trial is made only if it can pay within the period. Simulating and judging
# a frame costs as much as estimating about five.
_LARGE, _FRAMES_TO_PAY = 1000, 5 * _TRIAL


def choose_estimator(link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> Estimator:
    """The cheapest estimator that keeps every user within `max_loss_db` of its MMSE error.

    It is `Diagonalized` or `Angular` if one of them is good enough on a few simulated frames, unless finding
    that out would cost more than it could save. For Kronecker cells the next choice is a gain for each
    coefficient in their eigenbasis. Otherwise it is `PreconditionedPEACH`, or `MMSE` where a precomputed
    filter pays for itself within the `frames` frames that the statistics last.
    """
    allowed = allowed_excess(checks.number("max_loss_db", max_loss_db, 0, 100))
    frames, seed = checks.integer("frames", frames, 1, 2**62), checks.seed(seed)
    if Eigenbasis.suits(checked_link(link)) and allowed >= SINGLE_PRECISION_EXCESS:
        quick = Eigenbasis(link)
        error, excess = quick.assess(seed)
        if excess <= allowed:
            if _CRUDER * excess > allowed:
                return quick
            # What is good enough for each user is so for their sum, which needs no simulated frames.
            cheap = [e for e in (Diagonalized(link), Angular(link)) if e._error <= (1 + allowed) * error]
            if not cheap:
                return quick
            return _good_enough(PreconditionedPEACH(link, max_loss_db, frames, seed), *cheap) or quick
    accurate = PreconditionedPEACH(link, max_loss_db, frames, seed)
    best = accurate._exact or accurate
    # A solve for each batch means few frames, and a trial would put as many through it again.
    solves_each_batch = best is accurate and accurate.basis == "direct"
    cannot_pay = link.n_rx * link.n_tx < _LARGE and frames < _FRAMES_TO_PAY * trial_frames(link)
    if not allowed or solves_each_batch or cannot_pay:
        return best
    return _good_enough(accurate, Diagonalized(link), Angular(link)) or best


def _good_enough(accurate: PreconditionedPEACH, *candidates: Estimator) -> Estimator | None:
    """The first candidate that keeps the promise of `accurate` on simulated frames."""
    allowed, count = accurate._allowed, trial_frames(accurate.link)
    # A glance at a few frames rules most candidates out. Being sure of one takes many more.
    glance = accurate._trial(int(_GLANCE * count))
    for candidate in candidates:
        if glance and glance.judge(candidate._filter, allowed).excess <= _PROMISING * allowed:
            trial = accurate._trial(_TRIAL * count)
            if trial and trial.judge(candidate._filter, allowed).sure:
                return candidate
    return None
