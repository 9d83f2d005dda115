"""A short trial of a user's environment, with fixed actions: what it changes, and whether it repeats.

Each episode of an evaluation gets a new environment, and many run side by side. That equals a plain loop
over one environment only if an episode depends on nothing but its seed and its actions.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from agents.wrapped.user_env import UserEnv, arguments_of, core_of, layers
from relay_gym import InputError

_STEPS = 30
_SIGNATURE_TOLERANCE = 1e-5  # above the round-off of float32 on another machine


class _Step(NamedTuple):
    observation: np.ndarray  # flattened, as the agent got it before the step
    configuration: np.ndarray
    power: np.ndarray
    reward: float
    sees_ours: bool
    acts_as_ours: bool


@dataclass(frozen=True)
class Trial:
    observation_space: spaces.Space
    action_space: spaces.Space
    action_mode: str  # of our environment inside
    sees_ours: bool  # the wrappers passed every observation on as it was
    acts_as_ours: bool  # and every action, for one step each
    has_constant: bool  # some entry of the observation stayed at one value other than 0
    # A few sums of the "observations", the "actions" as carried out, and "rewards" that are not random.
    signature: dict[str, list[float]]

    def changes(self, stored: Mapping[str, list[float]]) -> list[str]:
        """The parts of an earlier signature that are now different."""
        return [
            part
            for part, sums in self.signature.items()
            if not np.allclose(stored.get(part, sums), sums, rtol=_SIGNATURE_TOLERANCE, atol=0)
        ]


def try_out(user_env: UserEnv) -> Trial:
    """Refuses an environment whose episodes do not repeat."""
    with user_env.blamed(), contextlib.ExitStack() as stack:
        fresh, used, neighbour = map(stack.enter_context, user_env.make(3))
        steps = list(_episode(fresh, seed=0))
        first_use = list(_episode(used, seed=0))
        again = [step for step, _ in zip(_episode(used, seed=0), _episode(neighbour, seed=1), strict=True)]
        observations, configurations, powers = first = _arrays(steps)
        if not all(map(np.array_equal, first, _arrays(again))):
            raise InputError(_why_it_does_not_repeat(fresh))
        rewards, other_rewards = ([step.reward for step in each] for each in (steps, first_use))
        has_fixed_rewards = rewards == other_rewards and np.isfinite(rewards).all()
        return Trial(
            fresh.observation_space,
            fresh.action_space,
            arguments_of(core_of(fresh))["action_mode"],
            sees_ours=all(step.sees_ours for step in steps),
            acts_as_ours=all(step.acts_as_ours for step in steps),
            has_constant=bool(((observations == observations[0]) & (observations != 0)).all(axis=0).any()),
            signature={
                "observations": _weighted_sums(observations),
                "actions": _weighted_sums(configurations) + _weighted_sums(powers),
            }
            | ({"rewards": _weighted_sums(np.array(rewards))} if has_fixed_rewards else {}),
        )


def _episode(env: gym.Env, seed: int) -> Iterator[_Step]:
    from relay_gym.state import unpack_decision  # only now, so that flags are read before Numba loads

    core, rng = core_of(env), np.random.default_rng(seed)
    simulator, same_actions = core.simulator, env.action_space == core.action_space
    env.action_space.seed(seed)
    observation, _ = env.reset(seed=seed)
    for _ in range(_STEPS):
        seen, action = _flattened(env.observation_space, observation), _action(env.action_space, rng)
        sees_ours, time = np.array_equal(observation, simulator.observation[0]), simulator.time
        plain = None
        with contextlib.suppress(InputError):  # a subclass of our environment may take other actions
            plain = unpack_decision(core.scenario, core.decode(action), 1) if same_actions else None
        observation, reward, terminated, truncated, _ = env.step(action)
        configuration, power = (
            simulator.copies.air.configuration[:, 0].copy(),
            simulator.info["power"][0].copy(),
        )
        acts_as_ours = (
            plain is not None
            and simulator.time == time + 1
            and np.array_equal(plain[0][0], configuration)
            and np.allclose(plain[1][0], power, rtol=1e-9, atol=0)
        )
        yield _Step(seen, configuration, power, float(reward), sees_ours, acts_as_ours)
        if terminated or truncated:
            observation, _ = env.reset()


def _action(space: spaces.Space, rng: np.random.Generator) -> Any:
    """Signatures are stored, so they must not depend on how a release of Gymnasium samples."""
    if isinstance(space, spaces.Box):
        low = np.where(space.bounded_below, space.low, np.minimum(space.high, 1) - 2)
        high = np.where(space.bounded_above, space.high, low + 2)
        return (low + (high - low) * rng.random(space.shape)).astype(space.dtype)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return space.start + np.floor(counts * rng.random(space.shape)).astype(np.int64)
    return space.sample()


def _flattened(space: spaces.Space, observation: Any) -> np.ndarray:
    if space.shape is not None and np.shape(observation) != space.shape:
        raise InputError(
            f"its observation has the shape {np.shape(observation)}, but its observation_space has "
            f"{space.shape}; a wrapper that changes the observation must set self.observation_space"
        )
    flat = np.array(spaces.flatten(space, observation), dtype=float)
    if not np.isfinite(flat).all():
        raise InputError(f"entry {np.isfinite(flat).argmin()} of its observation is not finite")
    return flat


def _arrays(steps: list[_Step]) -> list[np.ndarray]:
    """The observations, configurations and powers, each with a row for each step."""
    return [np.array(part, dtype=float) for part in list(zip(*steps, strict=True))[:3]]


def _weighted_sums(values: np.ndarray) -> list[float]:
    """Of positive and negative entries apart, so that nothing cancels. The weights show their order."""
    weights = 2 + np.cos(np.arange(values.size) ** 2)
    return [float(weights @ np.maximum(sign * values.ravel(), 0)) for sign in (1, -1)]


def _why_it_does_not_repeat(env: gym.Env) -> str:
    normalising = gym.wrappers.NormalizeObservation
    if any(isinstance(layer, normalising) and layer.update_running_mean for layer in layers(env)):
        return (
            "NormalizeObservation keeps running statistics, which are not saved with an agent, so it could "
            "not be scored as it was trained. Scale by fixed numbers instead; ours are of order 1 already"
        )
    return (
        "the same seed and actions gave other observations or decisions, so its episodes cannot be paired. "
        "Clear each wrapper's memory in reset(), keep none in a global or a class attribute, and draw "
        "random numbers from self.np_random"
    )
