"""The agents of the PettingZoo environment, together as one Policy. It needs no PettingZoo."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import Scenario, Source
from relay_gym.spaces.node_actions import NodeActions
from relay_gym.spaces.node_observations import NodeObservations
from relay_gym.spaces.observation import observe
from relay_gym.state import Decision, State, unpack


class Team:
    """Shows each node's policy its own observation, and reads their answers as `parallel_env` would.

    Args:
        policies: for each agent's name, a function from its observation to its action. It may have memory:
            its `reset()` and `reseed(seed)`, or those of the object whose method it is, are called with the
            team's. Each gets a seed of its own.
        scenario: a preset's name, a file, a mapping or a `Scenario`.
        action_mode: as for `parallel_env`.
        vectorized: whether the policies take batches of observations, a row for each episode.
    """

    def __init__(
        self,
        policies: Mapping[str, Callable[[Any], Any]],
        scenario: Source,
        action_mode: str = "flat",
        vectorized: bool = False,
    ) -> None:
        self.scenario = Scenario.load(scenario)
        self._observations = NodeObservations(self.scenario)
        self._actions = NodeActions(self.scenario, action_mode)
        self._actions.check_names(policies, "policies")
        self.policies = {name: policies[name] for name in self._actions.names}
        for name, policy in self.policies.items():
            if isinstance(policy, type) or not callable(policy):
                raise InputError(
                    f"the policy of {name} must be a function from observation to action, "
                    f"or an object that can be called as one; got {policy!r:.60}"
                )
        self._vectorized = vectorized
        self.batched = True if vectorized else None  # None leaves it to `evaluate` to see what is safe

    def __getattr__(self, name: str) -> Any:
        """`reset` and `reseed`, only where some policy has them: `evaluate` takes them as signs of memory."""
        if name in ("reset", "reseed") and self._methods(name):
            return self._reset if name == "reset" else self._reseed
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _methods(self, name: str) -> list[Callable[..., Any]]:
        """Those of this name that the policies have. An object that serves several nodes counts once."""
        found = {}
        for policy in self.policies.values():
            owner = policy if hasattr(policy, name) else getattr(policy, "__self__", None)
            if callable(method := getattr(owner, name, None)):
                found[id(owner)] = method
        return list(found.values())

    def _reset(self) -> None:
        for reset in self._methods("reset"):
            reset()

    def _reseed(self, seed: int) -> None:
        methods = self._methods("reseed")
        for reseed, own in zip(
            methods, np.random.SeedSequence(seed).generate_state(len(methods)), strict=True
        ):
            reseed(int(own))

    def decide(self, state: State) -> Decision:
        states = unpack(self.scenario, state)
        seen = self._observations.split(np.atleast_2d(observe(self.scenario, state)))

        def ask(rows: int | slice) -> dict[str, Any]:
            return {name: policy(seen[name][rows]) for name, policy in self.policies.items()}

        if self._vectorized:
            decision = self._actions.decode(ask(slice(None)), states.level)
        else:
            decision = self._actions.decode_each(map(ask, range(len(states.level))), states.level)
        return decision if states.batched else decision[0]
