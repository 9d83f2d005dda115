"""The scheduler `best-route`: greedy routing on node-disjoint paths, for any size and any number of hops.

A relay sends one packet a step, so it can be on one route. For a limit of m transmitters:

1. Each link gets its chance of success at the power total / m.
2. The sensor with the highest saving times chance takes its likeliest path over the relays that are still
   free (Bellman-Ford with a limit on the hops). That repeats until the m places are taken. A sensor's saving
   is what it would take off the next cost if it alone arrived.
3. The nodes on the routes share the power in proportion to gain^-e (fractional channel inversion).

A few m and e are tried, and the one that takes most off the next cost is kept. That counts only each sensor's
own route. Routes share no link, so it is exact for independent plants. Otherwise a row that arrives with
chance p counts as a sure one of precision p / (1 + (1 - p) snr), a mean-field approximation.
"""

from collections.abc import Callable

import numpy as np

from baselines.one_step.message_passing.information import cost_weight, measurements_at
from baselines.one_step.problem import MINIMUM_SHARE
from baselines.schedulers.base import Scheduler
from relay_gym.errors import UnsupportedError
from relay_gym.model.knowledge import belief, link_losses
from relay_gym.model.network import Network
from relay_gym.runtime.jit import compiled, entry
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LIMITS = 8  # how many values of m are tried
_INVERSIONS = (0.0, 0.5, 1.0)  # e
_GATEWAY, _UNUSED = -1, -1


@compiled
def _likeliest_paths(
    sender: np.ndarray,
    receiver: np.ndarray,
    success: np.ndarray,
    used: np.ndarray,
    best: np.ndarray,
    via: np.ndarray,
) -> None:
    """Fill best[h, t], the highest chance from t to the gateway within h hops, and `via`, its first link."""
    for t in range(len(used)):
        best[0, t] = 0.0
    for hops in range(1, len(best)):
        for t in range(len(used)):
            best[hops, t] = 0.0
        for k in range(len(sender)):
            t = sender[k]
            chance = success[k] * (1.0 if receiver[k] == _GATEWAY else best[hops - 1, receiver[k]])
            if used[t] == _UNUSED and chance > best[hops, t]:
                best[hops, t], via[hops, t] = chance, k


@entry
def _routes(
    sender: np.ndarray,
    receiver: np.ndarray,
    success: np.ndarray,
    saving: np.ndarray,
    places: int,
    longest: int,
) -> tuple[np.ndarray, np.ndarray]:
    """(states, transmitters) the link on which each node sends, and the sensor whose packet it carries."""
    transmitters = np.count_nonzero(receiver == _GATEWAY)
    link = np.full((len(saving), transmitters), _UNUSED)
    carried = link.copy()
    best, via = np.empty((longest + 1, transmitters)), np.empty((longest + 1, transmitters), np.int64)
    for s in range(len(saving)):
        left = places
        while left:
            hops = min(left, longest)
            _likeliest_paths(sender, receiver, success[s], link[s], best[: hops + 1], via)
            sensor, highest = _UNUSED, 0.0
            for i in range(saving.shape[1]):
                if saving[s, i] * best[hops, i] > highest:
                    sensor, highest = i, saving[s, i] * best[hops, i]
            if sensor == _UNUSED:
                break
            t = sensor
            while t != _GATEWAY:
                link[s, t], carried[s, t] = via[hops, t], sensor
                t, hops, left = receiver[via[hops, t]], hops - 1, left - 1
    return link, carried


def _valuation(net: Network, states: States) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The (states, sensors) savings, and what such an array of chances takes off each state's next cost."""
    if net.estimator.by_age:
        saving = net.estimator.cost_at(states.age + 1) - net.estimator.cost_at(0 * states.age)
        return saving, lambda chance: (saving * chance).sum(axis=1)
    G, owner = cost_weight(net), net.plant.owner
    seen = measurements_at(net, states.covariance, G)
    shared, energy = seen.rows @ seen.cross, seen.cross.mT @ G @ seen.cross

    def taken_off(chance: np.ndarray) -> np.ndarray:
        precision = (chance[:, owner] / (1 + (1 - chance[:, owner]) * seen.snr))[..., None]
        return np.einsum(
            "sii->s", np.linalg.solve(np.eye(len(owner)) + precision * shared, precision * energy)
        )

    return np.add.reduceat(seen.alone, net.plant.outputs.first[:-1], axis=1), taken_off


class BestRoute(Scheduler):
    """The measurements that are worth most go along their likeliest free paths, which share the power.

    It only forwards, does not plan ahead, and spends from each store at most its mean harvest.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        net = self.net
        if net.channels:
            raise UnsupportedError(
                "best-route chooses paths over relays, and does not assign channels; use joint"
            )
        if "forward" not in net.links.names:
            raise UnsupportedError('best-route only forwards; add "forward" to operations, or use joint')
        self._receiver = np.concatenate([np.full(net.transmitters, _GATEWAY), net.sensors + net.listener])
        self._places = np.unique(np.geomspace(1, net.limits.slots, _LIMITS).round().astype(int)).tolist()

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, known = self.net, belief(self.scenario, states.gain)
        sender, rows = net.links.sender, np.arange(len(states.gain))[:, None]
        allowed = net.limits.steady(states.level, states.budget)
        saving, taken_off = _valuation(net, states)

        def success_at(power: np.ndarray) -> np.ndarray:
            return (1 - net.links.failure[sender]) * (1 - link_losses(known, sender, power))

        links, powers, values = [], [], []
        for places in self._places:
            success = success_at(np.minimum(allowed.cap, allowed.total[:, None] / places))
            link, carried = _routes(sender, self._receiver, success, saving, places, max(net.hops))
            amplitude = np.where(link == _UNUSED, np.inf, known.scale[rows, link])
            weakest = np.minimum(amplitude.min(axis=1, keepdims=True), np.finfo(float).max)
            for inversion in _INVERSIONS:
                weight = np.maximum((weakest / amplitude) ** (2 * inversion), MINIMUM_SHARE)
                power = allowed.divided(weight * (link != _UNUSED))
                chance = np.ones((len(link), net.sensors + 1))  # the last column takes the unused nodes
                np.multiply.at(chance, (rows, carried), success_at(power)[rows, link])
                values.append(taken_off(chance[:, :-1] * (link[:, : net.sensors] != _UNUSED)))
                links.append(link)
                powers.append(power)
        chosen = np.argmax(values, axis=0), rows[:, 0]
        return self._forwarding(np.array(links)[chosen]), np.array(powers)[chosen]

    def _forwarding(self, link: np.ndarray) -> np.ndarray:
        """The (states, relays) masks with which relays pass on what these links bring them."""
        net = self.net
        configuration = np.zeros((len(link), net.relays), np.int64)
        state, speaker = np.nonzero(link >= net.transmitters)
        configuration[state, self._receiver[link[state, speaker]] - net.sensors] = 1 << speaker
        return configuration
