"""The three action modes, and the way from an action to a decision and back."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import network
from relay_gym.model.relaying.xor import require_xor
from relay_gym.model.spending.slots import give_slots
from relay_gym.runtime.jit import Stage
from relay_gym.scenario import Scenario
from relay_gym.spaces import reading
from relay_gym.spaces.reading import Actions, Plan
from relay_gym.state import Decision, State, unpack, unpack_decision

MODES = ("flat", "hybrid", "configuration")
MAX_SCORED_SENSORS = 10  # a relay that hears this many has 1,023 scores in a flat action
MAX_DISCRETE = 4096
_LEAST_FRACTION = 2.0**-24  # any smaller would round to 0 in a float32 action


class ActionCodec:
    """One scenario's actions in one mode.

    `columns` says where the real parts of an action stand: "scores" for the relays' operations, "power"
    for the nodes' weights and "spend" for each store's spend level, as far as the action has them.
    `counts` are the numbers of options of its discrete parts.
    """

    def __init__(self, scenario: Scenario, mode: str) -> None:
        if mode not in MODES:
            raise InputError(f"unknown action_mode {mode!r}; use one of {', '.join(MODES)}")
        net = network(scenario)
        self.scenario, self.mode, limits = scenario, mode, net.limits
        most, limit = max(map(len, net.heard), default=0), MAX_SCORED_SENSORS if mode == "flat" else 63
        if most > limit:
            instead = 'use action_mode="hybrid"' if most <= 63 else "split the relay in two"
            raise UnsupportedError(
                f"a relay hears {most} sensors, above the {mode} action's limit of {limit}; {instead}"
            )
        continuous = mode != "configuration"
        weighed = not limits.per_node or limits.slotted  # else there is nothing to share out
        sizes = {
            "scores": sum(net.operation_counts) * (mode == "flat"),
            "power": net.transmitters * (continuous and weighed),
            "spend": limits.stores * (continuous and limits.keeps),
        }
        self.columns: dict[str, slice] = {}
        self.size = 0
        for name, size in sizes.items():
            if size:
                self.columns[name] = slice(self.size, self.size + size)
                self.size += size
        self._slot_choices = limits.slots * (limits.slotted and not continuous)  # slots that the action names
        self.counts = net.operation_counts + [net.transmitters] * self._slot_choices
        self.discrete = not continuous and math.prod(self.counts) <= MAX_DISCRETE

    def space(self) -> spaces.Space:
        if self.mode == "flat":
            return spaces.Box(-1, 1, (self.size,), np.float32)
        if self.discrete:
            return spaces.Discrete(math.prod(self.counts))
        if self.mode == "configuration":
            return spaces.MultiDiscrete(self.counts)
        parts: dict[str, spaces.Space] = {
            name: spaces.Box(-1, 1, (part.stop - part.start,), np.float32)
            for name, part in self.columns.items()
        }
        if self.counts:
            parts["configuration"] = spaces.MultiDiscrete(self.counts)
        return spaces.Dict(parts)

    @functools.cached_property
    def _scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The operations of all relays in a row, and the (relays + 1,) places where each relay's begin."""
        net = network(self.scenario)
        masks = np.concatenate([net.links.operations(relay) for relay in range(net.relays)])
        return masks, np.cumsum([0, *net.operation_counts])

    def allocate(self, copies: int) -> Actions:
        values = np.zeros((copies, self.size), np.float32)
        return Actions(values, np.zeros((len(self.counts), copies), np.int64), values[:1].ravel().data)

    def reading(self, actions: Actions, plan: Plan, stage: Callable[..., Stage]) -> list[Stage]:
        """The stages that turn loaded actions into the plan's decisions.

        `stage` ties a kernel to its arguments: the one of `relay_gym.runtime.jit`, or for a single use,
        `functools.partial`, which is quicker to make and slower to call.
        """
        net, values, scratch = network(self.scenario), actions.values, np.zeros((2, len(plan.budget)))
        limits, stages = net.limits, []
        weights_at, spends_at = (self.columns.get(name, slice(-1, -1)).start for name in ("power", "spend"))
        if "scores" in self.columns:
            masks, first = self._scored
            stages.append(stage(reading.read_scores, masks, first, values, plan.configuration, scratch))
        elif net.relays:
            stages.append(stage(reading.read_choices, net.links, actions.choice, plan.configuration))
        if self._slot_choices:
            stages.append(stage(reading.read_scheduled, actions.choice[net.relays :], plan.power))
        else:
            stages.append(stage(reading.read_weights, values, weights_at, plan.power))
            if limits.slots < net.transmitters:
                stages.append(stage(give_slots, limits.slots, plan.power, scratch[0]))
        stages.append(stage(reading.spend, limits.first, limits.portion, values, spends_at, plan, scratch))
        if np.isfinite(limits.peak).any():
            stages.append(stage(reading.keep_to_peaks, limits.first, limits.peak, plan.power))
        return stages

    def load(self, action: Any, batch: tuple[int, ...], into: Actions) -> list[Stage]:
        """Check an action whose leading shape is `batch`, () or (copies,), and copy it in.

        Returns the stages that must run first. A flat batch is large, so each thread copies its own part.
        """
        if self.mode == "flat":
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
            index = checked_indices(action, batch, math.prod(self.counts), "action")
            if self.counts:
                into.choice[...] = np.unravel_index(index.reshape(-1), self.counts)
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
        configuration, power = np.zeros((net.relays, count), np.int64), np.zeros((net.transmitters, count))
        plan = Plan(states.budget, states.level.T.copy(), configuration, power)
        for read in loading + self.reading(actions, plan, functools.partial):
            read(0, count)
        return states.decision(configuration.T, power.T)

    def encode(self, decision: Decision, level: np.ndarray) -> Any:
        """The action for a decision, given what the stores hold: (stores,), or (copies, stores)."""
        net, pick = network(self.scenario), slice(None) if level.ndim > 1 else 0
        level = np.atleast_2d(level)
        configuration, power = unpack_decision(self.scenario, decision, len(level))
        require_xor(decision.scheme, "action", instead="pass the Decision itself to step()")
        net.limits.check(power, level)
        choice = np.maximum(net.links.operation_indices(configuration), 0)
        if self.mode == "configuration":
            return self._encode_choices(choice, power)[pick]
        fractions = {
            "power": np.sqrt(power / np.maximum(power.max(axis=1, keepdims=True), 1e-300)),
            "spend": np.minimum(net.limits.drawn(power) / np.maximum(level, 1e-300), 1),
        }
        if "scores" in self.columns:
            fractions["scores"] = np.hstack(
                [choice[:, [r]] == np.arange(n) for r, n in enumerate(self.counts)]
            )
        parts = {name: as_action(fractions[name])[pick] for name in self.columns}
        if self.mode == "flat":
            return np.concatenate(list(parts.values()), axis=-1)
        return ({"configuration": choice[pick]} if self.counts else {}) | parts

    def _encode_choices(self, operations: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Slots that the decision leaves empty name its strongest node again."""
        scheduled = np.argsort(-power, axis=1, kind="stable")[:, : self._slot_choices]
        scheduled = np.where(np.take_along_axis(power, scheduled, axis=1) > 0, scheduled, scheduled[:, :1])
        choice = np.hstack([operations, scheduled])
        if not self.discrete:
            return choice
        return (
            np.ravel_multi_index(tuple(choice.T), self.counts) if self.counts else np.zeros(len(power), int)
        )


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
