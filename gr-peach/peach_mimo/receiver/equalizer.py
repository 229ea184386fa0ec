"""Linear detection: separating the users' data with a channel estimate, for a batch of frames."""

from itertools import product

import numpy as np

from ..frames import Array, Operand, along_antennas, precision
from ..kernels.parallel import each, slices
from ..kernels.samples import energies
from ..kernels.separation import RIDGE, apply_filters, grams, solve, solvers
from ..model.hermitian import loaded

NEARLY_WHITE = 0.03  # As a `white_tolerance`, it costs 0.004 dB.
_LOADING = 1e-6  # of Q, which may be singular
_CHUNK_VALUES = 2**17  # entries of channels, or of their Gram matrices, in one thread's share


class Equalizer:
    """x̂ = Vᴴ y for y = Ĥ x + d, with unit-power symbols x and a disturbance d of the covariance Q.

        "mr"    maximum ratio:  Vᴴ = Ĥᴴ
        "zf"    zero forcing:   Vᴴ = (ĤᴴĤ)⁻¹ Ĥᴴ
        "mmse"                  Vᴴ = (ĤᴴQ⁻¹Ĥ + I)⁻¹ ĤᴴQ⁻¹, which is Ĥᴴ (ĤĤᴴ + Q)⁻¹ by Woodbury's identity

    Each is a matched filter, Ĥᴴ or ĤᴴQ⁻¹, and then a *solver* of n_tx x n_tx. The solver's rows are scaled so
    that each user's own symbol has the gain 1. For MMSE the error variance is then e / (1 − e), where e is
    the user's diagonal entry of (ĤᴴQ⁻¹Ĥ + I)⁻¹.

    Ĥ is never built. It is a sum of a few time modes, so the products over the antennas are taken once for
    each mode, and only the small solver is worked out for each symbol.

    noise, uncertainty  (n_rx, n_rx), whose sum is Q: the covariances of the noise, and of (H − Ĥ) x
    white_tolerance     a Q whose eigenvalues are within this share of their mean is taken to be white. That
                        saves a product, and costs the square of the share at most
    """

    def __init__(self, method: str, noise: Array, uncertainty: Array, white_tolerance: float = 0.0) -> None:
        disturbance = noise + uncertainty
        self._method, self._level = method, float(disturbance.diagonal().real.mean())
        shape = loaded(disturbance / (self._level or 1.0), _LOADING)  # Q = level · shape
        inverse = np.linalg.inv(shape)
        # MMSE needs Q⁻¹Ĥ for its matched filter. The others need QĤ, and only to state their noise.
        self._across_antennas = Operand((inverse if method == "mmse" else shape).T)
        self._is_white = bool(white_tolerance) and _is_white(shape, white_tolerance)
        # The share of Q that is the error C, in the directions where that lies: tr(C Q⁻¹ C) / tr(C).
        error = uncertainty / (self._level or 1.0)
        self._error_share = float((error @ inverse * error.T).sum().real / (error.trace().real or 1.0))

    def __call__(self, basis: Array, modes: Array, errors: Array, data: Array) -> tuple[Array, Array]:
        """The symbols, and the variances of their noise and interference: (frames, symbols, carriers, n_tx).

        Where the channel stands still, the variances are those of one symbol. A frame whose channel has NaN
        or Inf gets NaN.

        basis   (symbols, n_tx, time modes)
        modes   (frames, carriers, n_tx, time modes, n_rx); Ĥ[t][:, k] = Σᵢ basis[t, k, i] · modes[…, k, i, :]
        errors  (symbols, carriers): the uncertainty at each is in proportion to this
        data    (frames, symbols, carriers, n_rx)
        """
        frames, carriers, n_tx = modes.shape[:3]
        if (basis == basis[0]).all():  # The channel stands still, and one filter serves all symbols.
            basis, errors = basis[:1], errors.mean(0, float, keepdims=True)
        relative = errors / mean if (mean := errors.mean()) > 0 else np.ones(errors.shape)
        levels = self._level * (1 + self._error_share * (relative.astype(float) - 1))
        basis = np.ascontiguousarray(basis, np.complex64)
        symbols: Array = np.empty((frames, carriers, data.shape[1], n_tx), precision(data))
        if _is_one_matrix(basis):  # Lay the memory out user by user, as `apply_filters` gives the symbols.
            symbols = symbols.reshape(frames, n_tx, -1, carriers).transpose(0, 3, 2, 1)
        variances = np.empty((frames, carriers, len(basis), n_tx), np.float32)
        powers = energies(modes) / modes[0].size
        finite = np.isfinite(powers)
        # Channels at unit power keep their Gram matrices within single precision's range.
        scales = np.where(finite & (powers > 0), powers, 1)[:, None, None] ** -0.5

        def separate(part: tuple[slice, slice]) -> None:
            some, band = part  # of the frames, and of the carriers
            scale = scales[some, ..., None].astype(modes.real.dtype)
            rows = modes[part].reshape(*modes[part].shape[:2], -1, modes.shape[-1])
            rows = (np.ascontiguousarray(rows).view(scale.dtype) * scale).view(modes.dtype)
            rows[~finite[some]] = 0
            scaled_levels = levels.T[band] * scales[some] ** 2
            received = data[some, :, band]
            symbols[part], variances[part] = self._separate(basis, rows, scaled_levels, scale, received)

        places = max(_CHUNK_VALUES // max(len(basis) * n_tx**2, modes[0, 0].size), 1)
        each(separate, list(product(slices(frames, places // carriers), slices(carriers, places))))
        symbols[~finite], variances[~finite] = np.nan, np.nan
        return symbols.swapaxes(1, 2), variances.swapaxes(1, 2)

    def _separate(
        self, basis: Array, rows: Array, levels: Array, scale: Array, data: Array
    ) -> tuple[Array, Array]:
        """The symbols and their variances, both (frames, carriers, symbols, n_tx).

        `rows` are the modes times `scale`, (frames, carriers, n_tx · time modes, n_rx). At that scale, Q is
        its shape times `levels`, (frames, carriers, symbols).
        """
        shaped = rows if self._is_white else along_antennas(rows, self._across_antennas.like(rows))
        matched_filter = (shaped if self._method == "mmse" else rows).conj()
        products = _by_place(matched_filter @ rows.swapaxes(2, 3))
        levels = np.ascontiguousarray(_by_place(levels))
        if self._method == "mmse":
            mmse_solvers = solvers if rows.dtype == np.complex64 else solvers.twin
            solver, variances = mmse_solvers(products, basis, levels)
        else:
            noise = grams(_by_place(matched_filter @ shaped.swapaxes(2, 3)), basis) * levels[..., None, None]
            solver, variances = self._mr_or_zf_solvers(grams(products, basis), noise)

        matched_filter.view(scale.dtype)[...] *= scale  # The data have not been scaled.
        solver = solver.astype(precision(data), order="C", copy=False)
        matched_filter = matched_filter.astype(precision(data), order="C", copy=False)
        shape = *rows.shape[:2], -1, basis.shape[1]
        if _is_one_matrix(basis):  # Then Vᴴ itself is worth building.
            filters = (solver * basis[0, :, 0].conj()).reshape(shape) @ matched_filter
            return _filtered(filters, data), variances.reshape(shape)
        if len(basis) == 1:
            basis, solver = basis.repeat(data.shape[1], 0), solver.repeat(data.shape[1], 1)
        matched = _by_place(data.swapaxes(1, 2) @ matched_filter.swapaxes(2, 3))
        apply_solver = solve if matched.dtype == np.complex64 else solve.twin
        return apply_solver(solver, basis, matched).reshape(shape), variances.reshape(shape)

    def _mr_or_zf_solvers(self, gram: Array, noise: Array) -> tuple[Array, Array]:
        """The solvers A and the variances, from `gram` = ĤᴴĤ and `noise` = ĤᴴQĤ, both (…, n_tx, n_tx).

        User k's variance is Σₗ |(A ĤᴴĤ − I)ₖₗ|² + (A ĤᴴQĤ Aᴴ)ₖₖ, or inf if it has no channel.
        """
        identity, powers = np.eye(gram.shape[-1]), np.einsum("...kk->...k", gram).real
        if self._method == "mr":
            solver = identity + np.zeros_like(gram)
        else:
            ridge = RIDGE * powers + (powers == 0)
            solver = np.linalg.inv(gram + ridge[..., None] * identity)
        gains = np.einsum("...kl,...lk->...k", solver, gram).real
        heard = gains > 0
        solver *= (heard / np.where(heard, gains, 1))[..., None]
        leaked = np.abs(solver @ gram - identity) ** 2
        return solver, np.where(heard, (leaked + (solver @ noise * solver.conj()).real).sum(-1), np.inf)


def _is_one_matrix(basis: Array) -> bool:
    """Whether the channel has one time mode, and is the same for all symbols."""
    symbols, _, time_modes = basis.shape
    return symbols == time_modes == 1


def _is_white(covariance: Array, tolerance: float) -> bool:
    """Whether all eigenvalues are within the `tolerance` of 1. The Frobenius norm rules most out cheaply."""
    difference = covariance - np.eye(len(covariance))
    small = np.linalg.norm(difference) <= tolerance * len(covariance) ** 0.5
    return bool(small and np.abs(np.linalg.eigvalsh(difference)).max() <= tolerance)


def _filtered(filters: Array, data: Array) -> Array:
    """`filters`, (frames, carriers, n_tx, n_rx), on the data: (frames, carriers, symbols, n_tx)."""
    if data.shape[2] > 1 and data.dtype == np.complex64:
        return apply_filters(filters, np.ascontiguousarray(data)).transpose(0, 3, 2, 1)
    return apply_filters.twin(filters, data).transpose(0, 3, 2, 1)


def _by_place(values: Array) -> Array:
    """(frames, carriers, …) to (places, …), as the compiled loops take them."""
    return values.reshape(-1, *values.shape[2:])
