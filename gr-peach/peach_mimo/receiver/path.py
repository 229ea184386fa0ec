"""The one path from grids to results, for every kind of frame: estimate, detect, decode."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .. import checks
from ..detection.combiner import checked_method
from ..detection.detect import Detected
from ..detection.dropped_samples import detect_on_good_antennas
from ..frames import Array, phasors
from ..grid.estimate import Channels
from ..kernels import parallel
from ..metrics import decibels
from ..model.link import Link
from ..sync.grids import Arrival, Grids
from ..waveforms.frame import Frame
from ..waveforms.layout import Band, bands
from ..waveforms.nr.frame import NRFrame
from .estimation import BandEstimator, Estimate
from .result import Result
from .users import described_by_channels

_PRESENT = 3  # Symbols with this many times the power of their noise are somebody's: their SINR is 3 dB.
# Right symbols have the power 1 + noise. Wrong pilots give a mixture of users, whose power seldom comes
# within this factor, and the noise of the channel estimate widens that by this many times its variance.
_POWER_FACTOR, _GAIN_ERROR = 2, 4


class Path:
    """The arguments are those of `Receiver`. `frames` counts the results."""

    def __init__(
        self, frame: Frame, n_rx: int, link: Link | None, method: str, max_loss_db: float, background: bool
    ) -> None:
        self._frame, self._bands, self.frames = frame, bands(frame), 0
        self._method = checked_method(method, n_rx, max(int(band.sends.sum(0).max()) for band in self._bands))
        self.estimators = [
            BandEstimator(frame, band, n_rx, link, max_loss_db, background) for band in self._bands
        ]
        self._first_layers = np.array([each.start for each in frame._layers])
        self._layer_counts = np.diff(self._first_layers, append=frame.n_tx)

    def __call__(self, grids: Grids) -> Iterator[Result]:
        done = 0
        for estimates in zip(*(estimator(grids) for estimator in self.estimators), strict=True):
            frames = slice(done, done := done + len(estimates[0].channels.modes))
            yield from self.results(grids.arrivals[frames], estimates, grids.data[frames], grids.offsets)

    def results(
        self, arrivals: list[Arrival], estimates: Sequence[Estimate], data: Array, offsets: Array
    ) -> Iterator[Result]:
        """All stages after the channel estimate, for frames that have one of the `estimates` in each band."""
        frame, detected = self._frame, []
        for band, each in zip(self._bands, estimates, strict=True):
            own_data = data[:, band.data_rows, band.carriers], offsets[band.layers]
            detected.append(
                detect_on_good_antennas(
                    frame, band, self._method, each.channels, each.interference, *own_data
                )
            )
        found = self._in_the_order_sent(detected)
        payloads = self._decode(found)
        if isinstance(frame, NRFrame):
            arrivals = [described_by_channels(frame, arrivals[0], self._bands, estimates, found.offsets[0])]
        present, decoded = self._present_and_decoded(arrivals, found, payloads)
        if frame._codes:  # An absent user's estimate is noise, and so are its symbols. NaN stays NaN.
            found.variances[np.repeat(~present, self._layer_counts, 1)] += np.inf
        symbols, sinr_db = np.ascontiguousarray(found.symbols.swapaxes(1, 2)), self._sinr_db(found.variances)
        changed, reported = np.zeros(present.shape, bool), [each.reported for each in estimates]
        for band, each in zip(self._bands, estimates, strict=True):
            changed[0, band.owners[each.channels.changed]] = True
        link = (None, 0) if isinstance(frame, NRFrame) else (estimates[0].link, estimates[0].link_number)
        for index, variances in enumerate(found.variances):
            own = symbols[index], sinr_db[index], payloads[index], decoded[index], changed[index], variances
            arrival = arrivals[index].with_present(present[index])
            channel = partial(_channel, frame, self._bands, reported, index, offsets)
            self.frames += 1
            yield Result(self.frames - 1, *own, frame, arrival, channel, *link)

    def _present_and_decoded(
        self, arrivals: list[Arrival], found: Detected, payloads: list[list[bytes | None]]
    ) -> tuple[Array, Array]:
        """Both are (frames, users). Few pilots can sink into the noise while the data stand above it."""
        powers, noise, fits = (self._user_means(each) for each in (found.powers, found.noise, found.fits))
        present = np.array([each.present for each in arrivals]) | ((powers > _PRESENT * noise) & (noise < 1))
        if self._frame._codes:
            decoded = np.array([[payload is not None for payload in own] for own in payloads])
            return present | decoded, decoded
        levels, factor = powers / (1 + noise), _POWER_FACTOR * (1 + _GAIN_ERROR * noise)
        return present, present & (fits == 1) & (noise < 1) & (levels < factor) & (levels > 1 / factor)

    def _in_the_order_sent(self, detected: list[Detected]) -> Detected:
        """All bands together. The symbols are then (frames, n_tx, data_length), padded with 0."""
        shape = len(detected[0].symbols), self._frame.n_tx, self._frame.data_length
        symbols, variances = np.zeros(shape, np.complex64), np.full(shape, np.inf, np.float32)
        by_layer = np.empty((5, *shape[:2]))
        for band, own in zip(self._bands, detected, strict=True):
            by_layer[:, :, band.layers] = own.powers, own.noise, own.fits, own.offsets, own.risen
            for index, (layer, places) in enumerate(zip(band.layers, band.places, strict=True)):
                symbols[:, layer, : len(places)] = own.symbols[:, index].take(places, 1)
                variances[:, layer, : len(places)] = own.variances[:, index].take(places, 1)
        return Detected(symbols, variances, *by_layer)

    def _decode(self, found: Detected) -> list[list[bytes | None]]:
        """For each frame and user. The lists are empty for frames without a code."""
        codes = self._frame._codes

        def decode(number: int) -> bytes | None:
            index, user = divmod(number, len(codes))
            place = index, *self._frame._places[user][::-1]
            return codes[user].decode(codes[user].soft_bits(found.symbols[place].T, found.variances[place].T))

        payloads = parallel.each(decode, range(len(found.symbols) * len(codes)))
        return [payloads[index * len(codes) :][: len(codes)] for index in range(len(found.symbols))]

    def _user_means(self, by_layer: Array) -> Array:
        return np.add.reduceat(by_layer, self._first_layers, 1) / self._layer_counts

    def _sinr_db(self, variances: Array) -> Array:
        """A lost symbol is 0, and so has the error 1. A user with no other has no SINR at all."""
        lengths = np.repeat([place[0].stop for place in self._frame._places], self._layer_counts)
        kept = variances != np.inf
        counts = np.count_nonzero(kept, 2)
        means = (variances.sum(2, float, where=kept) + lengths - counts) / lengths
        return np.maximum(-decibels(self._user_means(np.where(counts, means, np.inf))), decibels(0.0))


def _channel(
    frame: Frame, bands: list[Band], channels: list[Channels], index: int, offsets: Array, symbols: slice
) -> Array:
    """H of the frame with that `index`, with the layers' own `offsets` in it, and 0 outside their PRBs."""
    count, n_rx = len(range(frame.symbols)[symbols]), channels[0].modes.shape[-1]
    checks.fits(f"H on {count} symbols", count * frame.carriers * n_rx * frame.n_tx)
    result = np.zeros((count, frame.carriers, n_rx, frame.n_tx), np.complex64)
    for band, own in zip(bands, channels, strict=True):
        times = np.arange(frame.symbols) if isinstance(frame, NRFrame) else band.data_times
        channel = own.expanded(index, times[symbols])
        if offsets.any():
            cycles = np.outer(band.centres[symbols], offsets) % 1
            channel = channel * phasors(2 * np.pi * cycles)[:, None, None]
        if band.occupies.all() and len(bands) == 1 and channel.shape == result.shape:
            return channel
        result[:, band.carriers][..., band.layers] = channel * band.occupies[:, None]
    return result
