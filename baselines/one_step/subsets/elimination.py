"""Greedy backward elimination, where there are too many slots to value each scheduled set exactly.

It starts with all nodes, and drops those whose links save least, a quarter of the excess at a time. With w_k
the derivative of the expected cost in the loss of link k, a node saves the sum of w_k (1 - loss_k) over its
links. The nodes that stay are then solved for as if there were no slots.
"""

import numpy as np

from baselines.one_step.power.breakpoints import SMOOTHING, is_steep, smoothed_losses
from baselines.one_step.problem import ANY, WHOLE_MASK, Problem, Request, Solution, among, keep_slots
from baselines.one_step.ranks import node_ranks
from baselines.one_step.xor import alternating, best_response
from baselines.one_step.xor.per_relay import choose_masks
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network
from relay_gym.model.spending.limits import shared

_DROPPED = 0.25  # of the nodes in excess, a round; two that stand in for each other must not both go
_NO_SIGNAL = 1e-150  # the scale of a link that is left out; 0 would be an outage, not zero power


def _only(net: Network, problem: Problem, scheduled: np.ndarray) -> Problem:
    """The problem in which the nodes that are not `scheduled` have no power and no links."""
    scale = np.where(scheduled[:, net.links.sender], problem.belief.scale, _NO_SIGNAL)
    belief = problem.belief._replace(scale=np.ascontiguousarray(scale))
    return problem._replace(belief=belief, cap=np.where(scheduled, problem.cap, 0.0))


class _Elimination:
    def __init__(self, net: Network, problem: Problem, request: Request) -> None:
        self.net, self.problem, self.request = net, problem, request
        self._allowed = request.allowed(net, len(problem.spend))
        self._ranks = node_ranks(net, problem.belief, problem.covariance)
        self._objective = alternating.build_objective(net, problem, self._ranks, request.seed)
        self._smoothing = SMOOTHING * is_steep(problem.belief.curves)

    def _masks(self, power: np.ndarray) -> np.ndarray:
        """The relays' operations among the nodes with power; by the per-relay rule, if they may choose."""
        net, masks, rule = self.net, self._allowed, self.request.rule
        if rule == ANY:
            masks = choose_masks(net, self.problem.belief, self.problem.covariance, power)
        heard = among(net, masks, power > 0)
        return heard * (heard == masks) if rule == WHOLE_MASK else heard

    def _valued(self, masks: np.ndarray, power: np.ndarray) -> Solution:
        loss = link_losses(self.problem.belief, self.net.links.sender, power)
        return Solution(masks, power, self._objective.value(masks, loss))

    def _eliminate(self, power: np.ndarray, keep: int, paid: np.ndarray | float = 0.0) -> np.ndarray:
        """Which nodes stay, at most `keep`, if each would spend (states, transmitters) `power` for `paid`."""
        net, scheduled, masks = self.net, power > 0, self._masks(power)
        sends = net.links.sender[:, None] == np.arange(net.transmitters)
        own_loss = smoothed_losses(net, self.problem.belief, power, self._smoothing)
        # Fresh samples, so that a state's do not depend on how many rounds the others in its batch took.
        objective = alternating.build_objective(net, self.problem, self._ranks, self.request.seed)
        while (excess := scheduled.sum(axis=1, keepdims=True) - keep).max(initial=0) > 0:
            loss = np.ascontiguousarray(np.where(scheduled[:, net.links.sender], own_loss, 1.0))
            if self.request.rule != ANY:
                masks = self._masks(power * scheduled)
            elif net.relays:
                objective.choose_operations(masks, loss)
            saving = (objective.weights(masks, loss) * (1 - loss)) @ sends - paid
            place = np.lexsort([-self._ranks, np.where(scheduled, saving, np.inf)]).argsort(axis=1)
            scheduled &= place >= np.ceil(_DROPPED * excess)
        scheduled[:, net.sensors :] &= self._masks(power * scheduled) != 0
        return scheduled

    def _eliminate_equally(self, scheduled: np.ndarray, keep: int) -> np.ndarray:
        """`_eliminate`, with each node at the power that it would have as one of `keep`."""
        supply = self.problem.spend * np.maximum(scheduled.sum(axis=1) / keep, 1)
        return self._eliminate(shared(scheduled.astype(float), supply, self.problem.most), keep)

    def at_equal_power(self) -> Solution:
        """The best of ever fewer nodes, as fewer have more power each."""
        problem, keep = self.problem, self.net.limits.slots
        best, scheduled = Solution.unsolved(self.net.links, len(problem.spend)), problem.most > 0
        while keep:
            scheduled = self._eliminate_equally(scheduled, keep)
            power = shared(scheduled.astype(float), problem.spend, problem.cap)
            best.adopt(self._valued(self._masks(power), power))
            keep = int(keep * (1 - _DROPPED))
        return best

    def _controlled(self, scheduled: np.ndarray) -> Solution:
        """Power control, and the relays' choice if they have one, for these nodes alone."""
        problem = _only(self.net, self.problem, scheduled)
        masks = self._masks(shared(scheduled.astype(float), problem.spend, problem.cap))
        return alternating.search(self.net, problem, self.request._replace(masks=lambda: masks))

    def with_power(self) -> Solution:
        """The better of eliminating at equal power, and at the powers that would be best without slots."""
        able, slots = self.problem.most > 0, self.net.limits.slots
        best = Solution.unsolved(self.net.links, len(able))
        unlimited = self._controlled(able).power
        for scheduled in (self._eliminate_equally(able, slots), self._eliminate(unlimited, slots)):
            masks, power, _ = self._controlled(scheduled)
            power = keep_slots(power, self.problem.most * scheduled, self.problem.spend)
            best.adopt(self._valued(masks, power))
        return best

    def _priced(self, problem: Problem, power: np.ndarray) -> Solution:
        masks = self._masks(power)
        return best_response.search(self.net, problem, self.request._replace(masks=lambda: masks))

    def with_penalty(self) -> Solution:
        """Eliminate at the powers that would be best without slots, and let those that stay choose again."""
        net, problem, penalty = self.net, self.problem, self.request.penalty
        assert penalty is not None
        wanted = self._priced(problem, problem.most).power
        scheduled = self._eliminate(wanted, net.limits.slots, paid=penalty.at(wanted[:, None])[:, 0])
        return self._priced(_only(net, problem, scheduled), wanted * scheduled)


def search(net: Network, problem: Problem, request: Request) -> Solution:
    each = _Elimination(net, problem, request)
    by_power = {"equal": each.at_equal_power, "controlled": each.with_power, "priced": each.with_penalty}
    return by_power[request.power]()
