"""Adding up the counted steps of an evaluation's episodes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from relay_gym.evaluation.deciding import Decide
from relay_gym.evaluation.playing import ByEpisode, Start, cost_of, play, whole_days
from relay_gym.evaluation.recording import Recorder
from relay_gym.evaluation.stores import Levels
from relay_gym.evaluation.stretches import CostByRow
from relay_gym.model.network import network
from relay_gym.runtime.progress import Advance
from relay_gym.scenario import Scenario

_KEPT_COSTS = 2**21  # of single steps, to judge the tail by
_KEPT_STEPS = 300  # of one episode, so that memory does not grow with the horizon

Watch = Callable[[Mapping[str, np.ndarray]], None]


def first_half(scenario: Scenario) -> int:
    """The steps in the first half of the horizon, rounded down to whole days."""
    day = whole_days(scenario, 1)
    return scenario.horizon // day // 2 * day


@dataclass
class Scoring:
    """Plays groups of an evaluation's episodes, and adds up their counted steps."""

    scenario: Scenario
    start: Start
    seed: int
    episodes: int
    advance: Advance
    record: bool = False
    watch: Watch | None = None
    done: int = 0  # steps, as the progress bar has them
    by_row: CostByRow | None = None  # of a replayed log

    def play(self, decide: Decide, group: range) -> ByEpisode:
        horizon, warmup = self.scenario.horizon, self.start.warmup
        wanted = min(group.stop, self.episodes) - group.start  # the rest only fill the batch
        stride = math.ceil(max(self.episodes * horizon / _KEPT_COSTS, horizon / _KEPT_STEPS))
        while math.gcd(stride, whole_days(self.scenario, 1)) > 1:  # or some times of day would never be kept
            stride += 1
        net, half = network(self.scenario), first_half(self.scenario)
        cost, early, error, power = np.zeros((4, len(group)))
        kept, seconds = [], 0.0
        recorder = Recorder(self.scenario, wanted, horizon)
        levels = Levels(self.scenario, len(group)) if net.limits.keeps else None
        if net.fading.law.period and group.start == 0:  # episodes are played again only from the first
            self.by_row = CostByRow(self.scenario)
        self._advance_by(group.start * (warmup + horizon) - self.done)  # back, if episodes are played again
        for step in play(decide, self.scenario, self.start, self.seed, group, horizon):
            self._advance_by(wanted)
            if levels:
                levels.add(step)
            if step.number < 0:
                continue
            if step.number == half:
                early = cost.copy()
            cost += cost_of(step.info)
            error += step.info["squared_error"]
            power += step.info["power"].sum(axis=1)
            seconds += step.seconds
            if step.number % stride == 0:
                kept.append(cost_of(step.info).copy())
            if self.by_row:
                self.by_row.add(step, wanted)
            if self.record:
                recorder.add(step)
            if self.watch:
                self.watch({key: values[:wanted] for key, values in step.info.items()})
        steps = {f"steps/{key}": values for key, values in recorder.arrays.items()}
        return {
            "cost": cost,
            "early_cost": early,
            "kept_costs": np.stack(kept, axis=1),
            "squared_error": error,
            "power": power,
            "seconds": np.full(len(group), seconds / len(group)),
            "diverged": step.info["diverged"].copy(),
            **steps,
            **(levels.totals() if levels else {}),
        }

    def play_again(self, decide: Decide, group: range) -> ByEpisode:
        """Episodes that are played for a check, and not counted."""
        return Scoring(self.scenario, self.start, self.seed, self.episodes, lambda _: None).play(
            decide, group
        )

    def _advance_by(self, steps: int) -> None:
        self.done += steps
        self.advance(steps)
