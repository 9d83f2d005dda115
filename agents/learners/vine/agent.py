"""From the actor's outputs to a decision."""

import numpy as np
import torch

from agents.learners.vine.features import equal_share
from agents.learners.vine.networks import Actor
from agents.learners.vine.options import draw
from relay_gym import Decision, Scenario, State
from relay_gym.model.network import network
from relay_gym.runtime.jit import entry
from relay_gym.spaces.observation import observe
from relay_gym.state import unpack

_MOST_LOG_POWER = 20.0  # either way, against overflow


def powers(
    scenario: Scenario, on: np.ndarray, log_power: np.ndarray, level: np.ndarray, budget: np.ndarray
) -> np.ndarray:
    """(states, transmitters) powers for the nodes that are `on`, within the (states, stores) levels.

    A plain budget is shared out in proportion to exp(log_power). From a store that keeps what is not spent,
    a node asks for that many equal shares. A store that holds L and is asked for P gives P L / hypot(P, L).
    With a hard limit, an agent that asks for too much would get no sign that less is better.
    """
    if not scenario.has_power:
        return on.astype(float)
    net = network(scenario)
    wanted = np.exp(log_power.clip(-_MOST_LOG_POWER, _MOST_LOG_POWER)) * on
    wanted = wanted * (equal_share(net) * budget[:, None])
    _fit_to_stores(wanted, np.ascontiguousarray(level), net.limits.first, net.limits.peak, net.limits.keeps)
    return wanted


@entry
def _fit_to_stores(
    power: np.ndarray, level: np.ndarray, first: np.ndarray, peak: np.ndarray, keeps: bool
) -> None:
    for s in range(len(power)):
        for store in range(len(first) - 1):
            asked = 0.0
            for node in range(first[store], first[store + 1]):
                asked += power[s, node]
            if asked > 0:
                factor = level[s, store] / (np.hypot(asked, level[s, store]) if keeps else asked)
                for node in range(first[store], first[store + 1]):
                    power[s, node] = min(factor * power[s, node], peak[node])


class VineAgent:
    """It takes the likeliest option at each pick, and the median power."""

    batched = True

    def __init__(self, network: Actor, scenario: Scenario) -> None:
        self.network, self.scenario = network, scenario

    def decide(self, state: State) -> Decision:
        states = unpack(self.scenario, state)
        observation = np.atleast_2d(observe(self.scenario, state)).T.copy()
        with torch.no_grad():
            outputs = self.network(torch.as_tensor(observation, device=self.network.bias.device))
        logits, log_powers = (part.cpu().numpy() for part in outputs)
        _, _, (member,), (configuration,) = draw(self.network.options, logits)
        log_power = np.take_along_axis(log_powers, member, axis=1)
        power = powers(self.scenario, member >= 0, log_power, states.level, states.budget)
        return states.decision(configuration, power)
