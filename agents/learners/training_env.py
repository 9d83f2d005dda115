"""The environment as the SB3 algorithms train on it."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.learners.vec_env import SB3VecEnv

_KNEE = 30.0  # interquartile ranges below the median, where rewards turn logarithmic


class TrainingEnv(SB3VecEnv):
    """No algorithm reads the simulator's info, and a dict of it for each copy costs more than the step."""

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        return [{} for _ in self.envs]


class StandardRewards(VecEnvWrapper):
    """Rewards centred and scaled by their quartiles under a neutral action, or random assignments.

    Far below that they grow only logarithmically, or one runaway covariance would swamp the critic.
    """

    def __init__(self, venv: SB3VecEnv, seed: int) -> None:
        super().__init__(venv)
        venv.seed(seed)
        venv.reset()
        actions, steps = venv.native.action_space, range(max(8, 512 // venv.num_envs))
        actions.seed(seed)
        # No action is neutral between the plants that share channels: zeros would serve the first few alone.
        act = actions.sample if venv.native.scenario.channels else lambda: np.zeros(actions.shape or ())
        rewards = [venv.step(act())[1] for _ in steps]
        low, self.centre, high = np.quantile(rewards[2:], [0.25, 0.5, 0.75]).tolist()
        self.scale = max(high - low, 0.01 * abs(self.centre), 1e-30)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, done, infos = self.venv.step_wait()
        reward = (reward - self.centre) / self.scale
        softened = np.maximum(reward, -_KNEE) - _KNEE * np.log(np.maximum(-reward / _KNEE, 1))
        return observation, softened, done, infos
