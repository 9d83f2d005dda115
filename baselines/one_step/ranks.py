"""An order of the nodes that comes from what they are, so that their numbering changes no result."""

import numpy as np

from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network

_MIX = np.sqrt([2, 3, 5, 7, 11])  # no two unlike nodes have the same sum with these weights, but by chance
_HOPS = 2
_DECIMALS = 10  # of a signature; the rest is round-off


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, or 0 where that has no value."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=(bottom > 0) & (bottom < np.inf))


def _add_measurements(net: Network, covariance: np.ndarray, signature: np.ndarray) -> None:
    """Add to each sensor's signature the shares of the cost that it would save, now and in a step."""
    plant, weight = net.plant, net.cost.weight
    shared = plant.C @ covariance  # (states, rows, n) each output's covariance with the state
    innovation = (shared * plant.C).sum(axis=2) + plant.R
    cost = (weight * covariance).sum(axis=(1, 2))[:, None]
    now, later = (
        _ratio((each @ weight * each).sum(axis=2), innovation * cost) for each in (shared, shared @ plant.A.T)
    )
    np.add.at(signature.T, plant.owner, (_MIX[3] * now + _MIX[4] * later).T)


def _add_plants(net: Network, covariance: np.ndarray, signature: np.ndarray) -> None:
    """With local estimates: add its plant's share of the cost."""
    cost = (covariance.reshape(-1, *net.estimator.shape) * net.cost.weight).sum(axis=(2, 3))
    signature[:, : net.sensors] += _MIX[3] * _ratio(cost, cost.sum(axis=1, keepdims=True))


def node_ranks(net: Network, belief: Belief, covariance: np.ndarray) -> np.ndarray:
    """(states, transmitters) each node's place in the order, sensors before relays.

    The stronger link to the gateway goes first, as that relay should have the first pick of the work.
    Equal gains are told apart by a signature of a node's limits, of what it measures and of its
    neighbours, free of units and coordinates. Only nodes that are alike in all that go by their numbers.
    """
    peak, size = net.limits.peak, net.transmitters
    perfect = np.isinf(belief.scale)
    scale = np.where(perfect, 0, belief.scale)
    strength = _ratio(scale, scale + scale.mean(axis=1, keepdims=True)) + perfect
    signature = _MIX[0] * strength[:, :size] + _MIX[1] * _ratio(np.full(size, peak.min()), peak)
    signature += _MIX[2] * net.links.failure
    (_add_plants if net.estimator.by_age else _add_measurements)(net, covariance, signature)

    relay, listening = net.sensors + net.listener, 1 + strength[:, size:]
    for _ in range(_HOPS):
        said = np.sin(signature)
        np.add.at(signature.T, relay, (listening * said[:, net.speaker]).T)
        np.add.at(signature.T, net.speaker, (listening * said[:, relay]).T)
    is_relay = np.broadcast_to(np.arange(size) >= net.sensors, signature.shape)
    return np.lexsort([signature.round(_DECIMALS), -belief.scale[:, :size], is_relay]).argsort(axis=1)
