"""Choosing an estimator for the user."""

from __future__ import annotations

from .. import checks
from ..model.link import Link, checked_link
from .angular import Angular
from .base import Estimator
from .diagonalized import Diagonalized
from .eigenbasis.cells import suitable_cells
from .eigenbasis.estimator import Eigenbasis
from .preconditioned import LARGE_LINK, SINGLE_PRECISION_EXCESS, PreconditionedPEACH
from .trial import allowed_excess, loss_in_db, trial_frames

# A candidate is screened on a few frames, and confirmed on many. Both are in units of `trial_frames`.
_SCREENING_SIZE = 1 / 2
_CONFIRMING_SIZE = 8
_SCREENING_SLACK = 1.5  # The few frames may overstate the worst user's excess by this factor.
_TRIAL_FRAME_COST = 5  # Simulating and judging a frame costs as much as estimating about this many.
# Where the eigenbasis may take more than this share of the allowed excess, no fixed basis is worth a look.
_EIGENBASIS_SHARE = 0.5


def choose_estimator(link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> Estimator:
    """The cheapest estimator that keeps every user within `max_loss_db` of its MMSE error.

    link         the pilots and statistics
    max_loss_db  how far any user's MSE may lie above that of MMSE, in dB; 0 asks for the exact estimate
    frames       how many frames the statistics are expected to last, which weighs set-up against work a frame
    seed         of the random probes and simulated frames that the candidates are judged on

    It is `Diagonalized` or `Angular` if one of them is good enough on a few simulated frames, unless finding
    that out would cost more than it could save. For Kronecker cells the next choice is a gain for each
    coefficient in their eigenbasis. Otherwise it is `PreconditionedPEACH`, or `MMSE` where a precomputed
    filter pays for itself within `frames` frames.

    Whichever it is, its `basis` and `degree` say how it works, and `loss_db` is the worst user's loss, or a
    bound on that.
    """
    allowed = allowed_excess(checks.number("max_loss_db", max_loss_db, 0, 100))
    frames, seed = checks.integer("frames", frames, 1, 2**62), checks.seed(seed)
    checked_link(link)
    if allowed >= SINGLE_PRECISION_EXCESS and (cells := suitable_cells(link)):
        eigenbasis = Eigenbasis(cells)
        summed_mse, excess = eigenbasis.assess()
        if excess <= _EIGENBASIS_SHARE * allowed:
            # What is good enough for each user is so for their sum, which needs no simulated frames.
            limit = (1 + allowed) * summed_mse
            cheaper = [each for each in (Diagonalized(link), Angular(link)) if each._summed_mse <= limit]
            if cheaper:
                accurate = PreconditionedPEACH(link, max_loss_db, frames, seed)
                return _first_good_enough(accurate, *cheaper) or eigenbasis
        if excess <= allowed:
            return eigenbasis
    accurate = PreconditionedPEACH(link, max_loss_db, frames, seed)
    best = accurate._exact or accurate
    # A solve for each batch means few frames, and a trial would put as many through it again.
    solves_each_batch = best is accurate and accurate.basis == "direct"
    # On a small link, a trial is made only if it can pay for itself within the period.
    trial_cost = _TRIAL_FRAME_COST * _CONFIRMING_SIZE * trial_frames(link)
    cannot_pay = link.n_rx * link.n_tx < LARGE_LINK and frames < trial_cost
    if not allowed or solves_each_batch or cannot_pay:
        return best
    return _first_good_enough(accurate, Diagonalized(link), Angular(link)) or best


def _first_good_enough(
    accurate: PreconditionedPEACH, *candidates: Diagonalized | Angular
) -> Estimator | None:
    """The first candidate that keeps the promise of `accurate` on simulated frames."""
    allowed, count = accurate._allowed, trial_frames(accurate.link)
    screening = accurate._trial(int(_SCREENING_SIZE * count))
    if screening is None:
        return None
    for candidate in candidates:
        if screening.judge(candidate._filter, allowed).excess <= _SCREENING_SLACK * allowed:
            confirming = accurate._trial(_CONFIRMING_SIZE * count)
            if confirming and (verdict := confirming.judge(candidate._filter, allowed)).passed:
                candidate.loss_db = loss_in_db(verdict.excess)
                return candidate
    return None
