"""The numbers behind a report: the runs on one scenario, beside its schedulers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from agents.learners.settings import ALGORITHMS
from agents.runs.folder import AGENT, RUN, Run
from agents.runs.loading import load
from agents.runs.weights import Weights
from agents.studies import comparison
from agents.studies.report.behaviour import Behaviour
from agents.studies.resolve import SCHEDULER
from agents.studies.tables import Cells
from relay_gym.errors import InputError
from relay_gym.evaluation import Result, run_episodes
from relay_gym.scenario import Scenario

_QUANTILES = {"median": 0.5, "p99": 0.99, "p99.9": 0.999}
_LINES = 3  # schedulers drawn across the learning curves


@dataclass
class Study:
    scenario: Scenario
    comparison: dict[str, Any] = field(default_factory=dict)
    behaviour: dict[str, Behaviour] = field(default_factory=dict)
    runs: dict[str, list[Run]] = field(default_factory=dict)  # by agent
    lines: dict[str, float] = field(default_factory=dict)  # schedulers on the learning curves' episodes
    run_rows: list[dict[str, Any]] = field(default_factory=list)

    def tail_cells(self) -> Cells:
        cells = [["policy", "interquartile mean [95%]", "median step", "99% of steps below", "99.9% below"]]
        for row in self.comparison["policies"]:
            middle = f"{row['iqm']:.4g} [{row['iqm_low']:.4g}, {row['iqm_high']:.4g}]"
            cells.append([row["name"], middle, *(f"{row[key]:.3g}" for key in _QUANTILES)])
        return cells

    def curve_rows(self) -> list[dict[str, Any]]:
        about = {"scenario": self.scenario.name, "power_budget": self.scenario.power_budget}
        return [
            about | {"agent": agent, "training_seed": run.settings.seed} | point
            for agent, runs in self.runs.items()
            for run in runs
            for point in run.progress()
        ]


def find_runs(folder: Path) -> tuple[dict[Scenario, list[Run]], list[str]]:
    """The readable runs by scenario, and what is wrong with the others."""
    found, skipped = defaultdict(list), []
    for path in sorted(folder.rglob(RUN)):
        if any(part.startswith(".") for part in path.relative_to(folder).parts):
            continue
        try:
            run = Run.open(path.parent)
            Weights.read(run.folder / AGENT)
            run.progress()
            found[run.scenario].append(run)
        except InputError as error:
            skipped.append(str(error))
    if not found:
        raise InputError(
            skipped[0] if skipped else f"{folder}: no run folders found; train into it with --out"
        )
    return dict(sorted(found.items(), key=lambda item: (item[0].name, item[0].power_budget))), skipped


def interquartile_mean(results: Sequence[Result]) -> dict[str, float]:
    """Of the episodes' means over all seeds, with a bootstrap interval that resamples seeds and episodes."""
    from scipy.stats import trim_mean

    table, rng = np.array([result.episode_means for result in results]), np.random.default_rng(0)
    draws = [
        trim_mean(table[np.ix_(*(rng.integers(n, size=n) for n in table.shape))], 0.25, axis=None)
        for _ in range(500)
    ]
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest").tolist()
    return {"iqm": float(trim_mean(table, 0.25, axis=None)), "iqm_low": low, "iqm_high": high}


def _by_agent(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Runs that differ only in their seed, named by algorithm and the settings that set them apart."""
    groups = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run.settings.algo, run.settings.seed)):
        mine, *peers = (
            other.settings.hyperparams | {"n": other.settings.n_timesteps}
            for other in (run, *runs)
            if other.settings.algo == run.settings.algo
        )
        apart = [
            f"{key}={value}" for key, value in mine.items() if any(peer.get(key) != value for peer in peers)
        ]
        groups[" ".join([run.settings.algo, *apart])].append(run)
    return dict(groups)


def measure(scenario: Scenario, runs: Sequence[Run], root: Path, episodes: int | None, seed: int) -> Study:
    study, episodes = Study(scenario, runs=_by_agent(runs)), episodes or comparison.default_episodes(scenario)
    schedulers = {name: baselines.make(name, scenario) for name in comparison.default_schedulers(scenario)}
    policies = {name: [policy] for name, policy in schedulers.items()}
    policies |= {agent: [load(run.folder) for run in group] for agent, group in study.runs.items()}
    study.behaviour = {name: Behaviour(scenario) for name in policies}
    results = {
        name: [
            run_episodes(policy, scenario, episodes, seed, watch=study.behaviour[name]) for policy in group
        ]
        for name, group in policies.items()
    }
    best, limit = (
        comparison.best_of({name: results[name][0] for name in schedulers}),
        comparison.yardstick(scenario),
    )
    rows = [
        comparison.summarise(name, SCHEDULER, results[name][0], results[best][0], limit)
        for name in schedulers
    ]
    for agent, group in study.runs.items():
        kind, seeds = ALGORITHMS[group[0].settings.algo], [run.settings.seed for run in group]
        rows.append(comparison.summarise_seeds(agent, kind, seeds, results[agent], results[best][0], limit))
        study.run_rows += [
            _run_row(run, root, agent, result) for run, result in zip(group, results[agent], strict=True)
        ]
    for row in rows:
        row |= interquartile_mean(results[row["name"]])
        row |= {key: study.behaviour[row["name"]].quantile(level) for key, level in _QUANTILES.items()}
    study.comparison = comparison.heading(scenario, seed, best, limit) | {
        "policies": sorted(rows, key=lambda row: row["mean"])
    }
    marks = [name for name in dict.fromkeys([best, "joint", "per-relay", "no-relay"]) if name in schedulers]
    study.lines = {name: comparison.curve_point(schedulers[name], scenario).mean for name in marks[:_LINES]}
    return study


def _run_row(run: Run, root: Path, agent: str, result: Result) -> dict[str, Any]:
    return {
        "run": run.folder.relative_to(root).as_posix() if run.folder != root else root.resolve().name,
        "scenario": run.scenario.name,
        "power_budget": run.scenario.power_budget,
        "agent": agent,
        "training_seed": run.settings.seed,
        "steps": Weights.read(run.folder / AGENT).steps,
        "mean": result.mean,
        "mean_power": result.mean_power,
    }
