"""Local search for a network of any size: exact where that is affordable, sampled beyond."""

import numpy as np

from baselines.optimiser import exact_moves, sampled_moves
from baselines.optimiser.objective import Problem, Solution, build_problem
from relay_gym.expectation import ROUTINE_EXACT_PACKETS, next_traces
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, network
from relay_gym.model.power import shared
from relay_gym.scenario import Scenario
from relay_gym.state import States

ALTERNATIONS = 2


def is_exact(net: Network) -> bool:
    return net.transmitters <= ROUTINE_EXACT_PACKETS


def trace_problem(scenario: Scenario, states: States) -> Problem:
    """The paper's problem: spend the budget for the least expected Tr P'."""
    net = network(scenario)
    cost = (
        next_traces(net, states.covariance)
        if is_exact(net)
        else np.tile(np.eye(net.states).ravel(), (len(states.gain), 1))
    )
    return build_problem(net, belief(scenario, states.gain), states.covariance, cost, states.allowance)


def equal_power(net: Network, spend: np.ndarray, relays: bool = True) -> np.ndarray:
    """(states, transmitters) equal shares among the nodes that transmit, within their peaks."""
    weights = np.ones((len(spend), net.transmitters))
    weights[:, net.sensors :] = relays
    return shared(weights, spend, net.links.peak)


def _begin(net: Network, problem: Problem, configuration: np.ndarray) -> Solution:
    power = equal_power(net, problem.spend, bool(configuration.any()))
    return Solution(np.array(configuration, order="C"), power, np.zeros(len(power)))


def control_power(net: Network, problem: Problem, configuration: np.ndarray, seed: int = 0) -> Solution:
    """The best powers for (states, relays) masks."""
    now = _begin(net, problem, configuration)
    if is_exact(net):
        exact_moves.improve_power(net, problem, now)
    else:
        sampled_moves.improve(net, problem, now, False, seed)
    now.power[:, net.sensors :] *= configuration != 0
    return now


def search_locally(net: Network, problem: Problem, configuration: np.ndarray, seed: int = 0) -> Solution:
    """From these masks at equal power, alternate a pass over the relays with power control."""
    now = _begin(net, problem, configuration)
    for _ in range(ALTERNATIONS):
        if is_exact(net):
            exact_moves.improve_relays(net, problem, now)
            exact_moves.improve_power(net, problem, now)
        else:
            sampled_moves.improve(net, problem, now, True, seed)
            sampled_moves.improve(net, problem, now, False, seed)
    return now
