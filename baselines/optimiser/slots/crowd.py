"""Choosing holders when there are too many slots to value each crew exactly."""

import numpy as np

from baselines.optimiser.charges import Charges, buy_power
from baselines.optimiser.landmarks import landmarks, soft_losses
from baselines.optimiser.local import build_moves, control_power, search_locally
from baselines.optimiser.order import node_ranks
from baselines.optimiser.per_relay import choose_per_relay
from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.slots.controlled import keep_slots
from baselines.optimiser.slots.crew import ANY, WHOLE_MASK, Operations
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network, as_masks
from relay_gym.model.spending import shared

_DROPPED = 0.25  # of the nodes in excess, a round; two that stand in for each other must not both go
_HOPE = 0.3  # the softness of a steep curve
_NO_SIGNAL = 1e-150  # the scale of a link that is left out; 0 would be an outage, not zero power


def among(net: Network, masks: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """(states, relays) masks without the sensors and relays that are not `holding` a slot."""
    bits = as_masks([1 << i for i in range(net.sensors)])
    holders = np.bitwise_or.reduce(bits * holding[:, : net.sensors], axis=1)
    return (masks & holders[:, None]) * holding[:, net.sensors :]


def _only(net: Network, problem: Problem, holding: np.ndarray) -> Problem:
    """The problem in which the nodes that are not `holding` have no power and no links."""
    scale = np.where(holding[:, net.links.sender], problem.belief.scale, _NO_SIGNAL)
    belief = problem.belief._replace(scale=np.ascontiguousarray(scale))
    return problem._replace(belief=belief, cap=np.where(holding, problem.cap, 0.0))


class Crowd:
    """Starts with everyone, and drops the nodes whose links save least until the rest fit the slots.

    It asks the objective of the whole network, whose samples `seed` fixes if there are any.
    """

    def __init__(self, net: Network, problem: Problem, operations: Operations, seed: int = 0) -> None:
        self.net, self.problem, self.operations, self.seed = net, problem, operations, seed
        self._ranks = node_ranks(net, problem.belief, problem.covariance)
        self._judge = build_moves(net, problem, self._ranks, seed)
        self._softness = _HOPE * landmarks(problem.belief.curves).steep

    def _masks(self, power: np.ndarray) -> np.ndarray:
        """The relays' operations among the nodes with power; by the per-relay rule, if they may choose."""
        net, (masks, rule) = self.net, self.operations
        if rule == ANY:
            masks = choose_per_relay(net, self.problem.belief, self.problem.covariance, power)
        heard = among(net, masks, power > 0)
        return heard * (heard == masks) if rule == WHOLE_MASK else heard

    def _valued(self, masks: np.ndarray, power: np.ndarray) -> Solution:
        loss = link_losses(self.problem.belief, self.net.links.sender, power)
        return Solution(masks, power, self._judge.value(masks, loss))

    def _thin_out(self, power: np.ndarray, keep: int, paid: np.ndarray | float = 0.0) -> np.ndarray:
        """Which nodes stay, at most `keep`, if each would spend (states, transmitters) `power` for `paid`."""
        net, holding, masks = self.net, power > 0, self._masks(power)
        sends = net.links.sender[:, None] == np.arange(net.transmitters)
        own_loss = soft_losses(net, self.problem.belief, power, self._softness)
        # Fresh samples, so that a state's do not depend on how many rounds the others in its batch took.
        moves = build_moves(net, self.problem, self._ranks, self.seed)
        while (excess := holding.sum(axis=1, keepdims=True) - keep).max(initial=0) > 0:
            loss = np.ascontiguousarray(np.where(holding[:, net.links.sender], own_loss, 1.0))
            if self.operations.rule != ANY:
                masks = self._masks(power * holding)
            elif net.relays:
                moves.choose_operations(masks, loss)
            saving = (moves.weights(masks, loss) * (1 - loss)) @ sends - paid
            place = np.lexsort([-self._ranks, np.where(holding, saving, np.inf)]).argsort(axis=1)
            holding &= place >= np.ceil(_DROPPED * excess)
        holding[:, net.sensors :] &= self._masks(power * holding) != 0
        return holding

    def _thin_out_equally(self, holding: np.ndarray, keep: int) -> np.ndarray:
        """`_thin_out`, with each node at the power that it would have as one of `keep`."""
        supply = self.problem.spend * np.maximum(holding.sum(axis=1) / keep, 1)
        return self._thin_out(shared(holding.astype(float), supply, self.problem.most), keep)

    def at_equal_power(self) -> Solution:
        """The best of ever fewer holders, as fewer have more power each."""
        problem, keep = self.problem, self.net.limits.slots
        best, holding = Solution.unsolved(self.net, len(problem.spend)), problem.most > 0
        while keep:
            holding = self._thin_out_equally(holding, keep)
            power = shared(holding.astype(float), problem.spend, problem.cap)
            best.adopt(self._valued(self._masks(power), power))
            keep = int(keep * (1 - _DROPPED))
        return best

    def _controlled(self, holding: np.ndarray) -> Solution:
        """Power control, and the relays' choice if they have one, for these nodes alone."""
        problem = _only(self.net, self.problem, holding)
        masks = self._masks(shared(holding.astype(float), problem.spend, problem.cap))
        refine = search_locally if self.operations.rule == ANY else control_power
        return refine(self.net, problem, masks, self.seed)

    def with_power(self) -> Solution:
        """The better of thinning out at equal power, and at the powers that would be best without slots."""
        able, slots = self.problem.most > 0, self.net.limits.slots
        best = Solution.unsolved(self.net, len(able))
        unlimited = self._controlled(able).power
        for holding in (self._thin_out_equally(able, slots), self._thin_out(unlimited, slots)):
            masks, power, _ = self._controlled(holding)
            power = keep_slots(power, self.problem.most * holding, self.problem.spend)
            best.adopt(self._valued(masks, power))
        return best

    def with_charges(self, charges: Charges) -> Solution:
        """Thin out at the powers that nodes would buy without slots, and let those that stay buy again."""
        net, problem = self.net, self.problem
        wanted = buy_power(net, problem, charges, self._masks(problem.most)).power
        holding = self._thin_out(wanted, net.limits.slots, paid=charges.at(wanted[:, None])[:, 0])
        return buy_power(net, _only(net, problem, holding), charges, self._masks(wanted * holding))
