"""Moving users send NR slots through a fading cell, to a new `Receiver` for each estimator."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .. import checks
from ..receiver.baselines import ESTIMATORS
from ..receiver.receiver import Receiver
from ..receiver.result import Result
from ..waveforms.nr.frame import NRFrame
from .base import MAX_FRAMES, TRUE_CHANNEL, check_overload
from .score import Score
from .slots import Slot, cell_frame, simulate
from .wideband import Wideband

_MAX_MCS = 28  # the last in the 64-QAM table


@dataclass(frozen=True)
class Uplink(Wideband):
    ESTIMATORS = (*ESTIMATORS, TRUE_CHANNEL)
    METRICS = ("nmse_db", "evm_db", "sinr_db", "ber", "bler")

    snr_db: float = -5.0  # where MCS 14 begins to need a good estimate
    mcs: int = 14
    degree: int = 4
    warm_up: int = 0  # slots before the `frames`, which are received but not scored

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("mcs", self.mcs, 0, _MAX_MCS)
        checks.integer("degree", self.degree, 0, checks.MAX_DEGREE)
        self._check_duration(checks.integer("warm_up", self.warm_up, 0, MAX_FRAMES) + self.frames)

    def check(self, estimator: str) -> None:
        super().check(estimator)
        check_overload(self.n_rx, self.n_tx, self.snr_db)

    def frame(self) -> NRFrame:
        return cell_frame(self.n_tx, self.mcs, self.prbs)

    def slots(self, seed: int) -> Iterator[Slot]:
        return simulate(self.frame(), self.channel(seed), self.snr_db, self.warm_up + self.frames, seed)

    def receive(self, receiver: Receiver, slot: Slot) -> Result:
        return receiver.from_grid(slot.grid, slot.number)

    def is_scored(self, number: int) -> bool:
        return number >= self.warm_up

    def run(self, estimators: Sequence[str], seed: int) -> dict[str, Score]:
        return self.score(estimators, self.slots(seed))

    def score(self, estimators: Sequence[str], slots: Iterable[Slot]) -> dict[str, Score]:
        frame, scores = self.frame(), {name: Score(self.n_tx) for name in estimators}
        receivers = {
            name: Receiver(frame, self.n_rx, estimator=name, degree=self.degree)
            for name in estimators
            if name != TRUE_CHANNEL
        }
        for slot in slots:
            results = {name: self.receive(receiver, slot) for name, receiver in receivers.items()}
            if self.is_scored(slot.number):
                for name, score in scores.items():
                    self._add(score, slot, results.get(name))
        return scores

    def _add(self, score: Score, slot: Slot, result: Result | None) -> None:
        """Without a `result`, the true channels are scored."""
        if result is None:
            estimate, (symbols, payloads) = slot.own_channel, slot.with_true_channels(self.snr_db)
        else:
            estimate, symbols, payloads = result.H, result.symbols, result.payloads
            score.add_stated(result)
        score.add_channels(estimate, slot.own_channel)
        score.add_symbols(symbols, slot.symbols, slot.frame._codes[0].modulation)
        score.add_blocks(payloads, slot.payloads)
