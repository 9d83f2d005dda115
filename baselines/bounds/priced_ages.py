"""The Lagrangian relaxation on the plants' ages; baselines/ages/prices.py has the method.

It also bounds separate plants that send measurements. A sensor's own estimate holds all that it has ever
measured, so the gateway can do no better with the measurements themselves.
"""

import math

from baselines.ages.finite import rates
from baselines.ages.model import read_model, with_estimates
from baselines.ages.prices import can_follow_levels, relax
from baselines.bounds.method import BoundMethod
from baselines.bounds.terms import Terms, read_terms
from baselines.mdp import features
from relay_gym.model.network import network
from relay_gym.scenario import Scenario


def _applies(scenario: Scenario) -> bool:
    """Measurements with power and no channels have closer bounds of their own."""
    is_needed = scenario.sends_estimates or scenario.channels or not scenario.has_power
    return bool(is_needed) and with_estimates(scenario) is not None


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    if (local := with_estimates(scenario)) is None:
        return None
    model = read_model(local, terms.peak)
    return math.inf if rates(model).infinite else relax(model).bound - terms.constant


def _takes_any_level(scenario: Scenario) -> bool:
    model = read_model(with_estimates(scenario) or scenario, read_terms(scenario).peak)
    return not (model.fresh or can_follow_levels(model))


bound = BoundMethod(
    _compute,
    assumes=[
        features.Feature("local estimates; or a plant for each sensor, with channels or success", _applies)
    ],
    ignores=[
        features.LIMITS_IN_EACH_STEP,
        features.Feature("that links are not always at their best", _takes_any_level),
        features.Feature("that sensors send measurements, not estimates", features.MEASUREMENTS.holds),
        features.Feature("the losses of sensors that a relay hears", lambda each: each.relays),
        features.Feature(
            "that power is shared or stored",
            lambda each: each.has_power and (network(each).limits.slots > 1 or network(each).limits.keeps),
        ),
        features.Feature(
            "that knowledge of the channel is over a step old",
            lambda each: (
                features.LASTING_FADES.holds(each)
                and features.IMPERFECT_CSI.holds(each)
                and network(each).delay != 1
            ),
        ),
    ],
)
