"""Environments of your own, around ours. Each trains, and is judged by the scenario's cost:

python train.py --env examples/my_env.py:Fresh-v0
"""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class RewardDeliveries(gym.Wrapper):
    """Your reward: the number of measurements that reach the gateway."""

    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, float(info["recovered"].sum()), terminated, truncated, info


class ShowAges(gym.ObservationWrapper):
    """Your observation: ours, and then the age of each sensor's last measurement."""

    def __init__(self, env):
        super().__init__(env)
        size = env.observation_space.shape[0] + env.unwrapped.scenario.num_sensors
        self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float32)

    def observation(self, observation):
        return np.concatenate([observation, np.log1p(self.unwrapped.state.age)], dtype=np.float32)


class OneAtATime(gym.ActionWrapper):
    """Your actions, on RelayKF-v0: one sensor sends, and the relay forwards it."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = spaces.Discrete(2)

    def action(self, sensor):
        return np.array([[1, -1, -1, 1, -1, 0], [-1, 1, -1, -1, 1, 0]][sensor], np.float32)


def ours(**kwargs):
    """Passing `kwargs` on lets --scenario and --power-budget work."""
    return gym.make("relay_gym:RelayKF-v0", **kwargs)


gym.register("Fresh-v0", lambda **kwargs: RewardDeliveries(ours(**kwargs)))
gym.register("Ages-v0", lambda **kwargs: ShowAges(ours(**kwargs)))
gym.register("OneAtATime-v0", lambda **kwargs: OneAtATime(ours(**kwargs)))
gym.register("Stacked-v0", lambda **kwargs: gym.wrappers.FrameStackObservation(ours(**kwargs), 4))
