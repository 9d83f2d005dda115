"""Choosing holders when there are too many slots to value each crew exactly."""

import numpy as np

from baselines.optimiser.landmarks import landmarks, soft_losses
from baselines.optimiser.local import build_moves
from baselines.optimiser.order import node_ranks
from baselines.optimiser.per_relay import choose_per_relay
from baselines.optimiser.problem import Problem
from baselines.optimiser.slots.crew import ALL_HOLDERS, ANY, Operations
from relay_gym.model.network import Network, as_masks

_DROPPED = 0.25  # of the nodes in excess, a round; two that stand in for each other must not both go
_HOPE = 0.3  # the softness of a steep curve


def among(net: Network, masks: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """(states, relays) masks without the sensors and relays that are not `holding` a slot."""
    bits = as_masks([1 << i for i in range(net.sensors)])
    holders = np.bitwise_or.reduce(bits * holding[:, : net.sensors], axis=1)
    return (masks & holders[:, None]) * holding[:, net.sensors :]


def only(net: Network, problem: Problem, holding: np.ndarray) -> Problem:
    """The problem in which the nodes that are not `holding` have no power and no links."""
    scale = np.where(holding[:, net.links.sender], problem.belief.scale, 0.0)
    belief = problem.belief._replace(scale=np.ascontiguousarray(scale))
    return problem._replace(belief=belief, cap=np.where(holding, problem.cap, 0.0))


def thin_out(
    net: Network,
    problem: Problem,
    operations: Operations,
    power: np.ndarray,
    paid: np.ndarray | float = 0.0,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Start with everyone, and drop those whose links save least until the rest fit the slots.

    Args:
        net: a network with slots.
        problem: the batch.
        operations: what the relays may do.
        power: (states, transmitters) what each node would spend as a holder.
        paid: (states, transmitters) what that would cost it.
        seed: fixes the samples, if the network needs any.

    Returns:
        (states, relays) masks, and (states, transmitters) whether each node holds a slot.
    """
    ranks, holding = node_ranks(net, problem.belief, problem.covariance), power > 0
    moves, softness = build_moves(net, problem, ranks, seed), _HOPE * landmarks(problem.belief.curves).steep
    sends = net.links.sender[:, None] == np.arange(net.transmitters)
    own_loss, masks = soft_losses(net, problem.belief, power, softness), operations.masks.copy()
    if operations.rule == ANY:
        masks = choose_per_relay(net, problem.belief, problem.covariance, power)
    while True:
        loss = np.ascontiguousarray(np.where(holding[:, net.links.sender], own_loss, 1.0))
        excess = np.maximum(holding.sum(axis=1) - net.limits.slots, 0)
        if operations.rule == ALL_HOLDERS:
            masks = among(net, masks, holding)
        if not excess.any():
            break
        if operations.rule == ANY and net.relays:
            moves.choose_operations(masks, loss)
        saving = (moves.weights(masks, loss) * (1 - loss)) @ sends - paid
        place = np.lexsort([-ranks, np.where(holding, saving, np.inf)]).argsort(axis=1)
        holding &= place >= np.ceil(_DROPPED * excess)[:, None]
    if operations.rule == ANY:
        masks = choose_per_relay(net, problem.belief, problem.covariance, power * holding)
    heard = among(net, masks, holding)
    if operations.rule != ANY and operations.rule != ALL_HOLDERS:
        heard *= heard == masks
    holding[:, net.sensors :] &= heard != 0
    return heard, holding
