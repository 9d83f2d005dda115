"""RLlib, on this machine alone. It needs `pip install "ray[rllib]"`.

python examples/private_ray.py python examples/rllib_ppo.py
"""

import gymnasium as gym
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.tune import register_env

register_env("relay-kf", lambda config: gym.make("relay_gym:RelayKF-v0", **config))

ray.init(include_dashboard=False, _node_ip_address="127.0.0.1")
algorithm = (
    PPOConfig()
    .environment("relay-kf", env_config={"reward": "expected"})
    .env_runners(num_env_runners=1)
    .training(gamma=0.3, lr=1e-3, num_epochs=5)
    .build_algo()
)
for _ in range(5):
    print(f"mean Tr P {-algorithm.train()['env_runners']['episode_return_mean'] / 200:.3f}")
ray.shutdown()
