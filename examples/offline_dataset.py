"""A scheduler's episodes as a Minari dataset: python examples/offline_dataset.py [EPISODES]

It needs `pip install "minari[hdf5]"`. Minari keeps datasets in MINARI_DATASETS_PATH, or else in ~/.minari.
"""

import sys

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import baselines

ENV_ID, SCHEDULER, DATASET_ID = "relay_gym:RelayKF-v0", "joint", "relay-gym/joint-v0"


def play(env, scheduler, seed):
    observations, steps, truncated = [env.reset(seed=seed)[0]], [], False
    while not truncated:
        action = env.unwrapped.encode(scheduler.decide(env.unwrapped.state))
        observation, reward, terminated, truncated, info = env.step(action)
        observations.append(observation)
        steps.append((action, reward, terminated, truncated, info))
    actions, rewards, terminations, truncations, infos = map(list, zip(*steps, strict=True))
    # Minari has an info for each observation. A reset has none, so the first row holds zeros.
    columns = {key: [np.zeros_like(infos[0][key]), *(info[key] for info in infos)] for key in infos[0]}
    return EpisodeBuffer(
        seed=seed,
        observations=np.array(observations),
        actions=np.array(actions),
        rewards=rewards,
        terminations=terminations,
        truncations=truncations,
        infos={key: np.array(column) for key, column in columns.items()},
    )


env = gym.make(ENV_ID)
scheduler = baselines.make(SCHEDULER, env.unwrapped.scenario)
episodes = [play(env, scheduler, seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 100)]
minari.create_dataset_from_buffers(
    DATASET_ID,
    episodes,
    env=env,
    eval_env=env,
    algorithm_name=SCHEDULER,
    description=f"{SCHEDULER} on {ENV_ID}",
)

# Any other program can now load the data, and make the environment that they came from.
dataset = minari.load_dataset(DATASET_ID)
recovered = dataset.recover_environment()
cost = np.mean([episode.infos["cost"][1:] for episode in dataset.iterate_episodes()])
print(f"{dataset.total_steps} steps of {recovered.spec.id}, mean Tr P {cost:.3f}")
