"""What a policy sees and what it answers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from relay_gym.errors import InputError
from relay_gym.model.links import COMBINES
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import SCHEMES, relaying_of
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import MAX_MAGNITUDE, covariance_problem

_NEGATIVE_SLACK = 1e-7  # the share of the budget by which a power may lie below 0


def real_array(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {value!r:.60}") from None


def step_counts(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ndarray | np.integer) and value.dtype == np.int64 and not (value < 0).any():
        return np.asarray(value)
    counts = real_array(value, name)
    if not ((counts >= 0) & (counts < 2**62) & (counts == np.floor(counts))).all():
        raise InputError(f"{name} must count whole steps from 0 up, got {value!r:.60}")
    return counts.astype(np.int64)


@dataclass(frozen=True, init=False, eq=False)
class State:
    """What the gateway knows before it decides. Every field may carry one leading batch axis.

    Gains are linear power gains, or with `success` a packet's chances: current, late or mean values, as
    `channel.knowledge` says. Where sensors send estimates, the ages are the state. The covariance then
    follows from them, as a block for each plant, and may be left out.
    """

    covariance: np.ndarray  # (n, n) P_k; (M, n, n) with estimates
    sensor_gain: np.ndarray  # (M,) to the gateway; (M, channels) with channels
    relay_gain: np.ndarray  # (L,) to the gateway
    listen_gain: np.ndarray  # (L, M), or (L, M + L) if relays hear relays; inf if perfect, ignored if unheard
    bank_level: np.ndarray | None  # () None without a bank, or for a bank that holds one budget
    power_budget: np.ndarray | None  # () None for the scenario's, and without power
    # These have defaults so that a State pickled without them still opens.
    age: np.ndarray | None = None  # (M,) whole steps since each sensor was last recovered; None for 0
    step: np.ndarray | None = None  # () whole steps since the episode began, at sunrise; None for 0
    battery_level: np.ndarray | None = None  # (M + L,) None without batteries, or for one mean harvest
    sunlight: np.ndarray | None = None  # () the cloud factor; None without a solar harvest, or for 1

    def __init__(
        self,
        covariance: Any = None,
        sensor_gain: Any = None,
        relay_gain: Any = (),
        listen_gain: Any = (),
        bank_level: Any = None,
        power_budget: Any = None,
        age: Any = None,
        step: Any = None,
        battery_level: Any = None,
        sunlight: Any = None,
    ) -> None:
        if sensor_gain is None:
            raise TypeError("State needs sensor_gain, the gain of each sensor's link to the gateway")
        gains = sensor_gain, relay_gain, listen_gain
        given = covariance, *gains, bank_level, power_budget, age, step, battery_level, sunlight
        for name, value in zip(self.__match_args__, given, strict=True):  # the fields, in order
            read = step_counts if name in ("age", "step") else real_array
            vars(self)[name] = None if value is None else read(value, name)

    def __getitem__(self, index: Any) -> "State":
        """Part of a batch in which every field has the batch axis."""
        return State(**{name: value[index] for name, value in vars(self).items() if value is not None})


def _masks(configuration: Any) -> np.ndarray:
    masks = configuration
    if not (isinstance(masks, np.ndarray) and masks.dtype.kind in "iu"):
        masks = np.array(masks, dtype=object)  # as floats, masks of many sensors would lose bits
        if not all(
            isinstance(m, int | float | np.number) and 0 <= m < 2**64 and m == int(m) for m in masks.flat
        ):
            raise InputError(
                f"configuration must hold bit masks of sensors, got {configuration!r:.60}; "
                "channels are given as Decision(channel=...)"
            )
    masks = masks.astype(np.uint64, order="C")
    return masks if (masks >> 63).any() else masks.view(np.int64)


def _channels(channel: Any) -> np.ndarray:
    if isinstance(channel, np.ndarray) and channel.dtype.kind == "i":
        return channel.astype(np.int64, order="C")
    numbers = real_array(channel, "channel")
    if not ((np.abs(numbers) < 2**31) & (numbers == np.floor(numbers))).all():
        raise InputError(f"channel must hold each sensor's channel, or -1 for none, got {channel!r:.60}")
    return numbers.astype(np.int64)


def _combine_codes(combine: Any) -> np.ndarray:
    """Indices into COMBINES, from names, or from the indices themselves as `info` has them."""
    given = np.asarray(combine, dtype=None if isinstance(combine, np.ndarray) else object)
    matches = [(given == name) | (given == code) for code, name in enumerate(COMBINES)]
    if not np.any(matches, axis=0).all():
        raise InputError(
            f"combine must name one of {', '.join(COMBINES)} for each relay, got {combine!r:.60}"
        )
    return np.argmax(matches, axis=0)


@dataclass(frozen=True, init=False, eq=False)
class Decision:
    """What each node does, with the state's batch axis if it has one. Leave out what the scenario lacks.

    A relay's operation is a bit mask of what it hears: one bit forwards, several are joined as `combine`
    says, and 0 is silent. Under the scheme "half-bits" two bits mean half of each measurement; under
    "retransmit" lost packets are sent again. With `success`, a power is 1 if the node sends, and else 0.
    """

    configuration: np.ndarray  # (L,) bit t is transmitter t: sensors, then relays
    power: np.ndarray  # (M + L,) sensors, then relays; None with `success`, unless there are slots
    scheme: str
    # These have defaults so that a Decision pickled without them still opens.
    channel: np.ndarray | None = None  # (M,) each sensor's channel, or -1
    combine: np.ndarray | None = None  # (L,) "xor", "halves" or "blend", or one for all; None for "xor"

    def __init__(
        self,
        configuration: Any = None,
        power: Any = None,
        scheme: str = "coded",
        *,
        channel: Any = None,
        combine: Any = None,
    ) -> None:
        masks = np.zeros(0, np.int64) if configuration is None else _masks(configuration)
        if scheme not in SCHEMES:
            raise InputError(f"unknown scheme {scheme!r}; use one of {', '.join(SCHEMES)}")
        vars(self).update(
            configuration=masks,
            power=None if power is None else real_array(power, "power"),
            scheme=scheme,
            channel=None if channel is None else _channels(channel),
            combine=None if combine is None else np.asarray(np.array(COMBINES)[_combine_codes(combine)]),
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def batched(self) -> bool:
        return any(array.ndim > 1 for array in self._arrays().values())

    def __getitem__(self, index: Any) -> "Decision":
        """Part of a batch."""
        if not self.batched:
            raise TypeError("this Decision has no batch axis")
        parts = {name: array[index] if array.ndim > 1 else array for name, array in self._arrays().items()}
        return Decision(scheme=self.scheme, **parts)


@runtime_checkable
class Policy(Protocol):
    def decide(self, state: State) -> Decision:
        """The decision for a state, or the decisions for a batch of them."""


class States(NamedTuple):
    """A State checked against its scenario, always as a batch, with the gains in link order."""

    covariance: np.ndarray  # (states, n, n), or (states, plants, n, n) with estimates
    gain: np.ndarray  # (states, links)
    level: np.ndarray  # (states, stores) what each store holds
    budget: np.ndarray  # (states,)
    age: np.ndarray  # (states, sensors)
    step: np.ndarray  # (states,)
    sunlight: np.ndarray  # (states,)
    scenario: Scenario
    batched: bool = True

    @classmethod
    def at_start(
        cls, scenario: Scenario, covariance: np.ndarray, gain: np.ndarray, budget: Any = None
    ) -> "States":
        """States with these (states, links) gains, and all else as when an episode begins.

        `covariance` is one P and `budget` a number, by default the scenario's; or one for each state.
        """
        net, count = network(scenario), len(gain)
        budgets = np.full(count, scenario.power_budget if budget is None else budget, dtype=float)
        covariance = np.broadcast_to(covariance, (count, *net.estimator.shape)).copy()
        age, step = np.zeros((count, net.sensors), np.int64), np.zeros(count, np.int64)
        return cls(covariance, gain, net.limits.income(budgets), budgets, age, step, np.ones(count), scenario)

    def take(self, rows: np.ndarray | slice) -> "States":
        """A batch of some of the states."""
        parts = (part[rows] if isinstance(part, np.ndarray) else part for part in self)
        return States._make(parts)._replace(batched=True)

    def decision(self, configuration: np.ndarray, power: np.ndarray, scheme: str = "coded") -> Decision:
        """A batch of decisions in the shape that the state came in."""
        rows = slice(None) if self.batched else 0
        return pack_decision(self.scenario, configuration[rows], power[rows], scheme)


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


def _in_range(amount: np.ndarray) -> bool:
    return bool(((amount >= 0) & (amount <= MAX_MAGNITUDE)).all())


def _check_given(net: Network, state: State) -> None:
    """Refuse a state that lacks what the scenario needs, or says what it would ignore."""
    if state.covariance is None and not net.estimator.by_age:
        raise InputError("the state has no covariance; give it, as the sensors send measurements")
    if state.covariance is not None and state.age is None and net.estimator.by_age:
        raise InputError(
            "the state has a covariance but no age; the sensors send estimates, so give each one's age, "
            "from which the covariance follows"
        )
    if state.power_budget is not None and not net.has_power:
        raise InputError("the state has a power_budget, but with success there is no power; leave it out")


def _link_gains(net: Network, direct: np.ndarray, uplink: np.ndarray, listen: np.ndarray) -> np.ndarray:
    """A state's three batches of gains, checked and in link order."""
    parts = [direct.reshape(len(direct), math.prod(direct.shape[1:]))]
    parts += [uplink, listen[:, net.listener, net.speaker]] if net.relays else []
    gain = np.ascontiguousarray(np.concatenate(parts, axis=1))
    if not (gain >= 0).all():
        raise InputError("the state's gains must be linear, not negative and not NaN")
    if not net.has_power and ((gain > 1) & (gain < np.inf)).any():
        raise InputError("with success, the state's gains are a packet's chances; give them from 0 to 1")
    return gain


def _direct_shape(net: Network) -> tuple[int, ...]:
    return (net.sensors, net.channels) if net.channels else (net.sensors,)


def unpack(scenario: Scenario, state: State) -> States:
    """A user's state, checked, with what it leaves out filled in. The arrays are copies."""
    net = network(scenario)
    _check_given(net, state)
    by_age = net.estimator.by_age
    budget = np.asarray(scenario.power_budget) if state.power_budget is None else state.power_budget
    stored: dict[str, tuple[np.ndarray, tuple[int, ...]]] = {}
    if (field := net.limits.state_field) and (held := getattr(state, field)) is not None:
        stored = {field: (held, (net.limits.stores,) if net.limits.per_node else ())}
    (covariance, direct, uplink, listen, budget, age, step, sunlight, *levels), batched = _batch(
        {
            "covariance": (np.zeros(()), ()) if by_age else (state.covariance, net.estimator.shape),
            "sensor_gain": (state.sensor_gain, _direct_shape(net)),
            "relay_gain": (state.relay_gain, (net.relays,)),
            "listen_gain": (state.listen_gain, (net.relays, net.audible)),
            "power_budget": (budget, ()),
            "age": (np.zeros(net.sensors, np.int64) if state.age is None else state.age, (net.sensors,)),
            "step": (np.zeros((), np.int64) if state.step is None else state.step, ()),
            "sunlight": (np.ones(()) if state.sunlight is None else state.sunlight, ()),
        }
        | stored
    )
    level = levels[0].reshape(len(budget), net.limits.stores) if levels else net.limits.income(budget)
    gain = _link_gains(net, direct, uplink, listen)
    for name, amount in zip(("power_budget", "sunlight", *stored), (budget, sunlight, level), strict=False):
        if getattr(state, name) is not None and not _in_range(amount):
            raise InputError(f"the state's {name} must be finite and not negative")
    if by_age:
        covariance = net.estimator.covariance_at(age)
    elif problem := covariance_problem(covariance):
        raise InputError(f"the state's covariance {problem}")
    return States(covariance, gain, level, budget, age, step, sunlight, scenario, batched)


def pack(scenario: Scenario, states: States) -> State:
    """The inverse of `unpack`. What the scenario does not have is None."""
    net = network(scenario)
    gain, field = states.gain, net.limits.state_field
    listen = np.zeros((len(gain), net.relays, net.audible))
    sensor_links = math.prod(shape := _direct_shape(net))
    listen[:, net.listener, net.speaker] = gain[:, sensor_links + net.relays :]
    direct = gain[:, :sensor_links].reshape(len(gain), *shape)
    uplink = gain[:, sensor_links : sensor_links + net.relays]
    levels = {field: states.level if net.limits.per_node else states.level[:, 0]} if field else {}
    state = State(
        states.covariance,
        direct,
        uplink,
        listen,
        power_budget=states.budget if net.has_power else None,
        age=states.age,
        step=states.step,
        sunlight=states.sunlight if net.harvest.has_weather else None,
        **levels,
    )
    return state if states.batched else state[0]


def _check_parts(scenario: Scenario, net: Network, decision: Decision) -> None:
    """Refuse a decision that leaves out what the scenario needs, or has what it lacks."""
    if net.channels and (decision.channel is None or decision.configuration.size):
        raise InputError(
            f"this scenario has channels and no relays; give each of its {net.sensors} sensors a channel, "
            "or -1, as Decision(channel=[...])"
        )
    if decision.channel is not None and not net.channels:
        raise InputError("the decision gives channel, but the scenario has no channels; leave it out")
    if decision.power is None and (net.has_power or scenario.slots):
        each = "its power" if net.has_power else "1 if it gets one of the slots, and 0 if not"
        raise InputError(f"the decision has no power; give each of the {net.transmitters} nodes {each}")


def unpack_decision(
    scenario: Scenario, decision: Decision, size: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The (size, choices) configuration and (size, transmitters) powers, checked against the network.

    A configuration holds each transmitter's channel, or without channels, the word of each relay's operation.
    """
    if not isinstance(decision, Decision):
        raise InputError(f"expected a relay_gym.Decision, got a {type(decision).__name__}")
    net = network(scenario)
    _check_parts(scenario, net, decision)
    parts: dict[str, tuple[np.ndarray, tuple[int, ...]]]
    if decision.channel is None:
        parts = {"configuration": (decision.configuration.view(np.int64), (net.relays,))}
    else:
        parts = {"channel": (decision.channel, (net.sensors,))}
    parts["power"] = (
        np.ones(net.transmitters) if decision.power is None else decision.power,
        (net.transmitters,),
    )
    if decision.combine is not None:
        codes = _combine_codes(decision.combine)
        parts["combine"] = codes if codes.ndim else np.full(net.relays, codes), (net.relays,)
    (configuration, power, *combine), _ = _batch(parts, size)
    if not _in_range(power):
        # Optimisers return such powers as -3e-18 for a bound of 0.
        round_off = _NEGATIVE_SLACK * np.maximum(power.max(axis=1, keepdims=True), scenario.power_budget)
        if not ((power >= -round_off) & (power <= MAX_MAGNITUDE)).all():
            raise InputError("the decision's power must be finite and not negative")
        power[power < 0] = 0.0
    if net.channels:
        if decision.power is not None and (wasted := (power > 0) & (configuration < 0)).any():
            sensor = np.argwhere(wasted)[0, 1]
            raise InputError(f"sensor {sensor} has power but no channel; give it a channel, or the power 0")
        power[configuration < 0] = 0.0
    elif combine or net.links.combines:
        configuration = net.links.join(configuration, combine[0] if combine else np.zeros_like(configuration))
    relaying_of(net, decision.scheme).check(scenario, configuration)
    return configuration, power


def pack_decision(
    scenario: Scenario, configuration: np.ndarray, power: np.ndarray, scheme: str = "coded"
) -> Decision:
    """The inverse of `unpack_decision`, for a batch or for one."""
    net = network(scenario)
    if net.channels:
        no_relays = np.zeros((*power.shape[:-1], 0), np.int64)
        if net.has_power:
            return Decision(no_relays, power, scheme, channel=configuration)
        return Decision(no_relays, None, scheme, channel=np.where(power > 0, configuration, -1))
    if net.links.combines:
        masks, codes = net.links.split(configuration)
        return Decision(masks, power, scheme, combine=codes)
    return Decision(configuration, power, scheme)
