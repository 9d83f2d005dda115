"""Paired evaluation: for one seed, every policy meets the same fading, packet draws and noise."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from relay_gym.envs.common import check_count
from relay_gym.errors import InputError
from relay_gym.model.draws import streams
from relay_gym.scenario import Scenario, Source
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, Policy, State

WARMUP = 50
_FAMILY = 1  # no environment seed gives these streams, so no agent has trained on them
_BATCH = 2048


@dataclass(frozen=True, eq=False)
class Result:
    """Averages over the counted steps. If an episode diverged, the mean and interval are infinite."""

    mean: float  # of Tr P
    interval: tuple[float, float]  # 95%, Student's t over episodes
    mean_power: float
    squared_error: float
    diverged: int  # episodes
    seconds_per_decision: float  # wall time, deciding in batches
    episode_means: np.ndarray = field(repr=False)
    episode_squared_errors: np.ndarray = field(repr=False)


def mean_interval(samples: np.ndarray) -> tuple[float, float]:
    """The 95% Student's t interval for the mean of independent samples."""
    from scipy.special import stdtrit

    if not np.isfinite(samples).all():
        return math.inf, math.inf
    if len(samples) < 2:
        return -math.inf, math.inf
    half = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples))
    return float(samples.mean() - half), float(samples.mean() + half)


def _decide(policy: Policy, state: State) -> Decision:
    if getattr(policy, "batched", True):
        return policy.decide(state)
    each = [policy.decide(state[i]) for i in range(len(state.covariance))]
    if not all(isinstance(decision, Decision) for decision in each):
        raise InputError("decide() must return a relay_gym.Decision")
    masks = np.array([decision.configuration.view(np.int64) for decision in each])
    return Decision(masks, [decision.power for decision in each], each[0].scheme)


def counted_steps(
    policy: Policy, scenario: Scenario, episodes: int, seed: int, warmup: int = WARMUP
) -> Iterator[tuple[slice, Simulator, float]]:
    """After each counted step: which episodes took it, their simulator, and the seconds spent deciding."""
    if not isinstance(policy, Policy):
        raise InputError(f"a policy needs a method decide(state); a {type(policy).__name__} has none")
    if reseed := getattr(policy, "reseed", None):
        reseed(seed)
    for first in range(0, episodes, _BATCH):
        simulator = Simulator(scenario, min(_BATCH, episodes - first))
        simulator.seed(streams(seed, simulator.count, family=_FAMILY, first=first))
        simulator.restart()
        for step in range(warmup + scenario.horizon):
            state, start = simulator.state(), time.perf_counter()
            decision = _decide(policy, state)
            seconds = time.perf_counter() - start
            simulator.step(decision, ())
            if step >= warmup:
                yield slice(first, first + simulator.count), simulator, seconds


def evaluate(policy: Policy, scenario: Source, episodes: int = 200, seed: int = 0, *, warmup: int = WARMUP) -> Result:
    """Run independent episodes of `warmup` uncounted steps and then `scenario.horizon` counted ones.

    The policy gets the episodes' states as one batch, or one by one if it has `batched = False`.
    If it has a method `reseed(seed)`, that is called first.
    """
    scenario = Scenario.load(scenario)
    episodes, seed = check_count(episodes, "episodes"), check_count(seed, "seed", 0)
    trace, error, power = np.zeros((3, episodes))
    diverged, deciding = np.zeros(episodes, bool), 0.0
    for part, simulator, seconds in counted_steps(policy, scenario, episodes, seed, check_count(warmup, "warmup", 0)):
        trace[part] += simulator.info["trace"]
        error[part] += simulator.info["squared_error"]
        power[part] += simulator.info["power"].sum(axis=1)
        diverged[part] = simulator.info["diverged"]
        deciding += seconds
    trace, error = (np.where(diverged, np.inf, total / scenario.horizon) for total in (trace, error))
    return Result(
        mean=float(trace.mean()),
        interval=mean_interval(trace),
        mean_power=float(power.mean() / scenario.horizon),
        squared_error=float(error.mean()),
        diverged=int(diverged.sum()),
        seconds_per_decision=deciding / (episodes * scenario.horizon),
        episode_means=trace,
        episode_squared_errors=error,
    )
