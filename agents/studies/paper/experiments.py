"""The paper's two experiments: mean covariance against power, for each scheme."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from agents.runs.folder import Run
from agents.studies.comparison import score
from agents.studies.gaps import has_interval
from agents.studies.resolve import NamedPolicy, resolve
from relay_gym import InputError, Result, Scenario
from relay_gym.evaluation.intervals import mean_interval
from relay_gym.evaluation.playing import Start
from relay_gym.runtime.progress import task

BUDGETS = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0, 14.0, 20.0)


class Experiment(NamedTuple):
    name: str
    preset: str
    title: str
    schemes: tuple[str, ...]


SELECTION = Experiment(
    "relay-selection",
    "paper-two-relay",
    "Two relays, equal power",
    ("exhaustive", "per-relay", "half-bits", "no-relay", "always-xor", "retransmit"),
)
POWER = Experiment(
    "power-control",
    "paper-one-relay",
    "One relay, with and without power control",
    ("joint", "select-then-power", "exhaustive", "no-relay-power", "always-xor", "always-xor-power"),
)
EXPERIMENTS = (SELECTION, POWER)


class Point(NamedTuple):
    scheme: str
    budget: float
    result: Result

    def row(self) -> dict[str, Any]:
        result = self.result
        intervals = *result.interval, *mean_interval(result.episode_squared_errors)
        trace_low, trace_high, low, high = intervals if has_interval(result) else [math.nan] * 4
        return {
            "scheme": self.scheme,
            "power_budget": self.budget,
            "mean_power": result.mean_power,
            "mean_trace": result.mean,
            "trace_low": trace_low,
            "trace_high": trace_high,
            "squared_error": result.squared_error,
            "squared_error_low": low,
            "squared_error_high": high,
            "note": result.note,
        }


def place_agents(words: Sequence[str]) -> dict[str, list[tuple[NamedPolicy, float]]]:
    """For each experiment, the policies that fit its network, and the budget that each was trained at."""
    placed: dict[str, list[tuple[NamedPolicy, float]]] = {experiment.name: [] for experiment in EXPERIMENTS}
    for word in words:
        own = {"power_budget": Run.open(word).scenario.power_budget} if os.path.isdir(word) else {}
        refusals = []
        for experiment in EXPERIMENTS:
            scenario = Scenario.load(experiment.preset, **own)
            try:
                placed[experiment.name].append((resolve(word, scenario), scenario.power_budget))
            except InputError as error:
                refusals.append(error)
        if len(refusals) == len(EXPERIMENTS):
            raise refusals[-1]
    return placed


def measure(
    experiment: Experiment, overlays: Sequence[tuple[NamedPolicy, float]], episodes: int, seed: int
) -> list[Point]:
    entries = []
    for scheme in experiment.schemes:
        # Retransmitting nearly doubles a low budget, so its curve starts lower to cover the same powers.
        for budget in (0.5, 0.75, *BUDGETS) if scheme == "retransmit" else BUDGETS:
            entries.append((resolve(scheme, Scenario.load(experiment.preset, power_budget=budget)), budget))
    points = []
    with task(experiment.name, len(entries) + len(overlays)) as advance:
        for named, budget in (*entries, *overlays):
            scenario = Scenario.load(experiment.preset, power_budget=budget)
            # The paper's plant forgets its start within the usual warm-up, even if nothing arrives.
            points.append(Point(named.name, budget, score(named, scenario, episodes, seed, Start())))
            advance(1)
    return points
