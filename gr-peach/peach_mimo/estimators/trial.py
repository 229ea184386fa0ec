"""Judging an estimator against MMSE for each user, on a few simulated frames.

By the orthogonality principle, MMSE's error is uncorrelated with any linear estimate ĥ. So

    E‖ĥ − h‖² = E‖ĥ_MMSE − h‖² + E‖ĥ − ĥ_MMSE‖².

The last term is the excess MSE. Measuring it as a distance takes few frames, where the difference of two
measured MSEs would take very many.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..frames import Array, Filter, stack, user_energy
from ..model.link import Link

_FEWEST_FRAMES = 16  # Fewer would give no usable standard error.
_TRIAL_VALUES = 16000  # channel coefficients in a trial. A small link has few a frame, and gets more frames.
_STANDARD_ERRORS = 4  # Many users and many candidates are judged, and none may pass by luck.
_USABLE_SHARE = 0.95  # of the allowed excess. The rest covers rounding and the error of the reference.

# From stacks of true channels and of received pilots to MMSE's estimates, or None if they cannot be found.
Reference = Callable[[Array, Array], Array | None]


def allowed_excess(max_loss_db: float) -> float:
    """The excess MSE, as a share of MMSE's, that makes a loss of `max_loss_db`."""
    return float(10 ** (max_loss_db / 10) - 1)


def loss_in_db(excess: float) -> float:
    """The inverse of `allowed_excess`."""
    return float(10 * np.log10(1 + max(excess, 0)))


def trial_frames(link: Link) -> int:
    """How many frames a trial of the usual size has."""
    return max(_FEWEST_FRAMES, _TRIAL_VALUES // (link.n_rx * link.n_tx))


def simulate(link: Link, count: int, seed: int) -> tuple[Array, Array]:
    """Stacks of channels and of received pilots, both less their means."""
    if link.received_mean is not None:
        link = link.replace(channel_mean=None, disturbance_mean=None, check=False)
    channels, received = link.draw(count, seed)
    return np.ascontiguousarray(stack(channels)), np.ascontiguousarray(stack(received))


@dataclass(frozen=True)
class Verdict:
    excess: float  # the worst user's measured excess MSE, as a share of its MSE under MMSE
    passed: bool  # whether every user's is within the allowance, beyond the sampling error


@dataclass(frozen=True)
class Trial:
    """Simulated frames, and what MMSE makes of them."""

    channels: Array  # (frames, n_tx, n_rx)
    received: Array  # (frames, n_pilots, n_rx)
    mmse_estimates: Array  # (frames, n_tx, n_rx)

    @property
    def errors(self) -> Array:
        """The squared error of MMSE, (frames, n_tx)."""
        return user_energy(self.mmse_estimates - self.channels)

    def judge(self, apply: Filter, allowed: float) -> Verdict:
        """A one-sided test, for each user, that the filter `apply` has a relative excess below `allowed`.

        A frame's margin is allowed · ‖ĥ_MMSE − h‖² − ‖ĥ − ĥ_MMSE‖². Its mean must be positive by several
        standard errors. A filter that overflows fails.
        """
        errors = self.errors
        active = errors.any(0)
        with np.errstate(over="ignore", invalid="ignore"):
            mses = errors[:, active].mean(0)
            excesses = user_energy(apply(self.received) - self.mmse_estimates)[:, active] / mses
            margins = _USABLE_SHARE * allowed * errors[:, active] / mses - excesses
            passed = margins.mean(0) >= _STANDARD_ERRORS * margins.std(0, ddof=1) / np.sqrt(len(margins))
        return Verdict(float(excesses.mean(0).max(initial=0)), bool(passed.all()))


def run_trial(link: Link, count: int, seed: int, reference: Reference) -> Trial | None:
    """A trial of `count` frames, or None if the `reference` cannot find MMSE's estimates."""
    channels, received = simulate(link, count, seed)
    estimates = reference(channels, received)
    return None if estimates is None else Trial(channels, received, estimates)
