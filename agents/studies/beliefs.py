"""Model mismatch: a policy that believes one scenario, and plays in another.

It sees what the gateway measures as it truly is: P or the ages, the gains, the levels and the budget. All
that it would take from a model comes from the scenario that it believes.
"""

import inspect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from agents.runs.weights import shape_of
from relay_gym import Decision, InputError, Policy, Scenario, State
from relay_gym.model.network import network
from relay_gym.scenario import noise_power
from relay_gym.scenario.units import linear_unit
from relay_gym.state import pack, unpack

_NOT_OF_THE_MODEL = ("name", "horizon", "part", "position", "unit")
_MAY_DIFFER = ("perfect_links", "hidden_links", "plants_begin_at")  # they shape only the observation
_MOST_DIFFERENCES_NAMED = 3


class Belief(NamedTuple):
    """In words, for a table. Both are empty for a policy that has the true model."""

    scenario: str = ""
    wrong_about: str = ""


class Believing:
    """A policy that was made for `believed`, as a policy for `scenario`."""

    def __init__(self, policy: Policy, believed: Scenario, scenario: Scenario) -> None:
        check_fit(believed, scenario)
        self._policy, self._believed, self.scenario = policy, believed, scenario
        if inspect.getattr_static(policy, "remembers", None) is False:
            self.remembers = False

    def __getattr__(self, name: str) -> Any:
        """What `evaluate` asks about batches and memory, only where the policy has it."""
        if name in ("batched", "reset", "reseed", "remembers"):
            return getattr(self._policy, name)
        raise AttributeError(f"a policy with a belief has no attribute {name!r}")

    def decide(self, state: State) -> Decision:
        states, limits = unpack(self.scenario, state), network(self._believed).limits
        level = np.minimum(states.level, limits.capacity)
        seen = states._replace(gain=_gains_seen(self._believed, self.scenario, states.gain), level=level)
        return self._policy.decide(pack(self._believed, seen))


def _gains_seen(believed: Scenario, true: Scenario, gain: np.ndarray) -> np.ndarray:
    """From the (states, links) gains that the true scenario shows, those that the believer has."""
    own, real = network(believed).fading, network(true).fading
    if not _measures_gains(believed, true):
        return np.tile(own.mean, (len(gain), 1))
    if own.law.chains and real.law.chains:  # it observes a chain's state, and has its own level for that
        gain = own.law.chains.levels[np.arange(len(own.mean)), real.law.chains.states(gain)]
    else:  # it measures a path gain, and divides by the noise that it believes in
        gain = gain * (noise_power(true) / noise_power(believed))
    return np.where(np.isinf(own.mean), np.inf, gain)


def _measures_gains(believed: Scenario, true: Scenario) -> bool:
    if "statistics" in (believed.channel.knowledge, true.channel.knowledge):
        return False
    return believed.has_power or network(believed).fading.law.varies


def _form(scenario: Scenario) -> dict[str, Any]:
    """What gives states and decisions their meaning."""
    shape = {
        key.replace("_", " "): value for key, value in shape_of(scenario).items() if key not in _MAY_DIFFER
    }
    return shape | {"unit of power": linear_unit(scenario.power_unit or "")}


def _misfits(believed: Scenario, true: Scenario) -> Iterator[tuple[str, Any, Any]]:
    own, real = _form(believed), _form(true)
    if differing := [key for key in own | real if own.get(key) != real.get(key)]:
        yield from ((key, own.get(key), real.get(key)) for key in differing)
        return
    peaks = zip(network(believed).limits.peak, network(true).limits.peak, strict=True)
    for node, (peak, allowed) in enumerate(peaks):
        if peak > allowed:  # its decisions would be refused
            yield f"peak_power of transmitter {node}", None if peak == math.inf else peak, allowed
    mine, theirs = (network(each).fading.law.chains for each in (believed, true))
    if mine and theirs and _measures_gains(believed, true) and mine.levels.shape != theirs.levels.shape:
        yield "states of the Markov channel", mine.levels.shape[1], theirs.levels.shape[1]


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool) or (isinstance(value, str) and not value):
        return "yes" if value else "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def check_fit(believed: Scenario, true: Scenario) -> None:
    if misfits := [
        f"{key}: {_shown(own)}, against {_shown(real)}" for key, own, real in _misfits(believed, true)
    ]:
        raise InputError(
            f"the believed scenario {believed.name!r} does not fit the true one, {true.name!r} "
            f"({'; '.join(misfits)}). They may differ in the plant's numbers, the links and the harvest, "
            "but need the same nodes and the same kind of limits"
        )


def believed_scenario(source: str, true: Scenario) -> Scenario:
    """The budget is a limit that the gateway knows, so a belief takes it from the true scenario."""
    believed = Scenario.load(source)
    check_fit(believed, true)
    if believed.power_budget == true.power_budget:
        return believed
    return Scenario.load(believed, power_budget=true.power_budget)


def differences(own: Any, real: Any, key: str = "") -> Iterator[str]:
    """Each key at which two scenarios, or parts of them, differ; with its values where they are short."""
    as_long = isinstance(own, tuple) and isinstance(real, tuple) and len(own) == len(real)
    if isinstance(own, BaseModel) and type(own) is type(real):
        for name in type(own).model_fields:
            if name not in _NOT_OF_THE_MODEL:
                yield from differences(getattr(own, name), getattr(real, name), f"{key}.{name}".lstrip("."))
    elif own == real or (key.endswith("listen_gain") and len({*own, *real}) == 1):  # one may stand for all
        return
    elif as_long and isinstance(own[0], BaseModel):
        for index, (mine, theirs) in enumerate(zip(own, real, strict=True)):
            yield from differences(mine, theirs, f"{key}[{index}]")
    elif as_long and len(own) == 1:  # a number, stored as a matrix
        yield from differences(own[0], real[0], key)
    elif all(isinstance(value, str | int | float | None) for value in (own, real)):
        yield f"{key} is {_shown(own)} (truly {_shown(real)})"
    else:
        yield f"{key} differs"


def wrong_about(believed: Scenario, true: Scenario) -> str:
    """For two scenarios that fit. It is empty if they are the same model."""
    found = list(differences(believed, true))
    if len(found) > _MOST_DIFFERENCES_NAMED + 1:
        found[_MOST_DIFFERENCES_NAMED:] = [f"{len(found) - _MOST_DIFFERENCES_NAMED} more keys differ"]
    words = ", ".join(found)
    # A wrong mean gain may then cost nothing at all, which would surprise the reader.
    if believed.channel.fading != "markov" and _measures_gains(believed, true):
        own, real = (
            network(each.for_training()).fading.mean * noise_power(each) for each in (believed, true)
        )
        if not np.allclose(own, real, atol=0):
            words += "; it still measures the true gains"
    return words
