"""Episodes, step by step. What an episode meets depends on its seed and its number alone."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from relay_gym.evaluation.deciding import Decide, show_simulator
from relay_gym.model.network import network
from relay_gym.runtime.draws import streams
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, State

WARMUP = 50  # steps, wherever that is enough

ByEpisode = dict[str, np.ndarray]  # what episodes gave, with a row for each; "cost" is always among the keys

# Families of random streams. No environment seed gives them, so no agent has trained on them.
_EVALUATION, _LEAD_IN = 1, 101


@dataclass(frozen=True, eq=False)
class Start:
    """How episodes reach their first counted step."""

    warmup: int = WARMUP  # uncounted steps
    covariance: np.ndarray | None = None  # (n, n) P at step 0; None for the scenario's P0
    # Whether the steps that go beyond the `usual_warmup` draw from streams of their own. Policies that
    # need warm-ups of different lengths then still meet the same draws in the counted steps.
    lead_in: bool = False
    settled: bool = True  # False if even the longest warm-up was found to be too short
    age: int = 0  # of every local estimate at step 0, where there is no covariance to give


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a group of episodes. Arrays have a row for each, and the next step overwrites them."""

    number: int  # 0 is the first counted step; negative during the warm-up
    decision: Decision
    seconds: float  # that the decision took
    info: Mapping[str, np.ndarray]  # as the environments give it
    level: np.ndarray  # (episodes, stores) what the next step may spend
    age: np.ndarray  # (episodes, sensors) steps since each sensor was last recovered; 0 if in this step
    row: np.ndarray  # (episodes,) how far a replayed log has been read


def cost_of(info: Mapping[str, np.ndarray]) -> np.ndarray:
    """What a policy is judged by in a step."""
    return info["cost"]


def cost_name(scenario: Scenario) -> str:
    """What tables and figures call `cost_of` on this scenario."""
    if scenario.control:
        return "LQG cost"
    return "filtered " * scenario.filtered + ("Tr WP" if scenario.weighted else "Tr P")


def whole_days(scenario: Scenario, steps: int, days: int = 1) -> int:
    """`steps`, rounded up under a solar harvest to a multiple of so many days."""
    day = network(scenario).harvest.day
    return steps if day == 1 else steps + -steps % (days * day)


def usual_warmup(scenario: Scenario, steps: int = WARMUP) -> int:
    """A warm-up of at least `steps`. Its quarters are whole days, so that they can be compared."""
    return whole_days(scenario, steps, days=4)


def sample_state(scenario: Scenario) -> State:
    """A batch of one state, as an episode begins."""
    simulator = Simulator(scenario, 1)
    simulator.seed(streams(0, 1))
    simulator.restart()
    return simulator.state()


def play(
    decide: Decide, scenario: Scenario, start: Start, seed: int, episodes: range, counted: int
) -> Iterator[Step]:
    """Run the episodes of these numbers together, for the warm-up and then `counted` steps."""
    simulator = Simulator(scenario, len(episodes))

    usual, other = (
        streams(seed, len(episodes), family=family, first=episodes.start)
        for family in (_EVALUATION, _LEAD_IN)
    )
    if start.covariance is not None:
        simulator.configure({"covariance": start.covariance})
    if start.age:
        simulator.configure({"age": start.age})
    simulator.seed(other if start.lead_in else usual)
    simulator.restart()
    show_simulator(decide, simulator)
    replayed = network(scenario).fading.law.period
    row = simulator.copies.fades.state[0][: len(episodes)] if replayed else np.zeros(len(episodes), int)
    for number in range(-start.warmup, counted):
        if start.lead_in and number == -usual_warmup(scenario):
            _end_lead_in(simulator, usual)
            show_simulator(decide, simulator)
        state, began = simulator.state(), time.perf_counter()
        decision = decide(state)
        seconds = time.perf_counter() - began
        simulator.step(decision, ())
        yield Step(number, decision, seconds, simulator.info, simulator.level, simulator.age, row)


def _end_lead_in(simulator: Simulator, usual: np.ndarray) -> None:
    """Go on as an episode with the usual warm-up begins, but from the present state.

    Slow fading is not drawn afresh, as that would cut long outages short. Such episodes are paired only
    with others that have a lead-in.
    """
    simulator.seed(usual)
    law = network(simulator.scenario).fading.law
    correlation_left = (1 - 1 / law.coherence_time) ** (WARMUP / 2)  # of an amplitude, after the warm-up
    if not law.period and correlation_left < 0.01:
        simulator.redraw()
