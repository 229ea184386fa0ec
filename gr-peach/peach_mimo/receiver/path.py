"""The one path from channel estimates to results, for every kind of frame: detect, and decode."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import checks
from ..coding.harq import SoftBuffer, combined
from ..detection.combiner import checked_method
from ..detection.detect import Detected
from ..detection.dropped_samples import detect_on_good_antennas
from ..frames import Array, phasors
from ..grid.estimate import Channels
from ..kernels import parallel
from ..metrics import decibels
from ..sync.grids import Arrival
from ..waveforms.frame import Frame, TrainedFrame
from ..waveforms.layout import Band
from .estimation import Estimate
from .honesty import admit_contamination
from .result import Result

_PRESENT = 3  # Symbols with this many times the power of their noise are somebody's: their SINR is 3 dB.
# Right symbols have the power 1 + noise. Wrong pilots give a mixture of users, whose power seldom comes
# within this factor, and the noise of the channel estimate widens that by this many times its variance.
_POWER_FACTOR, _GAIN_ERROR = 2, 4
_DECODING_WORK = 40  # values for each symbol: about 4 bits in 10 iterations


@dataclass(frozen=True, eq=False)
class Decoded:
    """A batch of frames. `found` has all bands, and the lists are for each frame and user."""

    found: Detected
    payloads: list[list[bytes | None]]
    buffers: list[list[SoftBuffer | None]]


class Path:
    """The stages after the channel estimate, for a `frame` with users in these `bands`. It has no state."""

    def __init__(self, frame: Frame, bands: list[Band], n_rx: int, method: str) -> None:
        self._frame, self.bands, self._n_rx = frame, bands, n_rx
        self._method = checked_method(
            method, n_rx, max((int(band.on_air.sum(0).max(initial=0)) for band in bands), default=0)
        )
        self._first_layers = np.array([each.start for each in frame._layers], int)
        self._layer_counts = np.diff(self._first_layers, append=frame.n_tx)

    def decode(
        self,
        estimates: Sequence[Estimate],
        data: Array,
        offsets: Array,
        earlier: Decoded | None = None,
        buffers: Sequence[SoftBuffer | None] = (),
    ) -> Decoded:
        """For frames with one of the `estimates` in each band. What an `earlier` try decoded is kept.

        `buffers` has each user's earlier transmissions of its block, if there can be any.
        """
        detected = {}
        for band, each in self._with_data(estimates):
            own_data = data[:, band.data_rows, band.carriers], offsets[band.layers]
            detected[band] = detect_on_good_antennas(
                self._frame, band, self._method, each.channels, each.interference, *own_data
            )
        found = self._in_the_order_sent(len(data), detected)
        return Decoded(found, *self._payloads(found, earlier, buffers))

    def _with_data(self, estimates: Sequence[Estimate]) -> list[tuple[Band, Estimate]]:
        return [
            (band, each) for band, each in zip(self.bands, estimates, strict=True) if not band.is_sounding
        ]

    def known_layers(self, band: Band, decoded: Decoded) -> dict[int, Array]:
        """What each decoded layer of the `band` has sent in the first frame: (data symbols, carriers).

        The symbols are turned by the carrier offset that the tracker has found beyond the channel estimate.
        """
        known, (payloads, *_) = {}, decoded.payloads
        for user in band.users:
            if (payload := payloads[user]) is None:
                continue
            for index, symbols in zip(
                np.flatnonzero(band.owners == user), self._frame._codes[user].encode(payload).T, strict=True
            ):
                grid = np.zeros(band.sends.shape[1:], np.complex64)
                grid.flat[band.places[index]] = symbols
                cycles = decoded.found.offsets[0, band.layers[index]] * (
                    band.centres - band.trained_at[index]
                )
                known[int(index)] = band.on_carriers(int(index), grid) * phasors(2 * np.pi * cycles)[:, None]
        return known

    def results(
        self,
        arrivals: list[Arrival],
        estimates: Sequence[Estimate],
        batch: Decoded,
        data: Array,
        offsets: Array,
        first: int,
    ) -> Iterator[Result]:
        """One for each frame of the `batch`, numbered from `first` on."""
        frame, found, payloads = self._frame, batch.found, batch.payloads
        present, decoded = self._present_and_decoded(arrivals, found, payloads)
        failed, contamination = present & ~decoded & bool(frame._codes), np.zeros(len(data))
        for band, each in self._with_data(estimates):
            shares = admit_contamination(
                frame, band, each, data[:, band.data_rows, band.carriers], found, failed
            )
            contamination = np.maximum(contamination, shares)
        if frame._codes:  # An absent user's estimate is noise, and so are its symbols. NaN stays NaN.
            found.variances[np.repeat(~present, self._layer_counts, 1)] += np.inf
        symbols, sinr_db = np.ascontiguousarray(found.symbols.swapaxes(1, 2)), self._sinr_db(found.variances)
        changed, reported = np.zeros(present.shape, bool), [each.reported for each in estimates]
        for band, each in zip(self.bands, estimates, strict=True):
            changed[0, band.owners[each.channels.changed[: len(band.layers)]]] = True
        duplicate = np.zeros(present.shape, bool)
        link = (estimates[0].link, estimates[0].link_number) if estimates else (None, 0)
        for index, variances in enumerate(found.variances):
            arrival = arrivals[index].with_present(present[index])
            own_channels = [replace(each, modes=each.modes[index : index + 1]) for each in reported]
            channel = partial(_channel, frame, self._n_rx, self.bands, own_channels, offsets)
            if not frame.symbols:
                sinr_db[index] = _snr_db(channel(slice(1))[0], arrival.noise)
            own = symbols[index], sinr_db[index], payloads[index], decoded[index], changed[index]
            yield Result(
                first + index,
                *own,
                duplicate[index],
                variances,
                frame,
                arrival,
                channel,
                *link,
                contamination[index],
            )

    def _present_and_decoded(
        self, arrivals: list[Arrival], found: Detected, payloads: list[list[bytes | None]]
    ) -> tuple[Array, Array]:
        """Both are (frames, users). Few pilots can sink into the noise while the data stand above it."""
        powers, noise, fits = (self._user_means(each) for each in (found.powers, found.noise, found.fits))
        present = np.array([each.present for each in arrivals]) | ((powers > _PRESENT * noise) & (noise < 1))
        if self._frame._codes:
            decoded = np.array([[payload is not None for payload in own] for own in payloads])
            return present | decoded, decoded
        if not self._frame.symbols:  # The wrong training spreads over all delays, and so has no timing.
            return present, present & np.isfinite([each.timing for each in arrivals])
        levels, factor = powers / (1 + noise), _POWER_FACTOR * (1 + _GAIN_ERROR * noise)
        return present, present & (fits == 1) & (noise < 1) & (levels < factor) & (levels > 1 / factor)

    def _in_the_order_sent(self, frames: int, detected: dict[Band, Detected]) -> Detected:
        """All bands together. The symbols are then (frames, n_tx, data_length), padded with 0."""
        shape = frames, self._frame.n_tx, self._frame.data_length
        symbols, variances = np.zeros(shape, np.complex64), np.full(shape, np.inf, np.float32)
        by_layer = np.zeros((5, *shape[:2]))
        for band, own in detected.items():
            by_layer[:, :, band.layers] = own.powers, own.noise, own.fits, own.offsets, own.risen
            for index, (layer, places) in enumerate(zip(band.layers, band.places, strict=True)):
                symbols[:, layer, : len(places)] = own.symbols[:, index].take(places, 1)
                variances[:, layer, : len(places)] = own.variances[:, index].take(places, 1)
        return Detected(symbols, variances, *by_layer)

    def _payloads(
        self, found: Detected, earlier: Decoded | None, buffers: Sequence[SoftBuffer | None]
    ) -> tuple[list[list[bytes | None]], list[list[SoftBuffer | None]]]:
        """Both are for each frame and user. Their lists are empty for frames without a code."""
        codes = self._frame._codes

        def decode(number: int) -> tuple[bytes | None, SoftBuffer | None]:
            index, user = divmod(number, len(codes))
            if earlier and (payload := earlier.payloads[index][user]) is not None:
                return payload, earlier.buffers[index][user]
            place = index, *self._frame._places[user][::-1]
            soft = codes[user].soft_bits(found.symbols[place].T, found.variances[place].T)
            return combined(codes[user], soft, buffers[user] if buffers else None)

        work = _DECODING_WORK * found.symbols.shape[2]  # Short blocks are decoded faster on one thread.
        tried = parallel.each(decode, range(len(found.symbols) * len(codes)), work)
        frames = [tried[index * len(codes) :][: len(codes)] for index in range(len(found.symbols))]
        return [[each[0] for each in own] for own in frames], [[each[1] for each in own] for own in frames]

    def _user_means(self, by_layer: Array) -> Array:
        return np.add.reduceat(by_layer, self._first_layers, 1) / self._layer_counts

    def _sinr_db(self, variances: Array) -> Array:
        """A lost symbol is 0, and so has the error 1. A user with no other has no SINR at all."""
        lengths = np.repeat(
            np.array([place[0].stop for place in self._frame._places], int), self._layer_counts
        )
        kept = variances != np.inf
        counts = np.count_nonzero(kept, 2)
        means = (variances.sum(2, float, where=kept) + lengths - counts) / np.maximum(lengths, 1)
        return np.maximum(-decibels(self._user_means(np.where(counts, means, np.inf))), decibels(0.0))


def _snr_db(channel: Array, noise: Array) -> Array:
    """Each user's Σ |h|² / noise over the antennas, as a mean over the carriers of its `channel`."""
    inverse_noise = 1 / np.where(noise > 0, noise.astype(float), np.inf)  # A dead antenna adds nothing.
    return decibels(inverse_noise @ np.mean(np.abs(channel).astype(float) ** 2, 0))


def _channel(
    frame: Frame, n_rx: int, bands: list[Band], channels: list[Channels], offsets: Array, symbols: slice
) -> Array:
    """H from the `channels` of one frame, with the layers' own `offsets` in it, and 0 outside their PRBs."""
    times, centres = frame._reported if isinstance(frame, TrainedFrame) else (np.arange(frame.symbols), None)
    count = len(times[symbols])
    checks.fits(f"H on {count} symbols", count * frame.carriers * n_rx * frame.n_tx)
    result = np.zeros((count, frame.carriers, n_rx, frame.n_tx), np.complex64)
    for band, own in zip(bands, channels, strict=True):
        own = own.of_users(range(len(band.layers))) if band.neighbours else own
        channel = own.expanded(0, times[symbols])
        if offsets.any():
            cycles = np.outer((band.centres if centres is None else centres)[symbols], offsets) % 1
            channel = channel * phasors(2 * np.pi * cycles)[:, None, None]
        if band.occupies.all() and len(bands) == 1 and channel.shape == result.shape:
            return channel
        result[:, band.carriers][..., band.layers] = channel * band.occupies[:, None]
    return result
