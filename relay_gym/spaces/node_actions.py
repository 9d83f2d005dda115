"""An action for each node, and how those independent choices become one feasible decision.

A node asks for a power, with slots it bids for one, and a relay picks its operation. A number x in [-1, 1]
stands for the fraction (x + 1) / 2, and the power asked for is its square times the most that the node
could spend. Requests that are allowed together are granted as they are.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import network
from relay_gym.model.relaying.xor import require_xor
from relay_gym.model.spending.limits import Allowance
from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import MAX_SCORED_SENSORS, as_action, checked_indices, checked_numbers
from relay_gym.spaces.node_observations import node_names
from relay_gym.state import Decision, unpack_decision

_MOST_HEARD = {"flat": MAX_SCORED_SENSORS, "hybrid": 62}  # by a relay, in each action mode


class NodeActions:
    """One scenario's joint actions in one mode. A joint action maps each node's name to its own action.

    A relay's options are its operations, in the order of the single environment, and last of all silence.
    """

    def __init__(self, scenario: Scenario, mode: str) -> None:
        if mode not in _MOST_HEARD:
            raise InputError(f"unknown action_mode {mode!r} for many agents; use flat or hybrid")
        net = network(scenario)
        if (most := max(map(len, net.heard), default=0)) > _MOST_HEARD[mode]:
            instead = 'use action_mode="hybrid"' if most <= _MOST_HEARD["hybrid"] else "split it in two"
            raise UnsupportedError(
                f"a relay hears {most} sensors, but a {mode} action serves {_MOST_HEARD[mode]}; {instead}"
            )
        self.scenario, self.mode, self.names = scenario, mode, node_names(scenario)
        self._amounts = ["power", "bid"] if net.limits.slotted else ["power"]
        self._options = [0] * net.sensors + [count + 1 for count in net.operation_counts]

    def spaces(self) -> dict[str, spaces.Space]:
        return {name: self._space(options) for name, options in zip(self.names, self._options, strict=True)}

    def _space(self, options: int) -> Any:
        if self.mode == "flat":
            return spaces.Box(-1, 1, (len(self._amounts) + options,), np.float32)
        parts: dict[str, Any] = {key: spaces.Box(-1, 1, (1,), np.float32) for key in self._amounts}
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
        return self._decision(*self._read(actions, level.shape[:-1]), level)

    def decode_each(self, joint_actions: Iterable[Any], level: np.ndarray) -> Decision:
        """The batch of decisions for (states, stores) levels, and a joint action of its own for each."""
        amounts, masks = zip(*(self._read(actions, ()) for actions in joint_actions), strict=True)
        return self._decision(np.stack(amounts, axis=1), np.stack(masks), level)

    def _decision(self, amounts: np.ndarray, masks: np.ndarray, level: np.ndarray) -> Decision:
        fractions = (np.clip(amounts, -1, 1) + 1) / 2
        allowed = network(self.scenario).limits.allowed(np.atleast_2d(level))
        power = _grant(allowed, *map(np.atleast_2d, fractions))
        return Decision(masks, power.reshape(amounts.shape[1:]))

    def _read(self, actions: Any, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A joint action, checked, as (amounts, *batch, transmitters) numbers and (*batch, relays) masks."""
        self.check_names(actions, "actions")
        net = network(self.scenario)
        amounts = np.zeros((len(self._amounts), *batch, net.transmitters))
        masks = np.zeros((*batch, net.relays), np.int64)
        read = self._read_flat if self.mode == "flat" else self._read_hybrid
        for node, (name, options) in enumerate(zip(self.names, self._options, strict=True)):
            amounts[..., node], option = read(actions[name], batch, options, f"the action of {name}")
            if options:
                masks[..., node - net.sensors] = net.links.operation_masks(node - net.sensors, option)
        return amounts, masks

    def _read_flat(self, action: Any, batch: tuple[int, ...], options: int, name: str) -> tuple[Any, Any]:
        """A node's (amounts, *batch) numbers and, of a relay, the (*batch) index of its option."""
        count = len(self._amounts)
        values = checked_numbers(action, (*batch, count + options), name).T
        return values[:count], values[count:].clip(-1.0, 1.0).argmax(axis=0) if options else None

    def _read_hybrid(self, action: Any, batch: tuple[int, ...], options: int, name: str) -> tuple[Any, Any]:
        keys = self._amounts + ["operation"] * bool(options)
        if not isinstance(action, Mapping) or set(action) != set(keys):
            raise InputError(f"{name} must be a dict with the keys {', '.join(keys)}; got {action!r:.60}")
        amounts = [
            checked_numbers(action[key], (*batch, 1), f"{key!r} in {name}")[..., 0] for key in self._amounts
        ]
        if not options:
            return amounts, None
        return amounts, checked_indices(action["operation"], batch, options, f"'operation' in {name}")

    def encode(self, decision: Decision, level: np.ndarray) -> dict[str, Any]:
        """The joint action for one decision, given the (stores,) levels. Nobody needs to outbid another."""
        net = network(self.scenario)
        configuration, power = unpack_decision(self.scenario, decision, 1)
        require_xor(decision.scheme, "action", instead="pass the Decision itself to step()")
        net.limits.check(power, level[np.newaxis])
        most = np.maximum(_most(net.limits.allowed(level[np.newaxis])), 1e-300)
        fractions = {"power": np.sqrt(np.minimum(power / most, 1)), "bid": power > 0}
        choices = [0] * net.sensors + net.links.operation_indices(configuration)[0].tolist()  # -1 is the last
        actions: dict[str, Any] = {}
        for node, (name, options) in enumerate(zip(self.names, self._options, strict=True)):
            parts = {key: as_action(fractions[key][:, node]) for key in self._amounts}
            option = choices[node] % max(options, 1)
            if self.mode == "flat":
                actions[name] = np.concatenate([*parts.values(), as_action(np.arange(options) == option)])
            else:
                actions[name] = parts | ({"operation": option} if options else {})
        return actions


def _most(allowed: Allowance) -> np.ndarray:
    """(states, transmitters) what each node could spend if no other did."""
    return np.minimum(allowed.cap, allowed.total[:, np.newaxis])


def _grant(allowed: Allowance, amplitude: np.ndarray, bid: np.ndarray | None = None) -> np.ndarray:
    """The (states, transmitters) powers for these fractions.

    The slots go to the highest bids among the nodes that ask for any power. If those left ask for more than
    there is, all get the same share of what they asked for.
    """
    asked = amplitude**2 * _most(allowed)
    at_most_asked = allowed._replace(cap=asked)
    if bid is not None:
        holds_a_slot = at_most_asked.divided(np.where(asked > 0, 1 + bid, 0)) > 0
        asked = asked * holds_a_slot
    return at_most_asked.divided(asked)
