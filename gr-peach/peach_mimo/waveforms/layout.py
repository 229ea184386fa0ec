"""Where a frame's pilots and data lie on its grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..frames import Array
from .frame import Frame, TrainedFrame, checked_frame
from .nr.allocation import Allocation, Pusch
from .nr.frame import NRFrame
from .nr.numerology import SYMBOLS
from .nr.precoding import spread
from .ofdm import OFDMFrame


@dataclass(frozen=True, eq=False)
class Band:
    """Users who share a stretch of carriers, and so are estimated and separated together.

    A *layer* is one of the frame's n_tx streams. Only NR's users may have several.

    users, layers  their numbers in the frame
    owners         (layers,): each layer's user
    carriers       the band's place among the frame's
    pilots         (pilot symbols, carriers, layers), without NR's sequences
    pilot_groups   a number for each pilot symbol. Those with the same separate the users only together.
    pilot_times    when each is sent, as whole numbers up to `length`, in the unit of the channel's Doppler
    data_times     likewise for the data symbols
    data_rows      their places among the symbols that the synchronizer delivers
    sends          (layers, data symbols, carriers): true where a layer has data
    occupies       (carriers, layers): where each layer sends anything
    modulations    each layer's, or None if it is not stated
    period         samples from one symbol to the next
    centres        (data symbols,): the middle of each, in samples from the frame's start
    trained_at     (layers,): likewise, the time at which each layer's channel estimate holds
    frequencies    (carriers,), in cycles a sample
    precoded       for each layer with transform precoding, the neighbours' too, its place among the carriers
    dc_carriers    for each of our layers whose oscillator leaks onto one of its carriers, that carrier
    neighbours     for NR, the users of other cells on these carriers. Their layers follow ours in `pilots`.
    tones          the carriers on which all layers send the `tone_values`, (data symbols, tones)
    """

    users: Array
    layers: Array
    owners: Array
    carriers: slice
    pilots: Array
    pilot_groups: Array
    pilot_times: Array
    length: int
    data_rows: Array | slice
    data_times: Array
    sends: Array
    occupies: Array
    modulations: list[str | None]
    period: int
    centres: Array
    trained_at: Array
    frequencies: Array
    precoded: dict[int, slice] = field(default_factory=dict)
    dc_carriers: dict[int, int] = field(default_factory=dict)
    neighbours: tuple[Pusch, ...] = ()
    tones: Array = field(default_factory=lambda: np.arange(0))
    tone_values: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def is_sounding(self) -> bool:
        """Whether our users send only pilots in it."""
        return len(self.users) > 0 and not len(self.data_times)

    @cached_property
    def on_air(self) -> Array:
        """Like `sends`, with the pilot tones, and followed by the neighbours' layers."""
        ours = self.sends | np.isin(np.arange(len(self.frequencies)), self.tones)
        theirs = [
            each.sends(self.carriers)[self.data_times] for each in self.neighbours for _ in each.dmrs.ports
        ]
        return np.array([*ours, *theirs])

    @cached_property
    def all_modulations(self) -> list[str]:
        """Of the layers in `on_air`, for a frame that states them."""
        theirs = [each.code.modulation for each in self.neighbours for _ in each.dmrs.ports]
        return [*map(str, self.modulations), *theirs]

    @cached_property
    def places(self) -> list[Array]:
        """For each layer, the flat places of its data in (data symbols, carriers), in the order sent."""
        return [np.flatnonzero(each) for each in self.sends]

    def on_carriers(self, layer: int, symbols: Array) -> Array:
        """What a layer's carriers send for its `symbols`, both (data symbols, carriers)."""
        if (own := self.precoded.get(layer)) is None:
            return symbols
        sent = np.zeros_like(symbols)
        sent[:, own] = spread(symbols[:, own], self.all_modulations[layer])
        return sent


def bands(frame: Frame, neighbours: Sequence[Pusch] = ()) -> list[Band]:
    """A band of NR may have only `neighbours`. Those of SRS have no data symbols, and come first.

    Neighbours whose data lie on our DM-RS, or the other way round, are left out. They are nulled as unknown.
    """
    if not isinstance(frame, NRFrame):
        return [_trained_band(checked_frame(frame))]
    ours = dict(enumerate(frame._allocations))
    sounding = {number: user for number, user in ours.items() if user.srs}
    sending = {number: user for number, user in ours.items() if not user.srs}
    aligned = [each for each in neighbours if not any(map(each.collides_with, sending.values()))]
    sending |= enumerate(aligned, len(ours))
    return [
        _nr_band(
            frame,
            [number for number in group if number in ours],
            [aligned[number - len(ours)] for number in group if number not in ours],
        )
        for group in (*_sharing_users(sounding), *_sharing_users(sending))
    ]


def carrier_numbers(frame: Frame) -> Array:
    """Each carrier's distance from the centre, in carrier spacings: (carriers,)."""
    if isinstance(frame, OFDMFrame):
        return frame.active
    return np.arange(frame.carriers) - frame.carriers // 2


def carrier_frequencies(frame: Frame) -> Array:
    """The same in cycles a sample."""
    return carrier_numbers(frame) / getattr(frame, "fft_size", 1)


def _trained_band(frame: TrainedFrame) -> Band:
    """All users share the whole frame. A single carrier is a grid of one carrier."""
    everyone, sends = np.arange(frame.n_tx), np.ones((frame.n_tx, frame.symbols, frame.carriers), bool)
    pilots = np.tile(frame.pilots.T, (frame.trainings, 1))[:, None]
    period, tones, tone_values = 1, np.arange(0), np.zeros((0, 0))
    if isinstance(frame, OFDMFrame):
        tones, tone_values = frame.tones, frame.tone_values
        period, sends[..., tones] = frame.fft_size + frame.prefix, False
    return Band(
        users=everyone,
        layers=everyone,
        owners=everyone,
        carriers=slice(0, frame.carriers),
        pilots=np.broadcast_to(pilots, (len(pilots), frame.carriers, frame.n_tx)),
        pilot_groups=np.arange(len(pilots)) // frame.n_pilots,
        pilot_times=frame.training_times,
        length=frame.data_times.max(initial=frame.training_times[-1]) + 1,
        data_rows=slice(None),
        data_times=frame.data_times,
        sends=sends,
        occupies=np.ones((frame.carriers, frame.n_tx), bool),
        modulations=[frame.modulation] * frame.n_tx,
        period=period,
        centres=frame.data_centres,
        trained_at=np.full(frame.n_tx, frame.training_centres[: frame.n_pilots].mean()),
        frequencies=carrier_frequencies(frame),
        tones=tones,
        tone_values=tone_values,
    )


def _sharing_users(users: dict[int, Allocation]) -> list[list[int]]:
    """The users' numbers, in groups that have no PRB in common."""
    groups: list[list[int]] = []
    end = 0
    for index, user in sorted(users.items(), key=lambda pair: pair[1].first_prb):
        if user.first_prb >= end:
            groups.append([])
        groups[-1].append(index)
        end = max(end, user.first_prb + user.prbs)
    return [sorted(group) for group in groups]


def _nr_band(frame: NRFrame, users: list[int], neighbours: list[Pusch]) -> Band:
    everyone = [*(frame._allocations[user] for user in users), *neighbours]
    by_layer = [each for each in everyone for _ in range(each.code.layers)]
    owners = np.array([user for user in users for _ in range(frame._codes[user].layers)], int)
    own = by_layer[: len(owners)]
    carriers = slice(min(each.band.start for each in everyone), max(each.band.stop for each in everyone))
    covers = np.concatenate([each.covers(carriers) for each in everyone], 2)
    if users:  # Later symbols may not have been demodulated.
        covers[frame._symbols_used :] = 0
    pilot_times, width = np.flatnonzero(covers.any((1, 2))), covers.shape[1]
    sends, occupies = np.zeros((len(own), SYMBOLS, width), bool), np.zeros((width, len(own)), bool)
    for layer, each in enumerate(own):
        sends[layer], occupies[each.within(carriers), layer] = each.sends(carriers), True
    data_symbols, period = np.flatnonzero(sends.any((0, 2))), frame.fft_size + frame._numerology.prefix
    dmrs_length = max(each.dmrs.length if isinstance(each, Pusch) else 1 for each in everyone)
    return Band(
        users=np.array(users, int),
        layers=np.array([layer for user in users for layer in range(frame.n_tx)[frame._layers[user]]], int),
        owners=owners,
        carriers=carriers,
        pilots=covers[pilot_times].astype(complex),
        pilot_groups=np.cumsum(np.diff(pilot_times, prepend=-2) >= dmrs_length),
        pilot_times=pilot_times,
        length=SYMBOLS,
        data_rows=data_symbols,
        data_times=data_symbols,
        sends=sends[:, data_symbols],
        occupies=occupies,
        modulations=[each.code.modulation for each in own],
        period=period,
        centres=period * (data_symbols + 0.5),
        trained_at=period * (np.array([np.mean(each.pilot_symbols) for each in own]) + 0.5),
        frequencies=carrier_frequencies(frame)[carriers],
        precoded={
            layer: each.within(carriers) for layer, each in enumerate(by_layer) if each.transform_precoding
        },
        dc_carriers={
            layer: each.dc_carrier - carriers.start
            for layer, each in enumerate(own)
            if isinstance(each, Pusch)
            and each.dc_carrier is not None
            and each.band.start <= each.dc_carrier < each.band.stop
        },
        neighbours=tuple(neighbours),
    )
