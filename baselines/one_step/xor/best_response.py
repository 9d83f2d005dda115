"""Best-response iteration (block coordinate descent) for power with a penalty, on a network of any size.

With w_k the derivative of the expected cost in the loss of link k, a node takes the level u with the least

    penalty(u) + sum over its links k of w_k loss_k(u)

Groups of nodes take turns at that, and the relays choose after each round. Nodes that can stand in for each
other would overshoot if all moved at once.
"""

import numpy as np

from baselines.one_step.power.breakpoints import is_steep, smoothed_losses
from baselines.one_step.power.levels import priced_levels, with_losses
from baselines.one_step.problem import Problem, Request, Solution
from baselines.one_step.ranks import node_ranks
from baselines.one_step.xor.alternating import build_objective
from baselines.one_step.xor.per_relay import first_masks
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import Network

_TURNS, _GROUPS = 12, 3  # of best responses, and the groups of nodes that take turns at them
_FIRST_SHARES = (0.1, 1.0)  # of their most, at which all nodes start


def search(net: Network, problem: Problem, request: Request) -> Solution:
    assert request.penalty is not None
    ranks, start = node_ranks(net, problem.belief, problem.covariance), first_masks(net, problem, request)
    objective = build_objective(net, problem, ranks, request.seed)
    levels = with_losses(net, problem, priced_levels(net, problem))
    penalty, best = request.penalty.at(levels.power), Solution.unsolved(net.links, len(ranks))
    sends = net.links.sender[:, None] == np.arange(net.transmitters)
    for share in _FIRST_SHARES:
        masks, power = start.copy(), share * problem.most
        loss = smoothed_losses(net, problem.belief, power, smoothing=float(is_steep(problem.belief.curves)))
        for turn in range(_TURNS):
            if turn % _GROUPS == 0 and net.relays:
                objective.choose_operations(masks, loss)
            linear_cost = levels.loss @ (objective.weights(masks, loss)[:, :, None] * sends)
            wanted = levels.powers((penalty + linear_cost).argmin(axis=1))
            power = np.where((ranks + turn) % _GROUPS == 0, wanted, power)
            loss = link_losses(problem.belief, net.links.sender, power)
            if turn >= _GROUPS - 1:
                paid = request.penalty.at(power[:, None]).sum(axis=(1, 2))
                best.adopt(Solution(masks, power, objective.value(masks, loss) + paid))
    return best
