"""Models with memory, from your own script: python examples/with_memory.py [STEPS]

It needs sb3-contrib. Then: python train.py compare --env RelayKF-Tracking-v0 --policies lstm.zip stacked.zip
"""

import sys

from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack

import agents
import relay_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 3, "learning_rate": 2e-3, "gamma": 0.6, "seed": 0}


def copies():
    return agents.SB3VecEnv("RelayKF-Tracking-v0", n_envs=32, reward="log")


lstm = RecurrentPPO("MlpLstmPolicy", copies(), policy_kwargs={"lstm_hidden_size": 32}, **settings)
stacked = PPO("MlpPolicy", VecFrameStack(copies(), 4), **settings)
for name, model in [("lstm", lstm), ("stacked", stacked)]:
    model.learn(steps).save(name)
    agent = agents.load_sb3_model(f"{name}.zip", "tracking")
    print(f"{name}: mean Tr P {relay_gym.evaluate(agent, 'tracking', episodes=50).mean:.3f}")
