"""Separating the users' data with a channel estimate."""

import math
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..estimators.mmse import summed_error_covariance
from ..frames import Array, Operand, along_antennas, precision
from ..kernels.parallel import each, slices
from ..kernels.samples import energies
from ..kernels.separation import RIDGE, apply_filters, grams, solve, solvers
from ..model.hermitian import loaded
from ..model.link import Link, checked_link
from ..model.pilots import despreader

METHODS = ("mr", "zf", "mmse")

_LOADING = 1e-6  # of Q, which may be singular
NEARLY_WHITE = 0.03  # It costs 0.004 dB.
_NOISE_CHANGE = 0.15  # the mean change of the antennas' noise, as a share, that is worth a new filter
_CHUNK_VALUES = 2**17  # entries of channels, or of their Gram matrices, in one thread's share


class Equalizer:
    """x̂ = Vᴴ y for y = Ĥ x + d, with unit-power symbols x and a disturbance d of the covariance Q.

    "mr"    maximum ratio: V = Ĥ
    "zf"    zero forcing: V = Ĥ (ĤᴴĤ)⁻¹
    "mmse"  V = Q⁻¹Ĥ (ĤᴴQ⁻¹Ĥ + I)⁻¹, which is (ĤĤᴴ + Q)⁻¹Ĥ by the matrix inversion lemma

    Each column of V is then scaled so that its user's own symbol has the gain 1. Q is the `noise` covariance
    plus that of the channel's `uncertainty`, both (n_rx, n_rx). A Q whose directions differ from its mean by
    at most the share `white` is taken to be white, which costs the square of that share at most.
    """

    def __init__(self, method: str, noise: Array, uncertainty: Array, white: float = 0.0) -> None:
        disturbance = noise + uncertainty
        self._method, self._level = method, float(disturbance.diagonal().real.mean())
        unit = loaded(disturbance / (self._level or 1.0), _LOADING)
        inverse = np.linalg.inv(unit)
        self._across_antennas = Operand((inverse if method == "mmse" else unit).T)
        self._is_white = bool(white) and _is_white(unit, white)
        # The share of the disturbance that is estimation error, in the directions where the channels lie.
        error = uncertainty / (self._level or 1.0)
        self._error_share = float((error @ inverse * error.T).sum().real / (error.trace().real or 1.0))

    def __call__(self, basis: Array, modes: Array, errors: Array, data: Array) -> tuple[Array, Array]:
        """The symbols, (frames, symbols, carriers, n_tx), and the variances of their noise and interference.

        Where the channel stands still, the variances are those of one symbol.
        `basis` and `modes` are the channel as in `grid.estimate.Channels`, and `data` is (frames, symbols,
        carriers, n_rx). The uncertainty varies in proportion to `errors`, (symbols, carriers). A frame whose
        channel has NaN or Inf gets NaN.
        """
        frames, carriers, n_tx = modes.shape[:3]
        relative = errors / errors.mean() if errors.mean() > 0 else np.ones(errors.shape)
        levels = self._level * (1 + self._error_share * (relative.astype(float) - 1))
        if (basis == basis[0]).all():  # The channel stands still, and one filter serves all symbols.
            basis, levels = basis[:1], levels.mean(0, keepdims=True)
        basis = np.ascontiguousarray(basis, np.complex64)
        symbols: Array = np.empty((frames, carriers, data.shape[1], n_tx), precision(data))
        if basis.shape[::2] == (1, 1):  # In memory each user's symbols then follow each other, as they come.
            symbols = symbols.reshape(frames, n_tx, -1, carriers).transpose(0, 3, 2, 1)
        variances = np.empty((frames, carriers, len(basis), n_tx), np.float32)
        powers = energies(modes) / modes[0].size
        good = np.isfinite(powers)
        # Channels at unit power keep their Gram matrices within single precision's range.
        scales = np.where(good & (powers > 0), powers, 1)[:, None, None] ** -0.5

        def separate(part: tuple[slice, slice]) -> None:
            some, band = part
            scale = scales[some, ..., None].astype(modes.real.dtype)
            rows = modes[part].reshape(*modes[part].shape[:2], -1, modes.shape[-1])
            rows = (np.ascontiguousarray(rows).view(scale.dtype) * scale).view(modes.dtype)
            rows[~good[some]] = 0
            at_unit_power = levels.T[band] * scales[some] ** 2
            symbols[part], variances[part] = self._separate(
                basis, rows, at_unit_power, scale, data[some, :, band]
            )

        places = max(_CHUNK_VALUES // max(len(basis) * n_tx**2, modes[0, 0].size), 1)
        each(separate, list(product(slices(frames, places // carriers), slices(carriers, places))))
        symbols[~good], variances[~good] = np.nan, np.nan
        return symbols.swapaxes(1, 2), variances.swapaxes(1, 2)

    def _separate(
        self, basis: Array, rows: Array, levels: Array, scale: Array, data: Array
    ) -> tuple[Array, Array]:
        """The symbols and their variances, (frames, carriers, symbols, n_tx).

        `rows` are the modes times `scale`, (frames, carriers, n_tx · modes, n_rx). Q is `levels`, (frames,
        carriers, symbols), times the matrix at unit level.
        """
        coloured = rows if self._is_white else along_antennas(rows, self._across_antennas.like(rows))
        weights, single = (coloured if self._method == "mmse" else rows).conj(), rows.dtype == np.complex64
        products, levels = _by_place(weights @ rows.swapaxes(2, 3)), np.ascontiguousarray(_by_place(levels))
        if self._method == "mmse":
            solver, variances = (solvers if single else solvers.twin)(products, basis, levels)
        else:
            noise = grams(_by_place(weights @ coloured.swapaxes(2, 3)), basis) * levels[..., None, None]
            solver, variances = self._plain_solvers(grams(products, basis), noise)
        weights.view(scale.dtype)[...] *= scale
        solver, weights = (each.astype(precision(data), order="C", copy=False) for each in (solver, weights))
        shape = *rows.shape[:2], -1, basis.shape[1]
        if basis.shape[::2] == (1, 1):
            filters = (solver * basis[0, :, 0].conj()).reshape(shape) @ weights
            return _filtered(filters, data), variances.reshape(shape)
        if len(basis) == 1:
            basis, solver = basis.repeat(data.shape[1], 0), solver.repeat(data.shape[1], 1)
        matched = _by_place(data.swapaxes(1, 2) @ weights.swapaxes(2, 3))
        symbols = (solve if matched.dtype == np.complex64 else solve.twin)(solver, basis, matched)
        return symbols.reshape(shape), variances.reshape(shape)

    def _plain_solvers(self, gram: Array, noise: Array) -> tuple[Array, Array]:
        """What `separation.solvers` gives, for the other two methods. `noise` is ĤᴴQĤ."""
        identity, powers = np.eye(gram.shape[-1]), np.einsum("...kk->...k", gram).real
        ridge = (RIDGE * powers + (powers == 0))[..., None] * identity
        solver = identity + 0 * gram if self._method == "mr" else np.linalg.inv(gram + ridge)
        gains = np.einsum("...kl,...lk->...k", solver, gram).real
        heard = gains > 0
        solver *= (heard / np.where(heard, gains, 1))[..., None]
        leaked = np.abs(solver @ gram - identity) ** 2
        return solver, np.where(heard, (leaked + (solver @ noise * solver.conj()).real).sum(-1), np.inf)


def _is_white(covariance: Array, tolerance: float) -> bool:
    """Whether whitening one with the mean variance 1 would gain nothing, for all that it costs."""
    difference = covariance - np.eye(len(covariance))
    small = np.linalg.norm(difference) <= tolerance * len(covariance) ** 0.5
    return bool(small and np.abs(np.linalg.eigvalsh(difference)).max() <= tolerance)


def _filtered(filters: Array, data: Array) -> Array:
    """`filters`, (frames, carriers, n_tx, n_rx), on the data: (frames, carriers, symbols, n_tx)."""
    if data.shape[2] > 1 and data.dtype == np.complex64:
        return apply_filters(filters, np.ascontiguousarray(data)).transpose(0, 3, 2, 1)
    return apply_filters.twin(filters, data).transpose(0, 3, 2, 1)


def _by_place(values: Array) -> Array:
    """(frames, carriers, …) to (places, …)."""
    return values.reshape(-1, *values.shape[2:])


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
        checks.fits("the estimates and symbols", max(estimates.size, math.prod(shape)), 16)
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
