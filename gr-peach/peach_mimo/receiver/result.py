"""What the receiver makes of one frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..coding.soft_bits import soft_bits
from ..frames import Array
from ..model.link import Link
from ..sync.grids import Arrival
from ..waveforms.frame import Frame
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.numerology import SFN_PERIOD


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One received frame. There are n_tx users, but for NR, where a user may have several of n_tx layers.

    Each result has arrays of its own. A frame of pilots only has no `symbols`, and one `H`, at its middle
    pilot. There, a user is `decoded` if its pilots show a path, and `sinr_db` is its SNR over all antennas.

    number            how many frames came before it
    slot              for NR, its number in the radio frame
    sfn               for NR, the number of that radio frame, if the slots' numbers were given counted on
    rntis             for NR, its users, in the order of the grants and of all that is for each user
    start             its first sample's place in the stream; with echoes allowed, a little before the first
                      path. For NR it is at the users' mean delay
    symbols           (data_length, n_tx), at unit gain. They are NaN where the samples had NaN or Inf, and 0
                      past the end of a short NR allocation
    noise_variance    (data_length, n_tx): the expected |symbol − sent|², from noise, interference and the
                      channel estimate's error. It is inf past that end, and for a symbol that was lost
    soft_bits         for each user, ln P(1) / P(0) of its bits in the order sent, and descrambled. The frame
                      must have a modulation
    uci_soft_bits     for each user, a dictionary with those of its control information: "ack", "csi1" and
                      "csi2", as far as it sends them. They are still coded
    payloads          for each user of a coded frame, its bytes, or None where the CRC fails, and for an SRS
    sinr_db           (users,): one over the mean noise variance, in which a lost symbol has the error 1
    frequency_offset  (users,), in cycles a sample
    timing            (users,): each one's mean delay after `start`, in samples
    present           (users,): whose pilots or symbols stood above the noise, or who was decoded. The others
                      have NaN for their offset and timing
    decoded           (users,): whose CRC holds. Without a code: whose symbols have an SINR above 0 dB, and
                      look like what the frame says was sent
    noise             (n_rx,): the power of the noise and interference in the samples; NaN with no users
    changed           (users,), true for one that contradicted its statistics, and is learned afresh from here
    duplicate         (users,), true for an NR retransmission of a block that was delivered before
    contaminated      whether the data show that other users have sent our pilots. It is looked for only where
                      the symbols are hard to decide, or a CRC fails
    H                 (frame.symbols, frame.carriers, n_rx, n_tx): the channel at each data symbol, or for NR
                      at all 14, built when it is first asked for
    """

    number: int
    symbols: Array
    sinr_db: Array
    payloads: list[bytes | None]
    decoded: Array
    changed: Array
    duplicate: Array
    _variances: Array  # (n_tx, data_length)
    _frame: Frame
    _arrival: Arrival
    _channel: Callable[[slice], Array]  # H at some of the symbols
    _link: Callable[[], Link] | None  # the statistics behind it,
    _link_number: int  # which change whenever this does
    _contamination: float  # the share of the power that shows pilot contamination, or 0

    @property
    def slot(self) -> int | None:
        """For NR, its number in the radio frame."""
        return self._arrival.slot

    @property
    def sfn(self) -> int | None:
        """For NR, the system frame number, from 0 to 1023."""
        if not isinstance(self._frame, NRFrame):
            return None
        return self._count // self._frame._numerology.slots % SFN_PERIOD

    @property
    def _count(self) -> int:
        """The slot's number, counted on."""
        return self._arrival.count

    @property
    def rntis(self) -> list[int]:
        """For NR, the RNTI of each user in this slot. All that is for each user follows this order."""
        return list(getattr(self._frame, "rntis", ()))

    @property
    def start(self) -> int:
        """Its first sample's place in the stream."""
        return self._arrival.start

    @property
    def frequency_offset(self) -> Array:
        """Each user's carrier offset in cycles a sample, or NaN if it is not present."""
        return self._arrival.frequency_offsets

    @property
    def timing(self) -> Array:
        """Each user's mean delay after `start` in samples, or NaN if it is not present."""
        return self._arrival.timing

    @property
    def present(self) -> Array:
        """For each user, whether its pilots or symbols stood above the noise, or it was decoded."""
        return self._arrival.present

    @property
    def noise(self) -> Array:
        """The power of the noise and interference at each antenna."""
        return self._arrival.noise

    @property
    def contaminated(self) -> bool:
        """Whether the data show pilot contamination that the estimate has not taken out."""
        return bool(self._contamination)

    @cached_property
    def noise_variance(self) -> Array:
        """Each symbol's expected squared error, (data_length, n_tx)."""
        return self._variances.T.copy()

    @cached_property
    def soft_bits(self) -> list[Array]:
        """For each user, ln P(1) / P(0) of its bits. The frame must have a modulation."""
        frame = self._frame
        users = [(self.symbols[place], self.noise_variance[place]) for place in frame._places]
        with np.errstate(invalid="ignore", over="ignore"):
            if frame._codes or not users:
                return [code.soft_bits(*user).ravel() for code, user in zip(frame._codes, users, strict=True)]
            if frame.modulation is None:
                raise ValueError("soft bits need the constellation; give the frame a modulation")
            return [
                soft_bits(symbols[:, 0], noise[:, 0], frame.modulation).ravel() for symbols, noise in users
            ]

    @cached_property
    def uci_soft_bits(self) -> list[dict[str, Array]]:
        """For each user of a coded frame, the soft bits of its ACK and CSI."""
        pairs = zip(self._frame._codes, self.soft_bits if self._frame._codes else (), strict=True)
        return [code.uci_soft_bits(soft) for code, soft in pairs]

    @cached_property
    def H(self) -> Array:
        """The channel estimate at each data symbol, (frame.symbols, frame.carriers, n_rx, n_tx)."""
        return self._channel(slice(None))

    def _first_channel(self) -> Array:
        """The first of `H`: the one estimate for each carrier that blocks and files hold."""
        return self._channel(slice(1))[0]

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result leaves out the receiver's statistics, which only the blocks ask for."""
        return vars(self) | {"_link": None}

    def __repr__(self) -> str:
        where = f"at sample {self.start}" if self.slot is None else f"in slot {self.slot}"
        return f"Result(frame {self.number} {where}, SINR {self.sinr_db.round(1).tolist()} dB)"


def is_decoded(result: Result) -> bool:
    """Whether somebody was present in the frame, and all who were have been decoded, but for any SRS."""
    present, sizes = result.present.tolist(), result._frame.payload_bytes
    senders = (
        [is_present and size > 0 for is_present, size in zip(present, sizes, strict=True)]
        if sizes
        else present
    )
    return any(present) and result.decoded.tolist() == senders
