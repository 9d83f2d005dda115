"""The bound of last resort: the cost when every sensor is recovered in every step."""

import numpy as np

from baselines.bounds import packet_rate
from baselines.bounds.method import BoundMethod
from baselines.mdp import features
from relay_gym.expectation import lossless_covariance

bound = BoundMethod(
    lambda scenario, terms: float(np.sum(terms.weight * lossless_covariance(scenario))),
    assumes=[
        features.Feature(
            "a scenario that `packet-rate` does not serve",
            lambda each: features.unmet(packet_rate.bound.assumes, each),
        )
    ],
    ignores=[features.Feature("that any packet is lost or has to wait", lambda each: True)],
)
