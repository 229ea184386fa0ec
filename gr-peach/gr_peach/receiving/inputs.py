"""Opening what `gr-peach receive` is given: samples or grids, the frame, and perhaps a file of grants."""

import argparse
import math
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.grants import GrantFile, ScheduledSlot
from peach_mimo.files.grants.entries import Listing
from peach_mimo.files.grants.loading import checked_grants, read_listing
from peach_mimo.files.grants.srsran_dump import Dump
from peach_mimo.files.grids import GridFiles
from peach_mimo.files.reader import is_described, start_of
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.receiver.diagnosis.trained import with_modulation
from peach_mimo.receiver.result import Result
from peach_mimo.sync.nr.schedule import MOST_SLOTS
from peach_mimo.waveforms.nr.numerology import LAST_SLOT, PRB_CARRIERS

Grids = GridFiles | Dump

_RATE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Inputs:
    """The signal's `source`, and what a receiver needs for it. With `grants`, the `frame` has no users."""

    source: Recording | Grids
    frame: pm.Frame
    sample_rate: float
    grants: GrantFile | None
    neighbours: pm.Frame | tuple[()]  # for the slots that list none of their own
    method: str
    scheduled: dict[int, ScheduledSlot] = field(init=False)  # by their numbers

    def __post_init__(self) -> None:
        slots = self.grants.slots if self.grants else []
        object.__setattr__(self, "scheduled", {each.slot: each for each in slots})

    def receiver(self) -> pm.Receiver:
        """A new one. For samples, it has all grants."""
        receiver = pm.Receiver(self.frame, self.source.n_rx, method=self.method, neighbours=self.neighbours)
        for each in self.scheduled.values() if isinstance(self.source, Recording) else ():
            receiver.schedule(each.slot, each.grants, each.neighbours or self.neighbours)
        return receiver

    def receive_grid(self, receiver: pm.Receiver, index: int, number: int) -> Result | None:
        """The grid with that `index` as the slot `number`, unless nobody has a grant in it."""
        assert not isinstance(self.source, Recording)
        if not self.grants:
            return receiver.from_grid(self.source[index], number)
        if not (slot := self.scheduled.get(number)) or not (slot.grants or slot.neighbours):
            return None
        return receiver.from_grid(
            self.source[index], number, grants=slot.grants, neighbours=slot.neighbours or None
        )

    def centre_frequency(self, result: Result) -> float:
        """In Hz, during that frame: the recording's, or else an NR frame's own, or else 0."""
        before = bisect_left(self._tunings, (result.start + result._frame.length,))
        return self._tunings[before - 1][1] if before else getattr(self.frame, "carrier_frequency", 0.0)

    @cached_property
    def _tunings(self) -> list[tuple[int, float]]:
        return sorted(self.source.frequencies.items()) if isinstance(self.source, Recording) else []

    def with_frequency(self, hertz: float) -> "Inputs":
        return replace(self, frame=_changed(self.frame, carrier_frequency=hertz))


def open_inputs(arguments: argparse.Namespace) -> Inputs:
    frame = _frame(arguments)
    stated_rate = checks.number("--sample-rate", arguments.sample_rate, 0)
    listing = read_listing(arguments.grants) if arguments.grants else None
    is_dump = bool(listing and listing.dumped and _is_raw(Path(arguments.recording[0])))
    if arguments.first_slot is not None:
        checks.integer("--first-slot", arguments.first_slot, 0, LAST_SLOT)
        if not listing or is_dump:
            raise ValueError(
                "--first-slot needs --grants, and is not for srsRAN's dump, whose log has the slots"
            )
    source: Recording | Grids
    grants: GrantFile | None
    if listing and is_dump:
        source, grants = _dump(arguments, frame, listing)
    elif arguments.grid:
        source, grants = _grids(arguments, frame, listing)
    else:
        source, grants = _samples(arguments, frame, listing, stated_rate)
        stated_rate = source.sample_rate or stated_rate
    frame = grants.frame if grants else frame
    assert frame is not None
    sample_rate = _sample_rate(frame, stated_rate if isinstance(source, Recording) else 0)
    neighbours = pm.load_frame(arguments.neighbours) if arguments.neighbours else ()
    return Inputs(source, frame, sample_rate, grants, neighbours, arguments.method)


def _frame(arguments: argparse.Namespace) -> Any:
    """The one that --frame names, or None."""
    if arguments.frame is None and not arguments.grants:
        raise ValueError("give --frame, or for 5G NR --grants")
    frame = None if arguments.frame is None else pm.load_frame(arguments.frame)
    if frame and (arguments.grid or arguments.grants) and not isinstance(frame, pm.NRFrame):
        flag = "--grid" if arguments.grid else "--grants"
        raise ValueError(f'{flag} needs a frame of the kind "nr_pusch", and {arguments.frame} is not')
    if arguments.grants or frame is None:
        if arguments.modulation:
            raise ValueError("each grant sets its own modulation; leave --modulation out")
        return frame
    if isinstance(frame, pm.NRFrame) and not frame.n_users:
        raise ValueError(f"{arguments.frame} is a carrier with no users; give --grants")
    if frame.payload_bytes and arguments.modulation not in (None, frame.modulation):
        raise ValueError("a coded frame sets its own modulation; leave --modulation out")
    return with_modulation(frame, arguments.modulation or frame.modulation)


def _is_raw(path: Path) -> bool:
    """srsRAN's log also serves for samples or grids that were saved in another way."""
    if not path.is_file() or not path.stat().st_size:
        return True  # The dump's reader says what is wrong.
    return not (".sigmf" in path.name or is_described(path, start_of(path)))


def _dump(arguments: argparse.Namespace, frame: Any, listing: Listing) -> tuple[Dump, GrantFile]:
    if len(arguments.recording) > 1:
        raise ValueError("srsRAN's log describes one dump, which has all ports; give one file")
    grants = checked_grants(arguments.grants, listing, frame)
    dump = Dump(arguments.recording[0], grants._dump_offsets, listing.dumped_size, grants.frame.prbs)
    if arguments.n_rx not in (None, dump.n_rx):
        raise ValueError(f"the log's sizes give the dump {dump.n_rx} ports, not {arguments.n_rx}")
    return dump, grants


def _grids(
    arguments: argparse.Namespace, frame: Any, listing: Listing | None
) -> tuple[GridFiles, GrantFile | None]:
    if len(arguments.recording) > 1 and not listing:
        raise ValueError("--grid takes one file, with the slots and antennas as its axes")
    prbs = frame.prbs if frame else listing and not listing.from_a_stack and listing.carrier.get("prbs")
    carriers = PRB_CARRIERS * prbs if prbs else None
    grids = GridFiles(arguments.recording, carriers, *_selection(arguments), arguments.dtype)
    prbs = grids.carriers // PRB_CARRIERS
    return grids, checked_grants(arguments.grants, listing, frame, prbs=prbs) if listing else None


def _samples(
    arguments: argparse.Namespace, frame: Any, listing: Listing | None, stated_rate: float
) -> tuple[Recording, GrantFile | None]:
    if listing and not frame and (listing.from_a_stack or "prbs" not in listing.carrier):
        raise ValueError(
            'samples need the carrier: give --frame, or a header line with "prbs". Give --grid for grids. '
            "srsRAN's dump needs the log's RX_SYMBOL lines, which phy_rx_symbols_filename turns on"
        )
    grants = checked_grants(arguments.grants, listing, frame) if listing else None
    length = (grants.frame if grants else frame).length
    recording = pm.open_recording(arguments.recording, *_selection(arguments), length, dtype=arguments.dtype)
    if not grants:
        return recording, None
    if not (slots := [each for each in grants.slots if each.slot >= (arguments.first_slot or 0)]):
        raise ValueError(f"--first-slot lies past the last slot of the grants, {grants.slots[-1].slot}")
    if len(slots) > MOST_SLOTS:
        raise ValueError(
            f"{arguments.grants} lists {len(slots)} slots, and samples can have {MOST_SLOTS}; "
            "give the part of the file that the recording covers"
        )
    carrier = _at_rate(grants.frame, recording.sample_rate or stated_rate)
    return recording, replace(grants, frame=carrier, slots=slots)


def _selection(arguments: argparse.Namespace) -> tuple[int | None, str | None, str | None]:
    return arguments.n_rx, arguments.variable or None, arguments.axes or None


def _at_rate(carrier: pm.NRFrame, sample_rate: float) -> pm.NRFrame:
    """A carrier that has the default FFT size takes the one that the `sample_rate` implies."""
    if not sample_rate or carrier.fft_size != _changed(carrier, fft_size=None).fft_size:
        return carrier
    try:
        return _changed(carrier, fft_size=round(sample_rate / (1e3 * carrier.spacing_khz)))
    except ValueError as error:
        raise ValueError(
            f"{sample_rate / 1e6:g} MS/s do not suit {carrier.prbs} PRBs at {carrier.spacing_khz} kHz: "
            f"{error}. A sample rate is in Hz"
        ) from None


def _changed(frame: pm.Frame, **changes: Any) -> pm.NRFrame:
    return pm.NRFrame(**frame._arguments() | changes)


def _sample_rate(frame: pm.Frame, stated: float) -> float:
    """An NR frame has its own, which the recording must agree with."""
    if not isinstance(frame, pm.NRFrame):
        return stated
    if stated and not math.isclose(stated, frame.sample_rate, rel_tol=_RATE_TOLERANCE):
        raise ValueError(
            f"the recording has {stated / 1e6:g} MS/s, and the frame {frame.sample_rate / 1e6:g}; give the "
            f'frame "fft_size": {stated / frame.sample_rate * frame.fft_size:g}, or resample'
        )
    return frame.sample_rate
