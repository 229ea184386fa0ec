"""Judging an estimator against MMSE for each user, on a few simulated frames.

The error of MMSE is orthogonal to every other estimate. So the squared distance between an estimate and
MMSE's is exactly its excess MSE, and few frames measure that well.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..frames import Array, Filter, adjoint, stack, user_energy
from ..model.link import Link

_VALUES, _FEWEST_FRAMES = (
    16000,
    16,
)  # Small links average over fewer values a frame, and can afford more frames.
_STANDARD_ERRORS = 4
# The share of the allowed loss that is spent. The rest covers rounding and the error of the reference.
_MARGIN = 0.95

# MMSE's estimates for stacks of channels and received pilots, or None if they cannot be found.
Reference = Callable[[Array, Array], Array | None]


def simulate(link: Link, count: int, seed: int) -> tuple[Array, Array]:
    """Stacks of channels and of received pilots, both less their means."""
    if link.received_mean is not None:
        link = link.replace(channel_mean=None, disturbance_mean=None, check=False)
    channels, received = link.draw(count, seed)
    return np.ascontiguousarray(stack(channels)), np.ascontiguousarray(stack(received))


def trial_frames(link: Link) -> int:
    return max(_FEWEST_FRAMES, _VALUES // (link.n_rx * link.n_tx))


@dataclass(frozen=True)
class Verdict:
    excess: float  # the worst user's measured excess MSE, as a share of its MSE under MMSE
    sure: bool  # whether every user's is within the allowance, beyond the sampling error


@dataclass(frozen=True)
class Trial:
    """Stacks of simulated `channels` and `received` pilots, and the `best` estimates, which are MMSE's."""

    channels: Array
    received: Array
    best: Array

    @property
    def errors(self) -> Array:
        """The squared error of MMSE, (frames, n_tx)."""
        return user_energy(self.best - self.channels)

    def judge(self, apply: Filter, allowed: float) -> Verdict:
        errors = self.errors
        heard = errors.any(0)
        with np.errstate(over="ignore", invalid="ignore"):
            unit = errors[:, heard].mean(0)
            distances = user_energy(apply(self.received) - self.best)[:, heard] / unit
            spare = _MARGIN * allowed * errors[:, heard] / unit - distances
            sure = spare.mean(0) >= _STANDARD_ERRORS * spare.std(0, ddof=1) / np.sqrt(len(spare))
        return Verdict(float(distances.mean(0).max(initial=0)), bool(sure.all()))


def run_trial(link: Link, count: int, seed: int, reference: Reference) -> Trial | None:
    channels, received = simulate(link, count, seed)
    best = reference(channels, received)
    return None if best is None else Trial(channels, received, best)


def gamma_shape(samples: Array) -> Array:
    """In how many dimensions the rows x of (..., count, size) lie: tr(C)² / tr(C²) for their covariance C.

    ‖x‖² has the mean and variance of a gamma distribution of this shape (Satterthwaite, 1946). It is found
    from E|xᴴy|² = tr(C²) for two different rows. It is 1 where the rows say nothing.
    """
    count, size = samples.shape[-2:]
    if count < 2:
        return np.ones(samples.shape[:-2])
    samples = np.ascontiguousarray(samples)
    # X Xᴴ and Xᴴ X have the same Frobenius norm, so the smaller serves.
    gram = samples @ adjoint(samples) if count <= size else adjoint(samples) @ samples
    powers = user_energy(samples)
    pairs = user_energy(gram).sum(-1) - (powers**2).sum(-1)
    unit = (count - 1) / count * powers.sum(-1) ** 2
    crossed = np.divide(pairs, unit, out=np.ones_like(unit), where=unit > 0)
    return 1 / np.minimum(np.maximum(crossed, 1 / size), 1)


def allowed_excess(max_loss_db: float) -> float:
    return float(10 ** (max_loss_db / 10) - 1)
