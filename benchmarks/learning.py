"""The default `hybrid-ppo`: its training time against that of `branches=1`, and its cost with blends."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from stable_baselines3.common.logger import Logger

import agents
import baselines
from agents.learners.devices import CPU
from agents.learners.registry import learner_of
from agents.learners.settings import Settings
from agents.studies.gaps import gap_over_seeds
from agents.studies.leaderboard import EPISODES
from agents.studies.tables import percent
from benchmarks.measure import Row
from relay_gym import Policy, Scenario, evaluate

ALGO = "hybrid-ppo"
# Of whole runs with `branches=1`, over the training seeds 0 to 2, on the leaderboard's episodes.
_SINGLE_PATH_MEANS = {"bank": 3.448, "mesh": 5.519}
_SHARE_TIMED = 0.1  # of such a run, whose rollouts all take the same time


def _trained(scenario: Scenario, seed: int, steps: int | None = None) -> Policy:
    with tempfile.TemporaryDirectory() as folder:
        return agents.load(agents.train(ALGO, scenario, seed=seed, n_timesteps=steps, out=folder))


def _single_path_seconds(scenario: Scenario, share: float) -> float:
    """Of CPU for a whole run without its learning curve, judged from a share of it."""
    whole = Settings.choose(ALGO, scenario, hyperparams={"branches": 1})
    part = replace(whole, n_timesteps=max(1, int(share * whole.n_timesteps)))
    learner, start = learner_of(part)(scenario, part, CPU), time.process_time()
    learner.learn(Logger(None, []), lambda: None)
    return (time.process_time() - start) * whole.n_timesteps / learner.steps


def training_time() -> Iterator[Row]:
    torch.set_num_threads(1)  # as in `agents.train`
    for preset, target in _SINGLE_PATH_MEANS.items():
        scenario = Scenario.load(preset)
        _trained(scenario, 0, steps=1), _single_path_seconds(scenario, share=0)  # to compile first
        start = time.process_time()
        agent = _trained(scenario, 0)
        ours, theirs = time.process_time() - start, _single_path_seconds(scenario, _SHARE_TIMED)
        measured = f"{ours / theirs:.2f}x ({ours:.0f} s against {theirs:.0f} s)"
        yield Row(f"CPU time on `{preset}`, over that of `branches=1`", measured, "0.5x", ours <= theirs / 2)
        mean = evaluate(agent, scenario, EPISODES[preset]).mean
        yield Row(f"mean Tr P on `{preset}`", f"{mean:.4g}", f"{target}", mean <= target)


def with_blends() -> Iterator[Row]:
    scenario = Scenario.load("paper-one-relay", operations=["forward", "xor", "blend"])
    episodes = EPISODES["paper-one-relay"]
    joint = evaluate(baselines.make("joint", scenario), scenario, episodes)
    results = [evaluate(_trained(scenario, seed), scenario, episodes) for seed in range(3)]
    gap, means = gap_over_seeds(results, [joint]), " ".join(f"{each.mean:.4g}" for each in results)
    measured = f"{percent(gap)} ({means} against {joint.mean:.4g})"
    yield Row("with blends on `paper-one-relay`, above `joint`", measured, "1%", gap["mean"] <= 0.01)


BENCHMARKS = (training_time, with_blends)
