"""Separating the users of one narrow band, with the statistics of a `Link`."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..estimators.mmse import summed_error_covariance
from ..frames import Array, precision
from ..model.link import Link, checked_link
from ..model.pilots import despreader
from .equalizer import Equalizer

METHODS = ("mr", "zf", "mmse")

_NOISE_CHANGE = 0.15  # the mean change of the antennas' noise, as a share, that is worth a new filter


class Combiner:
    """Separates the users' data y = H x + noise, given an estimate Ĥ. The symbols x have unit power.

    It returns x̂ = Vᴴ y, with each column of V scaled so that its user's own symbol has the gain 1:

        "mr"    maximum ratio:  V = Ĥ
        "zf"    zero forcing:   V = Ĥ (ĤᴴĤ)⁻¹
        "mmse"                  V = (ĤĤᴴ + Q)⁻¹ Ĥ

    Q is the covariance of the noise, the interferers and the estimation error. The last is Σₖ Cₖ, where Cₖ is
    the error covariance of user k's own MMSE estimate.

    link    the statistics that Q comes from
    method  "mmse", "zf" or "mr". Zero forcing needs at least as many antennas as users
    noise   the noise variance of the data, one value or (n_rx,); by default it is the link's
    """

    def __init__(self, link: Link, method: str = "mmse", noise: ArrayLike | None = None) -> None:
        self._link = checked_link(link)
        self._method = checked_method(method, link.n_rx, link.n_tx)
        if noise is None:
            # The pilots' noise is taken as despreading sees it, since spare pilots may hold anything.
            despread = despreader(link.pilots)
            despread_noise = link.noise_covariance.mixed(despread / np.linalg.norm(despread))
            covariance = despread_noise.summed_over_columns(link.n_tx)
        else:
            covariance = np.diag(checks.antenna_variances(noise, link.n_rx))
        others = uncertainty(link) if method == "mmse" else np.zeros_like(covariance)
        self._equalizer = Equalizer(method, covariance, others)

    def __call__(self, estimates: ArrayLike, data: ArrayLike) -> Array:
        """The users' symbols, (..., n_tx, symbols).

        estimates  Ĥ of each frame, (..., n_rx, n_tx)
        data       what was received in those frames, (..., n_rx, symbols)
        """
        n_rx, n_tx, _ = self._link.shape
        estimates, data = checks.numeric("estimates", estimates), checks.numeric("data", data)
        if estimates.shape[-2:] != (n_rx, n_tx) or data.shape[:-1] != estimates.shape[:-1]:
            raise ValueError(
                f"estimates must have shape (..., {n_rx}, {n_tx}) and data (..., {n_rx}, symbols), "
                f"not {estimates.shape} and {data.shape}"
            )
        shape = (*data.shape[:-2], n_tx, data.shape[-1])
        checks.fits("the estimates and symbols", max(estimates.size, math.prod(shape)), 16)
        if not data.size:
            return np.zeros(shape, precision(data))
        modes = np.array(estimates.swapaxes(-1, -2), complex, order="C").reshape(-1, 1, n_tx, 1, n_rx)
        samples = data.swapaxes(-1, -2).reshape(len(modes), -1, 1, n_rx)
        with np.errstate(invalid="ignore", over="ignore"):
            symbols, _ = self._equalizer(np.ones((1, n_tx, 1), np.complex64), modes, np.ones((1, 1)), samples)
        return symbols[..., 0].reshape(shape)

    def __repr__(self) -> str:
        return f"Combiner({self._link.n_rx} x {self._link.n_tx}, {self._method!r})"


def checked_method(method: str, n_rx: int, n_tx: int) -> str:
    if checks.choice("method", method, METHODS) == "zf" and n_tx > n_rx:
        raise ValueError(f'zero forcing cannot separate {n_tx} users with {n_rx} antennas; use "mmse"')
    return method


def uncertainty(link: Link) -> Array:
    """What disturbs the data of a link besides noise: interferers, and the users' estimation errors."""
    interference = sum(cell.summed_over_columns(link.n_tx) for cell in link.interferers)
    return summed_error_covariance(link) + interference


def noise_changed(old: Array | None, new: Array) -> bool:
    """Whether variances differ from the `old` ones by enough to call for a new filter."""
    return old is None or bool(np.abs(new - old).sum() > _NOISE_CHANGE * new.sum())
