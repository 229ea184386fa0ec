"""The payloads of GNU Radio's stock packets, whose length is known only once their header is decoded.

The sync words and the header take the receiver's usual path, as a short frame of their own. The search goes
on behind them, so a header that is wrong hides no later packet. One that passes its checks waits here for its
payload, which is detected with the same channel estimate and corrections.

The header does not name the modulation. Each one gives the packet another end, and is tried when the samples
up to there are in. The CRC-32 decides.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..coding.constellations import bits_per_symbol, constellation
from ..coding.stock import POINTS, Header, read_header, read_payload
from ..detection.carrier_gains import follow_carriers
from ..detection.dropped_samples import detect_on_good_antennas
from ..detection.equalizer import Equalizer, equalize
from ..frames import Array
from ..grid.modes import squared
from ..sync.buffer import SampleBuffer
from ..sync.grids import Grids
from ..waveforms.layout import Band
from ..waveforms.stock import StockFrame
from .estimation import Estimate
from .result import Result

_HEADER_SYMBOL = 2  # its number in the packet, after the sync words
_LOUD_QPSK = 2  # the amplitude of GNU Radio 3.10's QPSK. Other releases send it at 1, as all else.


@dataclass
class _Waiting:
    """A packet with a good header. The modulations that are `untried` each have their end in the stream."""

    result: Result
    header: Header
    estimate: Estimate
    dc: Array
    untried: dict[str, int]


class StockPayloads:
    """For each piece of the stream, call `append`; `begin` with the headers in it; and then `finish`.

    The last two yield the headers' results with their payloads, in order.
    """

    def __init__(self, frame: StockFrame, band: Band, n_rx: int, method: str) -> None:
        self._frame, self._band, self._method = frame, band, method
        self._buffer = SampleBuffer(frame.length, n_rx, frame.length)
        self._waiting: _Waiting | None = None
        self._count = 0  # of the results
        self._usual = "bpsk"  # the modulation that has last passed, which is tried first

    def append(self, samples: Array) -> None:
        """The next samples, (count, n_rx), which must stay as they are until `finish`."""
        self._buffer.append(samples)

    def begin(self, headers: Iterable[Result], estimate: Estimate, grids: Grids) -> Iterator[Result]:
        """Take the results of the `headers` in one `estimate`. A good header ends the packet before it."""
        assert grids.dc is not None
        dc, width, period = grids.dc.astype(np.complex64), len(self._frame.payload), self._band.period
        for index, result in enumerate(headers):
            if (header := read_header(result.symbols[:, 0])) is None:
                continue
            end = result.start + self._frame.length
            if earlier := self._waiting:
                earlier.untried = {name: at for name, at in earlier.untried.items() if at <= end}
                yield from self._decode()
            ends = {name: end + period * math.ceil(_symbol_count(header, name) / width) for name in POINTS}
            channels = replace(estimate.channels, modes=estimate.channels.modes[index : index + 1])
            self._waiting = _Waiting(result, header, replace(estimate, channels=channels), dc, ends)

    def finish(self, oldest: int) -> Iterator[Result]:
        """No header that is still to come starts before the position `oldest`."""
        yield from self._decode()
        needed = min(oldest, self._waiting.result.start) if self._waiting else oldest
        self._buffer.keep_from(max(needed, self._buffer.origin))

    def _decode(self) -> Iterator[Result]:
        """Try the modulations whose samples are in. The packet is over if one passes, or none is left."""
        if (packet := self._waiting) is None:
            return
        payload = None
        for name in sorted(packet.untried, key=lambda name: name != self._usual):
            if payload is None and packet.untried[name] <= self._buffer.end:
                del packet.untried[name]
                if payload := self._payload(packet, name):
                    self._usual = name
        if payload or not packet.untried:
            self._waiting, number, self._count = None, self._count, self._count + 1
            yield replace(packet.result, number=number, payloads=[payload], decoded=np.array([bool(payload)]))

    def _payload(self, packet: _Waiting, modulation: str) -> bytes | None:
        """Its bytes, if they pass the CRC in this modulation."""
        frame, arrival = self._frame, packet.result._arrival
        count = _symbol_count(packet.header, modulation)
        band = self._payload_band(count, modulation)
        starts = frame.window_starts(_HEADER_SYMBOL + np.arange(1 + len(band.centres)))
        cuts = self._buffer.cuts(np.array([arrival.start]), np.array([arrival.offset]), packet.dc[None])
        header, data = np.split(cuts.spectra(starts, frame.fft_size, frame.active), [1], 1)

        # Bring the points onto ours, which the phase tracker decides on. GNU Radio's 8-PSK is turned.
        factor = constellation(modulation)[0] / POINTS[modulation][0]
        if modulation == "qpsk":
            powers = (squared(header[0, :, frame.payload]), squared(data[0][band.sends[0]]))
            in_header, in_payload = (each.mean() - arrival.noise.mean() for each in powers)
            factor /= _LOUD_QPSK if in_payload > _LOUD_QPSK * in_header else 1
        data[:, :, frame.payload] *= factor
        for symbols in self._attempts(band, packet.estimate, data):
            if payload := read_payload(packet.header, symbols.take(band.places[0]) / factor, modulation):
                return payload
        return None

    def _attempts(self, band: Band, estimate: Estimate, data: Array) -> Iterator[Array]:
        """The symbols in ever more costly ways: equalized, tracked, and with each carrier followed."""
        channels, interference = estimate.channels, estimate.interference
        equalizer = Equalizer.amid(self._method, interference, channels.error_covariance)
        yield equalize(equalizer, channels.at_symbols(band.data_times), band.sends, data)[0]
        found = detect_on_good_antennas(
            self._frame, band, self._method, channels, interference, data, np.zeros(1)
        )
        yield found.symbols
        yield from follow_carriers(found.symbols.reshape(band.sends[0].shape), band.all_modulations[0])

    def _payload_band(self, count: int, modulation: str) -> Band:
        """For so many symbols, which need not fill the last OFDM symbol. The channel is the header's."""
        frame, band = self._frame, self._band
        after = 1 + np.arange(math.ceil(count / len(frame.payload)))  # OFDM symbols after the header
        sends = band.sends.repeat(len(after), 1)
        sends[0, -1, frame.payload[(count - 1) % len(frame.payload) + 1 :]] = False
        return replace(
            band,
            data_times=band.data_times.repeat(len(after)),
            sends=sends,
            modulations=[modulation],
            centres=band.centres + band.period * after,
            tone_values=frame.pilot_values[after % len(frame.pilot_values)],
        )


def _symbol_count(header: Header, modulation: str) -> int:
    return math.ceil(8 * header.length / bits_per_symbol(modulation))
