"""A bound from prices on slots and power. It applies to independent scalar plants with a sensor each.

1. Let the limits on slots and power hold only on average, and charge for their use instead. By weak
   duality, the least cost plus charges, less the worth of the supply, is a bound at any prices.
2. Share each relay's charge among the sensors that it serves (`billing`), and let each of them gain as if
   it alone were forwarded.
3. Now nothing joins the plants, and each is a dynamic programme over its own P (`plant`), given what a
   packet is worth and costs (`sender`). We search for the best prices (`market`).
4. A sensor with a battery then gets it back, in place of the price on its power (`own_battery`).

Step 3 needs gains that are independent in time. Every grid of it lowers the bound: powers are charged at the
foot of their cell, a packet's surplus is convex in its worth, and values are concave in P. The gains are
a sample, so a margin for that is subtracted.
"""

from baselines.bounds.priced.market import PricedPlants, can_price, price_plants
from baselines.bounds.priced.own_battery import battery_losses
from baselines.bounds.terms import Terms
from baselines.gains import is_independent
from relay_gym.scenario import Scenario

__all__ = ["PricedPlants", "bound", "can_price", "price_plants"]


def bound(scenario: Scenario, terms: Terms) -> float | None:
    """The Lagrangian bound at the best prices found; None where it does not apply."""
    priced = price_plants(scenario, terms) if is_independent(scenario) else None
    return None if priced is None else priced.bound + battery_losses(scenario, terms, priced)
