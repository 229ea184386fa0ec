"""Linear detection: separating the users' data with a channel estimate, for a batch of frames."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..frames import Array, Operand, adjoint, along_antennas, precision
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..grid.subbands import WIDTH
from ..kernels.parallel import each, slices
from ..kernels.products import inner_products, matched
from ..kernels.samples import energies
from ..kernels.separation import RIDGE, grams, solve, solvers
from ..model.hermitian import loaded
from ..waveforms.layout import Band
from ..waveforms.nr.precoding import despread

_NEARLY_WHITE = 0.03  # As a `white_tolerance`, it costs 0.004 dB.
_LOADING = 1e-6  # of Q, which may be singular
_CHUNK_VALUES = 2**18  # entries of the Gram matrices, in one thread's share


class Equalizer:
    """x̂ = Vᴴ y for y = Ĥ x + d, with unit-power symbols x and noise and interference d of the covariance Q.

        "mr"    maximum ratio:  Vᴴ = Ĥᴴ
        "zf"    zero forcing:   Vᴴ = (ĤᴴĤ)⁻¹ Ĥᴴ
        "mmse"                  Vᴴ = (ĤᴴQ⁻¹Ĥ + I)⁻¹ ĤᴴQ⁻¹, which is Ĥᴴ (ĤĤᴴ + Q)⁻¹ by Woodbury's identity

    Each is a matched filter, Ĥᴴ or ĤᴴQ⁻¹, and then a *solver* of n_tx x n_tx. The solver's rows are scaled so
    that each user's own symbol has the gain 1. For MMSE the error variance is then e / (1 − e), where e is
    the user's diagonal entry of (ĤᴴQ⁻¹Ĥ + I)⁻¹.

    Ĥ is never built. It is a basis expansion over time, whose coefficients are called *modes*. So the
    products over the antennas are taken once for each mode, and only the small solver is worked out for each
    symbol.

    noise, uncertainty  (n_rx, n_rx), whose sum is Q: the covariances of the noise, and of (H − Ĥ) x
    white_tolerance     a Q whose eigenvalues are within this share of their mean is taken to be white. That
                        saves a product, and costs the square of the share at most
    local               `Interference.local`: for each subband, a factor for Q, and vectors v that add v vᴴ
    """

    def __init__(
        self,
        method: str,
        noise: Array,
        uncertainty: Array,
        white_tolerance: float = 0.0,
        local: tuple[Array, Array] | None = None,
    ) -> None:
        covariance = noise + uncertainty
        self.method, self._level = method, float(covariance.diagonal().real.mean())
        shape = loaded(covariance / (self._level or 1.0), _LOADING)  # Q = level · shape
        inverse = np.linalg.inv(shape)
        # MMSE needs Q⁻¹Ĥ for its matched filter. The others need QĤ, and only to state their noise.
        self._across_antennas = Operand((inverse if method == "mmse" else shape).T)
        self._is_white = bool(white_tolerance) and _is_white(shape, white_tolerance)
        self._levels = None  # for each subband
        self._added = None  # likewise two factors, whose product is added to Q's shape or its inverse
        if local is not None:
            self._levels = local[0]
            vectors = local[1] / np.sqrt((self._level or 1.0) * local[0])[:, None, None]
            left, right = adjoint(vectors), vectors
            if method == "mmse":  # by Woodbury's identity
                right = along_antennas(vectors, inverse.T)
                left, right = adjoint(right), -np.linalg.solve(np.eye(vectors.shape[1]) + right @ left, right)
            self._added = left.astype(np.complex64), right.astype(np.complex64)
        # The share of Q that is the error C, in the directions where that lies: tr(C Q⁻¹ C) / tr(C).
        error = uncertainty / (self._level or 1.0)
        self._error_share = float((error @ inverse * error.T).sum().real / (error.trace().real or 1.0))

    @classmethod
    def amid(
        cls, method: str, interference: Interference, uncertainty: Array, antennas: slice = slice(None)
    ) -> "Equalizer":
        """For some of the `antennas`."""
        local = interference.local and (interference.local[0], interference.local[1][..., antennas])
        noise, uncertainty = (each[antennas, antennas] for each in (interference.covariance, uncertainty))
        return cls(method, noise, uncertainty, _NEARLY_WHITE, local)

    def __call__(self, basis: Array, modes: Array, errors: Array, data: Array) -> tuple[Array, Array]:
        """The symbols, and the variances of their noise and interference: (frames, n_tx, symbols, carriers).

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
        if self._levels is not None:
            levels = levels * self._levels.repeat(WIDTH)[:carriers]
        basis = np.ascontiguousarray(basis, np.complex64)
        powers = energies(modes) / modes[0].size
        finite = np.isfinite(powers)
        if not finite.all():
            modes = np.where(finite[:, None, None, None, None], modes, 0)
        # Channels at unit power keep their Gram matrices within single precision's range.
        scales = np.where(finite & (powers > 0), powers, 1) ** -0.5

        def separate(part: tuple[slice, slice]) -> tuple[Array, Array]:
            some, band = part  # of the frames, and of the carriers
            rows = np.ascontiguousarray(modes[part]).reshape(*modes[part].shape[:2], -1, modes.shape[-1])
            return self._separate(
                basis, rows, self._shaped(rows, band), levels.T[band], scales[some], data[some, :, band]
            )

        places = max(_CHUNK_VALUES // (len(basis) * n_tx**2), 1)
        parts = list(product(slices(frames, places // carriers), slices(carriers, places)))
        if len(parts) == 1:
            symbols, variances = separate(parts[0])
        else:
            symbols = np.empty((frames, n_tx, data.shape[1], carriers), precision(data)).transpose(0, 3, 2, 1)
            variances = np.empty((frames, carriers, len(basis), n_tx), np.float32)
            for part, separated in zip(parts, each(separate, parts), strict=True):
                symbols[part], variances[part] = separated
        symbols[~finite], variances[~finite] = np.nan, np.nan
        return symbols.transpose(0, 3, 2, 1), variances.transpose(0, 3, 2, 1)

    def _shaped(self, rows: Array, band: slice) -> Array:
        """Q's shape, or for MMSE its inverse, times the `rows` of these carriers."""
        shaped = rows if self._is_white else along_antennas(rows, self._across_antennas.like(rows))
        if self._added is None:
            return shaped
        left, right = (each[(band.start + np.arange(rows.shape[1])) // WIDTH] for each in self._added)
        return shaped + rows @ left @ right

    def _separate(
        self, basis: Array, rows: Array, shaped: Array, levels: Array, scales: Array, data: Array
    ) -> tuple[Array, Array]:
        """The symbols and their variances, both (frames, carriers, symbols, n_tx).

        `rows` are the modes, (frames, carriers, n_tx · time modes, n_rx), and Q is its shape times `levels`,
        (carriers, symbols). The solvers are worked out for the rows times each frame's entry of `scales`.
        """
        shape, squares = (*rows.shape[:2], -1, basis.shape[1]), np.repeat(scales**2, rows.shape[1])
        vectors = shaped if self.method == "mmse" else rows  # of the matched filter
        products = inner_products(_by_place(vectors), _by_place(rows), squares, hermitian=True)
        levels = np.tile(levels, (len(rows), 1)) * squares[:, None]
        if self.method == "mmse":
            mmse_solvers = solvers if rows.dtype == np.complex64 else solvers.twin
            solver, variances = mmse_solvers(products, basis, np.ascontiguousarray(levels))
        else:
            noise = grams(inner_products(_by_place(rows), _by_place(shaped), squares, hermitian=True), basis)
            noise *= levels[..., None, None]
            by_place = self._mr_or_zf(grams(products, basis), noise)
            solver, variances = (np.moveaxis(each, 0, -1) for each in by_place)  # as `solvers` gives them
        variances = variances.transpose(2, 0, 1).reshape(shape).astype(np.float32, copy=False)

        solver = solver.astype(rows.dtype, order="C", copy=False)
        data = np.ascontiguousarray(data, precision(data))
        compiled = rows.dtype == data.dtype == np.complex64
        match, apply = (matched, solve) if compiled else (matched.twin, solve.twin)
        if _is_one_matrix(basis):  # Then V itself is worth building.
            weights = np.multiply(solver[0].transpose(2, 0, 1).conj(), basis[0, :, 0], order="C")
            filters = weights.reshape(shape) @ vectors
            return match(filters, data, scales**2, False).transpose(0, 3, 2, 1), variances
        if len(basis) == 1:
            basis, solver = basis.repeat(data.shape[1], 0), solver.repeat(data.shape[1], 0)
        symbols = apply(solver, basis, match(vectors, data, scales**2, False))
        return symbols.transpose(0, 3, 2, 1).astype(data.dtype, copy=False), variances

    def _mr_or_zf(self, gram: Array, noise: Array) -> tuple[Array, Array]:
        """The solvers A and the variances, from `gram` = ĤᴴĤ and `noise` = ĤᴴQĤ, both (…, n_tx, n_tx).

        User k's variance is Σₗ |(A ĤᴴĤ − I)ₖₗ|² + (A ĤᴴQĤ Aᴴ)ₖₖ, or inf if it has no channel.
        """
        identity, powers = np.eye(gram.shape[-1]), np.einsum("...kk->...k", gram).real
        if self.method == "mr":
            solver = identity + np.zeros_like(gram)
        else:
            ridge = RIDGE * powers + (powers == 0)
            solver = np.linalg.inv(gram + ridge[..., None] * identity)
        gains = np.einsum("...kl,...lk->...k", solver, gram).real
        heard = gains > 0
        solver *= (heard / np.where(heard, gains, 1))[..., None]
        leaked = np.abs(solver @ gram - identity) ** 2
        return solver, np.where(heard, (leaked + (solver @ noise * solver.conj()).real).sum(-1), np.inf)


def equalize(equalizer: Equalizer, channels: Channels, sends: Array, data: Array) -> tuple[Array, Array]:
    """The `equalizer`'s result for `channels` at the data symbols.

    A layer's channel counts only on the symbols and carriers where it `sends`, (layers, data symbols,
    carriers).
    """
    in_time, in_band = sends.any(2).T, sends.any(1).T
    modes = channels.modes if in_band.all() else channels.modes * in_band[..., None, None]
    return equalizer(
        channels.basis * in_time[..., None], modes, (channels.error_variance * in_band).sum(2), data
    )


def without_precoding(band: Band, layers: Sequence[int], symbols: Array, variances: Array) -> Array:
    """Undo any transform precoding of these `layers` in their `symbols`, and return new `variances`."""
    if band.precoded:
        variances = np.broadcast_to(variances, symbols.shape).copy()
    for index, layer in enumerate(layers):
        if layer in band.precoded:
            own = np.s_[:, index, :, band.precoded[layer]]
            symbols[own], variances[own] = despread(symbols[own], variances[own], band.all_modulations[layer])
    return variances


def _is_one_matrix(basis: Array) -> bool:
    """Whether the channel has one time mode, and is the same for all symbols."""
    symbols, _, time_modes = basis.shape
    return symbols == time_modes == 1


def _is_white(covariance: Array, tolerance: float) -> bool:
    """Whether all eigenvalues are within the `tolerance` of 1. The Frobenius norm rules most out cheaply."""
    difference = covariance - np.eye(len(covariance))
    small = np.linalg.norm(difference) <= tolerance * len(covariance) ** 0.5
    return bool(small and np.abs(np.linalg.eigvalsh(difference)).max() <= tolerance)


def _by_place(values: Array) -> Array:
    """(frames, carriers, …) to (places, …), as the compiled loops take them."""
    return values.reshape(-1, *values.shape[2:])
