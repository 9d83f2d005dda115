"""The Stable-Baselines3 algorithms."""

import inspect
import io
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from agents.learners.additive_dqn import AdditiveDQN, AdditivePolicy
from agents.learners.base import Learner, Schedule, check_fraction, check_keys
from agents.learners.devices import CPU
from agents.learners.hybrid import HybridPolicy, RelativeBuffer
from agents.learners.hybrid_networks import layout_of
from agents.learners.power_unit import HiddenBudget, budget_column, power_ratio
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from agents.learners.training_env import StandardRewards, TrainingEnv
from relay_gym.errors import InputError, check_count
from relay_gym.scenario import Scenario
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_size, observation_space, observe
from relay_gym.state import Decision, Policy, State, pack, unpack

CLASSES: dict[str, Any] = {"ppo": PPO, "hybrid-ppo": PPO, "sac": SAC, "td3": TD3, "a2c": A2C, "dqn": DQN}
_OWN_KEYS = {"n_envs", "reward", "action_mode", "net_arch"}
_POLICY_KEYS = {"net_arch", "log_std_init", "share_weights", "max_concentration"}
_EXTRA_KEYS = {
    "ppo": {"log_std_init", "activation"},
    "a2c": {"log_std_init", "activation"},
    "td3": {"noise_std"},
    "hybrid-ppo": {"share_weights", "max_concentration"},
}
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU, "silu": torch.nn.SiLU}
_FUSED_ADAM = {"eps": 1e-5, "fused": True}  # SB3's own for PPO, in one call for all the weights
_RESERVED = {
    "policy",
    "env",
    "seed",
    "device",
    "policy_kwargs",
    "tensorboard_log",
    "verbose",
    "use_sde",
    "_init_setup_model",
}
_REPLAY = "replay_buffer.pkl"


class _BetweenUpdates(BaseCallback):
    def __init__(self, call: Callable[[], None]) -> None:
        super().__init__()
        self._call = call

    def _on_rollout_start(self) -> None:
        self._call()

    def _on_step(self) -> bool:
        return True


def _action_mode(settings: Settings) -> str:
    return settings.hyperparams.get("action_mode", "flat")


def _policy(scenario: Scenario, settings: Settings) -> tuple[Any, dict[str, Any]]:
    """The policy's class and keyword arguments."""
    given = settings.hyperparams
    arguments = {key: value for key, value in given.items() if key in _POLICY_KEYS}
    if "activation" in given:
        if given["activation"] not in _ACTIVATIONS:
            raise InputError(
                f"activation must be one of {', '.join(_ACTIVATIONS)}, not {given['activation']!r}"
            )
        arguments["activation_fn"] = _ACTIVATIONS[given["activation"]]
    if CLASSES[settings.algo] is PPO:
        arguments["optimizer_kwargs"] = dict(_FUSED_ADAM)
    if not settings.sees_budget:
        arguments["features_extractor_class"] = HiddenBudget
        arguments["features_extractor_kwargs"] = {"column": budget_column(scenario)}
    if settings.algo == "hybrid-ppo":
        return HybridPolicy, arguments | {"layout": layout_of(scenario)}
    if settings.algo == "dqn" and not ActionCodec(scenario, "configuration").discrete:
        return AdditivePolicy, arguments | {"relays": scenario.num_relays}
    return CLASSES[settings.algo].policy_aliases["MlpPolicy"], arguments


def _argument(parameter: inspect.Parameter, value: Any) -> Any:
    """A setting as SB3 takes it. SB3 itself meets most bad ones only once training has begun."""
    name, default = parameter.name, parameter.default
    if name in ("learning_rate", "clip_range"):
        return Schedule(value)
    if name in ("gamma", "gae_lambda", "tau"):
        return check_fraction(value, name)
    if name in ("n_steps", "n_epochs", "batch_size", "buffer_size"):
        return check_count(value, name)
    if isinstance(default, int | float) and not isinstance(value, int | float | list):
        raise InputError(f"{name} must be like its default, {str(default).lower()}, not {value!r}")
    return value


class SB3Learner(Learner):
    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device = CPU) -> None:
        super().__init__(scenario, settings, device)
        algo, given, mode = settings.algo, settings.hyperparams, _action_mode(settings)
        parameters = inspect.signature(CLASSES[algo]).parameters
        accepted = set(parameters) - _RESERVED
        check_keys(algo, given, accepted | _OWN_KEYS | _EXTRA_KEYS.get(algo, set()))
        modes = {
            "ppo": ["flat", "configuration"],
            "a2c": ["flat", "configuration"],
            "dqn": ["configuration"],
        }.get(algo, ["flat"])
        if mode not in modes:
            raise InputError(f"{algo} takes action_mode {' or '.join(modes)}, not {mode!r}")
        codec = ActionCodec(scenario, mode)
        check_sizes(given, observation_size(scenario) + (codec.size or sum(codec.counts)))
        copies = TrainingEnv(
            n_envs=given["n_envs"],
            scenario=scenario,
            action_mode=mode,
            reward=given.get("reward", "expected"),
        )
        self.env = StandardRewards(copies, settings.seed)
        arguments = {
            key: _argument(parameters[key], value) for key, value in given.items() if key in accepted
        }
        if "noise_std" in given:
            zeros = np.zeros(self.env.action_space.shape or ())
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + given["noise_std"])
        if algo == "hybrid-ppo":
            arguments["rollout_buffer_class"] = RelativeBuffer
            arguments["rollout_buffer_kwargs"] = {"states": scenario.num_states}
        policy, policy_kwargs = _policy(scenario, settings)
        algorithm = AdditiveDQN if policy is AdditivePolicy else CLASSES[algo]
        self._adopt(
            algorithm(
                policy, self.env, policy_kwargs=policy_kwargs, seed=settings.seed, device=device, **arguments
            )
        )

    def _adopt(self, model: Any) -> None:
        self.model, self.network, self.steps = model, model.policy, model.num_timesteps

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> torch.nn.Module:
        policy, arguments = _policy(scenario, settings)
        return policy(
            observation_space(scenario),
            ActionCodec(scenario, _action_mode(settings)).space(),
            Schedule(0),
            **arguments,
        )

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        return Greedy(network, scenario, _action_mode(settings), power_ratio(scenario, trained_on))

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        def report() -> None:
            self.steps = self.model.num_timesteps
            between_updates()

        self._make_every_rollout_teach()
        self.model.set_logger(logger)
        self.model.set_random_seed(self.fresh_seed())
        remaining = self.settings.n_timesteps - self.steps
        self.model.learn(remaining, _BetweenUpdates(report), log_interval=None, reset_num_timesteps=False)
        self.steps = self.model.num_timesteps

    def _make_every_rollout_teach(self) -> None:
        """Fit the schedules and the warm-up to the run's total, which a resume may have changed."""
        model, given, total = self.model, self.settings.hyperparams, self.settings.n_timesteps
        if isinstance(model, OffPolicyAlgorithm):
            rollout = model.train_freq.frequency * model.n_envs  # type: ignore[union-attr]
            if model.learning_starts >= total:
                model.learning_starts = total // 2
        else:
            rollout = model.n_steps * model.n_envs
        model.learning_rate = model.lr_schedule = Schedule(given["learning_rate"], rollout / total)
        if "clip_range" in given:
            model.clip_range = Schedule(given["clip_range"], rollout / total)

    def save(self, file: IO[bytes]) -> None:
        """SB3's own zip, with the replay buffer inside so that the two never disagree."""
        archive = io.BytesIO()
        self.model.save(archive)
        file.write(archive.getvalue())
        if getattr(self.model, "replay_buffer", None) is not None:
            with zipfile.ZipFile(file, "a") as zipped, zipped.open(_REPLAY, "w", force_zip64=True) as member:
                pickle.dump(self.model.replay_buffer, member)

    def restore(self, path: Path) -> None:
        self._adopt(type(self.model).load(path, self.env, device=self.device))
        with zipfile.ZipFile(path) as zipped:
            if _REPLAY in zipped.namelist():
                self.model.replay_buffer = pickle.loads(zipped.read(_REPLAY))
                self.model.replay_buffer.device = self.device  # to which it sends its samples


class Greedy:
    """An SB3 policy without exploration. It is shown the budget times `power_ratio`."""

    batched = True

    def __init__(self, network: Any, scenario: Scenario, action_mode: str, power_ratio: float) -> None:
        self.network, self.scenario, self._power_ratio = network, scenario, power_ratio
        self._codec = ActionCodec(scenario, action_mode)

    def decide(self, state: State) -> Decision:
        shown = state
        if self._power_ratio != 1:
            states = unpack(self.scenario, state)
            shown = pack(self.scenario, states._replace(budget=states.budget * self._power_ratio))
        action, _ = self.network.predict(observe(self.scenario, shown), deterministic=True)
        return self._codec.decode(action, state)
