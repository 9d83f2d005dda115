"""The PettingZoo environment. Only this module needs the multi-agent extra."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from relay_gym.envs.single import RelayKFEnv
from relay_gym.scenario import Source
from relay_gym.simulator import Simulator
from relay_gym.spaces.node_actions import NodeActions
from relay_gym.spaces.node_observations import NodeObservations
from relay_gym.state import Decision, State

ByAgent = dict[str, Any]


class RelayKFParallelEnv(ParallelEnv):
    """`RelayKFEnv` with an agent for each sensor and relay: "sensor_0", ..., "relay_0", ...

    A node sees its own links, its battery or the bank, and what the gateway broadcasts. It asks for a power,
    it bids for a slot or for each channel, and a relay picks its operation, as far as the scenario has those
    (docs/many-agents.md). All get the single environment's reward and info, and `state()` is its
    observation. Equal seeds and decisions give its episodes.

    Args:
        action_mode: "flat", a Box in [-1, 1] of the power, any bids, and for a relay a score for each
            operation and one for silence; or "hybrid", a Dict of "power", "bid" and a discrete "operation".
        **arguments: those of `RelayKFEnv`: `reward`, `render_mode` and scenario keys.
    """

    metadata = RelayKFEnv.metadata | {"name": "relay_kf_v0"}

    def __init__(
        self, scenario: Source = "paper-one-relay", *, action_mode: str = "flat", **arguments: Any
    ) -> None:
        self._single = RelayKFEnv(scenario, action_mode="configuration", **arguments)  # it gets Decisions
        self.scenario, self.render_mode = self._single.scenario, self._single.render_mode
        self._observations = NodeObservations(self.scenario)
        self._actions = NodeActions(self.scenario, action_mode)
        self.possible_agents = list(self._actions.names)
        self.agents: list[str] = []
        self.observation_spaces, self.action_spaces = self._observations.spaces(), self._actions.spaces()
        self.state_space = self._single.observation_space

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        # PettingZoo's API tests pass an option called "options". Any other unknown one is still refused.
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        whole, _ = self._single.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations.split(whole), {agent: {} for agent in self.agents}

    def step(self, actions: ByAgent | Decision) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Take an action from every agent, or one Decision. A bad one is refused before anything changes."""
        if not self.agents:
            raise ResetNeeded("no episode is running; call reset() first")
        decision = actions if isinstance(actions, Decision) else self.decode(actions)
        whole, reward, terminated, truncated, info = self._single.step(decision)
        agents = self.agents
        if truncated:
            self.agents = []
        return (
            self._observations.split(whole),
            dict.fromkeys(agents, reward),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            {agent: dict(info) for agent in agents},
        )

    @property
    def _simulator(self) -> Simulator:
        self._single._require_reset()
        return self._single.simulator

    def state(self) -> np.ndarray:
        """All that the gateway knows, for a central critic."""
        return self._simulator.observation[0].copy()

    @property
    def gateway_state(self) -> State:
        """The same as a State, which a scheduler takes."""
        return self._single.state

    def encode(self, decision: Decision) -> ByAgent:
        """The joint action that carries out a decision in the present state."""
        return self._actions.encode(decision, self._simulator.level[0])

    def decode(self, actions: ByAgent) -> Decision:
        """The decision that a joint action leads to in the present state."""
        return self._actions.decode(actions, self._simulator.level[0])

    def render(self) -> Any:
        return self._single.render()

    def close(self) -> None:
        self._single.close()
