"""The one description of an estimation problem."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import ReadOnlyArrays
from ..frames import Array
from .covariance import Covariance
from .diagonal import Diagonal
from .kronecker import Kronecker
from .per_user import PerUser, from_full, merged_per_user
from .pilots import require_separable
from .signal_model import SignalModel
from .simulator import Simulator

_FIELDS = ("pilots", "channel", "interferers", "noise", "channel_mean", "disturbance_mean", "check")


class Link(ReadOnlyArrays, SignalModel):
    """Pilots and statistics of Y = H P + Σᵢ Hᵢ P + N. Immutable; it checks itself.

    pilots            P, (n_tx, n_pilots), power included
    channel           the covariance R of vec(H): a `PerUser`, `Kronecker` or `Diagonal`, a sum, or an array
    interferers       the covariances of the channels Hᵢ that reuse P
    noise             a variance, one for each antenna, or the covariance of vec(N)
    channel_mean      E[H], (n_rx, n_tx)
    disturbance_mean  E[Y − H P], (n_rx, n_pilots)
    check             whether the statistics are a guess, which estimators check against each frame. A user
                      whose frame contradicts them gets least squares or better. Learned links ask for it.

    The arguments are also attributes, as are `n_rx`, `n_tx` and `n_pilots`.
    """

    check: bool

    def __init__(
        self,
        pilots: ArrayLike,
        channel: Covariance | ArrayLike,
        interferers: Iterable[Covariance | ArrayLike] = (),
        noise: Covariance | ArrayLike = 1.0,
        channel_mean: ArrayLike | None = None,
        disturbance_mean: ArrayLike | None = None,
        check: bool = False,
    ) -> None:
        pilots = checked_pilots(pilots)
        if check:
            require_separable(
                pilots, "Checking statistics against frames", "Send more pilots, or leave check off"
            )
        n_tx, n_pilots = pilots.shape
        channel = _covariance("channel", channel, "n_tx", n_tx)
        if not channel.trace():
            raise ValueError("the channel covariance is zero, which leaves nothing to estimate")
        n_rx = checks.integer("n_rx", channel.size // n_tx, 1, checks.MAX_RX)
        checks.integer(
            "n_rx · n_pilots, and n_rx · n_tx,", n_rx * max(n_tx, n_pilots), 1, checks.MAX_CHANNEL_VALUES
        )
        if isinstance(interferers, Covariance) or np.isscalar(interferers) or _is_matrix(interferers):
            raise ValueError("interferers must be a list of covariances; put a single one in [ ]")
        vars(self).update(
            pilots=pilots,
            channel=channel,
            interferers=tuple(
                _covariance(f"interferers[{index}]", interferer, "n_tx", n_tx, n_rx)
                for index, interferer in enumerate(interferers)
            ),
            noise=_noise(noise, n_pilots, n_rx),
            channel_mean=_mean("channel_mean", channel_mean, "n_tx", (n_rx, n_tx)),
            disturbance_mean=_mean("disturbance_mean", disturbance_mean, "n_pilots", (n_rx, n_pilots)),
            check=bool(check),
            n_rx=n_rx,
            n_tx=n_tx,
            n_pilots=n_pilots,
        )

    def replace(self, **changes: Any) -> Link:
        """A new link with some arguments changed. The covariances that stay are not checked again.

        changes  any of the constructor's arguments, by name
        """
        return Link(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def draw(self, frames: int, seed: int = 0) -> tuple[Array, Array]:
        """Draw channels H, (frames, n_rx, n_tx), and received pilots Y, (frames, n_rx, n_pilots): complex64.

        frames  how many independent frames to draw
        seed    of the random numbers; the same seed gives the same frames
        """
        frames = checks.integer("frames", frames, 1, 2**40)
        checks.fits(f"{frames} frames", frames * self.n_rx * (self.n_tx + self.n_pilots))
        simulator = Simulator(seed)
        channels = simulator.channels(self, frames)
        sent = np.broadcast_to(self.pilots.T.astype(np.complex64), (frames, self.n_pilots, self.n_tx))
        return channels.swapaxes(1, 2), simulator.receive(self, channels, sent).swapaxes(1, 2)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Link is immutable; use link.replace({name}=...)")

    def __str__(self) -> str:
        """The sizes alone, for messages."""
        return f"Link({self.n_rx} x {self.n_tx}, {self.n_pilots} pilots)"

    def __repr__(self) -> str:
        channel = "+".join(type(term).__name__ for term in self.channel.terms)
        noise = type(self.noise).__name__ if isinstance(self.noise, Covariance) else f"{self.noise:.3g}"
        return (
            f"Link({self.n_rx} x {self.n_tx}, {self.n_pilots} pilots, channel={channel}, "
            f"interferers={len(self.interferers)}, noise={noise}, check={self.check})"
        )


def checked_link(link: object, name: str = "link") -> Link:
    if not isinstance(link, Link):
        raise TypeError(f"{name} must be a peach_mimo.Link, not {type(link).__name__}")
    return link


def checked_channel(link: Link, name: str, value: Covariance | ArrayLike) -> Covariance:
    """Check that `value` is a covariance of vec(H) for the sizes of `link`."""
    return _covariance(name, value, "n_tx", link.n_tx, link.n_rx)


def checked_pilots(value: ArrayLike) -> Array:
    """P as a read-only (n_tx, n_pilots) array, if it is finite, not all zero and within the limits."""
    pilots = checks.constant("pilots", value)
    if pilots.ndim != 2:
        raise ValueError(f"pilots must be a matrix of shape (n_tx, n_pilots), not of shape {pilots.shape}")
    checks.integer("n_tx (the rows of pilots)", pilots.shape[0], 1, checks.MAX_TX)
    checks.integer("n_pilots (the columns of pilots)", pilots.shape[1], 1, checks.MAX_PILOTS)
    if not pilots.any():
        raise ValueError("pilots are all zero; give them some power")
    return pilots


def _is_matrix(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


def _covariance(name: str, value: Any, axis: str, columns: int, n_rx: int | None = None) -> Covariance:
    """Check the covariance of an (n_rx, columns) matrix whose second axis is called `axis`."""
    if not isinstance(value, Covariance):
        if isinstance(value, list | tuple | np.ndarray) and checks.numeric(name, value).ndim == 3:
            raise ValueError(f"{name} is a list of matrices; for one a user, pass PerUser({name})")
        value = from_full(f"the {name} covariance", value, columns)
    for term in value.terms:
        if isinstance(term, PerUser) and term.n_tx != columns:
            raise ValueError(
                f"{name} has the covariances of {term.n_tx} users, but the pilots, (n_tx, n_pilots), "
                f"make {axis} = {columns}"
            )
        if isinstance(term, Kronecker) and len(term.tx) != columns:
            hint = "; are tx and rx swapped?" if len(term.rx) == columns else ""
            raise ValueError(
                f"the tx factor of {name} has shape {term.tx.shape}, but the pilots, "
                f"(n_tx, n_pilots), make {axis} = {columns}{hint}"
            )
        if isinstance(term, Diagonal) and term.shape[1:] not in ((), (columns,)):
            raise ValueError(
                f"the variances of {name} have shape {term.shape}, not (n_rx, {axis} = {columns})"
            )
    if value.size % columns or n_rx not in (None, value.size // columns):
        needed = f"{n_rx} · {columns} = {n_rx * columns}" if n_rx else f"a multiple of {columns}"
        raise ValueError(
            f"the {name} covariance has shape ({value.size}, {value.size}), but its size must be "
            f"n_rx · {axis}, {needed}, for pilots of shape (n_tx, n_pilots)"
        )
    return merged_per_user(value, columns)


def _noise(value: Any, n_pilots: int, n_rx: int) -> float | Covariance:
    """A variance stays a float. One for each antenna, or a matrix, becomes a covariance of vec(N)."""
    if isinstance(value, float):
        return checks.number("the noise variance", value, 0)
    if not isinstance(value, Covariance) and np.ndim(value) == 1:
        value = Diagonal(np.tile(checks.antenna_variances(value, n_rx), n_pilots))
    if isinstance(value, Covariance) or np.ndim(value):
        return _covariance("noise", value, "n_pilots", n_pilots, n_rx)
    return checks.number("the noise variance", np.asarray(value).item(), 0)


def _mean(name: str, value: ArrayLike | None, axis: str, shape: tuple[int, int]) -> Array | None:
    if value is None:
        return None
    mean = checks.constant(name, value)
    if mean.shape != shape:
        raise ValueError(f"{name} must have shape (n_rx, {axis}) = {shape}, not {mean.shape}")
    return mean
