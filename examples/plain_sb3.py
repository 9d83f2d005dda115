"""Plain Stable-Baselines3, and its model in a paired comparison: python examples/plain_sb3.py [STEPS]"""

import sys

from stable_baselines3 import PPO

import agents
import baselines
import relay_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
env = agents.SB3VecEnv("RelayKF-v0", n_envs=64, reward="expected")  # or gym.make("RelayKF-v0")
model = PPO("MlpPolicy", env, n_steps=64, batch_size=512, learning_rate=2e-3, gamma=0.3, seed=0).learn(steps)
model.save("my_ppo")  # python train.py compare --policies my_ppo.zip joint

scenario = relay_gym.Scenario.load("paper-one-relay")
agent = agents.ObservationPolicy(lambda x: model.predict(x, deterministic=True)[0], scenario, vectorized=True)
for name, policy in [("ppo", agent), ("per-relay", baselines.make("per-relay", scenario))]:
    print(f"{name}: mean Tr P {relay_gym.evaluate(policy, scenario).mean:.3f}")
