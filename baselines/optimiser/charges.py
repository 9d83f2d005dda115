"""Power that is paid for: each node has a curve of what its spend costs, on top of the cost of P'."""

from dataclasses import dataclass

import numpy as np

from baselines.optimiser.landmarks import landmarks, soft_losses
from baselines.optimiser.local import build_moves
from baselines.optimiser.menu import Menu, menu_of, threshold_levels
from baselines.optimiser.order import node_ranks
from baselines.optimiser.problem import LEAST_SHARE, Problem, Solution
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network

PROBES = np.linspace(0, 1, 9) ** 2  # the shares of its most at which a node's charge is known
_LEVELS = np.linspace(0, 1, 20) ** 3  # the shares that it chooses from; dense where a full battery spends
_TURNS, _GROUPS = 12, 3  # of best responses, and the groups of nodes that take turns at them
_FIRST_SHARES = (0.1, 1.0)  # of their most, at which all nodes start


@dataclass(frozen=True)
class Charges:
    """What each node pays for its power."""

    most: np.ndarray  # (states, transmitters) power
    cost: np.ndarray  # (states, probes, transmitters) of spending each share in PROBES; the first is 0

    def take(self, rows: np.ndarray | slice) -> "Charges":
        return Charges(self.most[rows], self.cost[rows])

    def at(self, power: np.ndarray) -> np.ndarray:
        """The charges for (states, levels, transmitters) powers.

        They follow a parabola in amplitude through the three nearest probes, so a fixed price is exact.
        """
        most = self.most[:, None]
        position = (len(PROBES) - 1) * np.sqrt(
            np.divide(power, most, out=np.zeros(power.shape), where=most > 0)
        )
        middle = np.clip(np.rint(position).astype(int), 1, len(PROBES) - 2)
        below, at, above = (np.take_along_axis(self.cost, middle + step, axis=1) for step in (-1, 0, 1))
        x = position - middle
        return at + x * (above - below) / 2 + x * x * (above - 2 * at + below) / 2

    def total(self, power: np.ndarray) -> np.ndarray:
        """(states,) what (states, transmitters) powers cost."""
        return self.at(power[:, None]).sum(axis=(1, 2))


def power_levels(net: Network, problem: Problem) -> np.ndarray:
    """(states, levels, transmitters) ascending powers to choose from; with slots, all hold one."""
    most, marks = problem.most[:, None], landmarks(problem.belief.curves)
    power = most * _LEVELS[:, None]
    if marks.steep:
        power = np.sort(np.hstack([power, threshold_levels(net, problem, marks)[:, 1:-1]]), axis=1)
    return np.maximum(power, LEAST_SHARE * most * net.limits.slotted)


def _best_responses(menu: Menu, charge: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each node's best power, were the cost linear in the losses with these (states, links) weights."""
    sends = menu.sender[:, None] == np.arange(charge.shape[2])
    return menu.powers((charge + menu.loss @ (weight[:, :, None] * sends)).argmin(axis=1))


def buy_power(net: Network, problem: Problem, charges: Charges, configuration: np.ndarray) -> Solution:
    """A local search for operations and paid powers, on a network of any size. It heeds no total.

    From (states, relays) masks, groups of nodes take turns at their best responses, and the relays choose
    after each round. Nodes that can stand in for each other would overshoot if all moved at once.
    """
    ranks = node_ranks(net, problem.belief, problem.covariance)
    moves, menu = build_moves(net, problem, ranks, seed=0), menu_of(net, problem, power_levels(net, problem))
    charge, best = charges.at(menu.power), Solution.unsolved(net, len(ranks))
    for share in _FIRST_SHARES:
        masks, power = configuration.copy(), share * problem.most
        loss = soft_losses(net, problem.belief, power, softness=float(landmarks(problem.belief.curves).steep))
        for turn in range(_TURNS):
            if turn % _GROUPS == 0 and net.relays:
                moves.choose_operations(masks, loss)
            wanted = _best_responses(menu, charge, moves.weights(masks, loss))
            power = np.where((ranks + turn) % _GROUPS == 0, wanted, power)
            loss = link_losses(problem.belief, net.links.sender, power)
            if turn >= _GROUPS - 1:
                best.adopt(Solution(masks, power, moves.value(masks, loss) + charges.total(power)))
    return best
