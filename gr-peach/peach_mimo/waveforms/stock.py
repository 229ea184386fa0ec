"""The frame of GNU Radio's stock transmitter, `digital.ofdm_tx`, with its default carriers and sync words.

    sync word 1 | sync word 2 | header | payload …

Each is an OFDM symbol of 64 samples behind a prefix of 16. Sync word 1 has only the odd carriers, so its
second half is minus its first. The values are those of gr-digital's `ofdm_txrx.py`.
"""

from typing import Any, NoReturn

import numpy as np

from ..coding.sequences import shift_register
from ..coding.stock import LONGEST_PAYLOAD
from ..frames import Array
from .cuts import Cuts
from .ofdm import OFDMFrame

# The signs on the odd active carriers, and on all active ones, lowest first.
_SYNC_WORD_1 = "+-+---+-+----+-+++-+++-+++"
_SYNC_WORD_2 = "----++---+-+++++-----+--+-+-+++-+++-++++-+---+-+----"
# The pilot tones are those of IEEE 802.11a: these values, times a sign for each symbol from x⁷ + x⁴ + 1.
_TONES = (1, 1, 1, -1)
_POLARITY_START, _POLARITY_GENERATOR, _POLARITY_PERIOD = (0, 0, 0, 0, 1, 1, 1), (7, 3, 0), 127
_SEARCHED_SPACINGS = 7  # of carrier offset. `ofdm_rx` searches as far as the empty carriers reach, too.


class StockFrame(OFDMFrame):
    """The part that all packets have: the sync words, and the header as the one data symbol.

    `receiver/stock.py` reads the payload behind it, whose length is in the header.

    sync_words  (2, carriers): their values
    """

    training_noise = 1.0  # The training is sync word 2 alone.

    def __init__(self) -> None:
        first, second = (np.where([*each] == np.array("+"), 1, -1) for each in (_SYNC_WORD_1, _SYNC_WORD_2))
        polarities = shift_register(np.array(_POLARITY_START), _POLARITY_GENERATOR, _POLARITY_PERIOD)
        tones = np.outer(1 - 2 * polarities, _TONES)
        # The two sync words take the place of a training pair.
        super().__init__([[1]], 1, pilot_values=tones, training=second, preamble=False, modulation="bpsk")
        self.sync_words = np.array([np.zeros(self.carriers), second])
        self.sync_words[0, self.active % 2 == 1] = first * 2**0.5
        period = self.fft_size + self.prefix
        self.training_times, self.training_centres = self.data_times - 2, self.data_centres - period

        # The search takes the halves of sync word 1 for a preamble. Their signs do not matter to it.
        self.has_preamble, self.widest_offset = True, _SEARCHED_SPACINGS / self.fft_size
        self.known = self.repeated = np.array([self.prefix])
        self.sequence = self._inverse_fft(self.sync_words[0, :, None])[: self.fft_size // 2, 0]

    @property
    def payload_bytes(self) -> list[int]:
        """The most that a packet can hold."""
        return [LONGEST_PAYLOAD]

    def window_starts(self, symbols: Array) -> Array:
        """The first sample of the FFT for these OFDM symbols, of which sync word 1 is number 0."""
        return symbols * (self.fft_size + self.prefix) + self.prefix

    def received_training(self, cuts: Cuts) -> Array:
        return cuts.spectra(self.window_starts(np.array([1])), self.fft_size, self.active, 1 / self.training)

    def _refuse_to_send(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("the frame gnuradio can only be received; send it with GNU Radio's digital.ofdm_tx")

    encode = modulate = precode = for_user = _refuse_to_send

    def _arguments(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return "StockFrame(the packets of digital.ofdm_tx)"
