"""One point of a sweep: its settings, its trials, and when it has had enough of them.

A trial is one independent run of the scenario, with new channels and a new receiver. Its random numbers
follow from the point's `seed` and its own number alone. Trials count in the order of their numbers, whichever
ends first. So a point's result does not depend on the workers, or on the other points.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..scenarios import Scenario

Trial = dict[str, list[list[float]]]  # for each metric, the users' numerators and their denominators


@dataclass(frozen=True)
class StoppingRule:
    """A point ends once it has `min_trials` and as many `errors`, and at the latest after `max_trials`."""

    errors: int = 100
    min_trials: int = 5  # Fewer would give a very wide confidence interval.
    max_trials: int = 20


@dataclass(eq=False)
class Point:
    scenario: Scenario
    estimator: str
    seed: int
    settings: dict[str, Any]  # all of the above, by name
    rule: StoppingRule
    trials: list[Trial] = field(default_factory=list)  # those that count, from number 0 on
    _early: dict[int, Trial] = field(default_factory=dict)  # by number: they wait for one before them
    _errors: float = 0
    _next: int = 0  # the lowest number that has not been handed out

    @property
    def is_done(self) -> bool:
        count, rule = len(self.trials), self.rule
        return count >= rule.max_trials or (count >= rule.min_trials and self._errors >= rule.errors)

    def add(self, number: int, trial: Trial) -> None:
        self._early[number] = trial
        while not self.is_done and len(self.trials) in self._early:
            self.trials.append(self._early.pop(len(self.trials)))
            if metric := self.scenario.error_metric():
                self._errors += sum(self.trials[-1][metric][0])

    @property
    def _next_number(self) -> int:
        number = max(self._next, len(self.trials))
        while number in self._early:
            number += 1
        return number

    @property
    def lead(self) -> int | None:
        """How far the next trial lies beyond those that will surely count, or None if there is no next.

        Workers that would otherwise be idle run such trials, whose results may then go unused.
        """
        rule, number = self.rule, self._next_number
        if self.is_done or number >= rule.max_trials:
            return None
        if not self.scenario.error_metric():
            return 0
        return max(0, number - max(len(self.trials), rule.min_trials - 1))

    def take_number(self) -> int:
        """Hand out the next trial."""
        self._next = self._next_number + 1
        return self._next - 1


def run_trial(scenario: Scenario, estimator: str, seed: int, number: int) -> Trial:
    """Points with one `seed` draw the same cells, so that their differences are not those of the draws."""
    (own_seed,) = np.random.SeedSequence([seed, number]).generate_state(1, np.uint64).tolist()
    score = scenario.run([estimator], own_seed)[estimator]
    return {name: score.sums(name).tolist() for name in scenario.METRICS}
