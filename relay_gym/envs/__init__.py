"""The Gymnasium and PettingZoo environments: views of the simulator."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_gym.envs.parallel import RelayKFParallelEnv
    from relay_gym.scenario import Source


def parallel_env(scenario: "Source" = "paper-one-relay", **arguments: Any) -> "RelayKFParallelEnv":
    """The PettingZoo parallel environment, with an agent for each sensor and relay (docs/many-agents.md).

    Args:
        scenario: a preset's name, a file, a mapping or a `Scenario`.
        **arguments: `action_mode` ("flat" or "hybrid"), `reward`, `render_mode`, and scenario keys.
    """
    try:
        import pettingzoo  # noqa: F401
    except ImportError as error:
        message = 'parallel_env needs PettingZoo, from the multi-agent extra: pip install ".[multi-agent]"'
        raise ModuleNotFoundError(message, name="pettingzoo") from error
    from relay_gym.envs.parallel import RelayKFParallelEnv

    return RelayKFParallelEnv(scenario, **arguments)
