"""What a policy sees and what it answers."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from relay_gym.errors import InputError
from relay_gym.model.network import network
from relay_gym.model.relaying import SCHEMES
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import MAX_MAGNITUDE, covariance_problem

_NEGATIVE_SLACK = 1e-7  # the share of the budget by which a power may lie below 0


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {value!r:.60}") from None


def _step_counts(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ndarray | np.integer) and value.dtype == np.int64 and not (value < 0).any():
        return np.asarray(value)
    counts = real_array(value, name)
    if not ((counts >= 0) & (counts < 2**62) & (counts == np.floor(counts))).all():
        raise InputError(f"{name} must count whole steps from 0 up, got {value!r:.60}")
    return counts.astype(np.int64)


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
    # These have defaults so that a State pickled without them still opens.
    age: np.ndarray | None = None  # (M,) whole steps since each sensor was last recovered; None for 0
    step: np.ndarray | None = None  # () whole steps since the episode began, at sunrise; None for 0
    battery_level: np.ndarray | None = None  # (M + L,) None without batteries, or for one mean harvest
    sunlight: np.ndarray | None = None  # () the cloud factor; None without a solar harvest, or for 1

    def __init__(
        self,
        covariance: Any,
        sensor_gain: Any,
        relay_gain: Any = (),
        listen_gain: Any = (),
        bank_level: Any = None,
        power_budget: Any = None,
        age: Any = None,
        step: Any = None,
        battery_level: Any = None,
        sunlight: Any = None,
    ) -> None:
        gains = sensor_gain, relay_gain, listen_gain
        given = covariance, *gains, bank_level, power_budget, age, step, battery_level, sunlight
        for field, value in zip(fields(self), given, strict=True):
            read = _step_counts if field.name in ("age", "step") else real_array
            object.__setattr__(self, field.name, None if value is None else read(value, field.name))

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
        masks = masks.astype(np.uint64, order="C")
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
    level: np.ndarray  # (states, stores) what each store holds
    budget: np.ndarray  # (states,)
    age: np.ndarray  # (states, sensors)
    step: np.ndarray  # (states,)
    sunlight: np.ndarray  # (states,)
    batched: bool = True

    @classmethod
    def at_start(
        cls, scenario: Scenario, covariance: np.ndarray, gain: np.ndarray, budget: Any = None
    ) -> "States":
        """States with these (states, links) gains, and all else as when an episode begins.

        `covariance` is (n, n) and `budget` a number, by default the scenario's; or one for each state.
        """
        net, count = network(scenario), len(gain)
        budgets = np.full(count, scenario.power_budget if budget is None else budget, dtype=float)
        covariance = np.broadcast_to(covariance, (count, net.states, net.states)).copy()
        age, step = np.zeros((count, net.sensors), np.int64), np.zeros(count, np.int64)
        return cls(covariance, gain, net.limits.income(budgets), budgets, age, step, np.ones(count))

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
    """A user's state, checked, with what it leaves out filled in. The arrays are copies."""
    net = network(scenario)
    budget = np.asarray(scenario.power_budget) if state.power_budget is None else state.power_budget
    stored: dict[str, tuple[np.ndarray, tuple[int, ...]]] = {}
    if (field := net.limits.state_field) and (held := getattr(state, field)) is not None:
        stored = {field: (held, (net.limits.stores,) if net.limits.per_node else ())}
    (covariance, direct, uplink, listen, budget, age, step, sunlight, *levels), batched = _batch(
        {
            "covariance": (state.covariance, (net.states, net.states)),
            "sensor_gain": (state.sensor_gain, (net.sensors,)),
            "relay_gain": (state.relay_gain, (net.relays,)),
            "listen_gain": (state.listen_gain, (net.relays, net.sensors)),
            "power_budget": (budget, ()),
            "age": (np.zeros(net.sensors, np.int64) if state.age is None else state.age, (net.sensors,)),
            "step": (np.zeros((), np.int64) if state.step is None else state.step, ()),
            "sunlight": (np.ones(()) if state.sunlight is None else state.sunlight, ()),
        }
        | stored
    )
    level = levels[0].reshape(len(budget), net.limits.stores) if levels else net.limits.income(budget)
    gain = np.ascontiguousarray(
        np.concatenate([direct, uplink, listen[:, net.listener, net.speaker]], axis=1)
    )
    if not (gain >= 0).all():
        raise InputError("the state's gains must be linear, not negative and not NaN")
    for name, amount in zip(("power_budget", "sunlight", *stored), (budget, sunlight, level), strict=False):
        if not ((amount >= 0) & (amount <= MAX_MAGNITUDE)).all():
            raise InputError(f"the state's {name} must be finite and not negative")
    if problem := covariance_problem(covariance):
        raise InputError(f"the state's covariance {problem}")
    return States(covariance, gain, level, budget, age, step, sunlight, batched)


def pack(scenario: Scenario, states: States) -> State:
    """The inverse of `unpack`. What the scenario does not have is None."""
    net = network(scenario)
    gain, field = states.gain, net.limits.state_field
    listen = np.zeros((len(gain), net.relays, net.sensors))
    listen[:, net.listener, net.speaker] = gain[:, net.transmitters :]
    direct, uplink = gain[:, : net.sensors], gain[:, net.sensors : net.transmitters]
    levels = {field: states.level if net.limits.per_node else states.level[:, 0]} if field else {}
    state = State(
        states.covariance,
        direct,
        uplink,
        listen,
        power_budget=states.budget,
        age=states.age,
        step=states.step,
        sunlight=states.sunlight if net.harvest.has_weather else None,
        **levels,
    )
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
    SCHEMES[decision.scheme].check(scenario, configuration)
    return configuration, power
