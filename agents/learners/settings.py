"""What a training run is asked to do."""

import contextlib
import shlex
import tomllib
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.learners.suitability import settings_for_env
from agents.wrapped.user_env import ENV_KEYS, UserEnv
from relay_gym import InputError, Scenario
from relay_gym.errors import check_count
from relay_gym.registry import ENVIRONMENTS
from relay_gym.scenario import is_preset, is_stable

# What each algorithm knows beyond observations and rewards.
ALGORITHMS = {
    "ppo": "model-free",
    "hybrid-ppo": "model-free",
    "recurrent-ppo": "model-free",
    "sac": "model-free",
    "td3": "model-free",
    "a2c": "model-free",
    "dqn": "model-free",
    "lookahead": "model-based",
    "graph": "model-based",
}
ANY_NETWORK = ("graph",)  # the algorithms whose weights fit every scenario
_SINGLE_PATH = "hybrid-ppo-single-path"  # the tables of hybrid-ppo with one branch
_LSTM_UNITS = 64  # recurrent-ppo has ppo's settings, and this
PRETRAINED = "pretrained"  # as `init`: the shipped weights
SAMPLED = "-sampled"  # ends the name of a shipped agent that trained on the sampled reward


def kind_of(agent: str) -> str:
    """What an algorithm, or a shipped agent of this name, knows."""
    return ALGORITHMS[agent.removesuffix(SAMPLED)]


@dataclass(frozen=True)
class Settings:
    algo: str
    seed: int
    n_timesteps: int
    hyperparams: dict[str, Any]  # all of them, so that a run never depends on later defaults
    command: str  # that trains this agent again
    sees_budget: bool = True  # as in stored runs that do not say; see power_unit.py
    suites: list[str] = field(default_factory=list)  # trained across, instead of on the run's scenario
    init: str | None = None  # PRETRAINED or a run folder, whose weights training began with
    env: str | None = None  # the user's environment that it trains on; None for ours
    env_folder: str | None = None  # where that one's module was
    env_signature: dict[str, list[float]] | None = None  # from a trial of it, to notice a later change

    @property
    def env_version(self) -> str:
        """A short name for the signature. Runs of one id that was edited between them differ in it."""
        sums = [f"{number:.4g}" for part in (self.env_signature or {}).values() for number in part]
        return f"{zlib.crc32(' '.join(sums).encode()):08x}"

    def user_env(self) -> UserEnv | None:
        arguments = {key: self.hyperparams[key] for key in ENV_KEYS if key in self.hyperparams}
        return UserEnv(self.env, self.env_folder, arguments) if self.env else None

    @classmethod
    def choose(
        cls,
        algo: str,
        scenario: Scenario,
        seed: int = 0,
        n_timesteps: int | None = None,
        hyperparams: Mapping[str, Any] | None = None,
        suites: Sequence[str] = (),
        init: str | None = None,
        env: UserEnv | None = None,
    ) -> "Settings":
        """The tuned settings for the scenario, with the user's on top."""
        if algo not in ALGORITHMS:
            raise InputError(f"unknown algorithm {algo!r}; choose from {', '.join(ALGORITHMS)}")
        if check_count(seed, "seed", 0) >= 2**32:
            raise InputError(f"seed must be below 2^32, not {seed}")
        if (suites or init) and algo not in ANY_NETWORK:
            flag = "--suite" if suites else "--init"
            raise InputError(f"{algo} fits one network only; {flag} needs --algo {' or '.join(ANY_NETWORK)}")
        if env and ALGORITHMS[algo] != "model-free":
            others = ", ".join(name for name, kind in ALGORITHMS.items() if kind == "model-free")
            raise InputError(
                f"{algo} learns from the scenario's model, and would never see the rewards or observations "
                f"of {env.name}; train it with --scenario, or use one of {others}"
            )
        table = "suite" if suites else closest_preset(scenario)
        single_path = algo == "hybrid-ppo" and (env or _is_single_path(hyperparams or {}, table))
        values, signature = _tuned(_SINGLE_PATH if single_path else algo, table), None
        if env:
            values, signature = settings_for_env(algo, env, scenario, values, hyperparams or {})
        values |= dict(hyperparams or {})
        if n_timesteps is not None:
            values["n_timesteps"] = n_timesteps
        steps = check_steps(values.pop("n_timesteps"))
        words = [
            *("python", "train.py", "--algo", algo),
            *(["--suite", *suites] if suites else _scenario_flags(scenario, env)),
            *(["--init", init] if init else []),
            *("-n", str(steps), "--seed", str(seed)),
        ]
        if hyperparams:
            words += ["--hyperparams", *(f"{key}={_as_text(value)}" for key, value in hyperparams.items())]
        command = shlex.join(words)
        return cls(
            algo,
            int(seed),
            steps,
            values,
            command,
            sees_budget=env is not None,  # there is no telling where it stands in their observation
            suites=list(suites),
            init=init,
            env=env.name if env else None,
            env_folder=env.folder if env else None,
            env_signature=signature,
        )


def _is_single_path(chosen: Mapping[str, Any], table: str) -> bool:
    """Whether hybrid-ppo is to be SB3's PPO: by one branch, or by a setting that only that one takes."""
    tuned = _tuned("hybrid-ppo", table)
    if "branches" not in chosen and (chosen.keys() - tuned.keys() or chosen.get("net_arch") == []):
        return True
    return chosen.get("branches", tuned["branches"]) == 1


def _tuned(algo: str, table: str) -> dict[str, Any]:
    if algo == "recurrent-ppo":
        return _tuned("ppo", table) | {"lstm_hidden_size": _LSTM_UNITS}
    tables = tomllib.loads(Path(__file__).with_name("hyperparams.toml").read_text(encoding="utf-8"))[algo]
    return tables["default"] | tables.get(table, {})


def check_steps(steps: Any) -> int:
    """A number of training steps, which may be written as 1e6."""
    return check_count(
        int(steps) if isinstance(steps, float) and steps.is_integer() else steps, "n_timesteps"
    )


def _scenario_flags(scenario: Scenario, env: UserEnv | None) -> list[str]:
    if env:
        return ["--env", env.name, *["--scenario", "scenario.toml"] * (env.scenario() != scenario)]
    for env_id, preset in ENVIRONMENTS.items():
        if scenario.name == preset and is_preset(scenario):
            return ["--env", env_id]
    return ["--scenario", "scenario.toml"]  # the copy in the run folder


def closest_preset(scenario: Scenario) -> str:
    """The preset whose tuned settings suit a scenario best."""
    transmitters = scenario.num_sensors + scenario.num_relays
    small = transmitters <= 7
    if scenario.battery:
        return "battery" if small and scenario.battery.refill != "solar" else "solar"
    if (scenario.slots or scenario.channels) and scenario.bank:
        return "bank" if small else "solar"
    if scenario.channels:
        return "channels" if small else "bursty"
    if scenario.slots:
        return "fleet"
    apart = scenario.several_hops or scenario.sends_estimates or scenario.plants
    if apart or not (small or (scenario.has_power and scenario.operations == ("forward", "xor"))):
        return "bank" if scenario.bank else "chain"
    if not small:
        return "large" if transmitters > 14 else "mesh"
    if scenario.bank:
        return "bank"
    if scenario.channel.knowledge != "current" or not is_stable(scenario):
        return "tracking"
    return "paper-two-relay" if scenario.num_relays > 1 else "paper-one-relay"


def _as_text(value: Any) -> str:
    """A hyperparameter as `parse_pairs` reads it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}={_as_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, tuple):
        return str(list(value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def parse_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """key=value words as a mapping. A value is read as TOML if it can be, and is otherwise text."""
    result: dict[str, Any] = {}
    for pair in pairs:
        key, found, text = pair.partition("=") if "=" in pair else pair.partition(":")
        if not found or not key or not text:
            raise InputError(f"write a hyperparameter as key=value, not {pair!r}")
        result[key] = text.lower() if text in ("True", "False") else text
        with contextlib.suppress(tomllib.TOMLDecodeError):
            result[key] = tomllib.loads(f"value = {result[key]}")["value"]
    return result
