"""An agent that acts through the user's wrappers, on the episodes of an evaluation.

Each episode has a user's environment of its own, whose simulator starts as an exact copy of the episode's,
random stream included. The agent steps that environment as in a Gymnasium loop, and the decisions that
reach its simulator are handed to the evaluation, which meets the same draws and does the scoring. So
wrappers may read anything and take any number of steps, and nothing that they return counts as a cost.
"""

import functools
import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from agents.actors import Actor
from agents.policies import ObservationPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv, arguments_of, core_of, layers, same_network
from relay_gym import Decision, InputError, Scenario, State, UnsupportedError
from relay_gym.evaluation.deciding import Follower, FollowingPolicy, stacked
from relay_gym.model.network import network
from relay_gym.simulator import Simulator

_MOST_IDLE_STEPS = 10_000  # of the user's environment, without one of the network
_SAME_OBSERVATION = 1e-4


class WrappedPolicy(ObservationPolicy, FollowingPolicy):
    """`act` maps the observations of the user's environment to its actions: an `Actor`, or any function.

    The environment must have passed `try_out`.
    """

    def __init__(self, act: Callable[[Any], Any], env: UserEnv, scenario: Scenario) -> None:
        super().__init__(act, scenario, vectorized=isinstance(act, Actor))
        self.env = env.on(scenario)

    def follower(self) -> Follower:
        return _Episodes(self._act, self.env, self.scenario)

    def decide(self, state: State) -> Decision:
        """For a bare state, and so without the wrappers. An evaluation does not come this way."""
        return self._unwrapped.decide(state)

    @functools.cached_property
    def _unwrapped(self) -> ObservationPolicy:
        name, trial = self.env.name, try_out(self.env)
        if not (trial.sees_ours and trial.acts_as_ours):
            raise UnsupportedError(
                f"this agent acts through the wrappers of {name}, which need whole episodes, and not "
                "single states; give it to relay_gym.evaluate, compare or watch"
            )
        message = f"decide() leaves out the wrappers of {name}, which in a trial changed only the reward"
        warnings.warn(message, stacklevel=4)
        return ObservationPolicy(self._act, self.scenario, trial.action_mode, self._vectorized)


class _Episode:
    """A user's environment, whose simulator keeps up with one copy of the evaluation's."""

    def __init__(self, env: gym.Env, source: Simulator, row: int) -> None:
        core = core_of(env)
        if core.scenario.channel.part != source.scenario.channel.part:  # of a split replay
            core.simulator = Simulator(source.scenario, 1, **arguments_of(core))
        self.env, self.simulator = env, core.simulator
        self.decisions: deque[Decision] = deque()  # that were carried out here, and not yet there
        self.memory: Any = None  # the agent's
        self.outdated = False  # whether the evaluation has changed its episode since the last copy

        core.episode_steps = math.inf  # the evaluation sets the length
        for layer in layers(env):
            if isinstance(layer, gym.wrappers.TimeLimit):
                vars(layer)["step"] = layer.env.step
        self.simulator.copy_from(source, row)
        self.simulator.after_step = self._note
        # The wrappers may reset, but the network goes on.
        self.simulator.instead_of_reset = self._check_options
        self.observation, _ = env.reset(seed=int(source.copies.stream[row]))

    def _note(self, made: Decision) -> None:
        self.decisions.append(made[0])

    def _check_options(self, options: Mapping[str, Any] | None) -> None:
        """Another first covariance or age is forgotten in the warm-up, but another budget is not."""
        budget = self.simulator.scenario.power_budget
        if (asked := (options or {}).get("power_budget", budget)) != budget:
            raise InputError(
                f"a wrapper resets with a power_budget of {asked}, but all policies are judged at the "
                f"scenario's {budget:g}; give the budget to gym.make instead"
            )

    def step(self, action: Any) -> None:
        self.observation, _, terminated, truncated, _ = self.env.step(action)
        if terminated or truncated:
            self.observation, self.memory = self.env.reset()[0], None


class _Episodes(Follower):
    """A group of episodes. The agent is asked for all of them at once."""

    def __init__(self, act: Callable[[Any], Any], env: UserEnv, scenario: Scenario) -> None:
        self._act, self._env, self._scenario = act, env, scenario
        self._episodes: list[_Episode] = []

    def follow(self, simulator: Simulator) -> None:
        self._simulator = simulator
        for episode in self._episodes:
            episode.outdated = True
        if not self._episodes:
            fits = same_network(self._scenario, simulator.scenario)
            env = self._env if fits else self._env.on(simulator.scenario)
            for row, each in enumerate(env.make(simulator.count)):
                self._episodes.append(_Episode(each, simulator, row))

    def __call__(self, state: State) -> Decision:
        self._keep_in_step()
        for _ in range(_MOST_IDLE_STEPS):
            if not (waiting := [episode for episode in self._episodes if not episode.decisions]):
                return self._next_decisions()
            for episode, action in zip(waiting, self._actions(waiting), strict=True):
                episode.step(action)
        raise InputError(f"{self._env.name} took {_MOST_IDLE_STEPS:,} steps without one of the network")

    def _keep_in_step(self) -> None:
        """Where the evaluation has caught up with an environment, the two must be in the same state."""
        source, caught_up = self._simulator, []
        for row, episode in enumerate(self._episodes):
            if not episode.decisions:
                if episode.outdated:
                    episode.simulator.copy_from(source, row)
                    episode.outdated = False
                caught_up.append(row)
        own = [self._episodes[row].simulator.observation[0] for row in caught_up]
        if own and not np.allclose(own, source.observation[caught_up], 0, _SAME_OBSERVATION, equal_nan=True):
            raise InputError(
                f"{self._env.name} changes the simulation itself, so its episodes are not the scenario's; "
                "a wrapper may change only observations, actions and rewards"
            )

    def _actions(self, episodes: list[_Episode]) -> Any:
        observations = [episode.observation for episode in episodes]
        if not isinstance(self._act, Actor):
            return map(self._act, observations)
        space = episodes[0].env.observation_space
        room: Any = create_empty_array(space, len(episodes), np.empty)
        batch = concatenate(space, observations, room)
        actions, memories = self._act.choose(batch, [episode.memory for episode in episodes])
        for episode, memory in zip(episodes, memories, strict=True):
            episode.memory = memory
        return actions

    def _next_decisions(self) -> Decision:
        decision = stacked([episode.decisions.popleft() for episode in self._episodes])
        # Repeats of an action that reach past a lead-in were made for other harvests. That is warm-up.
        limits = network(self._simulator.scenario).limits
        if limits.keeps and (rows := [row for row, episode in enumerate(self._episodes) if episode.outdated]):
            drawn = np.maximum(limits.drawn(decision.power[rows]), np.finfo(float).tiny)
            share = np.minimum(self._simulator.level[rows], drawn) / drawn
            decision.power[rows] *= share[:, limits.store]
        return decision

    def close(self) -> None:
        for episode in self._episodes:
            episode.env.close()
