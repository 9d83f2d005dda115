"""How heavy the cost's tail is at best, where links are Markov chains of `success`.

In a step of an outage a plant's cost grows by the factor rho^2, with rho the spectral radius of its A. If an
outage goes on with the probability r, then Prob(cost > x) ~ x^-alpha with alpha = -ln r / ln rho^2. Under any
policy r is at least the chance that all the plant's links stay in their worst states, and the best one fails.
With several channels such outages are too rare to show in a sample, even where they make the mean infinite.
"""

import math
from collections.abc import Iterable

import numpy as np

from relay_gym.model.network import network
from relay_gym.scenario import Scenario, separate_plants
from relay_gym.scenario.plants import OwnPlant
from relay_gym.scenario.sections import Process


def spectral_radii(plants: Iterable[OwnPlant | Process]) -> np.ndarray:
    return np.array([np.abs(np.linalg.eigvals(np.array(plant.A))).max() for plant in plants])


def highest_tail_index(scenario: Scenario) -> float:
    """An alpha that no policy exceeds; inf unless there are separate plants, and neither power nor relays."""
    net = network(scenario)
    if net.has_power or net.relays or not (scenario.plants or scenario.sends_estimates):
        return math.inf
    chains = net.fading.law.chains
    assert chains is not None
    links = np.arange(len(chains.levels))
    worst = np.where(chains.stationary > 0, chains.levels, np.inf).argmin(axis=1)
    stays = chains.transition[links, worst, worst].reshape(net.sensors, -1).prod(axis=1)
    fails = 1 - np.minimum(chains.levels[links, worst], 1).reshape(net.sensors, -1).max(axis=1)
    radii = spectral_radii(separate_plants(scenario))
    grows = (radii > 1) & (stays * fails > 0)
    return float(np.min(-np.log((stays * fails)[grows]) / np.log(radii[grows] ** 2), initial=math.inf))
