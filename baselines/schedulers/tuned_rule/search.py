"""A coordinate search for the rule's numbers, by simulation on common random numbers.

Each round tries a few values of one number. The last sets the winner against the plain scheduler.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.schedulers.tuned_rule.rule import Numbers, Rule, noise_spectrum
from baselines.schedulers.tuned_rule.work import Work, work_of_a_step
from relay_gym.evaluation.playing import cost_of, whole_days
from relay_gym.model.network import Network, network
from relay_gym.runtime.draws import streams
from relay_gym.runtime.progress import Advance, task
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import unpack

MILLISECONDS = 30_000  # of nominal `Work`, for a whole tuning
_MOST_EPISODES = 48  # for each candidate
_WARMUP, _COUNTED, _FEWEST_STEPS = 24, 96, 6
_FAMILY = 211  # of random streams, which no seed of an environment or of an evaluation gives
_ROUND_OFF = 1e-6  # relative; a candidate must gain more than this

_FIRST = Numbers(price=1.0, decay=4.0, burst=4.0, night=0.5, exponent=0.25)


class Round(NamedTuple):
    """Tries other values of one number beside the best rule so far; without a name, the plain scheduler."""

    name: str | None
    values: tuple[float, ...]
    importance: int  # on a large network, the rounds with the least are left out
    relative: bool = False  # whether the values multiply the best so far

    def candidates(self, best: Numbers) -> list[Numbers]:
        if self.name is None:
            return [best, Numbers()]
        scale = getattr(best, self.name) if self.relative else 1.0
        return [best, *(best._replace(**{self.name: scale * value}) for value in self.values)]


_ROUNDS = (
    Round("price", (1 / 4096, 1 / 256, 1 / 16, 1 / 4, 4.0, 32.0), importance=5),
    Round("burst", (1.0, 2.0, 8.0, 24.0, 96.0), importance=3),
    Round("night", (0.25, 0.75, 1.0), importance=0),
    Round("decay", (1.0, 2.5, 6.0, 9.0), importance=1),
    Round("exponent", (0.0, 0.125, 0.375, 0.5, 0.75), importance=4),
    Round("price", (0.4, 0.65, 1.5, 2.5), importance=2, relative=True),
    Round(None, (), importance=6),
)


class Design(NamedTuple):
    """The simulations of one tuning."""

    rounds: list[Round]
    episodes: int
    warmup: int
    counted: int


def _first_numbers(net: Network) -> Numbers:
    """Where the search starts. A number that has no effect on this network is 0, and stays so."""
    first = _FIRST if net.limits.keeps else Numbers(exponent=_FIRST.exponent)
    if net.harvest.day == 1:
        first = first._replace(night=0.0)
    if noise_spectrum(net)[0].min() > 1 - _ROUND_OFF:
        first = first._replace(exponent=0.0)
    return first


def design(scenario: Scenario, work: Work, effort: float) -> Design:
    """As many episodes as the work allows. If not even two fit, it has fewer rounds, and then fewer steps."""
    net = network(scenario)
    first, allowed = _first_numbers(net), effort * MILLISECONDS
    rounds = [each for each in _ROUNDS if each.name is None or getattr(first, each.name)]
    warmup = whole_days(scenario, max(_WARMUP, math.ceil(net.harvest.cycle)))
    steps = warmup + whole_days(scenario, _COUNTED)
    while True:
        tried = [numbers for each in rounds for numbers in each.candidates(first)]
        decisions = sum(work.priced if numbers.price else work.free for numbers in tried)
        episodes = int((allowed / steps - work.batch * len(rounds)) / decisions)
        if episodes >= 2 or len(rounds) == 1:
            break
        rounds.remove(min(rounds, key=lambda each: each.importance))
    if episodes < 1:
        fewer = max(int(allowed / (work.batch + decisions)), _FEWEST_STEPS)
        warmup, steps = warmup * fewer // steps, fewer
    return Design(rounds, max(min(episodes, math.ceil(effort * _MOST_EPISODES)), 1), warmup, steps - warmup)


def _mean_costs(
    scenario: Scenario, rule: Rule, candidates: list[Numbers], plan: Design, seed: int, advance: Advance
) -> np.ndarray:
    """Each candidate's mean cost. All play in one batch, and meet the same fading, packets and harvests."""
    numbers = np.repeat(candidates, plan.episodes, axis=0)
    simulator, total = Simulator(scenario, len(numbers)), np.zeros(len(numbers))
    simulator.seed(np.tile(streams(seed, plan.episodes, family=_FAMILY), len(candidates)))
    simulator.restart()
    for step in range(-plan.warmup, plan.counted):
        states = unpack(scenario, simulator.state())
        simulator.step(states.decision(*rule.schedule(states, numbers)), ())
        if step >= 0:
            total += cost_of(simulator.info)
        advance(1)
    return total.reshape(len(candidates), -1).mean(axis=1) / plan.counted


@functools.lru_cache(maxsize=64)
def tune(scenario: Scenario, effort: float) -> Numbers:
    """The numbers that win the last round. Each round has fresh episodes, so no lucky draw counts twice."""
    best = _first_numbers(network(scenario))
    if best == Numbers():
        return best
    rule, plan = Rule(scenario), design(scenario, work_of_a_step(network(scenario)), effort)
    with task("tuning tuned-rule", len(plan.rounds) * (plan.warmup + plan.counted)) as advance:
        for seed, each in enumerate(plan.rounds):
            candidates = list(dict.fromkeys(each.candidates(best)))
            costs = _mean_costs(scenario, rule, candidates, plan, seed, advance)
            best = candidates[np.argmax(costs <= costs.min() * (1 + _ROUND_OFF))]
    return best
