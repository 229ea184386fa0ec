"""Separating the users' data with a channel estimate."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, Operand, adjoint, along_antennas, finite_frames, precision
from ..model.hermitian import loaded, wiener
from ..model.link import Link, checked_link
from ..model.pilots import despreader

METHODS = ("mr", "zf", "mmse")


class Combiner:
    """x̂ = Vᴴ y for unit-power symbols, scaled so that each user's own symbol has the gain 1.

    "mr"    maximum ratio: V = Ĥ
    "zf"    zero forcing: V = Ĥ (ĤᴴĤ)⁻¹
    "mmse"  V = (ĤĤᴴ + Q)⁻¹ Ĥ, where Q holds the noise, the interferers and the estimation error

    The estimation error in Q is that of a linear MMSE estimate across the antennas for the average user.
    `noise`, the variance at each antenna, replaces the link's for the data.
    """

    def __init__(self, link: Link, method: str = "mmse", noise: ArrayLike | None = None) -> None:
        self._link, self._method = checked_link(link), checks.choice("method", method, METHODS)
        if method == "zf" and link.n_tx > link.n_rx:
            raise ValueError(
                f'zero forcing cannot separate {link.n_tx} users with {link.n_rx} antennas; use "mmse"'
            )
        variances = None if noise is None else checks.constant("noise", noise).real
        if variances is not None and (variances.shape != (link.n_rx,) or (variances < 0).any()):
            raise ValueError(f"noise must be {link.n_rx} variances, one for each antenna")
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
    n_rx, n_tx, _ = link.shape
    despread = despreader(link.pilots)
    pilot_noise = link.noise_covariance.mixed(despread).antenna_sum(n_tx)
    interference = sum((cell.antenna_sum(n_tx) for cell in link.interferers), np.zeros((n_rx, n_rx), complex))
    channel = link.channel.antenna_sum(n_tx)
    error = wiener(pilot_noise + interference, channel + pilot_noise + interference) @ channel
    noise = pilot_noise / np.linalg.norm(despread) ** 2 if variances is None else np.diag(variances)
    return noise + interference + (error + adjoint(error)) / 2
