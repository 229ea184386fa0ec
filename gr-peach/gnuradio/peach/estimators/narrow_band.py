"""The estimator blocks for one narrow band: each runs one estimator of the library."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.metrics import decibels

from .base import EstimatorBlock

_ONLINE_FORMS = {"online": "stable", "printed": "printed"}  # from `weights` to `OnlineWPEACH`'s `form`


class PolynomialBlock(EstimatorBlock):
    """An estimator that replaces MMSE's inverse by a polynomial.

    degree    the polynomial's degree L; each costs one product with the covariance
    per_user  whether each user gets a polynomial of its own, which suits users of different powers
    """

    def set_degree(self, degree: int) -> None:
        """Change the degree, between two frames. A bad value is logged and ignored."""
        self._rebuilder.change(self._wait, degree=degree)


class mmse_estimator(EstimatorBlock):
    """`peach_mimo.MMSE` on a stream."""

    def __init__(self, link: pm.Link, *, background: bool = False) -> None:
        super().__init__(pm.MMSE, link, background)


class mvu_estimator(EstimatorBlock):
    """`peach_mimo.MVU` on a stream: least squares, if the noise is white."""

    def __init__(self, link: pm.Link, *, background: bool = False) -> None:
        super().__init__(pm.MVU, link, background)


class diagonalized_estimator(EstimatorBlock):
    """`peach_mimo.Diagonalized` on a stream."""

    def __init__(self, link: pm.Link, *, background: bool = False) -> None:
        super().__init__(pm.Diagonalized, link, background)


class peach_estimator(PolynomialBlock):
    """`peach_mimo.PEACH` on a stream. If it predicts a worse error than least squares, it logs that once.

    alpha  the step of the series, or how to find it: "lanczos", "exact", "gershgorin" or "trace"
    """

    def __init__(
        self,
        link: pm.Link,
        degree: int,
        alpha: str | float = "lanczos",
        *,
        background: bool = False,
        per_user: bool = False,
    ) -> None:
        super().__init__(self._build, link, background, degree=degree, alpha=alpha, per_user=per_user)

    def _build(self, **arguments: Any) -> pm.PEACH:
        estimator = pm.PEACH(**arguments)
        if "poor" not in self._warned and (loss := estimator._loss_to_least_squares()):
            self._warn(
                f"at degree {estimator.degree}, PEACH predicts an error {decibels(loss):.1f} dB "
                "worse than least squares; raise the degree, or use the Channel Estimator block",
                once="poor",
            )
        return estimator


class wpeach_estimator(PolynomialBlock):
    """`peach_mimo.WPEACH` on a stream.

    weights  "probed", "exact" or an array, as for `WPEACH`; or "online" or "printed", for the stable and the
             printed form of `OnlineWPEACH`
    window   how many of the latest frames the online forms fit their weights to
    """

    def __init__(
        self,
        link: pm.Link,
        degree: int,
        weights: str | ArrayLike = "probed",
        window: int = 100,
        *,
        background: bool = False,
        per_user: bool = False,
    ) -> None:
        if isinstance(weights, str):
            checks.choice("weights", weights, ("probed", "exact", *_ONLINE_FORMS))
        if isinstance(weights, str) and weights in _ONLINE_FORMS:
            super().__init__(
                pm.OnlineWPEACH,
                link,
                background,
                degree=degree,
                window=window,
                form=_ONLINE_FORMS[weights],
                per_user=per_user,
            )
        else:
            super().__init__(pm.WPEACH, link, background, degree=degree, weights=weights, per_user=per_user)


class angular_estimator(EstimatorBlock):
    """`peach_mimo.Angular` on a stream.

    shape  (rows, columns) of a planar array numbered row by row, (n_rx,) for a linear one, or None to find it
           from the statistics
    """

    def __init__(
        self, link: pm.Link, shape: Sequence[int] | None = None, *, background: bool = False
    ) -> None:
        super().__init__(pm.Angular, link, background, shape=shape)


class BoundedLossBlock(EstimatorBlock):
    """An estimator that promises to stay close to MMSE.

    max_loss_db  how much more error than MMSE any user may have, in dB
    frames       about how many frames the statistics last; it weighs set-up against the cost of each frame
    """

    def set_max_loss_db(self, max_loss_db: float) -> None:
        """Change the allowed loss, between two frames. A bad value is logged and ignored."""
        self._rebuilder.change(self._wait, max_loss_db=max_loss_db)


class preconditioned_estimator(BoundedLossBlock):
    """`peach_mimo.PreconditionedPEACH` on a stream."""

    def __init__(
        self, link: pm.Link, max_loss_db: float = 0.05, frames: int = 1000, *, background: bool = False
    ) -> None:
        super().__init__(pm.PreconditionedPEACH, link, background, max_loss_db=max_loss_db, frames=frames)


class channel_estimator(BoundedLossBlock):
    """`peach_mimo.choose_estimator` on a stream. It chooses again for each new link."""

    def __init__(
        self, link: pm.Link, max_loss_db: float = 0.05, frames: int = 1000, *, background: bool = False
    ) -> None:
        super().__init__(pm.choose_estimator, link, background, max_loss_db=max_loss_db, frames=frames)
