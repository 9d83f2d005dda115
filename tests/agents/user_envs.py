"""A user's module of environments, with wrappers of every kind. The tests name it by its path."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers
from stable_baselines3.common.monitor import Monitor

from relay_gym import Scenario
from relay_gym.envs.single import RelayKFEnv

SHORT = Scenario.load("paper-one-relay", horizon=16)


class Costs(gym.Wrapper):
    """Innermost, so that a plain loop can read the cost of every step of the network."""

    def reset(self, **arguments):
        self.costs = getattr(self, "costs", [])
        return self.env.reset(**arguments)

    def step(self, action):
        result = self.env.step(action)
        self.costs.append(result[4]["cost"])
        return result


class Hindsight(gym.Wrapper):
    """Shows a running mean of the reward, the true error and the deliveries, and lies about the cost."""

    def __init__(self, env):
        super().__init__(env)
        own = spaces.Box(-np.inf, np.inf, (3,), np.float32)
        self.observation_space = spaces.Dict({"ours": env.observation_space, "past": own})

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        self.past = np.zeros(3, np.float32)
        return {"ours": observation, "past": self.past}, info

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.past += 0.5 * ([reward, info["squared_error"], info["recovered"].sum()] - self.past)
        return {"ours": observation, "past": self.past}, 7.0, terminated, truncated, info | {"cost": 0.0}


class Repeat(gym.Wrapper):
    """Holds an action until a measurement arrives, and for three steps at least; reset takes one step."""

    def reset(self, **arguments):
        self.env.reset(**arguments)
        return self.env.step(np.zeros(self.action_space.shape))[0], {}

    def step(self, action):
        for count in range(1, 6):
            *result, truncated, info = self.env.step(action)
            if truncated or (count >= 3 and info["recovered"].any()):
                break
        return *result, truncated, info


class Decides(gym.ActionWrapper):
    """Hands our environment a Decision, at half the power while P is small."""

    def action(self, action):
        decision = self.unwrapped.decode(action)
        share = 0.5 if self.unwrapped.state.covariance.trace() < 1.5 else 1.0
        return type(decision)(decision.configuration, share * decision.power)


class Noisy(gym.ObservationWrapper):
    def __init__(self, env, rng=None):
        super().__init__(env)
        self.rng = rng

    def observation(self, observation):
        return observation + (self.rng or self.np_random).normal(size=observation.shape).astype(np.float32)


class SharesItsMemory(gym.ObservationWrapper):
    last = 0.0

    def reset(self, **arguments):
        SharesItsMemory.last = 0.0
        return super().reset(**arguments)

    def observation(self, observation):
        before, SharesItsMemory.last = SharesItsMemory.last, observation
        return observation - before


class GivesUp(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, not info["recovered"].all(), truncated, info


class Helps(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        self.unwrapped.simulator.place(covariance=1.0)
        return result


class Richer(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"power_budget": 40})


class Subclass(RelayKFEnv):
    def step(self, action):
        return super().step(-action)


def register(name, wrap, **fixed):
    gym.register(
        name, lambda **kwargs: wrap(Costs(gym.make("RelayKF-v0", **{"scenario": SHORT} | fixed | kwargs)))
    )


def scaled(env, scale):
    return wrappers.TransformObservation(env, lambda observation: scale * observation, None)


register("Rewarded-v0", lambda env: wrappers.NormalizeReward(wrappers.TransformReward(env, np.exp)))
register("Hindsight-v0", Hindsight, reward="expected")
register("Repeat-v0", lambda env: Monitor(Repeat(env)), max_episode_steps=7)
register("Decides-v0", Decides)
register("Frames-v0", lambda env: wrappers.FrameStackObservation(env, 3))
register("Tripled-v0", lambda env: scaled(env, 3))
register("Noisy-v0", Noisy)
register("GivesUp-v0", lambda env: wrappers.TimeAwareObservation(GivesUp(env)))
register("Normalised-v0", wrappers.NormalizeObservation)
register("OwnNoise-v0", lambda env: Noisy(env, np.random.default_rng(0)))
register("Shared-v0", SharesItsMemory)
register("Helps-v0", Helps)
register("Richer-v0", Richer)
register("Undeclared-v0", lambda env: wrappers.TransformObservation(env, lambda seen: seen[:2], None))
register("Faulty-v0", lambda env: wrappers.TransformReward(env, lambda reward: reward.nothing))
gym.register("Subclass-v0", lambda scenario=SHORT, **kwargs: Costs(Subclass(scenario, **kwargs)))
gym.register("Fixed-v0", lambda: Costs(gym.make("RelayKF-v0")))
gym.register("Stranger-v0", lambda: gym.make("CartPole-v1"))
