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
from gymnasium import spaces
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from agents.actors import Actor, sb3_contrib
from agents.learners.additive_dqn import AdditiveDQN, AdditivePolicy, AssignmentPolicy
from agents.learners.base import Learner, Schedule, check_fraction, check_keys
from agents.learners.hybrid import HybridPolicy, RelativeBuffer
from agents.learners.hybrid.layout import layout_of
from agents.learners.power_unit import HiddenBudget, budget_column, power_ratio
from agents.learners.settings import Settings
from agents.learners.sizes import check_sizes
from agents.learners.training_env import StandardRewards, TrainingEnv
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.training_env import UserVecEnv
from agents.wrapped.trial import try_out
from relay_gym import Decision, InputError, Policy, Scenario, State
from relay_gym.errors import check_count
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import observation_space, observe
from relay_gym.state import pack, unpack

CLASSES = {"ppo": PPO, "hybrid-ppo": PPO, "sac": SAC, "td3": TD3, "a2c": A2C, "dqn": DQN}
_RECURRENT = "recurrent-ppo"  # its class is in an optional package
NAMES = (*CLASSES, _RECURRENT)
_LSTM_KEYS = {"lstm_hidden_size", "n_lstm_layers"}
_OWN_KEYS = {"n_envs", "reward", "action_mode", "net_arch"}
_POLICY_KEYS = {"net_arch", "log_std_init", "share_weights", "separable", "max_concentration", *_LSTM_KEYS}
_EXTRA_KEYS = {
    "ppo": {"log_std_init", "activation"},
    _RECURRENT: {"log_std_init", "activation", *_LSTM_KEYS},
    "a2c": {"log_std_init", "activation"},
    "td3": {"noise_std"},
    "hybrid-ppo": {"branches", "share_weights", "separable", "max_concentration"},
}
_ACTION_MODES = {"dqn": ["configuration"]} | {
    algo: ["flat", "configuration"] for algo in ("ppo", _RECURRENT, "a2c")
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


def _algorithm(algo: str) -> Any:
    return sb3_contrib(algo).RecurrentPPO if algo == _RECURRENT else CLASSES[algo]


def _spaces(scenario: Scenario, settings: Settings) -> tuple[spaces.Space, spaces.Space]:
    """Of the observations and the actions."""
    if env := settings.user_env():
        trial = try_out(env.on(scenario))
        return trial.observation_space, trial.action_space
    return observation_space(scenario), ActionCodec(scenario, _action_mode(settings)).space()


def _training_env(scenario: Scenario, settings: Settings, gamma: float) -> Any:
    given = settings.hyperparams
    if env := settings.user_env():
        return UserVecEnv(env.on(scenario), given["n_envs"], settings.seed, gamma)
    copies = TrainingEnv(
        n_envs=given["n_envs"],
        scenario=scenario,
        action_mode=_action_mode(settings),
        reward=given.get("reward", "expected"),
    )
    return StandardRewards(copies, settings.seed)


def _policy(
    scenario: Scenario, settings: Settings, observations: spaces.Space, actions: spaces.Space
) -> tuple[Any, dict[str, Any]]:
    """The policy's class and keyword arguments."""
    given = settings.hyperparams
    arguments = {key: value for key, value in given.items() if key in _POLICY_KEYS}
    if "activation" in given:
        if given["activation"] not in _ACTIVATIONS:
            raise InputError(
                f"activation must be one of {', '.join(_ACTIVATIONS)}, not {given['activation']!r}"
            )
        arguments["activation_fn"] = _ACTIVATIONS[given["activation"]]
    if settings.algo.endswith("ppo"):
        arguments["optimizer_kwargs"] = dict(_FUSED_ADAM)
    if scenario.has_power and not settings.sees_budget:
        arguments["features_extractor_class"] = HiddenBudget
        arguments["features_extractor_kwargs"] = {"column": budget_column(scenario)}
    if settings.algo == "hybrid-ppo":
        return HybridPolicy, arguments | {"layout": layout_of(scenario)}
    if settings.algo == "dqn" and isinstance(actions, spaces.MultiDiscrete):
        if scenario.channels:
            return AssignmentPolicy, arguments
        return AdditivePolicy, arguments | {"relays": scenario.num_relays}
    inputs = "MultiInput" if isinstance(observations, spaces.Dict) else "Mlp"
    alias = f"{inputs}LstmPolicy" if settings.algo == _RECURRENT else f"{inputs}Policy"
    return _algorithm(settings.algo).policy_aliases[alias], arguments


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
    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        super().__init__(scenario, settings, device)
        algo, given, mode = settings.algo, settings.hyperparams, _action_mode(settings)
        parameters = inspect.signature(_algorithm(algo)).parameters
        accepted = set(parameters) - _RESERVED
        check_keys(algo, given, accepted | _OWN_KEYS | _EXTRA_KEYS.get(algo, set()))
        modes = _ACTION_MODES.get(algo, ["flat"])
        if mode not in modes and not settings.env:  # a user's action space has been checked
            raise InputError(f"{algo} takes action_mode {' or '.join(modes)}, not {mode!r}")
        observations, actions = _spaces(scenario, settings)
        check_sizes(given, spaces.flatdim(observations) + spaces.flatdim(actions))
        arguments = {
            key: _argument(parameters[key], value) for key, value in given.items() if key in accepted
        }
        self.env = _training_env(scenario, settings, arguments.get("gamma", parameters["gamma"].default))
        if "noise_std" in given:
            zeros = np.zeros(self.env.action_space.shape or ())
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + given["noise_std"])
        if algo == "hybrid-ppo":
            arguments["rollout_buffer_class"] = RelativeBuffer
            arguments["rollout_buffer_kwargs"] = {"states": scenario.num_states}
        policy, policy_kwargs = _policy(scenario, settings, observations, actions)
        algorithm = AdditiveDQN if issubclass(policy, AdditivePolicy) else _algorithm(algo)
        self._adopt(
            algorithm(
                policy, self.env, policy_kwargs=policy_kwargs, seed=settings.seed, device=device, **arguments
            )
        )

    def _adopt(self, model: Any) -> None:
        self.model, self.network, self.steps = model, model.policy, model.num_timesteps

    @classmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> torch.nn.Module:
        observations, actions = _spaces(scenario, settings)
        policy, arguments = _policy(scenario, settings, observations, actions)
        return policy(observations, actions, Schedule(0), **arguments)

    @classmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        if env := settings.user_env():
            return WrappedPolicy(Actor(network), env, scenario)
        return Greedy(network, scenario, _action_mode(settings), power_ratio(scenario, trained_on))

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        def report() -> None:
            self.steps = self.model.num_timesteps
            between_updates()

        self._fit_schedules()
        self.model.set_logger(logger)
        self.model.set_random_seed(self.fresh_seed())
        remaining = self.settings.n_timesteps - self.steps
        self.model.learn(remaining, _BetweenUpdates(report), log_interval=None, reset_num_timesteps=False)
        self.steps = self.model.num_timesteps

    def _fit_schedules(self) -> None:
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
        self._codec, self._actor = ActionCodec(scenario, action_mode), Actor(network)
        self.remembers = self._actor.remembers

    def reset(self) -> None:
        """A recurrent network forgets its episodes."""
        self._actor.reset()

    def decide(self, state: State) -> Decision:
        shown = state
        if self._power_ratio != 1:
            states = unpack(self.scenario, state)
            shown = pack(self.scenario, states._replace(budget=states.budget * self._power_ratio))
        return self._codec.decode(self._actor(observe(self.scenario, shown)), state)
