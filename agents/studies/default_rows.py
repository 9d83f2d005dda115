"""The schedulers that a comparison has unasked: the paper's, and the strongest others where those differ."""

import math
from collections.abc import Sequence

import baselines
from baselines.schedulers.registry import NAIVE
from relay_gym import Scenario, UnsupportedError
from relay_gym.model.network import network
from relay_gym.scenario import is_preset

ANY_NETWORK = "message-passing"
_ONE_STEP = ("joint", "local-search", "exhaustive")  # the first that runs is the best single step
_ON_A_CURVE = ("power-price", "index", "best-route", "per-relay", "max-age")
_WITHOUT_HELP = ("no-relay-power", "no-relay", "equal-power")  # the first that runs is what power is saved on


def _runs(name: str, scenario: Scenario) -> bool:
    try:
        scheduler = baselines.make(name, scenario)
        return name != "optimal" or math.isfinite(scheduler.value)  # it may refuse only as it is solved
    except UnsupportedError:
        return False


def one_step_scheduler(scenario: Scenario) -> str:
    """The paper's scheduler, or what stands in for it on a network that is too large for it."""
    return next((name for name in _ONE_STEP if _runs(name, scenario)), _ONE_STEP[0])


def default_schedulers(scenario: Scenario) -> list[str]:
    best = one_step_scheduler(scenario)
    stores = network(scenario).limits.keeps
    wanted = ["optimal"] * (stores or scenario.sends_estimates) + ["power-price"] * stores
    # One state and no store leave nothing to tune, and without relays no policy is listed twice.
    wanted += ["tuned-rule"] * bool(stores or scenario.num_states > 1 or scenario.relays)
    wanted += ["index"] * _is_scheduled(scenario)
    wanted += _with_relays(scenario, best) if scenario.relays else _without_relays(scenario, best)
    return [name for name in dict.fromkeys(wanted) if _runs(name, scenario)]


def _is_scheduled(scenario: Scenario) -> bool:
    return bool(scenario.slots or scenario.channels)


def _turns(scenario: Scenario) -> list[str]:
    return ["max-error"] * scenario.sends_estimates + ["max-age", "round-robin"]


def _shares_power(scenario: Scenario) -> bool:
    """With no power, or a store for each node, the schedulers that share it out would repeat other rows."""
    return scenario.has_power and not network(scenario).limits.per_node


def _with_relays(scenario: Scenario, best: str) -> list[str]:
    wanted = _turns(scenario) * _is_scheduled(scenario) + [best]
    wanted += [best + NAIVE] * (scenario.channel.knowledge != "current")
    wanted += ["best-route"] * scenario.several_hops
    wanted += ["select-then-power", "no-relay-power", "exhaustive"] * _shares_power(scenario)
    return [*wanted, "per-relay", "always-xor", "no-relay", "random"]


def _without_relays(scenario: Scenario, best: str) -> list[str]:
    """Each distinct policy once. They differ only in who transmits, where, and at what power."""
    senders = network(scenario).limits.slots
    take_turns = senders < scenario.num_sensors or (scenario.channels or 0) > 1
    share_power = senders > 1 and _shares_power(scenario)
    wanted = _turns(scenario) * take_turns + [best] + ["equal-power"] * share_power
    if take_turns or share_power:
        wanted += [best + NAIVE] * (scenario.channel.knowledge != "current") + ["random"]
    return wanted


def default_rows(scenario: Scenario) -> list[str]:
    """On a user's own scenario, message-passing joins them."""
    joins = not is_preset(scenario, apart_from="power_budget") and _runs(ANY_NETWORK, scenario)
    return default_schedulers(scenario) + [ANY_NETWORK] * joins


def rows_for_budgets(scenarios: Sequence[Scenario]) -> list[str]:
    """Few enough for one figure, and able to run at every budget."""
    usual = default_schedulers(scenarios[0])
    best = [name for name in _ONE_STEP if name in usual][:1]
    wanted = [name for name in usual if name in (*_ON_A_CURVE, *best)]
    wanted += [name for name in _WITHOUT_HELP if name in usual][:1]
    return [name for name in wanted or usual if all(_runs(name, scenario) for scenario in scenarios[1:])]
