"""What a policy sees and what it answers."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from relay_gym.errors import InputError
from relay_gym.model.network import network
from relay_gym.model.transition import SCHEMES
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import MAX_MAGNITUDE, covariance_problem

_SLACK = 1e-6  # by which a decision may overspend, for float32 round-off
_NEGATIVE_SLACK = 1e-7  # the share of the budget by which a power may lie below 0


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {value!r:.60}") from None


@dataclass(frozen=True, init=False, eq=False)
class State:
    """What the gateway knows before it decides. Every field may carry one leading batch axis.

    Gains are linear power gains: current, late or mean values, as `channel.knowledge` says.
    """

    covariance: np.ndarray  # (n, n) P_k
    sensor_gain: np.ndarray  # (M,) to the gateway
    relay_gain: np.ndarray  # (L,) to the gateway
    listen_gain: np.ndarray  # (L, M); inf for a perfect link, ignored where the relay does not listen
    bank_level: np.ndarray | None  # () None without a bank, or for a bank that holds one budget
    power_budget: np.ndarray | None  # () None for the scenario's

    def __init__(
        self,
        covariance: Any,
        sensor_gain: Any,
        relay_gain: Any = (),
        listen_gain: Any = (),
        bank_level: Any = None,
        power_budget: Any = None,
    ) -> None:
        given = (covariance, sensor_gain, relay_gain, listen_gain, bank_level, power_budget)
        for field, value in zip(fields(self), given, strict=True):
            object.__setattr__(self, field.name, None if value is None else real_array(value, field.name))

    def __getitem__(self, index: Any) -> "State":
        """Part of a batch in which every field has the batch axis."""
        values = (getattr(self, field.name) for field in fields(self))
        return State(*(None if value is None else value[index] for value in values))


@dataclass(frozen=True, init=False, eq=False)
class Decision:
    """Each relay's operation and each node's power, with the state's batch axis if it has one.

    An operation is a bit mask of sensors: one bit forwards, several XOR, 0 is silent. Under the scheme
    "half-bits" two bits mean half of each measurement; under "retransmit" lost packets are sent again.
    """

    configuration: np.ndarray  # (L,)
    power: np.ndarray  # (M + L,) sensors, then relays
    scheme: str

    def __init__(self, configuration: Any, power: Any, scheme: str = "coded") -> None:
        masks = configuration
        if not (isinstance(masks, np.ndarray) and masks.dtype.kind in "iu"):
            masks = np.array(masks, dtype=object)  # as floats, masks of many sensors would lose bits
            if not all(
                isinstance(m, int | float | np.number) and 0 <= m < 2**64 and m == int(m) for m in masks.flat
            ):
                raise InputError(f"configuration must hold bit masks of sensors, got {configuration!r:.60}")
        masks = masks.astype(np.uint64)
        if scheme not in SCHEMES:
            raise InputError(f"unknown scheme {scheme!r}; use one of {', '.join(SCHEMES)}")
        object.__setattr__(self, "configuration", masks if (masks >> 63).any() else masks.view(np.int64))
        object.__setattr__(self, "power", real_array(power, "power"))
        object.__setattr__(self, "scheme", scheme)


@runtime_checkable
class Policy(Protocol):
    def decide(self, state: State) -> Decision:
        """The decision for a state, or the decisions for a batch of them."""


class States(NamedTuple):
    """A State checked against its scenario, always as a batch, with the gains in link order."""

    covariance: np.ndarray  # (states, n, n)
    gain: np.ndarray  # (states, links)
    level: np.ndarray  # (states,) the most that may be spent
    budget: np.ndarray  # (states,)
    batched: bool

    @property
    def allowance(self) -> np.ndarray:
        """What a scheduler that does not plan ahead spends."""
        return np.minimum(self.level, self.budget)

    def decision(self, configuration: np.ndarray, power: np.ndarray, scheme: str = "coded") -> Decision:
        """A batch of decisions in the shape that the state came in."""
        return (
            Decision(configuration, power, scheme)
            if self.batched
            else Decision(configuration[0], power[0], scheme)
        )


def _batch(
    arrays: dict[str, tuple[np.ndarray, tuple[int, ...]]], size: int | None = None
) -> tuple[list[np.ndarray], bool]:
    """Fresh copies of named (array, shape) pairs with one common batch axis, and whether any had one."""
    for name, (array, shape) in arrays.items():
        if array.shape == shape or (array.size == 0 and 0 in shape):
            continue
        if array.shape[1:] != shape or not array.ndim or size not in (None, len(array)):
            batch = "with a leading batch axis" if size is None else str((size, *shape))
            raise InputError(f"{name} has shape {array.shape}; this scenario needs {shape}, or {batch}")
        size = len(array)
    result = []
    for array, shape in arrays.values():
        result.append(np.empty((1 if size is None else size, *shape), dtype=array.dtype))
        if array.size:
            result[-1][...] = array
    return result, size is not None


def unpack(scenario: Scenario, state: State) -> States:
    net = network(scenario)
    budget = np.asarray(scenario.power_budget) if state.power_budget is None else state.power_budget
    level = budget if state.bank_level is None or scenario.bank is None else state.bank_level
    (covariance, direct, uplink, listen, level, budget), batched = _batch(
        {
            "covariance": (state.covariance, (net.states, net.states)),
            "sensor_gain": (state.sensor_gain, (net.sensors,)),
            "relay_gain": (state.relay_gain, (net.relays,)),
            "listen_gain": (state.listen_gain, (net.relays, net.sensors)),
            "bank_level": (level, ()),
            "power_budget": (budget, ()),
        }
    )
    gain = np.ascontiguousarray(
        np.concatenate([direct, uplink, listen[:, net.listener, net.speaker]], axis=1)
    )
    if not (gain >= 0).all():
        raise InputError("the state's gains must be linear, not negative and not NaN")
    if not ((np.minimum(level, budget) >= 0) & (np.maximum(level, budget) <= MAX_MAGNITUDE)).all():
        raise InputError("the state's bank_level and power_budget must be finite and not negative")
    if problem := covariance_problem(covariance):
        raise InputError(f"the state's covariance {problem}")
    return States(covariance, gain, level, budget, batched)


def pack(scenario: Scenario, states: States) -> State:
    net = network(scenario)
    gain = states.gain
    listen = np.zeros((len(gain), net.relays, net.sensors))
    listen[:, net.listener, net.speaker] = gain[:, net.transmitters :]
    level = states.level if scenario.bank else None
    direct, uplink = gain[:, : net.sensors], gain[:, net.sensors : net.transmitters]
    state = State(states.covariance, direct, uplink, listen, level, states.budget)
    return state if states.batched else state[0]


def unpack_decision(
    scenario: Scenario, decision: Decision, size: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(size, relays) masks and (size, transmitters) powers, checked against the network."""
    if not isinstance(decision, Decision):
        raise InputError(f"expected a relay_gym.Decision, got a {type(decision).__name__}")
    net = network(scenario)
    (configuration, power), _ = _batch(
        {
            "configuration": (decision.configuration.view(np.int64), (net.relays,)),
            "power": (decision.power, (net.transmitters,)),
        },
        size,
    )
    # Optimisers return such powers as -3e-18 for a bound of 0.
    round_off = _NEGATIVE_SLACK * np.maximum(power.max(axis=1, keepdims=True), scenario.power_budget)
    if not ((power >= -round_off) & (power <= MAX_MAGNITUDE)).all():
        raise InputError("the decision's power must be finite and not negative")
    power[power < 0] = 0.0
    if (unheard := configuration & ~net.listen_masks).any():
        row, relay = np.argwhere(unheard)[0]
        raise InputError(
            f"configuration asks relay {relay} for {int(configuration[row, relay]):#b}, "
            f"but it hears only sensors {net.heard[relay]}"
        )
    if decision.scheme == "half-bits":
        if scenario.link.bits < 2 or (np.bitwise_count(configuration.view(np.uint64)) > 2).any():
            raise InputError("half-bits needs packets of 2 bits or more, and at most two sensors a relay")
    elif decision.scheme == "retransmit" and (scenario.bank or configuration.any()):
        raise InputError("retransmit needs silent relays and no bank")
    return configuration, power


def check_affordable(scenario: Scenario, power: np.ndarray, level: np.ndarray) -> None:
    spent, peak = power.sum(axis=1), network(scenario).links.peak
    if (over := spent > level * (1 + _SLACK)).any():
        row = np.argmax(over)
        raise InputError(f"the decision spends {spent[row]:.7g}, but only {level[row]:.7g} is available")
    if (over := power > peak * (1 + _SLACK)).any():
        row, node = np.argwhere(over)[0]
        raise InputError(f"power[{node}] is {power[row, node]:.7g}, above its peak_power of {peak[node]:.7g}")
