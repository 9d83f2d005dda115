"""Local search for a network of any size: exact where that is affordable, sampled beyond."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.optimiser.descent import descend_from
from baselines.optimiser.exact_moves import ExactMoves
from baselines.optimiser.exchange import exchange_power
from baselines.optimiser.joint import solve_globally
from baselines.optimiser.landmarks import landmarks, soft_losses
from baselines.optimiser.lottery import settle_levels
from baselines.optimiser.menu import build_menu, choose_levels, entries_per_state
from baselines.optimiser.order import node_ranks
from baselines.optimiser.problem import Moves, Problem, Solution, build_problem
from baselines.optimiser.sampled_moves import SampledMoves
from relay_gym.expectation import ROUTINE_EXACT_PACKETS, next_costs
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import Network, network
from relay_gym.model.spending import shared
from relay_gym.scenario import Scenario
from relay_gym.state import States

GLOBAL_TRANSMITTERS = 7  # up to here, power control is that of `joint`
_FEW_SLOTS = 6
_MENU_ENTRIES = 2**22  # at a time, which bounds the memory
_EXACT_DRAFTS, _SAMPLED_DRAFTS = 2, 1  # alternations before the last
_BOOSTS = (1, 0.03, 0.2, 5, 30)  # a lottery starts from equal power times each of these
_EXCHANGE_TOLERANCE = 1e-4
_HOPE = 0.3  # the softness of a steep curve while relays choose


class Effort(NamedTuple):
    """How hard power control tries under a gentle curve."""

    exact_rounds: int  # of rebalancing, before a descent
    sampled_rounds: int  # of rebalancing, which is all that samples allow
    tolerance: float  # of the descent


_DRAFT, _FINAL = Effort(0, 4, 1e-5), Effort(4, 10, 1e-9)  # where another pass follows, and in the last


def is_exact(net: Network) -> bool:
    """Whether every arrival pattern is summed, which needs a table of costs."""
    return net.transmitters <= ROUTINE_EXACT_PACKETS


def has_few_slots(net: Network) -> bool:
    """Whether so few packets fly that a local search can value each set of holders exactly."""
    return net.limits.slotted and net.limits.slots <= _FEW_SLOTS


def build_moves(net: Network, problem: Problem, ranks: np.ndarray, seed: int) -> Moves:
    """The objective of a whole network: summed for a table of costs, and sampled for a weight."""
    return ExactMoves(net, problem, ranks) if is_exact(net) else SampledMoves(net, problem, ranks, seed)


def one_step_problem(scenario: Scenario, states: States) -> Problem:
    """The paper's problem: spend the budget for the least expected cost."""
    net = network(scenario)
    if is_exact(net) and not (has_few_slots(net) and net.sensors > _FEW_SLOTS):
        cost = next_costs(net, states.covariance)
    else:  # a table would be too large, or mostly of sets that no step can recover
        cost = np.broadcast_to(net.cost.weight, states.covariance.shape)
    allowance = net.limits.steady(states.level, states.budget)
    return build_problem(belief(scenario, states.gain), states.covariance, cost, allowance)


def equal_power(net: Network, states: States, relays: bool | np.ndarray = True) -> np.ndarray:
    """(states, transmitters) equal shares among the nodes that transmit, as far as their limits let them.

    `relays` says whether they transmit: all, or each in each state.
    """
    weights = np.ones((len(states.gain), net.transmitters))
    weights[:, net.sensors :] = relays
    return net.limits.steady(states.level, states.budget).divided(weights)


class _Search:
    """A batch of problems, and the moves that improve a decision for each."""

    def __init__(self, net: Network, problem: Problem, configuration: np.ndarray, seed: int) -> None:
        self.net, self.problem, self.marks = net, problem, landmarks(problem.belief.curves)
        self.exact, self.ranks = is_exact(net), node_ranks(net, problem.belief, problem.covariance)
        self.small = self.exact and net.transmitters <= GLOBAL_TRANSMITTERS
        self.moves = build_moves(net, problem, self.ranks, seed)
        if not self.small:
            self.menu = build_menu(net, problem, self.marks)
        self.equal = self._share(np.hstack([np.ones((len(configuration), net.sensors)), configuration != 0]))
        self.start = Solution(configuration.copy(), self.equal.copy(), np.full(len(configuration), np.inf))

    def _share(self, weights: np.ndarray) -> np.ndarray:
        return shared(weights, self.problem.spend, self.problem.cap)

    def _losses(self, power: np.ndarray) -> np.ndarray:
        return link_losses(self.problem.belief, self.net.links.sender, power)

    def _hopeful_losses(self, boost: float = 1.0) -> np.ndarray:
        """High where a link would take much more than `boost` equal shares to work, and low where less."""
        return soft_losses(self.net, self.problem.belief, boost * self.equal, softness=1.0)

    def _valued(self, configuration: np.ndarray, power: np.ndarray) -> Solution:
        return Solution(configuration, power, self.moves.value(configuration, self._losses(power)))

    def _rebalance(self, configuration: np.ndarray, power: np.ndarray, rounds: int) -> np.ndarray:
        """Under a gentle curve: move the powers, in ever smaller steps, towards the menu's best."""
        for turn in range(rounds):
            weight = self.moves.weights(configuration, self._losses(power))
            wanted = self._share(
                self.menu.powers(choose_levels(self.menu, weight, self.problem.spend, within=False))
            )
            power = self._share(power + 2 / (turn + 4) * (wanted - power))
        return power

    def _settle(self, now: Solution, *, choosing: bool) -> Solution:
        """Under a steep curve: the best of `now` and several lotteries, with relays `choosing` or not."""
        best = self._valued(now.configuration.copy(), now.power.copy())
        for attempt, boost in enumerate(_BOOSTS):
            masks, loss = now.configuration.copy(), self._hopeful_losses(boost)
            turns = self.ranks + 3 * attempt  # so that other nodes settle first
            level = settle_levels(
                self.moves, self.menu, self.problem.spend, turns, masks, loss, choosing=choosing
            )
            best.adopt(self._valued(masks, self._share(self.menu.powers(level))))
        return best

    def _polish(self, now: Solution) -> Solution:
        """Under a steep curve: leave the menu's levels, where the exact objective allows it."""
        if self.exact and not self.small:
            descend_from(self.net, self.problem, now, _DRAFT.tolerance)
            exchange_power(self.net, self.problem, now, self.ranks.argsort(axis=1), _EXCHANGE_TOLERANCE)
        return now

    def improve_power(self, now: Solution, effort: Effort = _FINAL) -> Solution:
        """Power control for the configurations of `now`, from its powers."""
        masks = now.configuration
        if self.small:
            return solve_globally(self.net, self.problem, masks[:, None])
        if self.marks.steep:
            return self._polish(self._settle(now, choosing=False))
        if not self.exact:  # the samples' noise would hide which of two near powers is better
            return self._valued(masks, self._rebalance(masks, now.power, effort.sampled_rounds))
        found = Solution(*map(np.copy, now))
        if effort.exact_rounds:
            found = self._valued(found.configuration, self._rebalance(masks, now.power, effort.exact_rounds))
            found.adopt(self._valued(masks, now.power))
        descend_from(self.net, self.problem, found, effort.tolerance)
        return found

    def improve_relays(self, now: Solution) -> Solution:
        """Each relay's best operation in turn, at the powers of `now`."""
        masks, loss = now.configuration.copy(), self._losses(now.power)
        if self.marks.steep:  # a link that is off now may be cheap to switch on
            loss += _HOPE * (self._hopeful_losses() - loss)
        if self.net.relays:
            self.moves.choose_operations(masks, loss)
        return now._replace(configuration=masks)

    def improve_relays_with_power(self, now: Solution) -> Solution:
        """Each relay's best operation in turn, with global power control for each that it tries."""
        net, best = self.net, Solution(*map(np.copy, now))
        for rank, relay in np.ndindex(net.relays, net.relays):
            rows = np.flatnonzero(self.ranks[:, net.sensors + relay] == net.sensors + rank)
            candidates = np.repeat(best.configuration[rows, None], net.operation_counts[relay], axis=1)
            candidates[:, :, relay] = net.operations(relay)
            best.adopt(solve_globally(net, self.problem.take(rows), candidates), rows)
        return best

    def alternate(self) -> Solution:
        """Improve the relays and the powers in turn."""
        now = self.start
        if not self.marks.steep:
            for effort in [_DRAFT] * (_EXACT_DRAFTS if self.exact else _SAMPLED_DRAFTS) + [_FINAL]:
                now = self.improve_power(self.improve_relays(now), effort)
            return now
        if self.small:
            return self.improve_relays_with_power(self.improve_relays_with_power(self.improve_power(now)))
        now = self._settle(now, choosing=False)
        if self.net.relays:
            now = self._settle(now, choosing=True)
            now.adopt(self._settle(self.improve_relays(now), choosing=False))  # as a hope may be wrong
        return self._polish(now)


def _in_parts(
    method: Callable[[_Search], Solution],
    net: Network,
    problem: Problem,
    configuration: np.ndarray,
    seed: int,
) -> Solution:
    size = max(1, _MENU_ENTRIES // entries_per_state(net))
    parts = (slice(start, start + size) for start in range(0, max(len(configuration), 1), size))
    found = [method(_Search(net, problem.take(part), configuration[part], seed)) for part in parts]
    return Solution(*map(np.concatenate, zip(*found, strict=True)))


def control_power(net: Network, problem: Problem, configuration: np.ndarray, seed: int = 0) -> Solution:
    """The best powers for (states, relays) masks. `seed` fixes the samples, if the network needs any."""
    found = _in_parts(lambda search: search.improve_power(search.start), net, problem, configuration, seed)
    found.power[:, net.sensors :] *= configuration != 0
    return found


def search_locally(net: Network, problem: Problem, configuration: np.ndarray, seed: int = 0) -> Solution:
    """From (states, relays) masks at equal power, alternate a pass over the relays with power control.

    `seed` fixes the samples, if the network needs any.
    """
    return _in_parts(_Search.alternate, net, problem, configuration, seed)
