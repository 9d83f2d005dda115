"""Which algorithms can train on a user's environment, and with which of their tuned settings."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from agents.wrapped.trial import Trial, try_out
from agents.wrapped.user_env import ENV_KEYS, UserEnv
from relay_gym import InputError, Scenario

_SIMPLE = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def settings_for_env(
    algo: str, env: UserEnv, scenario: Scenario, tuned: Mapping[str, Any], chosen: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, list[float]]]:
    """The tuned settings that still apply, and the environment's signature.

    Its reward and actions stay as the user made them, unless the `chosen` hyperparameters say otherwise,
    or dqn needs discrete actions and it passes ours on.
    """
    values = {key: value for key, value in tuned.items() if key not in ENV_KEYS}
    env = env.given(**{key: chosen[key] for key in ENV_KEYS if key in chosen}).on(scenario)
    trial = try_out(env)
    if algo == "dqn" and "action_mode" not in chosen and trial.acts_as_ours and trial.action_mode == "flat":
        values["action_mode"] = tuned["action_mode"]
        trial = try_out(env.given(action_mode=tuned["action_mode"]))
    if needs := _what_is_missing(algo, trial, scenario):
        raise InputError(f"{algo} cannot train on {env.name}: it needs {needs}")
    return values, trial.signature


def _what_is_missing(algo: str, trial: Trial, scenario: Scenario) -> str | None:
    observations, actions = trial.observation_space, trial.action_space
    parts = observations.values() if isinstance(observations, spaces.Dict) else [observations]
    if not all(isinstance(part, _SIMPLE) for part in parts):
        return "an array or a flat Dict as its observation; add gymnasium.wrappers.FlattenObservation"
    if algo == "hybrid-ppo" and not (trial.sees_ours and trial.acts_as_ours and trial.action_mode == "flat"):
        return "our own observations and flat actions, whose layout is built into it; use ppo"
    if algo == "dqn":
        from relay_gym.spaces.actions import ActionCodec  # not above, or `--help` would wait for Numba

        ours = trial.acts_as_ours and actions == ActionCodec(scenario, "configuration").space()
        fits, kind = ours or isinstance(actions, spaces.Discrete), "a Discrete"
    elif algo in ("sac", "td3"):
        fits, kind = isinstance(actions, spaces.Box), "a Box"
    else:
        fits, kind = isinstance(actions, _SIMPLE), "a Box, Discrete, MultiDiscrete or MultiBinary"
    if not fits:
        return f"{kind} action space, not a {type(actions).__name__}"
    if isinstance(actions, spaces.Box) and not actions.is_bounded():
        return "finite bounds on its actions"
    return None
