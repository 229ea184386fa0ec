"""Separating the users' data with a channel estimate."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..estimators.mmse import summed_error_covariance
from ..frames import Array, Operand, along_antennas, energy, precision
from ..model.hermitian import loaded
from ..model.link import Link, checked_link
from ..model.pilots import despreader

METHODS = ("mr", "zf", "mmse")

_LOADING = 1e-6  # of Q, which may be singular
_RIDGE = 1e-12  # of the Gram matrix, for users that cannot be told apart
_NOISE_CHANGE = 0.15  # the mean change of the antennas' noise, as a share, that is worth a new filter
_CHUNK_VALUES = 2**17  # entries of Gram matrices at a time


class Equalizer:
    """x̂ = Vᴴ y for y = Ĥ x + d, with unit-power symbols x and a disturbance d of the covariance Q.

    "mr"    maximum ratio: V = Ĥ
    "zf"    zero forcing: V = Ĥ (ĤᴴĤ)⁻¹
    "mmse"  V = Q⁻¹Ĥ (ĤᴴQ⁻¹Ĥ + I)⁻¹, which is (ĤĤᴴ + Q)⁻¹Ĥ by the matrix inversion lemma

    Each column of V is then scaled so that its user's own symbol has the gain 1. Q is the `noise` covariance
    plus that of the channel's `uncertainty`, both (n_rx, n_rx).
    """

    def __init__(self, method: str, noise: Array, uncertainty: Array) -> None:
        disturbance = noise + uncertainty
        self._method, self._level = method, float(disturbance.diagonal().real.mean())
        unit = loaded(disturbance / (self._level or 1.0), _LOADING)
        inverse = np.linalg.inv(unit)
        self._across_antennas = Operand((inverse if method == "mmse" else unit).T)
        # The share of the disturbance that is estimation error, in the directions where the channels lie.
        error = uncertainty / (self._level or 1.0)
        self._error_share = float((error @ inverse * error.T).sum().real / (error.trace().real or 1.0))

    def __call__(self, basis: Array, modes: Array, errors: Array, data: Array) -> tuple[Array, Array]:
        """The symbols, (frames, symbols, carriers, n_tx), and the variance of each one's noise and
        interference.

        `basis` and `modes` are the channel as in `grid.estimate.Channels`, and `data` is (frames, symbols,
        carriers, n_rx). The uncertainty varies in proportion to `errors`, (symbols, carriers). A frame whose
        channel has NaN or Inf gets NaN.
        """
        frames, carriers, n_tx = modes.shape[:3]
        relative = errors / errors.mean() if errors.mean() > 0 else np.ones(errors.shape)
        levels = self._level * (1 + self._error_share * (relative - 1))
        if (basis == basis[0]).all():  # The channel stands still, and one filter serves all symbols.
            basis, levels = basis[:1], levels.mean(0, keepdims=True)
        powers = energy(modes) / modes[0].size
        good = np.isfinite(powers)
        # Channels at unit power keep their Gram matrices within single precision's range.
        scale = np.where(good & (powers > 0), powers, 1)[:, None, None, None] ** -0.5
        symbols: Array = np.empty((frames, data.shape[1], carriers, n_tx), precision(data))
        variances = np.empty((frames, len(basis), carriers, n_tx), np.float32)
        step = max(_CHUNK_VALUES // (frames * len(basis) * n_tx**2), 1)
        for part in (slice(start, start + step) for start in range(0, carriers, step)):
            unit = modes[:, part] * scale[..., None].astype(modes.real.dtype)
            unit[~good] = 0
            separated, variances[:, :, part] = self._separate(
                basis, unit, levels[:, part] * scale[..., 0] ** 2, data[:, :, part]
            )
            symbols[:, :, part] = separated * scale.astype(symbols.real.dtype)
        symbols[~good], variances[~good] = np.nan, np.nan
        return symbols, np.broadcast_to(variances, symbols.shape)

    def _separate(self, basis: Array, modes: Array, levels: Array, data: Array) -> tuple[Array, Array]:
        """Q is `levels`, (frames, symbols, carriers), times the matrix at unit level."""
        rows = modes.reshape(*modes.shape[:2], -1, modes.shape[-1])
        coloured = along_antennas(rows, self._across_antennas.like(rows))
        weights = (coloured if self._method == "mmse" else rows).conj()
        gram = _at_each_symbol(basis, weights @ rows.swapaxes(2, 3))
        identity = np.eye(gram.shape[-1])
        powers = np.einsum("...kk->...k", gram).real
        ridge = _RIDGE * powers + (powers == 0) + (levels[..., None] if self._method == "mmse" else 0)
        solver = (
            identity + 0 * gram if self._method == "mr" else np.linalg.inv(gram + ridge[..., None] * identity)
        )

        gains = np.einsum("...kl,...lk->...k", solver, gram).real
        heard = gains > 0
        solver *= (heard / np.where(heard, gains, 1))[..., None]
        if self._method == "mmse":
            variances = levels[..., None] * np.einsum("...kk->...k", solver).real
        else:
            noise = _at_each_symbol(basis, weights @ coloured.swapaxes(2, 3)) * levels[..., None, None]
            leaked = np.abs(solver @ gram - identity) ** 2
            variances = (leaked + (solver @ noise * solver.conj()).real).sum(-1)

        matched = data.swapaxes(1, 2) @ weights.swapaxes(2, 3).astype(precision(data))
        matched = matched.reshape(*matched.shape[:3], *basis.shape[1:]) * basis.conj()
        matched = sum((matched[..., mode] for mode in range(1, basis.shape[2])), matched[..., 0])
        solver = solver.astype(matched.dtype)
        if len(basis) == 1:
            symbols = (matched @ solver[:, 0].swapaxes(2, 3)).swapaxes(1, 2)
        else:
            symbols = np.einsum("gsfkl,gfsl->gsfk", solver, matched)
        return symbols, np.where(heard, variances, np.inf)


def _at_each_symbol(basis: Array, products: Array) -> Array:
    """Products of the modes, (frames, carriers, n_tx · modes, n_tx · modes), to those of the channels.

    The result is (frames, symbols, carriers, n_tx, n_tx), in double precision.
    """
    (frames, carriers), (symbols, n_tx, count) = products.shape[:2], basis.shape
    pairs = np.einsum("ski,slj->klsij", basis.conj(), basis).reshape(n_tx, n_tx, symbols, -1).astype(complex)
    products = products.reshape(-1, n_tx, count, n_tx, count).transpose(1, 3, 2, 4, 0)
    result = pairs @ products.reshape(n_tx, n_tx, count**2, -1).astype(complex)
    return result.reshape(n_tx, n_tx, symbols, frames, carriers).transpose(3, 2, 4, 0, 1)


class Combiner:
    """x̂ = Vᴴ y for unit-power symbols, scaled so that each user's own symbol has the gain 1.

    "mr"    maximum ratio: V = Ĥ
    "zf"    zero forcing: V = Ĥ (ĤᴴĤ)⁻¹
    "mmse"  V = (ĤĤᴴ + Q)⁻¹ Ĥ, where Q holds the noise, the interferers and the estimation error

    The estimation error in Q is Σₖ Cₖ, where Cₖ is the error covariance of user k's own MMSE estimate.
    `noise`, the variance at each antenna, replaces the link's for the data.
    """

    def __init__(self, link: Link, method: str = "mmse", noise: ArrayLike | None = None) -> None:
        self._link, method = checked_link(link), checked_method(method, link.n_rx, link.n_tx)
        if (
            noise is None
        ):  # The pilots' noise is taken as despreading sees it, since spare pilots may hold anything.
            despread = despreader(link.pilots)
            covariance = link.noise_covariance.mixed(despread / np.linalg.norm(despread)).summed_over_columns(
                link.n_tx
            )
        else:
            covariance = np.diag(checks.antenna_variances(noise, link.n_rx))
        self._equalizer = Equalizer(
            method, covariance, uncertainty(link) if method == "mmse" else 0 * covariance
        )

    def __call__(self, estimates: ArrayLike, data: ArrayLike) -> Array:
        """Estimates, (..., n_rx, n_tx), and data, (..., n_rx, symbols), to (..., n_tx, symbols)."""
        n_rx, n_tx, _ = self._link.shape
        estimates, data = checks.numeric("estimates", estimates), checks.numeric("data", data)
        if estimates.shape[-2:] != (n_rx, n_tx) or data.shape[:-1] != estimates.shape[:-1]:
            raise ValueError(
                f"estimates must have shape (..., {n_rx}, {n_tx}) and data (..., {n_rx}, symbols), "
                f"not {estimates.shape} and {data.shape}"
            )
        shape = (*data.shape[:-2], n_tx, data.shape[-1])
        if not data.size:
            return np.zeros(shape, precision(data))
        modes = np.array(estimates.swapaxes(-1, -2), complex, order="C").reshape(-1, 1, n_tx, 1, n_rx)
        samples = data.swapaxes(-1, -2).reshape(len(modes), -1, 1, n_rx)
        with np.errstate(invalid="ignore", over="ignore"):
            symbols, _ = self._equalizer(np.ones((1, n_tx, 1), np.complex64), modes, np.ones((1, 1)), samples)
        return symbols[:, :, 0].swapaxes(1, 2).reshape(shape)


def checked_method(method: str, n_rx: int, n_tx: int) -> str:
    if checks.choice("method", method, METHODS) == "zf" and n_tx > n_rx:
        raise ValueError(f'zero forcing cannot separate {n_tx} users with {n_rx} antennas; use "mmse"')
    return method


def uncertainty(link: Link) -> Array:
    """What disturbs the data of a link besides noise: interferers, and the users' estimation errors."""
    return summed_error_covariance(link) + sum(
        cell.summed_over_columns(link.n_tx) for cell in link.interferers
    )


def noise_changed(old: Array | None, new: Array) -> bool:
    """Whether variances differ from the `old` ones by enough to call for a new filter."""
    return old is None or bool(np.abs(new - old).sum() > _NOISE_CHANGE * new.sum())
