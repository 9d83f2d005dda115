"""The best of the bounds that apply to a scenario."""

import functools
from dataclasses import dataclass

from baselines.bounds import (
    battery_levels,
    lossless,
    packet_rate,
    pooled,
    priced,
    priced_ages,
    recent_losses,
    route_rate,
)
from baselines.bounds.terms import Terms, read_terms
from baselines.caching import timeless
from baselines.mdp.features import unmet
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario, Source

BOUNDS = {
    "packet-rate": packet_rate.bound,
    "recent-losses": recent_losses.bound,
    "priced-plants": priced.bound,
    "battery-levels": battery_levels.bound,
    "pooled-batteries": pooled.bound,
    "priced-ages": priced_ages.bound,
    "route-rate": route_rate.bound,
    "lossless": lossless.bound,
}
_RELAXES = {"pooled-batteries": "battery-levels"}  # the first is not worth its time where the second leads
_TIE = 1e-9  # relative; the earlier bound keeps its place, so that round-off never changes the name


@dataclass(frozen=True)
class Bound:
    value: float  # no policy has a lower long-run mean cost
    name: str  # the argument that gave it; docs/bounds.md has each
    caveat: str = ""  # what that argument ignores in this scenario, as a clause


def best_under(scenario: Scenario, terms: Terms) -> Bound:
    """The best bound for a scenario's plant and network, with the cost and limits of `terms`."""
    best = Bound(0.0, next(name for name, bound in BOUNDS.items() if not unmet(bound.assumes, scenario)))
    with task("computing the lower bound", len(BOUNDS)) as advance:
        for name, bound in BOUNDS.items():
            value = None if _RELAXES.get(name) == best.name else bound(scenario, terms)
            if value is not None and value > best.value * (1 + _TIE):
                best = Bound(float(value), name)
            advance(1)
    return Bound(best.value + terms.constant, best.name, BOUNDS[best.name].caveat(scenario))


@functools.lru_cache(maxsize=16)
def _best(scenario: Scenario) -> Bound:
    return best_under(scenario, read_terms(scenario))


def best_bound(scenario: Source) -> Bound:
    """The `lower_bound` as `value`, with the `name` of the argument that gave it and its `caveat`."""
    return _best(timeless(Scenario.load(scenario).for_testing()))


def lower_bound(scenario: Source) -> float:
    """No policy that keeps to the scenario's operations and limits has a lower long-run mean cost.

    Of a replay that is split in time, it bounds the testing part, which is what `evaluate` plays.
    """
    return best_bound(scenario).value
