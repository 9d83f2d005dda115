"""Paired evaluation: for one seed, every policy meets the same fading, packet draws and noise."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from relay_gym.errors import InputError, check_count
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


class Batched:
    """Any policy as one that takes batches, asking it state by state if it cannot."""

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError(f"a policy needs a method decide(state); a {type(policy).__name__} has none")
        self._policy, self._capable = policy, getattr(policy, "batched", None)

    def decide(self, state: State) -> Decision:
        if self._capable:
            return self._policy.decide(state)
        count = len(state.covariance)
        if self._capable is None:
            # A fault that is not about batches will show again below, on a single state.
            with contextlib.suppress(Exception):
                decision = self._policy.decide(state)
                parts = [part for part in (decision.configuration, decision.power) if part.size]
                if all(part.shape[:-1] == (count,) for part in parts):
                    return decision
            self._capable = False
        each = [self._policy.decide(state[i]) for i in range(count)]
        if not all(isinstance(decision, Decision) for decision in each):
            raise InputError("decide() must return a relay_gym.Decision")
        masks = np.array([decision.configuration.view(np.int64) for decision in each])
        return Decision(masks, [decision.power for decision in each], each[0].scheme)


def evaluate(
    policy: Policy, scenario: Source, episodes: int = 200, seed: int = 0, *, warmup: int = WARMUP
) -> Result:
    """Run independent episodes of `warmup` uncounted steps and then `scenario.horizon` counted ones.

    The policy gets the episodes' states as one batch, and one by one if it does not answer with a
    batch; an attribute `batched` settles that beforehand. A method `reseed(seed)` is called first.
    """
    counts = check_count(episodes, "episodes"), check_count(seed, "seed", 0), check_count(warmup, "warmup", 0)
    return run_episodes(policy, Scenario.load(scenario), *counts)


def run_episodes(
    policy: Policy,
    scenario: Scenario,
    episodes: int,
    seed: int,
    warmup: int = WARMUP,
    watch: Callable[[Simulator], None] | None = None,
) -> Result:
    """`evaluate`, calling `watch` after each counted step."""
    batched = Batched(policy)
    if reseed := getattr(policy, "reseed", None):
        reseed(seed)
    trace, error, power = np.zeros((3, episodes))
    diverged, deciding = np.zeros(episodes, bool), 0.0
    for first in range(0, episodes, _BATCH):
        simulator = Simulator(scenario, min(_BATCH, episodes - first))
        simulator.seed(streams(seed, simulator.count, family=_FAMILY, first=first))
        simulator.restart()
        part, info = slice(first, first + simulator.count), simulator.info
        for step in range(warmup + scenario.horizon):
            state, start = simulator.state(), time.perf_counter()
            decision = batched.decide(state)
            seconds = time.perf_counter() - start
            simulator.step(decision, ())
            if step >= warmup:
                trace[part] += info["trace"]
                error[part] += info["squared_error"]
                power[part] += info["power"].sum(axis=1)
                deciding += seconds
                if watch:
                    watch(simulator)
        diverged[part] = info["diverged"]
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
