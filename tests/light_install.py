"""`make test-light` runs this in an empty folder, with a Python that has only the light install."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import gymnasium as gym

import agents
import baselines
import relay_gym
from agents.cli import main

assert not any(map(importlib.util.find_spec, ("torch", "stable_baselines3", "tensorboard")))
assert Path(relay_gym.__file__).is_relative_to(sys.prefix), "the installed package, and not the clone"

for env_id in "RelayKF-v0", "RelayKF-Channels-v0":
    env = gym.make(env_id)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[1] < 0

scenario = relay_gym.Scenario.load("paper-one-relay")
result = relay_gym.evaluate(baselines.make("joint", scenario), scenario)
assert abs(result.mean - 1.539) < 0.01

mine = baselines.make("per-relay", scenario)
assert len(agents.compare({"joint": "joint", "mine": mine}, scenario, episodes=40).to_frame()) == 2
agents.Recorder("mine", scenario, seed=0, out="run", episodes=40).finish(1, mine)
for command in "report run", "map joint", "leaderboard --stored":
    assert main(command.split()) == 0

for words in ["--algo", "ppo"], ["compare", "--policies", "pretrained:ppo"]:
    refused = subprocess.run([Path(sys.prefix, "bin", "relay-gym"), *words], capture_output=True, text=True)
    assert refused.returncode == 2 and "light install" in refused.stderr, refused.stderr
print("the light install works")
