"""Crews that share the spend equally."""

import math
from typing import NamedTuple

import numpy as np

from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.slots.crew import (
    Crew,
    Operations,
    Roster,
    beats,
    build_roster,
    crew_space,
    decode_patterns,
    expected_cost,
    look_up_losses,
    next_operations,
    record,
    seat,
)
from baselines.optimiser.slots.set_costs import SetCosts, build_set_costs, tabulate
from relay_gym.model.knowledge import Belief, link_losses
from relay_gym.model.network import Network
from relay_gym.model.reception import link_loss
from relay_gym.model.spending import share
from relay_gym.runtime.jit import compiled, kernel
from relay_gym.runtime.threads import in_parallel

CREWS_A_THREAD = 500  # the fewest that are worth waking one for


class Offer(NamedTuple):
    """Crews to try in some of the states: each move, made on each state's crew."""

    rows: np.ndarray  # (some states,)
    before: np.ndarray  # (some states, seats) nodes, or EMPTY
    moves: np.ndarray  # (moves, seats) nodes, EMPTY or KEEP


@compiled
def _share_equally(belief: Belief, s: int, spend: float, crew: Crew) -> None:
    """Fill the crew's powers, and the losses of the links that its operations use."""
    size = crew.size[1]
    for j in range(size):
        crew.power[j] = 1.0
    share(crew.power[:size], spend, crew.most[:size])
    for i in range(size):
        amplitude = math.sqrt(crew.power[i])
        for j in range(i, size):
            if j == i or crew.operation[j] >> i & 1:
                k = crew.link[j, i]
                crew.loss[j, i] = link_loss(belief.curves, belief.curve[s, k], belief.scale[s, k], amplitude)[
                    0
                ]


@kernel
def _try_crews(
    roster: Roster,
    costs: SetCosts,
    problem: tuple[Belief, np.ndarray, np.ndarray],
    offer: Offer,
    crew: Crew,
    best: Solution,
    ratings: np.ndarray,
    start: int,
    stop: int,
) -> None:
    belief, spend, least_loss = problem
    for index in range(start, stop):
        s = offer.rows[index]
        for m in range(len(offer.moves)):
            more = seat(roster, s, offer.before[index], offer.moves[m], crew)
            more = more and beats(tabulate(costs, s, crew), best.value[s])
            while more:
                decode_patterns(crew)
                look_up_losses(least_loss[s], crew)
                bound = expected_cost(roster.links.failure, crew)
                if beats(bound, best.value[s]):
                    _share_equally(belief, s, spend[s], crew)
                    value = expected_cost(roster.links.failure, crew)
                    ratings[0, index, m] = min(ratings[0, index, m], value)
                    ratings[1, index, m] = min(ratings[1, index, m], bound)
                    if beats(value, best.value[s]):
                        record(roster.links.sensors, crew, value, s, best)
                more = next_operations(roster.operations.rule, crew)


class Crews:
    """Values the crews of a batch of problems, at equal power and the best operations that are allowed."""

    def __init__(self, net: Network, problem: Problem, operations: Operations) -> None:
        self.net, self.problem = net, problem
        self.roster, self.costs = build_roster(net, problem, operations), build_set_costs(net, problem)
        self.least_loss = link_losses(problem.belief, net.links.sender, self.roster.most)

    def rate(self, offer: Offer, best: Solution) -> np.ndarray:
        """Let each crew, at equal power, challenge the decisions in `best`.

        Returns:
            (2, some states, moves) each crew's value, and a bound on it at any powers: that with each
            member at its most. Both are infinite for a crew that the bound rules out.
        """
        ratings = np.full((2, len(offer.rows), len(offer.moves)), np.inf)
        given = self.roster, self.costs, (self.problem.belief, self.problem.spend, self.least_loss), offer
        in_parallel(
            lambda a, b: _try_crews(*given, crew_space(self.net), best, ratings, a, b),
            len(offer.rows),
            1 + CREWS_A_THREAD // len(offer.moves),
        )
        return ratings

    def draft(self, offer: Offer, best: Solution) -> None:
        """A `challenge` that may be rough, for crews that are still growing."""
        self.rate(offer, best)

    def challenge(self, offer: Offer, best: Solution) -> None:
        """Replace, in place, each decision of `best` that a crew on offer improves."""
        self.draft(offer, best)
