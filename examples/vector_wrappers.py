"""Gymnasium's vector wrappers on the native vector environment: python examples/vector_wrappers.py"""

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics

statistics = RecordEpisodeStatistics(gym.make_vec("relay_gym:RelayKF-v0", num_envs=64))
envs = NormalizeReward(NormalizeObservation(statistics))
envs.reset(seed=0)
envs.action_space.seed(0)
for _ in range(200):
    envs.step(envs.action_space.sample())
print(f"random actions: mean Tr P {-np.mean(statistics.return_queue) / 200:.3f}")
