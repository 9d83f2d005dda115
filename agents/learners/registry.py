"""The learners by name. Importing this imports torch."""

import numpy as np
import torch

from agents.learners.base import Learner
from agents.learners.graph.learner import GraphLearner
from agents.learners.lookahead import LookaheadLearner
from agents.learners.sb3 import NAMES, SB3Learner
from agents.runs.weights import Weights
from relay_gym.scenario import Scenario
from relay_gym.state import Policy

LEARNERS: dict[str, type[Learner]] = {
    **dict.fromkeys(NAMES, SB3Learner),
    "lookahead": LookaheadLearner,
    "graph": GraphLearner,
}


def arrays_of(network: torch.nn.Module) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}


def fill(network: torch.nn.Module, weights: Weights) -> None:
    weights.check_arrays(arrays_of(network))
    network.load_state_dict({name: torch.from_numpy(array) for name, array in weights.arrays.items()})


def rebuild(weights: Weights, scenario: Scenario, trained_on: Scenario) -> Policy:
    """Stored weights as a policy on `scenario`, which for most algorithms needs the shape of `trained_on`."""
    weights.check_fits(scenario)
    learner = LEARNERS[weights.settings.algo]
    with torch.random.fork_rng(devices=[]):  # loading an agent must not disturb the user's own seeding
        network = learner.build_network(scenario, weights.settings)
    fill(network, weights)
    return learner.as_policy(network, scenario, weights.settings, trained_on)
