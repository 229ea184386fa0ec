"""The channel estimate of NR slots. Statistics belong to an RNTI, and the noise to a stretch of the band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimators.trial import allowed_excess
from ..frames import Array
from ..grid.estimate import Channels
from ..grid.interference import Interference, spurs
from ..grid.joint import Degree
from ..grid.learner import GridLearner
from ..grid.least_squares import LeastSquares
from ..grid.long_pilots import with_long_pilots
from ..grid.pilots import Layout
from ..grid.whitening import Whitening
from ..waveforms.layout import Band
from ..waveforms.nr.allocation import Pusch
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.numerology import SYMBOLS
from .baselines import Choice, on_blocks
from .carrier_leakage import mend_pilots
from .estimation import Estimate, least_squares_estimate
from .roster import Name, Roster, layer_names
from .wideband import heard_symbols

_ROUNDING = 1e-6  # by which pilots differ from slot to slot once their sequence is out


@dataclass(eq=False)
class _Work:
    """One band of the present slot.

    before    the learner as this slot found it
    layout    of all its layers. A first estimate leaves out the `unknown` neighbours on our pilots.
    grid      (1, pilot symbols, carriers, n_rx)
    channels  our latest estimate, behind the `interference`'s whitener
    decoded   the layers whose CRC has held
    """

    names: list[Name]
    whitening: Whitening
    before: GridLearner
    layout: Layout
    unknown: set[int]
    grid: Array
    channels: Channels
    interference: Interference
    decoded: Sequence[int] = ()


class SlotEstimator:
    """For each slot, call `begin`, then the estimator itself for each band, and then `end`."""

    def __init__(self, n_rx: int, max_loss_db: float) -> None:
        learner = GridLearner(n_rx, Degree(share=allowed_excess(max_loss_db)), echoes_are_short=True)
        self.roster = Roster()
        self._whitenings = {range(0): Whitening(learner, n_rx)}  # by the carriers that each served last
        self._work: dict[Band, _Work] = {}

    def begin(self, frame: NRFrame, bands: list[Band], slot: int, time: int) -> None:
        """For these `bands` of the `slot` with that number, whose first symbol is at that `time`."""
        self._frame, self._slot, self._time = frame, slot, time
        self.roster.begin({name for band in bands for name in layer_names(frame, band)}, time)

    def __call__(self, band: Band, grid: Array, choice: Choice) -> Estimate:
        """From the slot's `grid`, (14, carriers, n_rx)."""
        pilots, received = self._without_our_sequence(band, grid)
        heard = heard_symbols(band, pilots, received)[0]
        pilots, times, received = pilots[heard], band.pilot_times[heard], received[:, heard]
        data = self._without_leaks(band, pilots, received[0], grid[band.data_rows, band.carriers])
        names, whitening = layer_names(self._frame, band), self._whitening_for(band)
        learner, layout = whitening.learner, whitening.learner.layout
        if layout.origin != band.carriers.start or not _is_same(layout, pilots, times):
            layout = Layout(pilots, times, SYMBOLS, band.carriers.start)
        # Other sequences leave little doubt, and shared pilots get their draw `with_long_pilots`.
        learner.time, learner.draws_doubts = self._time, False
        learner.users = self.roster.known(names)
        # Of a neighbour on our pilots, nothing can be told apart from us until something is known.
        unknown = _sharing_ours(band, layout) - learner.users.keys() - set(range(len(band.layers)))
        learner.layout = layout.of_users(layout.tiles.keys() - unknown) if unknown else layout
        if layout.sharing:  # Both estimates of the slot then start from these models.
            learner.prepare()
        found = whitening(received, spurs(data))
        learner.layout = layout
        self._work[band] = work = _Work(names, whitening, learner, layout, unknown, received, *found)
        return self._estimate(work, choice)

    def sharing(self, band: Band) -> list[set[int]]:
        """The sets of layers that share a pilot, where one of ours is among them."""
        return [] if band.is_sounding else _sharing_sets(band, self._work[band].layout)

    def ours(self, band: Band) -> tuple[Channels, Interference]:
        """Our own latest estimate, whichever has been chosen."""
        work = self._work[band]
        return work.interference.colour_channels(work.channels), work.interference

    def with_long_pilots(
        self, band: Band, decoded: list[int], nearly: list[int], sent: Array, residual: Array, choice: Choice
    ) -> Estimate:
        """Estimate the band again with the data of the `decoded` layers, and of those `nearly` known.

        `grid.long_pilots` explains the other arguments.
        """
        work = self._work[band]
        if work.unknown and _sharing_ours(band, work.layout).isdisjoint(decoded):
            return self._estimate(work, choice)
        whiten, whitening = work.interference.whiten, work.whitening
        given = whiten(work.grid), work.interference.whitener, work.channels
        whitening.learner, work.channels = with_long_pilots(
            work.before, *given, sorted(decoded + nearly), sent, whiten(residual), band.data_times
        )
        if np.isfinite(work.channels.noise):
            work.interference = replace(
                work.interference, level=work.channels.noise, subbands=whitening.learner.subbands
            )
        work.unknown, work.decoded = set(), decoded
        return self._estimate(work, choice)

    def end(self) -> None:
        """Keep what the layers have learned.

        On shared pilots whose data have not decoded, the split between the users is a guess. Only ours learn
        from it, and not if it is the sum of themselves and an unknown neighbour.
        """
        for band, work in self._work.items():
            learner, ours = work.whitening.learner, range(len(band.layers))
            learner.layout = work.layout  # The next slot may have the same.
            mixed = _sharing_ours(band, work.layout.of_users(work.layout.tiles.keys() - set(work.decoded)))
            misled = mixed if work.unknown else mixed.difference(ours)
            users = {layer: user for layer, user in learner.users.items() if layer not in misled}
            self.roster.keep(work.names, users, mixed)
        self._work = {}

    def _whitening_for(self, band: Band) -> Whitening:
        """New carriers take over from the band that covered most of them."""
        own = range(band.carriers.start, band.carriers.stop)
        if own not in self._whitenings:
            common = {old: min(old.stop, own.stop) - max(old.start, own.start) for old in self._whitenings}
            nearest = self._whitenings[max(common, key=lambda each: (bool(each), common[each]))].copy()
            self._whitenings = {each: self._whitenings[each] for each in common if each and common[each] <= 0}
            self._whitenings[own] = nearest
        return self._whitenings[own]

    def _without_our_sequence(self, band: Band, grid: Array) -> tuple[Array, Array]:
        """The pilots and what was received at them. Ours, and reused ones, are then alike in all slots."""
        frame, place = self._frame, (band.pilot_times, band.carriers)
        ours = np.ones((SYMBOLS, frame.carriers), np.complex64)
        pilots, layer = band.pilots.copy(), 0
        if band.is_sounding:
            others = [frame._allocations[user] for user in band.users]
        else:
            ours[frame._dmrs_symbols] = frame._sequence(self._slot).conj()
            others, layer = [*band.neighbours], len(band.layers)
        for each in others:
            relative, count = ours.copy(), each.code.layers
            relative[list(each.pilot_symbols), each.band] *= each.sequence(self._slot)
            pilots[..., layer : layer + count] *= relative[place][..., None]
            layer += count
        return pilots, grid[place][None] * ours[place][..., None]

    def _without_leaks(self, band: Band, pilots: Array, received: Array, data: Array) -> Array:
        """Mend the `received` pilots that a leak has hit, and return the `data` to look for spurs in."""
        for layer, carrier in band.dc_carriers.items():
            user = self._frame._allocations[band.owners[layer]]
            assert isinstance(user, Pusch)
            mend_pilots(received, pilots, carrier, user.dmrs.period)
            data[:, carrier] = data[:, carrier - 1]
        return data

    def _estimate(self, work: _Work, choice: Choice) -> Estimate:
        """A baseline estimates only our own layers, so that the neighbours are nulled alike with all."""
        interference = work.interference
        layers = [layer for layer, (is_theirs, *_) in enumerate(work.names) if not is_theirs]
        ours = interference.colour_channels(work.channels)
        if choice.name == "auto" or not layers or np.isnan(ours.noise):
            return Estimate(ours, ours, interference)
        if choice.name == "least_squares" and not (work.layout.overlaps or interference.subbands):
            return least_squares_estimate(
                LeastSquares(work.layout), work.grid, interference, 1.0, ours.changed
            )
        learner = work.whitening.learner.copy()
        learner.layout = work.layout.of_users(work.layout.tiles.keys() - work.unknown)
        learner.prepare()
        choice = replace(choice, name="mvu") if choice.name == "least_squares" else choice
        found = on_blocks(choice, learner, len(layers), interference, work.grid)
        scaled, plain = (ours.with_users(each, layers) for each in found)
        return Estimate(scaled, plain, interference, is_ours=False)


def _sharing_sets(band: Band, layout: Layout) -> list[set[int]]:
    sets = ({layout.by_tile[tile].tile.user for tile in tiles} for tiles in layout.sharing)
    return [layers for layers in sets if min(layers) < len(band.layers)]


def _sharing_ours(band: Band, layout: Layout) -> set[int]:
    return set().union(*_sharing_sets(band, layout))


def _is_same(layout: Layout, pilots: Array, times: Array) -> bool:
    is_alike = layout.values.shape == pilots.shape and np.array_equal(layout.symbols, times)
    return is_alike and bool(np.abs(layout.values - pilots).max() < _ROUNDING)
