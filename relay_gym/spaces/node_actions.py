"""An action for each node, and how those independent choices become one feasible decision.

A node asks for a power, it bids for a slot or for each channel, and a relay picks its operation. A number x
in [-1, 1] stands for the fraction (x + 1) / 2, and the power asked for is its square times the most that the
node could spend. Requests that are allowed together are granted as they are.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import network
from relay_gym.model.spending.limits import Allowance
from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import (
    MAX_SCORED_INPUTS,
    as_action,
    checked_indices,
    checked_numbers,
    has_slots_to_give,
    unpack_as_action,
)
from relay_gym.spaces.assignments import Assignments
from relay_gym.spaces.node_observations import node_names
from relay_gym.state import Decision, pack_decision

_MOST_HEARD = {"flat": MAX_SCORED_INPUTS, "hybrid": 62}  # by a relay, in each action mode


class NodeActions:
    """One scenario's joint actions in one mode. A joint action maps each node's name to its own action.

    A relay's options are its operations, in the order of the single environment, and last of all silence.
    A node with nothing to choose has the one action 0.
    """

    def __init__(self, scenario: Scenario, mode: str) -> None:
        if mode not in _MOST_HEARD:
            raise InputError(f"unknown action_mode {mode!r} for many agents; use flat or hybrid")
        net = network(scenario)
        if (most := max(map(len, net.heard), default=0)) > _MOST_HEARD[mode]:
            instead = 'use action_mode="hybrid"' if most <= _MOST_HEARD["hybrid"] else "split it in two"
            raise UnsupportedError(
                f"a relay hears {most} nodes, but a {mode} action serves {_MOST_HEARD[mode]}; {instead}"
            )
        self.scenario, self.mode, self.names = scenario, mode, node_names(scenario)
        widths = {"power": int(scenario.has_power), "bid": net.channels or int(has_slots_to_give(scenario))}
        self._amounts = {key: width for key, width in widths.items() if width}
        self._width = sum(widths.values())
        self._options = [0] * net.sensors + [count + 1 for count in net.operation_counts]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Built anew, so that a team pickled by an earlier release has all that is needed now."""
        vars(self).update(vars(NodeActions(state["scenario"], state["mode"])))

    def spaces(self) -> dict[str, spaces.Space]:
        return {name: self._space(options) for name, options in zip(self.names, self._options, strict=True)}

    def _space(self, options: int) -> Any:
        if not self._width + options:
            return spaces.Discrete(1)
        if self.mode == "flat":
            return spaces.Box(-1, 1, (self._width + options,), np.float32)
        parts: dict[str, Any] = {
            key: spaces.Box(-1, 1, (width,), np.float32) for key, width in self._amounts.items()
        }
        return spaces.Dict(parts | ({"operation": spaces.Discrete(options)} if options else {}))

    def check_names(self, given: Any, what: str) -> None:
        """Refuse anything but a mapping with an entry for each node."""
        if not isinstance(given, Mapping):
            raise InputError(f"{what} must be a dict by agent, such as 'sensor_0'; got {given!r:.60}")
        if unknown := [name for name in given if name not in self.names]:
            agents = f"{self.names[0]} to {self.names[-1]}"
            raise InputError(f"{what} has the key {unknown[0]!r}, but the agents are {agents}")
        if missing := [name for name in self.names if name not in given]:
            raise InputError(f"{what} has nothing for {', '.join(missing)}")

    def decode(self, actions: Any, level: np.ndarray) -> Decision:
        """The decision that a joint action leads to, given what the stores hold.

        `level` is (stores,), or (states, stores) where each node's action has that batch axis too.
        """
        amounts, words = self._read(actions, level.shape[:-1])
        if level.ndim > 1:
            return self._decision(amounts, words, level)
        return self._decision(amounts[np.newaxis], words[np.newaxis], level[np.newaxis])[0]

    def decode_each(self, joint_actions: Iterable[Any], level: np.ndarray) -> Decision:
        """The batch of decisions for (states, stores) levels, and a joint action of its own for each."""
        amounts, words = zip(*(self._read(actions, ()) for actions in joint_actions), strict=True)
        return self._decision(np.stack(amounts), np.stack(words), level)

    def _decision(self, amounts: np.ndarray, configuration: np.ndarray, level: np.ndarray) -> Decision:
        """For a batch of what `_read` gives. Only nodes that ask for some power get a slot or a channel."""
        net = network(self.scenario)
        powered = net.has_power
        allowed, amounts = net.limits.allowed(level), np.clip(amounts, -1, 1)
        asked = ((amounts[..., 0] + 1) / 2) ** 2 * _most(allowed) if powered else np.ones(amounts.shape[:2])
        bids = amounts[..., int(powered) :]
        if net.channels:
            configuration = Assignments(net).matched(np.where(asked[..., None] > 0, bids, -1))
            asked *= configuration >= 0
        elif "bid" in self._amounts:
            bidding = asked > 0 if powered else bids[..., 0] > -1
            asked *= allowed._replace(cap=asked).divided(np.where(bidding, 2 + bids[..., 0], 0)) > 0
        # If those that are left ask for more than there is, all get the same share of what they asked for.
        power = allowed._replace(cap=asked).divided(asked) if powered else asked
        return pack_decision(self.scenario, configuration, power)

    def _read(self, actions: Any, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A joint action, checked, as (*batch, transmitters, amounts) numbers and (*batch, relays) words."""
        self.check_names(actions, "actions")
        net = network(self.scenario)
        amounts = np.zeros((*batch, net.transmitters, self._width))
        words = np.zeros((*batch, net.relays), np.int64)
        read = self._read_flat if self.mode == "flat" else self._read_hybrid
        for node, (name, options) in enumerate(zip(self.names, self._options, strict=True)):
            if not self._width + options:
                checked_indices(actions[name], batch, 1, f"the action of {name}")
                continue
            amounts[..., node, :], option = read(actions[name], batch, options, f"the action of {name}")
            if options:
                words[..., node - net.sensors] = net.links.operation_masks(node - net.sensors, option)
        return amounts, words

    def _read_flat(self, action: Any, batch: tuple[int, ...], options: int, name: str) -> tuple[Any, Any]:
        """A node's (*batch, amounts) numbers and, of a relay, the (*batch) index of its option."""
        values = checked_numbers(action, (*batch, self._width + options), name)
        amounts, scores = values[..., : self._width], values[..., self._width :]
        return amounts, scores.clip(-1.0, 1.0).argmax(axis=-1) if options else None

    def _read_hybrid(self, action: Any, batch: tuple[int, ...], options: int, name: str) -> tuple[Any, Any]:
        keys = list(self._amounts) + ["operation"] * bool(options)
        if not isinstance(action, Mapping) or set(action) != set(keys):
            raise InputError(f"{name} must be a dict with the keys {', '.join(keys)}; got {action!r:.60}")
        parts = [
            checked_numbers(action[key], (*batch, width), f"{key!r} in {name}")
            for key, width in self._amounts.items()
        ]
        amounts = np.concatenate(parts, axis=-1) if parts else 0.0
        if not options:
            return amounts, None
        return amounts, checked_indices(action["operation"], batch, options, f"'operation' in {name}")

    def encode(self, decision: Decision, level: np.ndarray) -> dict[str, Any]:
        """The joint action for one decision, given the (stores,) levels. Nobody needs to outbid another."""
        net = network(self.scenario)
        configuration, power = unpack_as_action(self.scenario, decision, level[np.newaxis])
        most = np.maximum(_most(net.limits.allowed(level[np.newaxis])), 1e-300)
        fractions = {
            "power": np.sqrt(np.minimum(power / most, 1)).T,
            "bid": np.arange(net.channels) == configuration.T if net.channels else power.T > 0,
        }
        indices = net.links.operation_indices(configuration[:, : net.relays])  # silence is -1, the last
        choices = [0] * net.sensors + indices[0].tolist()
        actions: dict[str, Any] = {}
        for node, (name, options) in enumerate(zip(self.names, self._options, strict=True)):
            parts = {key: as_action(fractions[key][node]) for key in self._amounts}
            option = choices[node] % max(options, 1)
            if not self._width + options:
                actions[name] = 0
            elif self.mode == "flat":
                actions[name] = np.concatenate([*parts.values(), as_action(np.arange(options) == option)])
            else:
                actions[name] = parts | ({"operation": option} if options else {})
        return actions


def _most(allowed: Allowance) -> np.ndarray:
    """(states, transmitters) what each node could spend if no other did."""
    return np.minimum(allowed.cap, allowed.total[:, np.newaxis])
