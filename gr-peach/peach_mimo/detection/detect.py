"""From one band's received data and its channels to symbols. The package's docstring lists the steps."""

from dataclasses import dataclass, replace

import numpy as np

from ..coding.constellations import MODULATIONS
from ..frames import Array
from ..grid.estimate import Channels
from ..grid.modes import squared
from ..significance import TINY
from ..waveforms import leakage
from ..waveforms.frame import Frame
from ..waveforms.layout import Band
from ..waveforms.ofdm import OFDMFrame
from . import crosstalk, tracker
from .blind import by_fourth_power
from .decisions import FITS, RELIABLE, TONES
from .equalizer import Equalizer, equalize, without_precoding
from .tracker import Rows, Track, Tracked
from .variances import calibrated, erase_leaks, with_leaks

_BLOCK = 16  # symbols of a single carrier. The phase of so many has a thirtieth of one's noise variance.
_HARMLESS = 0.03  # of the noise variance: interference between carriers that costs 0.1 dB is left in
_ERASED = 0.05  # of their due power. 12 symbols of 256-QAM have so little less than once in 10⁹ times.
_LEAST_VARIANCE = 1e-12  # Single precision leaves more than this, so it only keeps the weights finite.
_UNMIXINGS = 2  # at most. The decisions improve in between.
_FEWEST_GUESSED = 64  # symbols. Fewer could fit some constellation by chance.


@dataclass(frozen=True, eq=False)
class Detected:
    """A batch of frames of one band.

    symbols    (frames, layers, data symbols · carriers), at unit gain
    variances  likewise: of their noise and interference. They are inf for an erased symbol.
    powers     (frames, layers): the mean of |symbol|², weighted as the decoder will
    noise      (frames, layers): the mean variance, weighted likewise
    fits       (frames, layers): false where the symbols should fit a constellation, and do not
    offsets    (frames, layers): the carrier offsets that the tracker has added, in cycles a sample
    risen      (frames, layers): the error in the last two blocks, over that in the first or the expected one
    """

    symbols: Array
    variances: Array
    powers: Array
    noise: Array
    fits: Array
    offsets: Array
    risen: Array


def detect(
    frame: Frame, band: Band, equalizer: Equalizer, channels: Channels, data: Array, offsets: Array
) -> Detected:
    """`data` is (frames, data symbols, carriers, n_rx), in which the layers still have their `offsets`."""
    symbols, variances = _equalize(frame, band, equalizer, channels, data, offsets)
    frames, layers = symbols.shape[:2]
    received, variances = _in_blocks(symbols), _in_blocks(np.broadcast_to(variances, symbols.shape))
    sends = np.tile(_in_blocks(band.sends[None]), (frames, 1, 1))
    rows, is_spoiled = _rows(band, received, variances, sends)
    rates = np.tile(2 * np.pi * offsets * _block_length(band), frames)
    known = tracker.turning(rows, rates, np.tile(2 * np.pi * offsets * band.trained_at, frames))
    track = _by_tones(band, received, variances, known) if len(band.tones) else by_fourth_power(rows, known)

    trusted = np.tile([each is not None for each in band.modulations], frames)
    if not trusted.all():
        is_long = np.count_nonzero(band.sends[0]) >= _FEWEST_GUESSED
        kinds, misfits = tracker.guess_constellations(rows, track)
        rows = replace(rows, kinds=kinds, weights=rows.weights * is_long)
        trusted = is_long & (misfits < (RELIABLE + FITS) / 2)
    tracked = tracker.follow(rows, track)
    if layers > 1 and equalizer.method != "mr":
        _unmix(rows, track, tracked, layers)

    erase_leaks(band, rows, tracked.errors)
    fits = (rows.misfits(tracked.errors) < FITS) & rows.weights.any((1, 2))
    trusted |= fits
    variances = calibrated(rows, tracked, variances, trusted)
    variances[sends & (rows.weights == 0) & trusted[:, None, None] & ~is_spoiled] += np.inf
    symbols = np.where(is_spoiled, np.nan, tracked.symbols) if is_spoiled.any() else tracked.symbols
    precisions = sends / np.maximum(variances, _LEAST_VARIANCE)
    summed = precisions.sum((1, 2), dtype=float) + TINY
    by_row = (
        (precisions * squared(symbols)).sum((1, 2), dtype=float) / summed,
        np.count_nonzero(precisions, (1, 2)) / summed + (summed <= TINY),
        fits | ~trusted,
        (tracked.track.rates - rates) / (2 * np.pi * _block_length(band)),
        trusted * _rise(rows, tracked.errors),
    )
    variances[is_spoiled] = np.nan
    by_symbol = (each.reshape(frames, layers, -1) for each in (symbols, variances))
    return Detected(*by_symbol, *(each.reshape(frames, layers) for each in by_row))


def _equalize(
    frame: Frame, band: Band, equalizer: Equalizer, channels: Channels, data: Array, offsets: Array
) -> tuple[Array, Array]:
    """The symbols and their variances, (frames, layers, data symbols, carriers). The neighbours' are dropped.

    The layers' own `offsets` leak each carrier into its neighbours. If that matters, the symbols of a first
    pass predict the leakage, which is cancelled for a second.
    """
    channels = channels.at_symbols(band.data_times)
    symbols, variances = (
        each[:, : len(band.layers)] for each in equalize(equalizer, channels, band.on_air, data)
    )
    if isinstance(frame, OFDMFrame) and offsets.any():
        spacings = (offsets * frame.fft_size).astype(np.float32)
        typical = np.median(variances[:, :, 0], 2)
        which = np.flatnonzero((leakage.LEAKED_POWER * spacings**2 > _HARMLESS * typical).any(1))
        if len(which):
            own = replace(channels, modes=channels.modes[which])
            leaking = own.through(symbols[which] * spacings[:, None, None])
            leaked = leakage.leaked(frame, leaking.reshape(-1, *data.shape[2:]))
            symbols[which] -= equalize(equalizer, own, band.on_air, leaked.reshape(leaking.shape))[0]
    variances = with_leaks(band, symbols, variances)
    return symbols, without_precoding(band, range(len(band.layers)), symbols, variances)


def _block_length(band: Band) -> int:
    """In samples."""
    return band.period if len(band.frequencies) > 1 else _BLOCK


def _in_blocks(values: Array) -> Array:
    """From (frames, layers, data symbols, carriers) to (rows, blocks, width). The last one is padded."""
    values = values.reshape(-1, *values.shape[2:])
    if values.shape[2] > 1:
        return np.ascontiguousarray(values)
    padded = np.zeros((len(values), -(-values.shape[1] // _BLOCK) * _BLOCK), values.dtype)
    padded[:, : values.shape[1]] = values[..., 0]
    return padded.reshape(len(values), -1, _BLOCK)


def _rows(band: Band, symbols: Array, variances: Array, sends: Array) -> tuple[Rows, Array]:
    """What the tracker takes; and which symbols are NaN or Inf. Those, and erased blocks, get no weight."""
    is_spoiled, frames = ~np.isfinite(symbols), len(symbols) // len(band.layers)
    symbols = np.where(is_spoiled, 0, symbols) if is_spoiled.any() else symbols
    powers = squared(symbols) * sends
    due = np.minimum(powers.sum((1, 2), keepdims=True) / np.maximum(sends.sum((1, 2), keepdims=True), 1), 1)
    is_heard = powers.sum(2, keepdims=True) > _ERASED * due * sends.sum(2, keepdims=True)
    weights = np.nan_to_num((is_heard & (powers > 0)) / np.maximum(variances, np.float32(_LEAST_VARIANCE)))
    scales = np.maximum(np.count_nonzero(weights, (1, 2)), 1) / (weights.sum((1, 2), dtype=float) + TINY)
    length, has_clock = _block_length(band), len(band.frequencies) > 1
    centres, places = band.centres, band.frequencies * float(length)
    if not has_clock:
        centres = band.centres[0] + (_BLOCK - 1) / 2 + _BLOCK * np.arange(symbols.shape[1])
        places = (np.arange(_BLOCK) - (_BLOCK - 1) / 2) / _BLOCK
    times = np.tile((centres - band.trained_at[:, None]) / length, (frames, 1))
    kinds = np.tile([MODULATIONS.index(each or "qpsk") for each in band.modulations], frames)
    weights *= scales.astype(np.float32)[:, None, None]
    return Rows(symbols, weights, scales, kinds, times, places.astype(np.float32), has_clock), is_spoiled


def _by_tones(band: Band, symbols: Array, variances: Array, known: Track) -> Track:
    """The `known` track, improved by the pilot tones if there are any."""
    if not len(band.tones):
        return known
    tones = np.ascontiguousarray(symbols[..., band.tones] * band.tone_values.conj().astype(np.complex64))
    rows = _rows(band, tones, np.ascontiguousarray(variances[..., band.tones]), np.ones(tones.shape, bool))[0]
    rows = replace(rows, kinds=np.full(len(tones), TONES), places=rows.places[band.tones])
    return tracker.follow(rows, known).track


def by_tones(band: Band, symbols: Array) -> Array:
    """Equalized `symbols`, (frames, layers, data symbols, carriers), corrected by the pilot tones alone."""
    received = _in_blocks(symbols)
    variances = np.zeros(received.shape, np.float32)
    if len(band.tones) > 1:  # The noise shows in how a symbol's tones differ.
        tones = received[..., band.tones] * band.tone_values.conj()
        variances += np.nan_to_num(tones.var(2, ddof=1).mean(1))[:, None, None]
    rows = _rows(band, received, variances, np.ones(received.shape, bool))[0]
    track = _by_tones(band, received, variances, tracker.turning(rows, np.zeros(len(received))))
    return (received * track.rotations(rows.places)).reshape(symbols.shape)


def _rise(rows: Rows, errors: Array) -> Array:
    first, last = (
        errors[:, each].sum((1, 2)) / (rows.weights[:, each].sum((1, 2)) + TINY)
        for each in ([0], slice(-2, None))
    )
    return last / np.maximum(first, rows.variances)


def _unmix(rows: Rows, known: Track, tracked: Tracked, layers: int) -> None:
    """Take the crosstalk out of the frames that have some, and track those again, in place."""
    which, shape = np.arange(len(rows.symbols)), (-1, layers, rows.symbols[0].size)
    symbols, expected = rows.symbols, tracked.expected
    for _ in range(_UNMIXINGS):
        leaks = crosstalk.leaks(*(each.reshape(shape) for each in (symbols, expected, rows.weights)))
        if not (mixed := leaks.any((1, 2))).any():
            return
        kept, sent = np.flatnonzero(mixed.repeat(layers)), expected * (rows.weights > 0)
        symbols = symbols[kept] - (leaks[mixed] @ sent.reshape(shape)[mixed]).reshape(-1, *symbols.shape[1:])
        which, rows = which[kept], replace(rows[kept], symbols=symbols)
        again = tracker.follow(rows, known[which])
        tracked.put(which, again)
        expected = again.expected
