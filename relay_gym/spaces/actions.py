"""The three action modes, and the way from an action to a decision and back."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import network
from relay_gym.model.relaying.halves import HalvesRelaying
from relay_gym.model.relaying.xor import require_xor
from relay_gym.model.spending.slots import give_slots
from relay_gym.runtime.jit import Stage
from relay_gym.scenario import Scenario
from relay_gym.spaces import reading
from relay_gym.spaces.assignments import Assignments
from relay_gym.spaces.operations import Operations
from relay_gym.spaces.reading import Actions, Plan
from relay_gym.state import Decision, State, unpack, unpack_decision

MODES = ("flat", "hybrid", "configuration")
MAX_SCORED_INPUTS = 10  # a relay that hears this many has 1,023 scores in a flat action
MAX_DISCRETE = 4096
_LEAST_FRACTION = 2.0**-24  # any smaller would round to 0 in a float32 action


class ActionCodec:
    """One scenario's actions in one mode.

    `columns` says where the real parts of an action stand, as far as it has them: "scores" for the relays'
    operations or for the links of the channels, "power" for the nodes' weights, "priority" for the slots
    where there is no power, and "spend" for each store's spend level. `counts` are the numbers of options
    of its discrete parts. If nothing is left to choose, every mode has the one action 0.
    """

    def __init__(self, scenario: Scenario, mode: str) -> None:
        if mode not in MODES:
            raise InputError(f"unknown action_mode {mode!r}; use one of {', '.join(MODES)}")
        net = network(scenario)
        self.scenario, self.mode, limits = scenario, mode, net.limits
        most, limit = max(map(len, net.heard), default=0), MAX_SCORED_INPUTS if mode == "flat" else 63
        if most > limit:
            instead = 'use action_mode="hybrid"' if most <= 63 else "split the relay in two"
            raise UnsupportedError(
                f"a relay hears {most} nodes, above the {mode} action's limit of {limit}; {instead}"
            )
        continuous, powered = mode != "configuration", scenario.has_power
        self._slotted = has_slots_to_give(scenario)
        self._slot_choices = limits.slots * (self._slotted and not continuous)  # slots that the action names
        self._choices = Assignments(net) if net.channels else Operations(net, self._slot_choices)
        weighed = self._slotted or (powered and not limits.per_node)  # else there is nothing to share out
        sizes = {
            "scores": self._choices.scores * (mode == "flat"),
            "power" if powered else "priority": net.transmitters * (continuous and weighed),
            "spend": limits.stores * (continuous and limits.keeps),
        }
        self.columns: dict[str, slice] = {}
        self.size = 0
        for name, size in sizes.items():
            if size:
                self.columns[name] = slice(self.size, self.size + size)
                self.size += size
        self.counts = self._choices.counts
        only_choices = not continuous or not (self.size or self.counts)
        self.discrete = only_choices and self._choices.distinct <= MAX_DISCRETE
        self._flat = mode == "flat" and not self.discrete

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Built anew, so that an environment pickled by an earlier release has all that is needed now."""
        vars(self).update(vars(ActionCodec(state["scenario"], state["mode"])))

    @functools.cached_property
    def listed(self) -> np.ndarray:
        """The (actions, len(counts)) choices that the actions of a Discrete space stand for."""
        return self._choices.listed()

    def space(self) -> spaces.Space:
        if self._flat:
            return spaces.Box(-1, 1, (self.size,), np.float32)
        if self.discrete:
            return spaces.Discrete(self._choices.distinct)
        if self.mode == "configuration":
            return spaces.MultiDiscrete(self.counts)
        parts: dict[str, spaces.Space] = {
            name: spaces.Box(-1, 1, (part.stop - part.start,), np.float32)
            for name, part in self.columns.items()
        }
        if self.counts:
            parts["configuration"] = spaces.MultiDiscrete(self.counts)
        return spaces.Dict(parts)

    def allocate(self, copies: int) -> Actions:
        values = np.zeros((copies, self.size), np.float32)
        return Actions(values, np.zeros((len(self.counts), copies), np.int64), values[:1].ravel().data)

    def reading(self, actions: Actions, plan: Plan, stage: Callable[..., Stage]) -> list[Stage]:
        """The stages that turn loaded actions into the plan's decisions.

        `stage` ties a kernel to its arguments: the one of `relay_gym.runtime.jit`, or for a single use,
        `functools.partial`, which is quicker to make and slower to call.
        """
        stages = []
        if "scores" in self.columns:
            stages.append(self._choices.read_scores(actions.values, plan.configuration, stage))
        elif len(plan.configuration):
            stages.append(self._choices.read_choices(actions.choice, plan.configuration, stage))
        return stages + self._reading_power(actions, plan, stage)

    def _reading_power(self, actions: Actions, plan: Plan, stage: Callable[..., Stage]) -> list[Stage]:
        """First a weight for each node, which is 0 if it may not send, and from those the powers."""
        net, values, scratch = network(self.scenario), actions.values, np.zeros((2, len(plan.budget)))
        limits, at = net.limits, {name: part.start for name, part in self.columns.items()}
        if net.channels and not net.has_power:
            return [stage(reading.flag_senders, plan.configuration, -1, plan.power)]
        if self._slot_choices:
            stages = [stage(reading.read_scheduled, actions.choice[net.relays :], plan.power)]
        else:
            stages = [
                stage(reading.read_weights, values, at.get("power", at.get("priority", -1)), plan.power)
            ]
            if net.channels:
                stages.append(stage(reading.keep_assigned, plan.configuration, plan.power))
            elif limits.slots < net.transmitters:
                stages.append(stage(give_slots, limits.slots, plan.power, scratch[0]))
        if "priority" in at:
            stages.append(stage(reading.flag_senders, plan.power, 0, plan.power))
        if net.has_power:
            spends_at = at.get("spend", -1)
            stages.append(
                stage(reading.spend, limits.first, limits.portion, values, spends_at, plan, scratch)
            )
            if np.isfinite(limits.peak).any():
                stages.append(stage(reading.keep_to_peaks, limits.first, limits.peak, plan.power))
        return stages

    def load(self, action: Any, batch: tuple[int, ...], into: Actions) -> list[Stage]:
        """Check an action whose leading shape is `batch`, () or (copies,), and copy it in.

        Returns the stages that must run first. A flat batch is large, so each thread copies its own part.
        """
        if self._flat:
            if batch:
                checked = checked_numbers(action, (*batch, self.size), "action")
                return [functools.partial(_copy_rows, checked, into.values)]
            # The full check would add a third to a step. A memoryview takes only its own type and shape,
            # and is unequal to itself if it holds a NaN.
            first = into.first
            try:
                first[:] = action
                sound = first == first
            except (TypeError, ValueError):
                sound = False
            if not sound:
                into.values[0] = checked_numbers(action, (self.size,), "action")
        elif self.discrete:
            into.choice.T[...] = self.listed[checked_indices(action, batch, len(self.listed), "action")]
        elif self.mode == "configuration":
            into.choice.T[...] = checked_indices(action, (*batch, len(self.counts)), self.counts, "action")
        else:
            self._load_hybrid(action, batch, into)
        return []

    def _load_hybrid(self, action: Any, batch: tuple[int, ...], into: Actions) -> None:
        keys = ["configuration"] * bool(self.counts) + list(self.columns)
        if not isinstance(action, Mapping) or set(action) != set(keys):
            raise InputError(f"a hybrid action is a dict with the keys {', '.join(keys)}; got {action!r:.60}")
        for name, part in self.columns.items():
            shape = (*batch, part.stop - part.start)
            into.values[:, part] = checked_numbers(action[name], shape, f"action[{name!r}]")
        if self.counts:
            shape = (*batch, len(self.counts))
            into.choice.T[...] = checked_indices(
                action["configuration"], shape, self.counts, "action['configuration']"
            )

    def decode(self, action: Any, state: State) -> Decision:
        """The decision that an action stands for in a state, or a batch of each."""
        net, states = network(self.scenario), unpack(self.scenario, state)
        count = len(states.level)
        actions = self.allocate(count)
        loading = self.load(action, (count,) if states.batched else (), actions)
        configuration, power = np.zeros((net.choices, count), np.int64), np.zeros((net.transmitters, count))
        plan = Plan(states.budget, states.level.T.copy(), configuration, power)
        for read in loading + self.reading(actions, plan, functools.partial):
            read(0, count)
        return states.decision(configuration.T, power.T)

    def encode(self, decision: Decision, level: np.ndarray) -> Any:
        """The action for a decision, given what the stores hold: (stores,), or (copies, stores)."""
        net, pick = network(self.scenario), slice(None) if level.ndim > 1 else 0
        level = np.atleast_2d(level)
        configuration, power = unpack_as_action(self.scenario, decision, level)
        if self.discrete or self.mode == "configuration":
            return self._encode_choices(self._choices.as_choices(configuration), power)[pick]
        fractions = {
            "scores": self._choices.as_scores(configuration) if "scores" in self.columns else None,
            "power": np.sqrt(power / np.maximum(power.max(axis=1, keepdims=True), 1e-300)),
            "priority": power,
            "spend": np.minimum(net.limits.drawn(power) / np.maximum(level, 1e-300), 1),
        }
        parts = {name: as_action(fractions[name])[pick] for name in self.columns}
        if self._flat:
            return np.concatenate(list(parts.values()), axis=-1)
        return (
            {"configuration": self._choices.as_choices(configuration)[pick]} if self.counts else {}
        ) | parts

    def _encode_choices(self, choice: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Slots that the decision leaves empty name its strongest node again."""
        scheduled = np.argsort(-power, axis=1, kind="stable")[:, : self._slot_choices]
        scheduled = np.where(np.take_along_axis(power, scheduled, axis=1) > 0, scheduled, scheduled[:, :1])
        choice = np.hstack([choice, scheduled])
        if not self.discrete:
            return choice
        place_values = np.array([math.prod(self.counts[k + 1 :]) for k in range(len(self.counts))], np.int64)
        return np.searchsorted(self.listed @ place_values, choice @ place_values)


def unpack_as_action(
    scenario: Scenario, decision: Decision, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`unpack_decision`, for one that some action carries out with these (states, stores) levels."""
    configuration, power = unpack_decision(scenario, decision, len(level))
    if decision.scheme == HalvesRelaying.name and "halves" in scenario.operations:
        return unpack_as_action(scenario, Decision(decision.configuration, power, combine="halves"), level)
    require_xor(decision.scheme, "action", instead="pass the Decision itself to step()")
    network(scenario).limits.check(power, level)
    return configuration, power


def has_slots_to_give(scenario: Scenario) -> bool:
    """Whether an action says who gets the `slots`. Without power, it need not if all get one."""
    return scenario.slots is not None and (scenario.has_power or scenario.slots < len(scenario.nodes))


def _copy_rows(source: np.ndarray, target: np.ndarray, start: int, stop: int) -> None:
    target[start:stop] = source[start:stop]


def as_action(fraction: np.ndarray) -> np.ndarray:
    """A fraction above 0 stays above 0, since the least power holds a slot."""
    return (2.0 * np.where(fraction > 0, np.maximum(fraction, _LEAST_FRACTION), 0) - 1).astype(np.float32)


def checked_numbers(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged; it must have shape {shape}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, got {value!r:.60}")
    if array.shape != shape:
        if array.size != 1 or math.prod(shape) != 1:
            raise InputError(f"{name} has shape {array.shape}, but must have shape {shape}")
        array = array.reshape(shape)
    if array.size and math.isnan(array.min()):
        raise InputError(
            f"{name} contains NaN at index {np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()}"
        )
    return array


def checked_indices(value: Any, shape: tuple[int, ...], counts: Any, name: str) -> np.ndarray:
    array = checked_numbers(value, shape, name)
    if ((array < 0) | (array >= counts) | (array != np.floor(array))).any():
        raise InputError(f"{name} must hold whole numbers from 0 to below {counts}, got {value!r:.60}")
    return array.astype(np.int64)
