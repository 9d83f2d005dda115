"""The schedulers by name."""

import difflib
import inspect
from typing import Any

from baselines.schedulers import by_age, equal_power, power_control, turns
from baselines.schedulers.base import Scheduler
from baselines.schedulers.best_route import BestRoute
from baselines.schedulers.index import Index
from baselines.schedulers.message_passing import MessagePassing
from baselines.schedulers.optimal import Optimal
from baselines.schedulers.power_control import Fmincon
from baselines.schedulers.power_price import PowerPrice
from baselines.schedulers.tuned_rule.scheduler import TunedRule
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.scenario import Scenario, Source

SCHEDULERS: dict[str, type[Scheduler]] = {
    "optimal": Optimal,
    "power-price": PowerPrice,
    "index": Index,
    "tuned-rule": TunedRule,
    "joint": power_control.Joint,
    "fmincon": Fmincon,
    "local-search": power_control.LocalSearch,
    "message-passing": MessagePassing,
    "best-route": BestRoute,
    "select-then-power": power_control.SelectThenPower,
    "always-xor-power": power_control.AlwaysXorPower,
    "no-relay-power": power_control.NoRelayPower,
    "exhaustive": equal_power.Exhaustive,
    "per-relay": equal_power.PerRelay,
    "half-bits": equal_power.HalfBits,
    "retransmit": equal_power.Retransmit,
    "always-xor": equal_power.AlwaysXor,
    "no-relay": equal_power.NoRelay,
    "round-robin": turns.RoundRobin,
    "max-age": turns.MaxAge,
    "max-error": turns.MaxError,
    "random": equal_power.Random,
}
# Where sensors send local estimates, these stand for the same names.
FOR_ESTIMATES: dict[str, type[Scheduler]] = {"optimal": by_age.AgeOptimal, "index": by_age.AgeIndex}
ALIASES = {"equal-power": "no-relay"}  # the name that fits where a network has no relays
NAIVE = "-naive"


def lookup(name: str) -> type[Scheduler] | None:
    name = name.removesuffix(NAIVE)
    return SCHEDULERS.get(ALIASES.get(name, name))


def make(name: str, scenario: Source, **options: Any) -> Any:
    """A scheduler, as a Policy.

    Where the gateway's gains are late or statistical, schedulers average reception over the true ones.
    With "-naive" after the name, one takes the known gains for the true ones instead.
    """
    kind = lookup(name)
    if kind is None:
        close = difflib.get_close_matches(name, SCHEDULERS, n=1)
        fix = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(SCHEDULERS)}"
        raise InputError(f"unknown scheduler {name!r}; {fix}")
    allowed = list(inspect.signature(kind).parameters)[1:]
    if unknown := [key for key in options if key not in allowed]:
        raise InputError(f"{name} has no option {unknown[0]!r}; it takes {', '.join(allowed) or 'none'}")
    scenario = Scenario.load(scenario)
    if name.endswith(NAIVE):
        scenario = Scenario.load(scenario, channel={"knowledge": "current", "delay": 1})
    if scenario.sends_estimates:
        kind = FOR_ESTIMATES.get(name.removesuffix(NAIVE), kind)
    return kind(scenario, **options)


def refusals(scenario: Scenario) -> dict[str, str | None]:
    """For each scheduler, why it cannot run on this scenario, or None if it can."""
    result: dict[str, str | None] = dict.fromkeys(SCHEDULERS)
    for name in SCHEDULERS:
        try:
            make(name, scenario)
        except UnsupportedError as error:
            result[name] = str(error)
    return result


def names(scenario: Source | None = None) -> list[str]:
    """All the schedulers, or those that can run on a scenario."""
    if scenario is None:
        return list(SCHEDULERS)
    return [name for name, reason in refusals(Scenario.load(scenario)).items() if reason is None]
