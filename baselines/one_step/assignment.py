"""The linear assignment problem, for separate plants and no relays. It is exact at any size.

    maximise the sum, over the plants i that get a channel c(i), of success[i, c(i)] * saving[i]

`saving` is what a plant's recovery takes off the cost. Slots are channels that are all alike. Where the
senders share a budget equally, each number of senders is an assignment of its own.
"""

import functools

import numpy as np

from baselines.one_step.problem import Problem, Request, Savings, Solution
from baselines.one_step.size import count_slots
from relay_gym.errors import UnsupportedError
from relay_gym.model.knowledge import Belief, link_losses
from relay_gym.model.links import as_masks
from relay_gym.model.network import Network
from relay_gym.scenario import owned_states


@functools.lru_cache(maxsize=8)
def sensor_of_each_state(net: Network) -> np.ndarray | None:
    """With measurements: whose plant each state is in, or -1. None if two sensors' plants are coupled."""
    plant = net.plant
    reads = np.logical_or.reduceat(plant.C != 0, plant.outputs.first[:-1])
    owns = owned_states(reads, plant.A, plant.Q, net.cost.weight)
    return None if owns.sum(axis=0).max() > 1 else (np.arange(1, net.sensors + 1) @ owns) - 1


def _shares_power(net: Network) -> bool:
    return net.has_power and not net.limits.per_node and net.limits.slots > 1


def serves(net: Network, request: Request) -> bool:
    if net.channels:
        return True
    picks_senders = request.power == "equal" and count_slots(net) > 0
    return net.estimator.by_age and not net.relays and (picks_senders or not net.has_power)


def check_size(net: Network, request: Request) -> None:
    if not net.estimator.by_age and net.limits.slots > 1 and sensor_of_each_state(net) is None:
        raise UnsupportedError(
            f"{request.caller} on channels needs a plant of its own for each sensor; use max-age"
        )
    if _shares_power(net) and np.ptp(np.minimum(net.limits.peak, 1e300)):
        raise UnsupportedError(
            f"{request.caller} on channels needs the same peak_power at all the sensors; use max-age"
        )
    if _shares_power(net) and request.power == "controlled":
        raise UnsupportedError(
            f"{request.caller} has no power control across channels; use exhaustive, which finds the best "
            "assignment at equal power"
        )


def chances(net: Network, known: Belief, power: np.ndarray) -> np.ndarray:
    """(states, sensors, channels) of success at (states, sensors) powers; one column without channels."""
    return 1 - link_losses(known, net.links.sender, power).reshape(len(power), net.sensors, -1)


def best_assignment(benefit: np.ndarray, senders: int) -> np.ndarray:
    """(states, sensors) channels, or -1, for so many senders with the largest total `benefit`.

    `benefit` is (states, sensors, channels). A single channel carries any number, as slots do.
    """
    from scipy.optimize import linear_sum_assignment

    count, sensors, channels = benefit.shape
    result: np.ndarray = np.full((count, sensors), -1)
    if channels == 1:
        np.put_along_axis(result, np.argsort(-benefit[..., 0], axis=1, kind="stable")[:, :senders], 0, axis=1)
        return result
    cost = -benefit
    if senders < min(sensors, channels):  # stand-ins take up the other sensors and channels
        cost = np.pad(cost, [(0, 0), (0, channels - senders), (0, sensors - senders)])
        cost[:, sensors:, channels:] = np.inf
        result = np.full(cost.shape[:2], -1)
    rows, columns = np.array(list(map(linear_sum_assignment, cost))).swapaxes(0, 1)
    np.put_along_axis(result, rows, np.where(columns < channels, columns, -1), axis=1)
    return result[:, :sensors]


def best_channels(net: Network, known: Belief, power: np.ndarray) -> np.ndarray:
    """For the sensors that have power, the channels on which the most packets arrive."""
    sends = power > 0
    benefit = (1 + chances(net, known, power)) * sends[..., None]  # the 1 secures each of them a channel
    return np.where(sends, best_assignment(benefit, net.limits.slots), -1)


def _savings(net: Network, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The (states,) cost if nothing arrives, and the (states, sensors) savings."""
    if isinstance(problem.cost, Savings):
        lost, recovered = np.moveaxis(problem.cost.ends, 2, 0)
        return lost.sum(axis=1), lost - recovered
    owner = None if net.estimator.by_age or net.limits.slots == 1 else sensor_of_each_state(net)
    if owner is not None and problem.covariance[:, owner[:, None] != owner].any():
        raise UnsupportedError(
            "the covariance couples the plants of two sensors, so their channels are no linear "
            "assignment; start from a P0 that keeps them apart, or use max-age"
        )
    cost = problem.cost.of(net, problem.covariance, as_masks([0, *(1 << i for i in range(net.sensors))]))
    return cost[:, 0], cost[:, :1] - cost[:, 1:]


def search(net: Network, problem: Problem, request: Request) -> Solution:
    nothing, saving = _savings(net, problem)
    best, most = None, net.limits.slots
    for senders in range(most, 0, -1) if _shares_power(net) else [most]:
        power = np.minimum(problem.cap, problem.spend[:, None] / (senders if _shares_power(net) else 1))
        benefit = chances(net, problem.belief, power) * saving[..., None]
        channel = best_assignment(benefit, senders)
        sends = (channel >= 0) & (power > 0)
        saved = (np.take_along_axis(benefit, channel[..., None], axis=2)[..., 0] * sends).sum(axis=1)
        found = Solution(np.where(sends, channel, -1)[:, : net.choices], power * sends, -saved)
        if best is None:
            best = found
        else:
            best.adopt(found)
    assert best is not None
    return best._replace(value=nothing + best.value)
