"""Downlink beams from the users' channels."""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, adjoint, precision

METHODS = ("mr", "zf", "rzf", "polynomial")
LIMITS = ("sum", "antenna")

# The range of the diagonal loading, over a user's channel energy. The least keeps the inverse finite when two
# users have the same channel. Long before the most, the beam is that of maximum ratio.
_LOADING = 1e-12, 1e12
_NULLED = 1e-12  # A user with less of its energy outside the neighbours' channels cannot be reached.
_ROUNDING = 4  # units in the last place by which the weights stay under the limit


class Precoder:
    """Weights W with which an array sends W s, so that the users receive Hᵀ W s + noise.

    The symbols s have unit power. Column k of W has the power pₖ of user k, and the direction of column k of

        "mr"          maximum ratio:             H*
        "zf"          zero forcing:              H* (HᵀH*)⁻¹
        "rzf"         regularized zero forcing:  H* A⁻¹, with A = HᵀH* + (noise + Σₖ pₖ eₖ) diag(p)⁻¹
        "polynomial"  the truncated polynomial:  H* Σₗ cₗₖ (D⁻¹A)ˡ, for l = 0 … degree

    eₖ is the error variance of user k's channel. The pₖ sum to `power`, or to n_rx times that with a limit
    for each antenna. A calibration, at a mean power of 1, multiplies H and leaves eₖ as it is.

    The polynomial stands in for the inverse, as in Müller, Kammoun, Björnson and Debbah's truncated
    polynomial expansion. D is the diagonal of A, which evens out strong and weak users, and the coefficients
    c bring each column closest to that of A⁻¹ in the norm of A. Degree 0 is maximum ratio, and degree
    n_tx − 1 is regularized zero forcing.

    method  one of those four. Zero forcing needs as many antennas as users and neighbours
    noise   the noise variance at each user, on the scale of H: at power 1, one antenna with |h| = 1 gives the
            SNR 1 / noise
    power   the limit on the mean power sent with each matrix of weights
    limit   what `power` limits: the "sum" over the antennas, or each "antenna". For the latter all beams are
            scaled alike until the strongest antenna is at the limit, which keeps their nulls
    shares  the users' powers relative to each other, (n_tx,); by default they are equal
    degree  of the polynomial
    """

    def __init__(
        self,
        method: str = "rzf",
        *,
        noise: float = 0.1,
        power: float = 1.0,
        limit: str = "sum",
        shares: ArrayLike | None = None,
        degree: int = 3,
    ) -> None:
        self._method = checks.choice("method", method, METHODS)
        self._noise = checks.number("noise", noise, 0)
        self._power = checks.number("power", power, 1e-30, 1e30)
        self._limit = checks.choice("limit", limit, LIMITS)
        self._degree = checks.integer("degree", degree, 0, checks.MAX_DEGREE)
        values = checks.constant("shares", 1 if shares is None else shares)
        if values.ndim > 1 or values.imag.any() or (values.real < 0).any() or not values.any():
            raise ValueError("shares must be one number for each user, none negative and not all 0")
        self._shares = values.real / values.real.max()

    def __call__(
        self,
        H: ArrayLike,
        error_variance: ArrayLike | None = None,
        *,
        neighbours: ArrayLike | None = None,
        calibration: ArrayLike | None = None,
    ) -> Array:
        """The weights W, (..., n_rx, n_tx). They are always finite and within the limit.

        H               the users' uplink channels, (..., n_rx, n_tx), with amplitudes from 10⁻¹⁵⁰ to 10¹⁵⁰
        error_variance  of each entry of H, (..., 1, n_tx), as `GridEstimator` gives it
        neighbours      channels that are to receive nothing, (..., n_rx, neighbours). H is projected off them
        calibration     c, (..., n_rx): the downlink channel is c times the uplink's, up to a scalar. An
                        antenna with 0 or NaN sends nothing

        Where a user's channel is zero or not finite, or its error is not finite, that user gets zero weights
        and a warning. The other users share its power.
        """
        weights, missing = self.beams(H, error_variance, neighbours, calibration)
        if users := np.flatnonzero(missing.any(tuple(range(missing.ndim - 1)))).tolist():
            warnings.warn(f"the users {users} get no power where they have no usable channel", stacklevel=2)
        return weights

    def beams(
        self,
        H: ArrayLike,
        error_variance: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
        calibration: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Internal: the weights, and in place of a warning the users who lack a channel, (..., n_tx).

        H, error_variance, neighbours, calibration  as in a call
        """
        H = checks.numeric("H", H)
        if H.ndim < 2 or 0 in H.shape[-2:]:
            raise ValueError(f"H must have shape (..., n_rx, n_tx), not {H.shape}")
        *batch, n_rx, n_tx = H.shape
        nulls = None if neighbours is None else checks.numeric("neighbours", neighbours)
        if nulls is not None and nulls.ndim < 2:
            raise ValueError(f"neighbours must be columns, (..., n_rx, neighbours), not {nulls.shape}")
        n_nulls = 0 if nulls is None else nulls.shape[-1]
        self.check_size(n_rx, n_tx, n_nulls)
        checks.fits("the weights", H.size // n_rx * max(n_rx, n_tx), 16)
        errors = _broadcast("error_variance", error_variance, (*batch, 1, n_tx))[..., 0, :].real
        gains = None if calibration is None else _unit_gains(calibration, (*batch, n_rx))

        with np.errstate(all="ignore"):
            rows, energies = _unit_rows(H, gains)
            if n_nulls:
                avoided = _avoided(_broadcast("neighbours", nulls, (*batch, n_rx, n_nulls)), gains)
                rows -= rows @ adjoint(avoided) @ _loaded_inverse(avoided @ adjoint(avoided)) @ avoided
                left = _normalize(rows)
                energies *= np.where(left > _NULLED, left, 0)
            usable = (energies > 0) & (errors >= 0) & (errors < np.inf)
            shares = usable * self._shares
            rows[shares == 0] = 0
            total = self._power * (n_rx if self._limit == "antenna" else 1)
            powers = np.nan_to_num(total * shares / shares.sum(-1, keepdims=True))

            disturbance = self._noise + np.sum(powers * np.where(usable, errors, 0), -1, keepdims=True)
            rows = self._directions(rows, np.nan_to_num(disturbance / (powers * energies), nan=np.inf))
            _normalize(rows, powers)
            if self._limit == "antenna":
                strongest = np.sum(rows.real**2 + rows.imag**2, -2).max(-1)
                rows *= np.sqrt(self._power / np.where(strongest > 0, strongest, np.inf))[..., None, None]
        weights: Array = rows.astype(precision(H), copy=False)
        weights *= 1 - _ROUNDING * np.finfo(weights.dtype).eps
        return weights.swapaxes(-1, -2), ~usable & (self._shares > 0)

    def limit_peaks(self, samples: Array) -> Array:
        """Internal: the samples, all scaled down alike if one of them is above the limit.

        samples  what the antennas are to send, (samples, n_rx)
        """
        powers = np.square(samples.real, dtype=float) + np.square(samples.imag, dtype=float)
        peak = (powers.sum(1) if self._limit == "sum" else powers).max()
        allowed = self._power * (1 - 2 * _ROUNDING * float(np.finfo(samples.dtype).eps))
        return samples * math.sqrt(allowed / peak) if peak > allowed else samples

    def check_size(self, n_rx: int, n_tx: int, neighbours: int = 0) -> None:
        """Internal: raise ValueError unless the settings suit an array and its users.

        n_rx, n_tx, neighbours  how many antennas, users and neighbours there are
        """
        if self._shares.shape not in ((), (n_tx,)):
            raise ValueError(f"there are {len(self._shares)} shares for {n_tx} users; give one for each")
        if neighbours >= n_rx:
            raise ValueError(f"{n_rx} antennas cannot keep nulls on {neighbours} neighbours; give fewer")
        if self._method == "zf" and n_tx + neighbours > n_rx:
            served = f"{n_tx} users" + (f" and {neighbours} neighbours" if neighbours else "")
            raise ValueError(f'zero forcing cannot separate {served} with {n_rx} antennas; use "rzf"')

    def _directions(self, rows: Array, loading: Array) -> Array:
        """The beams as rows, at any power, for unit `rows` of Hᴴ and the `loading` of each, (..., n_tx)."""
        if self._method == "mr":
            return rows
        gram = rows @ adjoint(rows)
        if self._method == "zf":
            return _loaded_inverse(gram) @ rows
        loading = np.clip(loading, *_LOADING)
        if self._method == "rzf":
            return _loaded_inverse(gram, loading[..., None]) @ rows
        scales = (1 + loading[..., None]) ** -0.5
        matrix = scales * (gram + loading[..., None] * np.eye(gram.shape[-1])) * adjoint(scales)
        return _polynomial_inverse(matrix, self._degree) * adjoint(scales) @ rows

    def __repr__(self) -> str:
        where = "in all" if self._limit == "sum" else "at each antenna"
        return f"Precoder({self._method!r}, power {self._power:g} {where})"


def _loaded_inverse(gram: Array, loading: Array | float = _LOADING[0]) -> Array:
    return np.linalg.inv(gram + loading * np.eye(gram.shape[-1]))


def _polynomial_inverse(matrix: Array, degree: int) -> Array:
    """The rows of an inverse after `degree` + 1 steps of conjugate gradients, which is such a polynomial."""
    residual = np.broadcast_to(np.eye(matrix.shape[-1], dtype=complex), matrix.shape)
    inverse, direction, energy = np.zeros_like(matrix), residual, _inner(residual, residual)
    for _ in range(degree + 1):
        product = direction @ matrix
        unsolved = energy > np.finfo(float).eps ** 2
        step = np.where(unsolved, energy / _inner(direction, product), 0)[..., None]
        inverse, residual = inverse + step * direction, residual - step * product
        energy, previous = _inner(residual, residual), energy
        direction = residual + np.where(unsolved, energy / previous, 0)[..., None] * direction
    return inverse


def _inner(left: Array, right: Array) -> Array:
    """The real part of the inner product of each pair of rows."""
    return np.einsum("...i,...i->...", left.view(float), right.view(float))


def _normalize(rows: Array, powers: Array | float = 1.0) -> Array:
    """Scale rows to these powers in place, and return their energies. Rows that are not finite become 0."""
    energies = _inner(rows, rows)
    bad = ~((energies >= np.finfo(float).tiny) & (energies < np.inf))
    rows[bad], energies[bad] = 0, 0
    parts = rows.view(float)
    parts *= np.where(bad, 0, np.sqrt(powers) / np.sqrt(energies))[..., None]
    return energies


def _unit_rows(channels: Array, gains: Array | None) -> tuple[Array, Array]:
    """The calibrated channels' adjoint with rows of unit energy, (..., users, n_rx), and their energies."""
    rows = np.array(channels.swapaxes(-1, -2), complex, order="C")
    if gains is not None:
        rows *= gains[..., None, :]
        rows.swapaxes(-1, -2)[gains == 0] = 0  # whatever a dead antenna reports
    return np.conjugate(rows, out=rows), _normalize(rows)


def _avoided(neighbours: Array, gains: Array | None) -> Array:
    """Their `_unit_rows`."""
    is_known = np.isfinite(neighbours) if gains is None else np.isfinite(neighbours) | (gains == 0)[..., None]
    if not is_known.all():
        raise ValueError(
            "a neighbour's channel has NaN or Inf, so it cannot be nulled; leave it out, or give 0"
        )
    return _unit_rows(neighbours, gains)[0]


def _unit_gains(calibration: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The coefficients at a mean power of 1 over the live antennas, since their common factor is unknown."""
    gains = np.array(_broadcast("calibration", calibration, shape), complex, order="C")
    gains[~np.isfinite(gains)] = 0
    with np.errstate(all="ignore"):
        _normalize(gains[..., None, :], np.count_nonzero(gains, -1)[..., None])
    return gains


def _broadcast(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    array = checks.numeric(name, 0 if value is None else value)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must fit the shape {shape} for this H, and has {array.shape}") from None
