"""The three action modes, and the way from an action to a decision and back.

A number x in [-1, 1] stands for the fraction (x + 1) / 2. Power goes to the transmitters in
proportion to the squares of their fractions, as reception is smooth in amplitude but not in power.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.coding import Links, operation_mask
from relay_gym.model.network import network
from relay_gym.model.power import share
from relay_gym.runtime.jit import Stage, inlined, kernel, span, stage
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, State, check_affordable, unpack, unpack_decision

MODES = ("flat", "hybrid", "configuration")
MAX_SCORED_SENSORS = 10  # a relay that hears this many has 1,023 scores in a flat action
MAX_DISCRETE = 4096
# Every weight gets `_EVEN` more, so that all-zero weights mean equal power. Beside any other it is dropped.
_EVEN, _NEGLIGIBLE = 1e-100, 1e-50


class Actions(NamedTuple):
    """A batch of actions in the one form that compiled code reads."""

    values: np.ndarray  # (copies, size) float32
    choice: np.ndarray  # (relays, copies) index of each relay's operation


class Plan(NamedTuple):
    """What there is to spend, and where the decision goes."""

    budget: np.ndarray  # (copies,)
    level: np.ndarray  # (copies,)
    configuration: np.ndarray  # (relays, copies)
    power: np.ndarray  # (transmitters, copies)


@inlined
def _fraction(value: float) -> float:
    return (min(max(np.float64(value), -1.0), 1.0) + 1) / 2


@kernel
def _read_scores(
    masks: np.ndarray,
    first: np.ndarray,
    values: np.ndarray,
    configuration: np.ndarray,
    best: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Relay r takes the best scored of its operations, the `masks` from first[r] to first[r + 1] - 1."""
    lanes = span(start, stop)
    for relay in range(len(configuration)):
        chosen = configuration[relay]
        for j in lanes:
            best[j] = -1.0
        for column in range(first[relay], first[relay + 1]):
            mask = masks[column]
            for j in lanes:
                score = _fraction(values[j, column])
                chosen[j] ^= (chosen[j] ^ mask) & -np.int64(score > best[j])
                best[j] = max(best[j], score)


@kernel
def _read_choices(links: Links, choice: np.ndarray, configuration: np.ndarray, start: int, stop: int) -> None:
    for relay in range(len(configuration)):
        for j in span(start, stop):
            configuration[relay, j] = operation_mask(links, relay, choice[relay, j])


@kernel
def _read_powers(
    values: np.ndarray, column: int, plan: Plan, factor: np.ndarray, start: int, stop: int
) -> None:
    """From the weights that begin at `column`, and the spend level after them if there is one."""
    power, lanes = plan.power, span(start, stop)
    for j in lanes:
        factor[j] = 0.0
    for t in range(len(power)):
        for j in lanes:
            amplitude = _fraction(values[j, column + t])
            power[t, j] = amplitude * amplitude + _EVEN
            factor[j] += power[t, j]
    for j in lanes:
        factor[j] = 1 / factor[j]
    for t in range(len(power)):
        for j in lanes:
            power[t, j] = power[t, j] * factor[j] if power[t, j] * factor[j] > _NEGLIGIBLE else 0.0
    spend = factor
    for j in lanes:
        spend[j] = min(plan.level[j], plan.budget[j])
    if values.shape[1] > column + len(power):
        for j in lanes:
            spend[j] = plan.level[j] * _fraction(values[j, column + len(power)])
    for t in range(len(power)):
        for j in lanes:
            power[t, j] *= spend[j]


@kernel
def _keep_to_peaks(peak: np.ndarray, power: np.ndarray, start: int, stop: int) -> None:
    for j in span(start, stop):
        total = 0.0
        for t in range(len(power)):
            total += power[t, j]
        share(power[:, j], total, peak)


class ActionCodec:
    """One scenario's actions in one mode."""

    def __init__(self, scenario: Scenario, mode: str) -> None:
        if mode not in MODES:
            raise InputError(f"unknown action_mode {mode!r}; use one of {', '.join(MODES)}")
        net = network(scenario)
        self.scenario, self.mode, self.counts = scenario, mode, net.operation_counts
        most, limit = max(map(len, net.heard), default=0), MAX_SCORED_SENSORS if mode == "flat" else 63
        if most > limit:
            instead = 'use action_mode="hybrid"' if most <= 63 else "split the relay in two"
            raise UnsupportedError(
                f"a relay hears {most} sensors, above the {mode} action's limit of {limit}; {instead}"
            )
        self.scores = sum(self.counts) if mode == "flat" else 0
        self.transmitters = net.transmitters
        self.banked = scenario.bank is not None and mode != "configuration"
        self.size = self.scores + net.transmitters + self.banked
        self.discrete = mode == "configuration" and math.prod(self.counts) <= MAX_DISCRETE

    def space(self) -> spaces.Space:
        if self.mode == "flat":
            return spaces.Box(-1, 1, (self.size,), np.float32)
        if self.mode == "configuration":
            return (
                spaces.Discrete(math.prod(self.counts))
                if self.discrete
                else spaces.MultiDiscrete(self.counts)
            )
        parts: dict[str, spaces.Space] = {"power": spaces.Box(-1, 1, (self.transmitters,), np.float32)}
        if self.counts:
            parts["configuration"] = spaces.MultiDiscrete(self.counts)
        if self.banked:
            parts["spend"] = spaces.Box(-1, 1, (1,), np.float32)
        return spaces.Dict(parts)

    def allocate(self, copies: int) -> Actions:
        values, choice = (
            np.zeros((copies, self.size), np.float32),
            np.zeros((len(self.counts), copies), np.int64),
        )
        return Actions(values, choice)

    def reading(self, actions: Actions, plan: Plan) -> list[Stage]:
        """The stages that turn loaded actions into the plan's decisions."""
        net, scratch, stages = network(self.scenario), np.zeros(len(plan.budget)), []
        if self.scores:
            masks = np.concatenate([net.operations(relay) for relay in range(net.relays)])
            first = np.cumsum([0, *self.counts])
            stages.append(stage(_read_scores, masks, first, actions.values, plan.configuration, scratch))
        elif self.counts:
            stages.append(stage(_read_choices, net.links, actions.choice, plan.configuration))
        stages.append(stage(_read_powers, actions.values, self.scores, plan, scratch))
        if np.isfinite(net.links.peak).any():
            stages.append(stage(_keep_to_peaks, net.links.peak, plan.power))
        return stages

    def load(self, action: Any, batch: tuple[int, ...], into: Actions) -> None:
        """Check an action whose leading shape is `batch`, () or (copies,), and copy it in."""
        if self.mode == "flat":
            into.values[...] = _numbers(action, (*batch, self.size), "action")
        elif self.discrete:
            index = _indices(action, batch, math.prod(self.counts), "action")
            if self.counts:
                into.choice[...] = np.unravel_index(index.reshape(-1), self.counts)
        elif self.mode == "configuration":
            into.choice.T[...] = _indices(action, (*batch, len(self.counts)), self.counts, "action")
        else:
            self._load_hybrid(action, batch, into)

    def _load_hybrid(self, action: Any, batch: tuple[int, ...], into: Actions) -> None:
        keys = ["configuration"] * bool(self.counts) + ["power"] + ["spend"] * self.banked
        if not isinstance(action, Mapping) or set(action) != set(keys):
            raise InputError(f"a hybrid action is a dict with the keys {', '.join(keys)}; got {action!r:.60}")
        into.values[:, : self.transmitters] = _numbers(
            action["power"], (*batch, self.transmitters), "action['power']"
        )
        if self.banked:
            into.values[:, -1:] = _numbers(action["spend"], (*batch, 1), "action['spend']")
        if self.counts:
            shape = (*batch, len(self.counts))
            into.choice.T[...] = _indices(
                action["configuration"], shape, self.counts, "action['configuration']"
            )

    def decode(self, action: Any, state: State) -> Decision:
        net, states = network(self.scenario), unpack(self.scenario, state)
        count = len(states.level)
        actions = self.allocate(count)
        self.load(action, (count,) if states.batched else (), actions)
        configuration, power = np.zeros((net.relays, count), np.int64), np.zeros((net.transmitters, count))
        for read in self.reading(actions, Plan(states.budget, states.level, configuration, power)):
            read(0, count)
        return states.decision(configuration.T, power.T)

    def encode(self, decision: Decision, level: np.ndarray) -> Any:
        """The action for a decision, given what may be spent: a 0-d array, or one entry per copy."""
        configuration, power = unpack_decision(self.scenario, decision, level.size)
        if decision.scheme != "coded":
            raise UnsupportedError(f"{decision.scheme} has no action; pass the Decision itself to step()")
        check_affordable(self.scenario, power, level.reshape(-1))
        choice = np.maximum(network(self.scenario).operation_indices(configuration), 0)
        weights = 2 * np.sqrt(power / np.maximum(power.max(axis=1, keepdims=True), 1e-300)) - 1
        spend = 2 * np.minimum(power.sum(axis=1) / np.maximum(level, 1e-300), 1)[:, None] - 1
        pick = slice(None) if level.ndim else 0
        if self.discrete:
            return (
                np.ravel_multi_index(tuple(choice.T), self.counts)
                if self.counts
                else np.zeros(level.size, int)
            )[pick]
        if self.mode == "configuration":
            return choice[pick]
        if self.mode == "flat":
            scores = [2.0 * (choice[:, [r]] == np.arange(count)) - 1 for r, count in enumerate(self.counts)]
            return np.hstack([*scores, weights, *[spend] * self.banked]).astype(np.float32)[pick]
        action = {"configuration": choice[pick]} if self.counts else {}
        action["power"] = weights.astype(np.float32)[pick]
        return action | ({"spend": spend.astype(np.float32)[pick]} if self.banked else {})


def _numbers(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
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
    # On a handful of numbers, Python's sum is several times quicker than any NumPy reduction.
    probe = sum(array.tolist()) if array.ndim == 1 and array.size < 64 else array.min()
    if probe != probe and np.isnan(array).any():
        raise InputError(
            f"{name} contains NaN at index {np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()}"
        )
    return array


def _indices(value: Any, shape: tuple[int, ...], counts: Any, name: str) -> np.ndarray:
    array = _numbers(value, shape, name)
    if ((array < 0) | (array >= counts) | (array != np.floor(array))).any():
        raise InputError(f"{name} must hold whole numbers from 0 to below {counts}, got {value!r:.60}")
    return array.astype(np.int64)
