"""Trained agents as policies: from a run folder, or shipped with the package."""

import os
from pathlib import Path

from agents.learners.settings import ANY_NETWORK, PRETRAINED, Settings
from agents.runs.folder import AGENT, RUN, Run
from agents.runs.weights import Weights, shape_of
from agents.wrapped.trial import try_out
from relay_gym import InputError, Policy, Scenario
from relay_gym.registry import ENVIRONMENTS
from relay_gym.scenario import Source, load_preset

SHIPPED = Path(__file__).parents[1] / "shipped"
ANY = "any"  # the folder of the agents that fit every scenario


def _rebuild(path: Path, scenario: Scenario, trained_on: Scenario) -> Policy:
    """Stored weights as a policy on `scenario`, which for most algorithms needs the shape of `trained_on`."""
    weights = Weights.read(path)
    weights.check_fits(scenario)
    import torch  # only now, so that a refusal is quick

    from agents.learners.registry import learner_of

    learner = learner_of(weights.settings)
    with torch.random.fork_rng(devices=[]):  # loading an agent must not disturb the user's own seeding
        network = learner.build_network(scenario, weights.settings)
    weights.fill(network)
    return learner.as_policy(network, scenario, weights.settings, trained_on)


def load(run_folder: str | os.PathLike[str], scenario: Source | None = None) -> Policy:
    """A run's agent, acting on its own scenario or another of the same shape. No pickle is read.

    A run that trained on an environment of the user's imports that one's module.
    """
    run = Run.open(run_folder)
    check_env(run)
    acts_on = run.scenario if scenario is None else Scenario.load(scenario)
    return _rebuild(run.folder / AGENT, acts_on, trained_on=run.scenario)


def check_env(run: Run, *, to_train: bool = False) -> None:
    """An agent acts only behind the wrappers that it trained with, and trains on only for the same reward."""
    if (env := run.settings.user_env()) and (signature := run.settings.env_signature):
        changes = try_out(env.on(run.scenario)).changes(signature)
        if changes := [part for part in changes if to_train or part != "rewards"]:
            raise InputError(
                f"the {' and '.join(changes)} of {env.name} have changed since {run.folder} was trained. "
                "Put it back, and give the new version an id of its own; or, to go on regardless, "
                f"delete env_signature from {RUN}"
            )


def shipped(preset: str) -> dict[str, dict[int, Path]]:
    """The files of a preset's shipped agents, by algorithm and training seed."""
    found: dict[str, dict[int, Path]] = {}
    for path in sorted((SHIPPED / preset).glob("*.npz")):
        algo, _, seed = path.stem.rpartition("-seed")
        found.setdefault(algo, {})[int(seed)] = path
    return found


def _preset_for(scenario: Scenario) -> str:
    """Among the presets with shipped agents, the one that the scenario is, or else the first of its shape."""
    served, shape = [name for name in ENVIRONMENTS.values() if shipped(name)], shape_of(scenario)
    for name in sorted(served, key=lambda name: name != scenario.name):
        if shape_of(load_preset(name)) == shape:
            return name
    raise InputError(
        f"no shipped agent fits {scenario.name!r}; they fit {', '.join(served)}. "
        "Train one with `python train.py --scenario NAME_OR_FILE`, or use a scheduler"
    )


def _shipped_file(algo: str, folder: str, seed: int) -> Path:
    available = shipped(folder)
    if algo not in available:
        names = ", ".join([*available, *ANY_NETWORK])
        raise InputError(f"no {algo!r} agent is shipped for {folder}; there are {names}")
    if seed not in available[algo]:
        raise InputError(f"{algo} on {folder} has the training seeds {sorted(available[algo])}, not {seed}")
    return available[algo][seed]


def pretrained(algo: str, scenario: Source, seed: int = 0) -> Policy:
    """A shipped agent. `seed` is its training seed.

    "graph" acts wherever `message-passing` does. The others need a scenario of a preset's shape.
    """
    scenario = Scenario.load(scenario)
    return _rebuild(
        pretrained_file(algo, scenario, seed), scenario, pretrained_scenario(algo, scenario) or scenario
    )


def pretrained_file(algo: str, scenario: Scenario, seed: int) -> Path:
    """The file that `pretrained` reads."""
    return _shipped_file(algo, ANY if algo in ANY_NETWORK else _preset_for(scenario), seed)


def pretrained_scenario(algo: str, scenario: Scenario) -> Scenario | None:
    """The preset that the agent of `pretrained` was trained on; None if it trained across networks."""
    return None if algo in ANY_NETWORK else load_preset(_preset_for(scenario))


def initial_weights(settings: Settings) -> Weights | None:
    """Those that `settings.init` names, if any."""
    if settings.init is None:
        return None
    if settings.init == PRETRAINED:
        return Weights.read(_shipped_file(settings.algo, ANY, seed=0))
    if not os.path.isdir(os.path.expanduser(settings.init)):
        raise InputError(f"--init takes {PRETRAINED!r} or a run folder, and {settings.init!r} is neither")
    weights = Weights.read(Run.open(settings.init).folder / AGENT)
    if weights.settings.algo != settings.algo:
        raise InputError(f"{settings.init} holds a {weights.settings.algo} agent, not a {settings.algo} one")
    return weights
