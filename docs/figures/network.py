"""Draws the README's picture, a step in which the relay's XOR makes up for a lost packet:

python docs/figures/network.py
"""

from pathlib import Path

import gymnasium as gym
from PIL import Image

import baselines

SEED, STEPS = 0, 74

env = gym.make("relay_gym:RelayKF-v0", power_budget=8, render_mode="rgb_array")
scheduler = baselines.make("per-relay", env.unwrapped.scenario)
env.reset(seed=SEED)
for _ in range(STEPS):
    env.step(scheduler.decide(env.unwrapped.state))
Image.fromarray(env.render()).quantize(128).save(Path(__file__).with_suffix(".png"), optimize=True)
