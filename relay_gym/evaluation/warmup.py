"""The warm-up (initial transient deletion): where episodes start, and how many steps go uncounted.

A few pilot episodes run under the policy. Each is coupled with a twin, which gets the same packets but starts
from another covariance. The rate at which the two converge is the rate at which the filter forgets its start,
at the policy's own losses. If the usual warm-up is too short for that, episodes start from the steady-state
covariance for those losses, and the warm-up doubles until the initial bias is small beside the noise.
Local estimates always start at age 0, and their twins at age 1.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from relay_gym.evaluation.deciding import Decide
from relay_gym.evaluation.grouping import Player
from relay_gym.evaluation.intervals import drifts
from relay_gym.evaluation.playing import WARMUP, ByEpisode, Start, cost_of, play, usual_warmup
from relay_gym.expectation import steady_covariance
from relay_gym.model.network import network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario, is_preset
from relay_gym.state import Decision

LONGEST_WARMUP = WARMUP * 2**7
_PRESET_WARMUPS = {"fleet": 200, "bursty": 100, "chain": 200}  # where the usual one is too short
_PILOTS, _PILOTS_WITH_STORE = 16, 32  # episodes; a drift in a store's level is harder to see
_QUICK_STORE = 10.5  # mean harvests; a store that holds no more finds its level within the usual warm-up
_FALSE_DRIFT = 0.02  # the chance of seeing a drift in some level where there is none
_PILOT_SEED = 2**41  # the same for every evaluation, so that a policy has one warm-up
_FORGOTTEN = 0.1  # the share of a difference in the start that may be left in the warm-up's second half
_BIAS = 0.02  # what the start may still add to the cost, in standard deviations of the cost
_ROUND_OFF = 1e-8  # the same, as a share of the cost, where nothing is random
_NEGLIGIBLE = 1e-3  # as a share of the cost: not worth a warning after the longest warm-up


@dataclass(frozen=True)
class _Pilot:
    """What the pilot episodes showed at the end of a warm-up."""

    rates: np.ndarray  # (sensors,) the share of steps in which each was recovered
    cost: float
    spread: float  # the standard deviation of the cost among episodes
    left: float  # the share of the twins' difference that remains, over the second half
    moved: float  # how far the cost has come from its start
    drifting: bool  # the cost or a store's level
    diverged: bool

    def has_settled(self, tolerance: float = _ROUND_OFF) -> bool:
        if self.drifting:
            return False
        if self.spread + self.moved <= tolerance * self.cost:  # it started at rest, however slow it is
            return True
        return (
            self.left <= _FORGOTTEN and self.left * self.moved <= _BIAS * self.spread + tolerance * self.cost
        )


def _play_pilot(scenario: Scenario, start: Start, twin: Start, decide: Decide, episodes: range) -> ByEpisode:
    """The warm-up alone, with means over each eighth of it."""
    made: list[Decision] = []  # the decision that the twins copy
    steps = play(decide, scenario, start, _PILOT_SEED, episodes, 0)
    twins = play(lambda _: made.pop(), scenario, twin, _PILOT_SEED, episodes, 0)
    cost, gap = np.zeros((2, len(episodes), 8))
    level = np.zeros((len(episodes), network(scenario).limits.stores, 8))
    counts, recovered = np.zeros(8), np.zeros((len(episodes), scenario.num_sensors))
    for index, step in enumerate(steps):
        made.append(step.decision)
        twin_cost, eighth = cost_of(next(twins).info), 8 * index // start.warmup
        counts[eighth] += 1
        cost[:, eighth] += cost_of(step.info)
        gap[:, eighth] += np.abs(twin_cost - cost_of(step.info))
        level[..., eighth] += step.level
        recovered += step.info["recovered"] * (eighth >= 2)
    return {
        "cost": cost / counts,
        "level": level / counts,
        "rates": recovered / counts[2:].sum(),
        "last": cost_of(step.info).copy(),
        "gap": gap / counts,
        "diverged": step.info["diverged"].copy(),
    }


def _first_cost(scenario: Scenario, start: Start) -> float:
    net = network(scenario)
    if net.estimator.by_age:
        return float(net.estimator.cost_at(np.full(net.sensors, start.age)).sum())
    return float(
        net.cost.of(scenario.process.covariance("P0") if start.covariance is None else start.covariance)
    )


def _run_pilot(player: Player, scenario: Scenario, start: Start, twin: Start) -> _Pilot:
    net = network(scenario)
    income = net.limits.income(scenario.power_budget)
    slow = np.flatnonzero(net.limits.keeps & (income > 0) & (net.limits.capacity > _QUICK_STORE * income))
    episodes = _PILOTS_WITH_STORE if len(slow) else _PILOTS
    seen = player.run(functools.partial(_play_pilot, scenario, start, twin), episodes, _PILOT_SEED)
    first = _first_cost(scenario, start)
    cost, level, last = seen["cost"], seen["level"], seen["last"]
    early = slice(1, 2) if net.harvest.day == 1 else slice(2, 4)  # eighths; two of them make whole days
    early_level, late_level = level[..., early].mean(axis=2), level[..., 6:].mean(axis=2)
    return _Pilot(
        rates=seen["rates"].mean(axis=0),
        cost=last.mean(),
        spread=max(last.std(), cost[:, 4:].std(axis=0).mean()),
        left=seen["gap"][:, 4:].mean() / max(abs(_first_cost(scenario, twin) - first), np.finfo(float).tiny),
        moved=abs(last.mean() - first),
        drifting=drifts(cost[:, 4:6].mean(axis=1), cost[:, 6:].mean(axis=1), 0.999)
        or any(drifts(early_level[:, k], late_level[:, k], 1 - _FALSE_DRIFT / len(slow)) for k in slow),
        diverged=bool(seen["diverged"].any()),
    )


def choose_start(player: Player, scenario: Scenario) -> Start:
    """The start for a policy's episodes. On a preset it is the same for all policies."""
    usual = usual_warmup(scenario)
    if is_preset(scenario, apart_from="horizon"):
        return Start(_PRESET_WARMUPS.get(scenario.name, usual))
    with task("finding the warm-up"):
        start, twin = _start_and_twin(scenario, usual, rates=None)
        pilot, warmup = _run_pilot(player, scenario, start, twin), usual
        while not (pilot.diverged or pilot.has_settled()):
            if start.warmup >= LONGEST_WARMUP:
                start = replace(start, settled=pilot.has_settled(_NEGLIGIBLE))
                break
            start, twin = _start_and_twin(scenario, warmup, pilot.rates)
            pilot = _run_pilot(player, scenario, start, twin)
            warmup = usual_warmup(scenario, _longer(warmup, pilot.left))
    return replace(start, lead_in=start.warmup > usual)


def _start_and_twin(scenario: Scenario, warmup: int, rates: np.ndarray | None) -> tuple[Start, Start]:
    """From the steady state for these rates of recovery, or before they are known, from the scenario's P0."""
    if network(scenario).estimator.by_age:
        return Start(warmup), Start(warmup, age=1)
    process, lossless = scenario.process, steady_covariance(scenario, np.ones(scenario.num_sensors))
    other = process.covariance("P0") + process.covariance("Q") if lossless is None else lossless
    if rates is None:
        return Start(warmup), Start(warmup, 2 * other)
    if (steady := steady_covariance(scenario, rates)) is None:
        return Start(warmup, lossless), Start(warmup, 1.1 * other)
    return Start(warmup, steady), Start(warmup, 1.1 * steady)


def _longer(warmup: int, left: float) -> int:
    """Twice as long, or up to eight times if the rate of forgetting says that less will not do."""
    needed = math.log(_FORGOTTEN) / math.log(left) if 0 < left < 1 else 2
    return min(warmup * 2 ** int(np.clip(math.log2(needed), 1, 3)), LONGEST_WARMUP)
