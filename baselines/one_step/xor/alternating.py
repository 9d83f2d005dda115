"""Alternating optimisation of the operations and the powers, on a network of any size.

Each relay in turn takes its best operation at the present powers, and then power control follows. Relays that
are held to a rule get the power control alone.

    transmitters   expectation   under a gentle curve                 under a steep curve
    up to 7        exact         `multi_start`                        `multi_start`, for each operation tried
    8 to 14        exact         Frank-Wolfe steps towards the best   five runs of `relaxation`; then
                                 of `levels`; then `descent`          `descent` and `exchange`
    more           `sampled`     the Frank-Wolfe steps alone          the runs of `relaxation` alone
"""

from typing import NamedTuple

import numpy as np

from baselines.one_step.descent.bfgs import descend_from
from baselines.one_step.descent.exchange import exchange_power
from baselines.one_step.descent.multi_start import best_candidate
from baselines.one_step.power.breakpoints import SMOOTHING, is_steep, smoothed_losses
from baselines.one_step.power.levels import choose_levels, entries_per_state, shared_levels, with_losses
from baselines.one_step.power.relaxation import Objective, relax_and_round
from baselines.one_step.problem import ANY, CostTable, Problem, Request, Solution
from baselines.one_step.ranks import node_ranks
from baselines.one_step.size import chunks
from baselines.one_step.xor.exact import ExactObjective
from baselines.one_step.xor.per_relay import first_masks
from baselines.one_step.xor.sampled import SampledObjective
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network
from relay_gym.model.spending.limits import shared

_GLOBAL_TRANSMITTERS = 7
_LOSSES = 2**22  # at a time
_EXACT_DRAFTS, _SAMPLED_DRAFTS = 2, 1  # alternations before the last
_BOOSTS = (1, 0.03, 0.2, 5, 30)  # a relaxation starts from equal power times each of these
_EXCHANGE_TOLERANCE = 1e-4


class _Pass(NamedTuple):
    """How hard power control tries under a gentle curve."""

    exact_rounds: int  # of rebalancing, before a descent
    sampled_rounds: int  # of rebalancing, which is all that samples allow
    tolerance: float  # of the descent


_DRAFT, _FINAL = _Pass(0, 4, 1e-5), _Pass(4, 10, 1e-9)  # where another pass follows, and in the last


def build_objective(net: Network, problem: Problem, ranks: np.ndarray, seed: int) -> Objective:
    """The objective of a whole network: summed for a table of costs, and sampled for a trace."""
    if isinstance(problem.cost, CostTable):
        return ExactObjective(net, problem.cost.table, ranks)
    return SampledObjective(net, problem.covariance, problem.cost.weight, ranks, seed)


class _Search:
    """A batch of problems, and the moves that improve a decision for each."""

    def __init__(self, net: Network, problem: Problem, configuration: np.ndarray, seed: int) -> None:
        self.net, self.problem, self.steep = net, problem, is_steep(problem.belief.curves)
        self.exact = isinstance(problem.cost, CostTable)
        self.ranks = node_ranks(net, problem.belief, problem.covariance)
        self.small = self.exact and net.transmitters <= _GLOBAL_TRANSMITTERS
        self.objective = build_objective(net, problem, self.ranks, seed)
        if not self.small:
            self.levels = with_losses(net, problem, shared_levels(net, problem))
        self.equal = self._share(np.hstack([np.ones((len(configuration), net.sensors)), configuration != 0]))
        self.start = Solution(configuration.copy(), self.equal.copy(), np.full(len(configuration), np.inf))

    def _share(self, weights: np.ndarray) -> np.ndarray:
        return shared(weights, self.problem.spend, self.problem.cap)

    def _losses(self, power: np.ndarray) -> np.ndarray:
        return link_losses(self.problem.belief, self.net.links.sender, power)

    def _smoothed_losses(self, boost: float = 1.0) -> np.ndarray:
        """High where a link would take much more than `boost` equal shares to work, and low where less."""
        return smoothed_losses(self.net, self.problem.belief, boost * self.equal, smoothing=1.0)

    def _valued(self, configuration: np.ndarray, power: np.ndarray) -> Solution:
        return Solution(configuration, power, self.objective.value(configuration, self._losses(power)))

    def _rebalance(self, configuration: np.ndarray, power: np.ndarray, rounds: int) -> np.ndarray:
        """Under a gentle curve: move the powers, in ever smaller steps, towards the best levels."""
        for turn in range(rounds):
            weight = self.objective.weights(configuration, self._losses(power))
            level = choose_levels(self.levels, weight, self.problem.spend, within=False)
            wanted = self._share(self.levels.powers(level))
            power = self._share(power + 2 / (turn + 4) * (wanted - power))
        return power

    def _relax(self, now: Solution, *, choosing: bool) -> Solution:
        """Under a steep curve: the best of `now` and several relaxations, with relays `choosing` or not."""
        best = self._valued(now.configuration.copy(), now.power.copy())
        for attempt, boost in enumerate(_BOOSTS):
            masks, loss = now.configuration.copy(), self._smoothed_losses(boost)
            turns = self.ranks + 3 * attempt  # so that other nodes are rounded first
            level = relax_and_round(
                self.objective, self.levels, self.problem.spend, turns, masks, loss, choosing=choosing
            )
            best.adopt(self._valued(masks, self._share(self.levels.powers(level))))
        return best

    def _polish(self, now: Solution) -> Solution:
        """Under a steep curve: leave the discrete levels, where the exact objective allows it."""
        if self.exact and not self.small:
            descend_from(self.net.links, self.problem, now, _DRAFT.tolerance)
            order = self.ranks.argsort(axis=1)
            exchange_power(self.net.links, self.problem, now, order, _EXCHANGE_TOLERANCE)
        return now

    def improve_power(self, now: Solution, effort: _Pass = _FINAL) -> Solution:
        """Power control for the configurations of `now`, from its powers."""
        masks = now.configuration
        if self.small:
            return best_candidate(self.net.links, self.problem, masks[:, None])
        if self.steep:
            return self._polish(self._relax(now, choosing=False))
        if not self.exact:  # the samples' noise would hide which of two near powers is better
            return self._valued(masks, self._rebalance(masks, now.power, effort.sampled_rounds))
        found = Solution(*map(np.copy, now))
        if effort.exact_rounds:
            found = self._valued(found.configuration, self._rebalance(masks, now.power, effort.exact_rounds))
            found.adopt(self._valued(masks, now.power))
        descend_from(self.net.links, self.problem, found, effort.tolerance)
        return found

    def improve_relays(self, now: Solution) -> Solution:
        """Each relay's best operation in turn, at the powers of `now`."""
        masks, loss = now.configuration.copy(), self._losses(now.power)
        if self.steep:
            loss += SMOOTHING * (self._smoothed_losses() - loss)
        if self.net.relays:
            self.objective.choose_operations(masks, loss)
        return now._replace(configuration=masks)

    def improve_relays_with_power(self, now: Solution) -> Solution:
        """Each relay's best operation in turn, with global power control for each that it tries."""
        net, best = self.net, Solution(*map(np.copy, now))
        for rank, relay in np.ndindex(net.relays, net.relays):
            rows = np.flatnonzero(self.ranks[:, net.sensors + relay] == net.sensors + rank)
            candidates = np.repeat(best.configuration[rows, None], net.operation_counts[relay], axis=1)
            candidates[:, :, relay] = net.links.operations(relay)
            best.adopt(best_candidate(net.links, self.problem.take(rows), candidates), rows)
        return best

    def alternate(self) -> Solution:
        """Improve the relays and the powers in turn."""
        now = self.start
        if not self.steep:
            for effort in [_DRAFT] * (_EXACT_DRAFTS if self.exact else _SAMPLED_DRAFTS) + [_FINAL]:
                now = self.improve_power(self.improve_relays(now), effort)
            return now
        if self.small:
            return self.improve_relays_with_power(self.improve_relays_with_power(self.improve_power(now)))
        now = self._relax(now, choosing=False)
        if self.net.relays:
            now = self._relax(now, choosing=True)
            now.adopt(self._relax(self.improve_relays(now), choosing=False))  # as smoothing may mislead
        return self._polish(now)


def search(net: Network, problem: Problem, request: Request) -> Solution:
    masks, parts = first_masks(net, problem, request), []
    for part in chunks(len(masks), _LOSSES // entries_per_state(net)):
        each = _Search(net, problem.take(part), masks[part], request.seed)
        parts.append(each.alternate() if request.rule == ANY else each.improve_power(each.start))
    found = Solution(*map(np.concatenate, zip(*parts, strict=True)))
    if request.rule != ANY:
        found.power[:, net.sensors :] *= masks != 0
    return found
