"""The receiver for NR, whose slots each have their own users and neighbours."""

from collections import OrderedDict
from dataclasses import dataclass, replace

import numpy as np

from ..coding.harq import SoftBuffer, SoftBuffers
from ..detection.residual import decide, refined
from ..frames import Array
from ..grid.user import User
from ..sync.grids import Grids
from ..waveforms.frame import Frame
from ..waveforms.layout import Band, bands
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.grants import Grants
from ..waveforms.nr.numerology import SYMBOLS
from .baselines import Choice
from .estimation import Estimate
from .path import Decoded, Path
from .result import Result
from .slot_estimation import SlotEstimator
from .users import described_by_channels

Buffers = list[SoftBuffer | None]  # for each user

# The variance of the soft decisions of a block that has failed narrowly, and serves as a long pilot too. With
# more they mislead. With less it should have decoded, and they are probably the neighbour's data.
_NEARLY_KNOWN = 0.03, 0.25
_KEPT_PLANS = 20  # A schedule that repeats within a radio frame is then worked out only once.
_MOST_PASSES = 3  # with long pilots. Each may bring more blocks through their CRC, and so more such pilots.


@dataclass(frozen=True, eq=False)
class Plan:
    """One slot's users as a `frame`, all its `bands`, and the `path` for those in which we have users."""

    frame: NRFrame
    bands: list[Band]
    path: Path


class SlotReceiver:
    """Estimates, detects and decodes one slot's grid. The arguments are those of `Receiver`."""

    def __init__(self, n_rx: int, method: str, max_loss_db: float) -> None:
        self._n_rx, self._method, self._max_loss_db = n_rx, method, max_loss_db
        self._estimator, self._buffers = SlotEstimator(n_rx, max_loss_db), SoftBuffers()
        self._plans: OrderedDict[tuple[NRFrame, object], Plan] = OrderedDict()
        self.time = -SYMBOLS  # the number of the latest slot's first symbol

    def afresh(self) -> "SlotReceiver":
        """One like it that has learned nothing."""
        return SlotReceiver(self._n_rx, self._method, self._max_loss_db)

    def plan(self, frame: NRFrame, neighbours: Grants | Frame) -> Plan:
        """For the users of that `frame`. Wrong `neighbours` raise ValueError."""
        key = frame, neighbours if isinstance(neighbours, Frame) else repr(neighbours)
        if (plan := self._plans.pop(key, None)) is None:
            every = bands(frame, frame._neighbours(neighbours))
            ours = [band for band in every if len(band.users)]
            plan = Plan(frame, every, Path(frame, ours, self._n_rx, self._method))
        if len(self._plans) >= _KEPT_PLANS:
            self._plans.popitem(last=False)
        self._plans[key] = plan
        return plan

    def known(self, layers: dict[int, int]) -> tuple[dict[int, User], int]:
        """By column, what is known of so many `layers` of each RNTI, or with 0 of all; and their number."""
        roster = self._estimator.roster
        names = [
            (False, rnti, layer)
            for rnti, count in layers.items()
            for layer in range(count or roster.layers_of(rnti) or 1)
        ]
        return roster.known(names), len(names)

    def miss(self, frame: NRFrame) -> None:
        """A slot with these users has no grid. Its new data must empty the soft buffers all the same."""
        for user, _ in frame._pusch:
            if user.new_data:
                self._buffers.empty((user.rnti, user.harq_id))

    def __call__(self, plan: Plan, grids: Grids, choice: Choice, number: int) -> Result:
        """The result with that `number`."""
        (arrival,), frame, path = grids.arrivals, plan.frame, plan.path
        self.time += SYMBOLS + grids.idle
        self.miss(frame)
        slot, processes = self.time // SYMBOLS, [(user.rnti, user.harq_id) for user in frame._allocations]
        buffers = [self._buffers.get(process, slot) for process in processes]
        # What an SRS teaches already serves the data of its own slot.
        sounded = [band for band in plan.bands if band.is_sounding]
        soundings = self._estimates(frame, sounded, grids, choice) if sounded else []
        self._estimator.end()
        estimates = soundings + self._estimates(frame, plan.bands[len(sounded) :], grids, choice)
        estimates, decoded = self._decoded(path, estimates, grids, buffers, choice)
        self._estimator.end()
        for process, buffer, earlier in zip(processes, decoded.buffers[0], buffers, strict=True):
            if buffer is not None and buffer is not earlier:
                self._buffers.keep(process, slot, buffer)
        arrival = described_by_channels(frame, arrival, path.bands, estimates, decoded.found.offsets[0])
        (result,) = path.results([arrival], estimates, decoded, grids.data, grids.offsets, number)
        pairs = zip(result.payloads, buffers, strict=True)
        result.duplicate[:] = [
            bool(payload and before and before.payload == payload) for payload, before in pairs
        ]
        return result

    def _estimates(self, frame: NRFrame, some: list[Band], grids: Grids, choice: Choice) -> list[Estimate]:
        """Estimate `some` bands, and return the estimates of those in which we have users."""
        self._estimator.begin(frame, some, grids.arrivals[0].slot or 0, self.time)
        every = [self._estimator(band, grids.data[0], choice) for band in some]
        return [each for band, each in zip(some, every, strict=True) if len(band.users)]

    def _decoded(
        self, path: Path, estimates: list[Estimate], grids: Grids, buffers: Buffers, choice: Choice
    ) -> tuple[list[Estimate], Decoded]:
        """Where pilots are shared, estimating and decoding take turns."""
        decoded, known = _decode(path, estimates, grids, buffers, None), -1
        for _ in range(_MOST_PASSES if any(map(self._estimator.sharing, path.bands)) else 0):
            before, known = known, sum(payload is not None for payload in decoded.payloads[0])
            if known == before:
                break
            pairs = zip(path.bands, estimates, strict=True)
            estimates = [
                self._with_long_pilots(path, *each, grids.data[0], decoded, choice) for each in pairs
            ]
            decoded = _decode(path, estimates, grids, buffers, decoded)
        pairs = zip(path.bands, estimates, strict=True)
        return [
            replace(each, shared=set().union(*self._estimator.sharing(band))) for band, each in pairs
        ], decoded

    def _with_long_pilots(
        self, path: Path, band: Band, estimate: Estimate, grid: Array, decoded: Decoded, choice: Choice
    ) -> Estimate:
        """A block that has passed its CRC is a pilot that no neighbour shares."""
        if not self._estimator.sharing(band):
            return estimate
        known = path.known_layers(band, decoded)
        data, (channels, interference) = grid[band.data_rows, band.carriers], self._estimator.ours(band)
        decided = decide(band, channels, interference, data, known)
        doubts = decided.variances.sum((1, 2)) / np.maximum(band.on_air.sum((1, 2)), 1)
        is_ours = np.arange(len(doubts)) < len(band.layers)
        doubts[(doubts > _NEARLY_KNOWN[1]) | (is_ours & (doubts < _NEARLY_KNOWN[0]))] = np.inf
        # Of the layers that share a pilot, the best known stands in for all.
        best = (
            min(each, key=lambda layer: doubts[layer])
            for each in self._estimator.sharing(band)
            if not each & known.keys()
        )
        nearly = [layer for layer in best if doubts[layer] < np.inf]
        sent = decided.extrinsic.copy()
        sent[nearly] = decided.symbols[nearly]
        given = sent, decided.residual(data, sent), choice
        return self._estimator.with_long_pilots(band, list(known), nearly, *given)


def _decode(
    path: Path, estimates: list[Estimate], grids: Grids, buffers: Buffers, earlier: Decoded | None
) -> Decoded:
    refined = [
        _with_refined_interference(*each, grids.data) for each in zip(path.bands, estimates, strict=True)
    ]
    return path.decode(refined, grids.data, grids.offsets, earlier, buffers)


def _with_refined_interference(band: Band, estimate: Estimate, grids: Array) -> Estimate:
    """The data have several times the samples that the pilots have."""
    if estimate.interference.subbands is None or not estimate.is_ours or band.is_sounding:
        return estimate
    subbands = refined(
        band, estimate.channels, estimate.interference, grids[0, band.data_rows, band.carriers]
    )
    if subbands is None:
        return estimate
    # The data's residual holds the estimate's error too.
    channels = replace(estimate.channels, error_covariance=0 * estimate.channels.error_covariance)
    return replace(
        estimate,
        channels=channels,
        interference=replace(estimate.interference, level=subbands.noise, subbands=subbands),
    )
