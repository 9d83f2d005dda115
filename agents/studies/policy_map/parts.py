"""The parts of a state that a map can vary: one entry of one field of a `State`, such as `age[0]`."""

import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np

from relay_gym import InputError, Scenario, State
from relay_gym.model.network import network
from relay_gym.state import pack, unpack

POINTS = 16  # the most along one axis
_GAINS = ("sensor_gain", "relay_gain", "listen_gain")
_FIELDS = ("P", "age", *_GAINS, "bank_level", "battery_level", "step", "sunlight")
_FEWEST_AGES = 8
_WIDEST_RATIO = 1e3  # of a logarithmic axis, so that a policy that diverges does not squeeze the others


@dataclasses.dataclass(frozen=True)
class Part:
    """`P` alone is the trace of the covariance, and `P[i]` is the variance of state i."""

    field: str
    index: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.field + str(list(self.index)) * bool(self.index)

    def read(self, state: State) -> np.ndarray:
        """Its value in each state of a batch."""
        values = _entries(self.field, state)
        return values.sum(axis=1) if self == Part("P") else np.moveaxis(values, 0, -1)[self.index]

    def tied(self, scenario: Scenario, state: State) -> "int | Part":
        """Equal for two parts that move together: for a link on a Markov chain, that chain's first link."""
        if not (self.field in _GAINS and (chains := network(scenario).fading.law.chains)):
            return self
        return int(chains.leader[self._link(scenario, state)])

    def _link(self, scenario: Scenario, state: State) -> int:
        states = unpack(scenario, state[:1])
        return int(self.read(pack(scenario, states._replace(gain=np.arange(states.gain.size)[None])))[0])

    def put(self, scenario: Scenario, state: State, values: np.ndarray) -> State:
        """The batch with these values. P is scaled, which keeps its correlations."""
        if self.field == "P":
            scale = np.ones(state.covariance.shape[:2])
            scale[:, self.index or slice(None)] = np.sqrt(values / self.read(state))[:, None]
            return dataclasses.replace(state, covariance=state.covariance * scale[:, None] * scale[..., None])
        changed = getattr(state, self.field).copy()
        changed[:, *self.index] = values
        state = dataclasses.replace(state, **{self.field: changed})
        if self.field in _GAINS and (chains := network(scenario).fading.law.chains):
            states, link = unpack(scenario, state), self._link(scenario, state)
            levels = chains.levels[:, chains.states(states.gain)[:, link]].T
            gain = np.where(chains.leader == chains.leader[link], levels, states.gain)  # all on its chain
            return pack(scenario, states._replace(gain=gain))
        if network(scenario).estimator.by_age:  # the covariance follows from the ages
            return pack(scenario, unpack(scenario, State(**vars(state) | {"covariance": None})))
        return state

    def axis(self, scenario: Scenario, seen: np.ndarray, limits: Sequence[float] | None = None) -> np.ndarray:
        """The values to map: between the `limits`, or by default over those `seen` in episodes."""
        if self.field in _GAINS and len(levels := np.unique(seen)) <= POINTS:  # no others can occur
            return levels if limits is None else levels[(limits[0] <= levels) & (levels <= limits[1])]
        low, high = limits or self._usual_limits(scenario, seen)
        if self.field in ("age", "step"):
            return np.unique(np.linspace(low, high, POINTS).round())
        logarithmic = self.field in ("P", *_GAINS) and low > 0
        return np.unique((np.geomspace if logarithmic else np.linspace)(low, high, POINTS))

    def _usual_limits(self, scenario: Scenario, seen: np.ndarray) -> tuple[float, float]:
        low, high = np.quantile(seen, [0.01, 0.995])
        if self.field == "age":
            return 0, max(math.ceil(high), _FEWEST_AGES - 1)
        if self.field == "step":
            return 0, network(scenario).harvest.day - 1
        if scenario.bank and self.field == "bank_level":
            return 0, scenario.bank.capacity
        if self.field == "battery_level":
            return 0, scenario.battery_capacities()[self.index[0]] or high
        return low, min(high, _WIDEST_RATIO * low) if low > 0 else high


def _entries(field: str, state: State) -> np.ndarray:
    return np.diagonal(state.covariance, axis1=1, axis2=2) if field == "P" else getattr(state, field)


def _fields(scenario: Scenario, state: State) -> list[str]:
    """Those that the scenario has. With local estimates, the ages stand for P."""
    names = _FIELDS[1:] if network(scenario).estimator.by_age else _FIELDS
    return [name for name in names if (values := _entries(name, state)) is not None and values.size]


def parse_part(word: str, scenario: Scenario, state: State) -> Part:
    """From a word such as `P`, `age[0]` or, without the shell's quotes, `age:0`. `state` is any batch."""
    found, fields = re.fullmatch(r"(\w+)(?:[\[:](\d+(?:, ?\d+)*)\]?)?", word), _fields(scenario, state)
    if not found or found[1] not in fields:
        raise InputError(f"{word}: not a part of this scenario's state; choose from {', '.join(fields)}")
    part = Part(found[1], tuple(map(int, found[2].split(","))) if found[2] else ())
    shape = _entries(part.field, state).shape[1:]
    if part != Part("P") and (len(part.index) != len(shape) or (np.array(part.index) >= shape).any()):
        first, last = Part(part.field, (0,) * len(shape)), Part(part.field, tuple(n - 1 for n in shape))
        raise InputError(f"{word}: write {first}" + f", up to {last}" * (first != last))
    return part


def usual_parts(scenario: Scenario, state: State) -> list[Part]:
    """The parts that vary among a batch of states, with those that matter most to a scheduler first."""
    net = network(scenario)

    def first_two(field: str) -> list[Part]:
        shape = _entries(field, state).shape[1:]
        return [Part(field, (i, *[0] * (len(shape) - 1))) for i in range(min(shape[0], 2))]

    if net.estimator.by_age:
        parts = [*first_two("age"), *first_two("sensor_gain")]
    elif net.limits.keeps:
        level = Part("battery_level", (0,)) if net.limits.per_node else Part("bank_level")
        # The level runs over its store, even under a policy that leaves it where it is.
        return [Part("P", (0,)) if net.limits.per_node and net.states > 1 else Part("P"), level]
    elif net.states > 1:
        parts = [*first_two("P"), *first_two("sensor_gain")]
    else:
        parts = [*first_two("sensor_gain"), Part("P"), *first_two("age")]
    return [part for part in parts if len(np.unique(part.read(state))) > 1]
