"""The paper's per-relay rule: each relay's best operation, were it and the sensors that it hears alone."""

import numpy as np

from baselines.one_step.power.breakpoints import TIE_BREAK, smoothed_losses
from baselines.one_step.problem import ANY, Problem, Request
from baselines.one_step.ranks import node_ranks
from baselines.one_step.size import chunks
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.expectation import next_costs
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.spending.limits import shared

MAX_HEARD = 13
_TIE = 1e-9  # relative difference at which two operations are as good
_TABLE_ENTRIES = 2**20  # at a time


def check_heard(net: Network, caller: str) -> None:
    """Refuse a network in which a relay hears too many sensors."""
    most = max(map(len, net.heard), default=0)
    if most > MAX_HEARD:
        raise UnsupportedError(
            f"{caller} would search {rounded_count(2**most - 1)} configurations of a relay that hears "
            f"{most} sensors; its limit is {MAX_HEARD} sensors a relay. Use always-xor"
        )


def check_start(net: Network, request: Request) -> None:
    """The limit of a search for powers that starts from this rule."""
    if request.rule == ANY and request.power != "equal":
        check_heard(net, request.caller)


def _over_subsets(absent: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each subset, the product of one factor a sensor; (sensors, states) to (2^sensors, states)."""
    product = np.ones((1, present.shape[1]))
    for without, within in zip(absent, present, strict=True):
        product = np.concatenate([product * without, product * within])
    return product


def _savings(direct_loss: np.ndarray, listen_loss: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(operations, states) what each operation saves if the relay's own link works.

    Takes (heard, states) losses, and (2^heard, states or 1) costs. An XOR reveals the one sensor of its
    mask that did not come directly. Summing over those cases cancels nothing, so tiny savings compare right.
    """
    chance, sets = _over_subsets(direct_loss, 1 - direct_loss), np.arange(len(cost))
    saving = np.zeros(chance.shape)
    for i in range(len(direct_loss)):
        lacking = sets[sets >> i & 1 == 0]
        gain = chance[lacking] * (cost[lacking] - cost[lacking | 1 << i])
        for other in range(len(direct_loss) - 1):  # add to each set the gains of its supersets
            halves = gain.reshape(-1, 2, 1 << other, gain.shape[1])
            halves[:, 0] += halves[:, 1]
        saving[lacking | 1 << i] += gain
    return (saving * _over_subsets(np.ones(listen_loss.shape), 1 - listen_loss))[1:]


def choose_masks(net: Network, belief: Belief, covariance: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(states, relays) masks for the least expected cost, at these (states, transmitters) powers.

    Under a steep curve, several operations often save nothing at all. The one that comes nearest to
    saving something is taken, as power control can then use it.
    """
    loss, first = smoothed_losses(net, belief, power, TIE_BREAK).T, net.links.first
    configuration, ranks = np.zeros((len(power), net.relays), np.int64), None
    covariance = covariance.reshape(-1, *net.estimator.shape)
    one_covariance = (covariance == covariance[:1]).all()  # as in the stability check
    for relay, heard in enumerate(net.heard):
        operations = net.links.operations(relay)
        for part in chunks(len(power), _TABLE_ENTRIES >> len(heard)):
            prior = covariance[:1] if one_covariance else covariance[part]
            cost = next_costs(net, prior, np.append(0, operations)).T
            saving = _savings(loss[heard, part], loss[first[relay] : first[relay + 1], part], cost)
            most = saving.max(axis=0)
            best = saving >= most - _TIE * np.abs(most)
            if best.sum() > len(most):
                ranks = node_ranks(net, belief, covariance) if ranks is None else ranks
                members = operations[:, None] >> np.array(heard) & 1
                lateness = members @ 2 ** ranks[part, heard].argsort(axis=1).argsort(axis=1).T
                best = best * (2 ** len(heard) - lateness)
            configuration[part, relay] = operations[best.argmax(axis=0)]
    return configuration


def first_masks(net: Network, problem: Problem, request: Request) -> np.ndarray:
    """Where a local search starts: see `Request.masks`."""
    if request.rule != ANY:
        return request.allowed(net, len(problem.spend))
    if request.masks:
        return request.masks()
    power = shared(np.ones(problem.cap.shape), problem.spend, problem.cap)
    return choose_masks(net, problem.belief, problem.covariance, power)
