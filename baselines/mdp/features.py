"""Features of a scenario that a long-run method may assume, or may ignore."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from baselines.one_step.size import count_starts
from baselines.one_step.solve import can_solve_globally
from relay_gym.model.knowledge import dependent_losses
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.scenario import Scenario


class Feature(NamedTuple):
    words: str  # they follow "needs" or "ignores"
    holds: Callable[[Scenario], object]


def unmet(assumptions: Iterable[Feature], scenario: Scenario) -> str | None:
    """The words of the first assumption that does not hold."""
    return next((each.words for each in assumptions if not each.holds(scenario)), None)


def at_most_starts(limit: int) -> Feature:
    """A network on which the global one-step search is quick enough to be run many times."""
    return Feature(
        f"a network within the limit of {limit:,} for configurations times (2^transmitters - 1)",
        lambda each: count_starts(network(each)) <= limit and can_solve_globally(network(each)),
    )


MEASUREMENTS = Feature("sensors that send their measurements", lambda each: not each.sends_estimates)
POWER = Feature("transmit power, which links given by success do not have", lambda each: each.has_power)
NO_CHANNELS = Feature("a scenario without channels", lambda each: not each.channels)
ONE_HOP = Feature("relays that hear only sensors", lambda each: not each.several_hops)
FORWARD_OR_XOR = Feature("relays without halves or blends", lambda each: not network(each).links.combines)
ONE_HOP_XOR = Feature(
    "relays that may forward and XOR, and nothing else", lambda each: relaying_of(network(each)).one_hop_xor
)
# The paper's model, for which the fast methods were written.
PAPER_MODEL = MEASUREMENTS, POWER, NO_CHANNELS, ONE_HOP, ONE_HOP_XOR

SEPARATE_LINKS = Feature(
    "links that share no Markov chain", lambda each: not network(each).fading.law.together
)
# The one-step search multiplies the links' losses. That does not matter where each plant has one link.
INDEPENDENT_LOSSES = Feature(
    "current knowledge of a Markov chain that the links share",
    lambda each: not dependent_losses(each) or (each.sends_estimates and not each.relays),
)
SCALAR_PLANT = Feature(
    "a scalar plant with Q > 0", lambda each: each.num_states == 1 and network(each).plant.Q.item() > 0
)
INDEPENDENT_FADING = Feature(
    "fading that is independent in time", lambda each: network(each).fading.independent
)
INDEPENDENT_HARVESTS = Feature(
    "batteries whose harvests are independent in time",
    lambda each: network(each).limits.per_node and not network(each).harvest.has_weather,
)
# With these, one number P and the stored power are the whole state of an MDP.
COVARIANCE_IS_THE_STATE = MEASUREMENTS, POWER, NO_CHANNELS, SCALAR_PLANT, INDEPENDENT_FADING, SEPARATE_LINKS

FINITE_BANK = Feature("that the bank can run low", lambda each: each.bank)
FINITE_BATTERIES = Feature("that the batteries can run low", lambda each: each.battery)
SEPARATE_BATTERIES = Feature("which node holds the energy", lambda each: each.battery)
RUNS_OF_LOSSES = Feature("long runs of lost packets", lambda each: True)
LASTING_FADES = Feature("how long fades last", lambda each: not INDEPENDENT_FADING.holds(each))
IMPERFECT_CSI = Feature("that gains are not known at once", lambda each: each.channel.knowledge != "current")
LIMITS_IN_EACH_STEP = Feature("that limits hold in each step, not only on average", lambda each: True)
