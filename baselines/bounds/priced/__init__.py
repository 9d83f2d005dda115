"""The Lagrangian relaxation (Whittle's bound), for independent scalar plants with a sensor each.

    optimum >= sum over plants of min E[cost + prices . use] - prices . supply,   at any prices >= 0

1. The limits on slots and power need hold only on average, and their use is charged for instead.
2. Each relay's charge is shared among the sensors that it serves (`cost_sharing`), and each of them gains
   as if it alone were forwarded.
3. Now nothing joins the plants. Each is an MDP over its own P (`plant`), given the best powers for each value
   of information (`powers`). Dual decomposition finds the best prices (`dual`).
4. A sensor with a battery then gets it back, in place of the price on its power (`own_battery`).

Every grid of step 3 lowers the bound: powers are charged at the foot of their cell, a packet's surplus is
convex in its value, and values are concave in P. The gains are a sample, so a margin for that is subtracted.
"""

from baselines.bounds.method import BoundMethod
from baselines.bounds.priced.dual import PricedPlants, can_price, price_plants
from baselines.bounds.priced.own_battery import battery_losses
from baselines.bounds.terms import Terms, read_terms
from baselines.mdp import features
from relay_gym.scenario import Scenario

__all__ = ["CAN_PRICE", "PricedPlants", "bound", "price_plants"]

CAN_PRICE = (
    features.MEASUREMENTS,
    features.POWER,
    features.NO_CHANNELS,
    features.ONE_HOP,
    features.FORWARD_OR_XOR,
    features.Feature(
        "independent scalar plants with Q > 0, each read by one sensor of its own",
        lambda each: can_price(each, read_terms(each)),
    ),
)


def _compute(scenario: Scenario, terms: Terms) -> float | None:
    """The Lagrangian bound at the best prices found."""
    priced = price_plants(scenario, terms)
    return None if priced is None else priced.bound + battery_losses(scenario, terms, priced)


bound = BoundMethod(
    _compute,
    assumes=[*CAN_PRICE, features.INDEPENDENT_FADING, features.SEPARATE_LINKS],
    ignores=[features.FINITE_BANK, features.LIMITS_IN_EACH_STEP],
)
