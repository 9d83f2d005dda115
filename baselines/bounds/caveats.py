"""What a bound leaves out of a scenario, and so why no policy may come near it."""

from collections.abc import Callable

from baselines.gains import is_independent
from relay_gym.scenario import Scenario

# Each feature, whether a scenario has it, and the bounds that ignore it.
_FEATURES: list[tuple[str, Callable[[Scenario], object], set[str]]] = [
    ("that the bank can run low", lambda each: each.bank, {"packet-rate", "recent-losses", "priced-plants"}),
    ("that the batteries can run low", lambda each: each.battery, {"packet-rate", "recent-losses"}),
    ("which node holds the energy", lambda each: each.battery, {"pooled-batteries"}),
    ("long runs of lost packets", lambda each: True, {"packet-rate", "recent-losses"}),
    ("how long fades last", lambda each: not is_independent(each), {"packet-rate", "recent-losses"}),
    ("that gains are not known at once", lambda each: each.channel.knowledge != "current", {"packet-rate"}),
    ("that limits hold in each step, not only on average", lambda each: True, {"priced-plants"}),
]


def caveat(name: str, scenario: Scenario) -> str:
    """A clause such as "it ignores how long fades last"; empty if the bound solves the whole problem."""
    ignored = [feature for feature, has, bounds in _FEATURES if name in bounds and has(scenario)]
    if len(ignored) > 1:
        ignored[-1] = f"and {ignored[-1]}"
    return f"it ignores {', '.join(ignored)}" if ignored else ""
