"""Separating the users' data with a channel estimate."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..estimators.mmse import summed_error_covariance
from ..frames import Array, Operand, along_antennas, finite_frames, precision
from ..model.hermitian import loaded
from ..model.link import Link, checked_link
from ..model.pilots import despreader

METHODS = ("mr", "zf", "mmse")


class Combiner:
    """x̂ = Vᴴ y for unit-power symbols, scaled so that each user's own symbol has the gain 1.

    "mr"    maximum ratio: V = Ĥ
    "zf"    zero forcing: V = Ĥ (ĤᴴĤ)⁻¹
    "mmse"  V = (ĤĤᴴ + Q)⁻¹ Ĥ, where Q holds the noise, the interferers and the estimation error

    The estimation error in Q is Σₖ Cₖ, where Cₖ is the error covariance of user k's own MMSE estimate.
    `noise`, the variance at each antenna, replaces the link's for the data.
    """

    def __init__(self, link: Link, method: str = "mmse", noise: ArrayLike | None = None) -> None:
        self._link, self._method = checked_link(link), checks.choice("method", method, METHODS)
        if method == "zf" and link.n_tx > link.n_rx:
            raise ValueError(
                f'zero forcing cannot separate {link.n_tx} users with {link.n_rx} antennas; use "mmse"'
            )
        variances = None if noise is None else checks.antenna_variances(noise, link.n_rx)
        if method == "mmse":
            disturbance = _disturbance(link, variances)
            self._level = float(disturbance.diagonal().real.mean())
            self._inverse = Operand(np.linalg.inv(loaded(disturbance / (self._level or 1.0), 1e-6)).T)

    def __call__(self, estimates: ArrayLike, data: ArrayLike) -> Array:
        """Estimates, (..., n_rx, n_tx), and data, (..., n_rx, symbols), to (..., n_tx, symbols)."""
        n_rx, n_tx, _ = self._link.shape
        estimates, data = checks.numeric("estimates", estimates), checks.numeric("data", data)
        if estimates.shape[-2:] != (n_rx, n_tx) or data.shape[:-1] != estimates.shape[:-1]:
            raise ValueError(
                f"estimates must have shape (..., {n_rx}, {n_tx}) and data (..., {n_rx}, symbols), "
                f"not {estimates.shape} and {data.shape}"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            weights = self._weights(
                np.array(estimates.reshape(-1, n_rx, n_tx).swapaxes(1, 2), complex, order="C")
            )
            weights = weights.astype(precision(data)).reshape(*estimates.shape[:-2], n_tx, n_rx)
            return (data.swapaxes(-1, -2) @ weights.swapaxes(-1, -2)).swapaxes(-1, -2)

    def _weights(self, channels: Array) -> Array:
        """Vᴴ for each frame of a stack. A frame with NaN or Inf gets NaN."""
        good = finite_frames(channels)
        channels[~good] = 0
        mmse = self._method == "mmse"
        weights = (along_antennas(channels, self._inverse.like(channels)) if mmse else channels).conj()
        if self._method != "mr" and len(channels):
            gram = weights @ channels.swapaxes(1, 2)
            diagonal = np.einsum("fii->fi", gram)
            diagonal += (self._level if mmse else 0) + 1e-12 * diagonal.real + (diagonal == 0)
            weights = np.linalg.inv(gram) @ weights
        gains = np.einsum("fua,fua->fu", weights, channels).real
        weights *= (1 / np.where(gains > 0, gains, np.inf))[..., None]
        weights[~good] = np.nan
        return weights


def _disturbance(link: Link, variances: Array | None) -> Array:
    """Q. The pilots' noise is taken as despreading sees it, since spare pilots may hold anything."""
    n_tx, despread = link.n_tx, despreader(link.pilots)
    interference = sum(cell.summed_over_columns(n_tx) for cell in link.interferers)
    if variances is None:
        noise = (
            link.noise_covariance.mixed(despread).summed_over_columns(n_tx) / np.linalg.norm(despread) ** 2
        )
    else:
        noise = np.diag(variances)
    return noise + interference + summed_error_covariance(link)
