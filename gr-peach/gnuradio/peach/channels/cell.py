"""A wideband channel from moving users to an array."""

from __future__ import annotations

import threading
from typing import Any

import pmt
from numpy.typing import ArrayLike

from peach_mimo import CellChannel, Frame
from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array
from peach_mimo.simulation.true_channel import TrueChannel

from ..base.block import FRAME_START, Port
from ..base.framed import BufferedBlock
from ..base.inputs import note_inputs
from .labels import Labels


class cell_channel(BufferedBlock):
    """`peach_mimo.CellChannel` on a stream: each user has its own angles, delays, power and speed.

    in 0   samples, vlen n_tx
    in 1   only with `neighbours`: as many samples of theirs, vlen neighbours. Their tags are dropped
    out 0  as many samples, vlen n_rx. Tags keep their offsets; the signal comes 8 samples later
    out 1  optional, with a `frame`: our users' true vec(H) of each carrier, once a frame, for `mse_probe`

    The arguments are those of `peach_mimo.CellChannel`, and:

    file   of path gains and delays, in the place of `carrier_frequency` and of the users' parameters. The
           stream ends where its gains do, with a warning. It allows no neighbours
    frame  the `OFDMFrame` or `NRFrame` that our users send, for output 1. Frames begin at the tags
           `frame_start`. Until there is such a tag, they follow one another from the first sample
    """

    def __init__(
        self,
        n_rx: int,
        n_tx: int,
        sample_rate: float,
        *,
        carrier_frequency: float = 3.5e9,
        angles_deg: ArrayLike = (),
        spreads_deg: ArrayLike = (10.0,),
        delay_spreads: ArrayLike = (100e-9,),
        powers_db: ArrayLike = (0.0,),
        speeds_kmh: ArrayLike = (3.0,),
        snr_db: float = 20.0,
        seed: int = 0,
        file: PathLike = "",
        neighbours: int = 0,
        neighbour_power_db: float = 0.0,
        neighbour_angle_deg: float = 0.0,
        frame: Frame | None = None,
    ) -> None:
        if file:
            if neighbours:
                raise ValueError(
                    "neighbours stand at an angle from our users, and a file has no angles; leave out either "
                    "file or neighbours"
                )
            channel = CellChannel.from_file(file, sample_rate, snr_db=snr_db, seed=seed)
            if (channel.n_rx, channel.n_tx) != (n_rx, n_tx):
                raise ValueError(
                    f"{file} has {channel.n_rx} antennas and {channel.n_tx} users; "
                    f"set n_rx and n_tx to those, not {n_rx} and {n_tx}"
                )
        else:
            channel = CellChannel(
                n_rx,
                n_tx,
                sample_rate,
                carrier_frequency=carrier_frequency,
                angles_deg=angles_deg,
                spreads_deg=spreads_deg,
                delay_spreads=delay_spreads,
                powers_db=powers_db,
                speeds_kmh=speeds_kmh,
                snr_db=snr_db,
                seed=seed,
                neighbours=neighbours,
                neighbour_power_db=neighbour_power_db,
                neighbour_angle_deg=neighbour_angle_deg,
            )
        if frame is None:
            self._truth = None
            self._bytes_per_call *= channel.n_tx  # The wide output stays open, and must not shrink the calls.
        else:
            self._truth, self._labels = TrueChannel(channel, frame), Labels(frame)
        truth = Port(channel.n_rx * channel.n_tx, frame.carriers if frame else 1, optional=True)
        super().__init__(
            [Port(int(vlen)) for vlen in (channel.n_tx, neighbours) if vlen], [Port(channel.n_rx), truth]
        )
        note_inputs(self, [file] if file else [])
        self._channel = channel
        self._lock = threading.Lock()  # Setters run in another thread than work.
        self._frames = 0  # whose true channel has been sent, even across restarts
        self._next_start: int | None = 0  # of a frame, as an offset in the input; None once tags say where

    def set_snr_db(self, snr_db: float) -> None:
        """Use this SNR from the next sample on."""
        with self._refusing("a new SNR"), self._lock:
            self._channel.set_snr_db(snr_db)

    def set_speeds_kmh(self, speeds_kmh: ArrayLike) -> None:
        """One speed for all users, or one for each. No phase jumps."""
        with self._refusing("new speeds"), self._lock:
            self._channel.set_speeds_kmh(speeds_kmh)

    def set_neighbour_power_db(self, neighbour_power_db: float) -> None:
        """Give each neighbour this power from the next sample on. Their fading goes on as it was."""
        with self._refusing("a new power of the neighbours"), self._lock:
            self._channel.set_neighbour_power_db(neighbour_power_db)

    def set_neighbour_angle_deg(self, neighbour_angle_deg: float) -> None:
        """Put the neighbours at this angle from our users, from the next sample on. They keep their paths."""
        with self._refusing("a new angle of the neighbours"), self._lock:
            self._channel.set_neighbour_angle_deg(neighbour_angle_deg)

    def _started(self) -> None:
        super()._started()
        self._next_start = 0

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        count = int(min(*map(len, inputs), self._channel.remaining))
        tags = self.get_tags_in_window(0, 0, count)
        for tag in tags:  # All earlier samples have been written, so both streams have the same offsets.
            self.add_item_tag(0, tag)
        with self._lock:
            truth = [self._true_channels(tags, count)] if connected > 1 else []
            received = self._channel(*(items[:count] for items in inputs))
        labels = [self._labels.for_truth(self._frames - len(each), len(each)) for each in truth]
        self._send([received, *truth], [[], *labels])
        if not self._channel.remaining:
            self._exhausted = True
            self._warn("the file's gains end here, and so does the stream; export more times", once="end")
        return [count] * len(inputs)

    def _true_channels(self, tags: list[Any], count: int) -> Array:
        """Of the frames that begin within the next `count` samples, whose samples this labels too."""
        if self._truth is None:
            raise ValueError("the true channel's output is connected; give the block the frame that is sent")
        first = self.nitems_read(0)
        starts = sorted({tag.offset - first for tag in tags if pmt.eq(tag.key, FRAME_START)})
        counted: list[int] = []
        while self._next_start is not None and self._next_start - first < min(starts, default=count):
            counted.append(self._next_start - first)
            self._next_start += self._truth.period(self._frames + len(counted) - 1)
        if starts:
            self._next_start = None
        channels = self._truth(counted + starts)
        for start in (counted + starts)[: len(channels)]:
            # The label may lie past these samples, so it goes straight to its place further on.
            label = self._labels.for_samples(0, first + start, self._frames)
            self.add_item_tag(0, label.position, label.key, label.value)
            self._frames += 1
        return channels
