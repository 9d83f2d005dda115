"""The numbers behind a report: the runs on one scenario, beside its schedulers."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.learners.settings import kind_of
from agents.runs.curve import curve_point
from agents.runs.folder import AGENT, RESULT, RUN, Run
from agents.runs.loading import check_env, load
from agents.runs.weights import Weights
from agents.studies import comparison
from agents.studies.default_rows import default_schedulers
from agents.studies.policy_map import PolicyMap, maps_if_any
from agents.studies.pooling import Entry
from agents.studies.provenance import trained_on
from agents.studies.report import scores
from agents.studies.report.tail import Tail
from agents.studies.resolve import USER, NamedPolicy, resolve
from agents.studies.seeds import originals_first, uncounted
from agents.studies.shipped_curves import Curve, official_curves
from agents.studies.tables import Cells, with_interval
from agents.user_modules import blaming
from relay_gym import InputError, Result, Scenario
from relay_gym.evaluation.intervals import mean_interval

_QUANTILES = {"median": 0.5, "p99": 0.99, "p99.9": 0.999}
_LINES = 3  # schedulers drawn across the learning curves
_MAPPED_SCHEDULERS = 2


@dataclass
class Study:
    scenario: Scenario
    comparison: dict[str, Any] = field(default_factory=dict)
    tails: dict[str, Tail] = field(default_factory=dict)
    maps: dict[str, PolicyMap] = field(default_factory=dict)
    runs: dict[str, list[Run]] = field(default_factory=dict)  # by agent
    lines: dict[str, float] = field(default_factory=dict)  # schedulers on the learning curves' episodes
    shipped: dict[str, list[Curve]] | None = None  # the curves of our own agents, if the scenario is a preset
    run_rows: list[dict[str, Any]] = field(default_factory=list)

    def tail_cells(self) -> Cells:
        cells = [["policy", "interquartile mean", "median step", "99% of steps below", "99.9% below"]]
        for row in self.comparison["policies"]:
            middle = with_interval(row["iqm"], [row["iqm_low"], row["iqm_high"]])
            name = row["name"] + ("" if row["settled"] else " (not settled)")
            cells.append([name, middle, *(f"{row[key]:.3g}" for key in _QUANTILES)])
        return cells

    def curve_rows(self) -> list[dict[str, Any]]:
        about = {key: self.comparison[key] for key in ("scenario", "power_budget")}
        return [
            about | {"agent": agent, "training_seed": run.settings.seed} | point
            for agent, runs in self.runs.items()
            for run in runs
            for point in run.progress()
        ]


def find_runs(
    folder: Path, episodes: int | None = None, seed: int = 0
) -> tuple[dict[Scenario, list[Run]], list[str]]:
    """The runs that count, by scenario, and what is wrong with the others."""
    found: dict[Scenario, list[Run]] = defaultdict(list)
    skipped = []
    for path in sorted(folder.rglob(RUN)):
        if any(part.startswith(".") for part in path.relative_to(folder).parts):
            continue
        try:
            run = Run.open(path.parent, needs_agent=False)
            if run.recorded:
                _check_scores(run, episodes or _recorded_episodes(found.get(run.scenario, ())), seed)
            elif not _steps(run):
                raise InputError(f"{run.folder} has taken 0 steps (go on with --resume)")
            run.progress()
            with blaming(str(run.folder)):
                check_env(run)
            found[run.scenario].append(run)
        except InputError as error:
            skipped.append(str(error))
    for scenario, runs in found.items():
        left_out = {key: why for seeds in _by_agent(runs).values() for key, why in _uncounted(seeds).items()}
        found[scenario] = [run for run in runs if str(run.folder) not in left_out]
        skipped += left_out.values()
    if not found:
        raise InputError(
            skipped[0] if skipped else f"{folder}: no run folders found; train into it with --out"
        )
    return dict(sorted(found.items(), key=lambda item: (item[0].name, item[0].power_budget))), skipped


def _steps(run: Run) -> int:
    return run.settings.n_timesteps if run.recorded else Weights.read(run.folder / AGENT).steps


def _scores(run: Run) -> scores.Scores:
    if not (run.folder / RESULT).exists():
        raise InputError(f"{run.folder} is unfinished: its Recorder was never given finish()")
    return scores.Scores.read(run.folder / RESULT)


def _recorded_episodes(runs: Sequence[Run]) -> int | None:
    """A recorded run cannot be played again, so the first one sets the number of episodes."""
    return next((len(_scores(run).result.episode_means) for run in runs if run.recorded), None)


def _check_scores(run: Run, episodes: int | None, seed: int) -> None:
    own = _recorded_episodes([run])
    if (episodes or own, seed) != (own, scores.SEED):
        raise InputError(
            f"{run.folder} was scored on {own} episodes of the seed {scores.SEED}, and holds no agent "
            f"to play others; report with --episodes {own} --seed {scores.SEED}"
        )


def _uncounted(seeds: Sequence[Run]) -> dict[str, str]:
    """As in a pool; and two runs of one recipe and one seed are one sample, whatever their files hold."""
    reasons = uncounted([str(run.folder) for run in seeds if not run.recorded])
    counted: dict[int, Path] = {}
    for run in sorted(seeds, key=lambda run: originals_first(run.folder)):
        if str(run.folder) in reasons:
            continue
        if (first := counted.setdefault(run.settings.seed, run.folder)) != run.folder:
            reasons[str(run.folder)] = f"{run.folder} repeats the settings and the seed of {first}"
    return reasons


def interquartile_mean(results: Sequence[Result]) -> dict[str, float]:
    """Of the episodes' means over all training seeds, with a 95% interval that heavy tails do not spoil.

    Over episodes it is Tukey and McLaughlin's t interval for a trimmed mean. That over seeds is added
    as a root sum of squares.
    """
    from scipy import stats

    table = np.array([result.episode_means for result in results])
    ranked, episodes = np.sort(table, axis=None), table.shape[1]
    middle = ranked[table.size // 4 : table.size - table.size // 4]
    centre, half = float(middle.mean()), math.nan
    independent = not any(result.stretches for result in results)  # the episodes of one log are not
    if episodes > 1 and independent and math.isfinite(centre) and all(result.settled for result in results):
        winsorised, kept = np.clip(table, middle[0], middle[-1]), episodes - 2 * (episodes // 4)
        variance = winsorised.mean(axis=0).var() * episodes / (kept * (kept - 1))
        half = stats.t.ppf(0.975, kept - 1) * math.sqrt(variance)
        if len(results) > 1:
            low, high = mean_interval(stats.trim_mean(table, 0.25, axis=1))
            half = math.hypot(half, (high - low) / 2)
    return {"iqm": centre, "iqm_low": centre - half, "iqm_high": centre + half}


def _label(run: Run) -> str:
    return f"{run.settings.algo} on {run.settings.env}" if run.settings.env else run.settings.algo


def _recipe(run: Run) -> dict[str, Any]:
    """All that shapes an agent of one algorithm and environment, other than its seed."""
    if run.recorded:  # its loop may stop by the clock, so the steps may differ between seeds
        return {"trained on": run.recorded}
    settings = run.settings
    return settings.hyperparams | {
        "n": settings.n_timesteps,
        "version": settings.env_version,
        "suites": "+".join(settings.suites) or None,
        "init": settings.init,
    }


def _by_agent(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Runs that differ only in their seed, named by algorithm, environment and what sets them apart."""
    groups = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run.settings.algo, run.settings.seed)):
        mine, *peers = (_recipe(other) for other in (run, *runs) if _label(other) == _label(run))
        apart = [
            f"{key}={value}" for key, value in mine.items() if any(peer.get(key) != value for peer in peers)
        ]
        groups[" ".join([_label(run), *apart])].append(run)
    return {name + _if_unfinished(group): group for name, group in groups.items()}


def _if_unfinished(seeds: Sequence[Run]) -> str:
    steps = max(map(_steps, seeds))
    return f" (unfinished, {steps:,} steps)" if steps < seeds[0].settings.n_timesteps else ""


def _entry(agent: str, runs: Sequence[Run]) -> Entry:
    """Always a pool, even of one run. The separator at a word's end tells it from the agent's name."""
    words, settings = [f"{run.folder}{os.sep}" for run in runs], runs[0].settings
    seeds = [run.settings.seed for run in runs]
    if source := runs[0].recorded:
        return Entry(agent, USER, source, words, seeds)
    policies = [NamedPolicy(agent, kind_of(settings.algo), load(run.folder)) for run in runs]
    return Entry(agent, policies[0].kind, trained_on(settings), words, seeds, policies)


def measure(scenario: Scenario, runs: Sequence[Run], root: Path, episodes: int | None, seed: int) -> Study:
    study = Study(scenario, runs=_by_agent(runs), shipped=official_curves(scenario))
    episodes = episodes or _recorded_episodes(runs) or comparison.default_episodes(scenario)
    schedulers = {name: resolve(name, scenario) for name in default_schedulers(scenario)}
    agents = [_entry(agent, seeds) for agent, seeds in study.runs.items()]
    entries, results = [*map(Entry.of, schedulers.values()), *agents], {}
    for entry in entries:
        study.tails[entry.name] = tail = Tail()
        if entry.policies:
            results[entry.name] = comparison.score_entry(entry, scenario, episodes, seed, tail)
            continue
        recorded = [_scores(run) for run in study.runs[entry.name]]
        results[entry.name] = [each.result for each in recorded]
        tail.histogram += sum(each.tail.histogram for each in recorded)
        if recorded[0].map:
            study.maps[entry.name] = recorded[0].map
    best = comparison.best_of({name: results[name][0] for name in schedulers})
    limit = comparison.reference_value(scenario)
    rows = [
        comparison.summarise_entry(entry, results[entry.name], results[best], limit)
        | interquartile_mean(results[entry.name])
        | {key: study.tails[entry.name].quantile(level) for key, level in _QUANTILES.items()}
        for entry in entries
    ]
    study.run_rows = [
        _run_row(run, root, agent, result)
        for agent, group in study.runs.items()
        for run, result in zip(group, results[agent], strict=True)
    ]
    study.comparison = comparison.tabulate(scenario, seed, best, limit, rows)
    usual = dict.fromkeys([best, "joint", "per-relay", "max-error", "no-relay", "equal-power"])
    marks = [name for name in usual if name in schedulers]
    study.lines = {name: curve_point(schedulers[name].policy, scenario).mean for name in marks[:_LINES]}
    mapped = {entry.name: entry.policies[0].policy for entry in agents if entry.policies}
    mapped |= {name: schedulers[name].policy for name in marks[:_MAPPED_SCHEDULERS]}
    study.maps |= maps_if_any(mapped, scenario.for_testing(), seed)
    return study


def _run_row(run: Run, root: Path, agent: str, result: Result) -> dict[str, Any]:
    return {
        "run": run.folder.relative_to(root).as_posix() if run.folder != root else root.resolve().name,
        "scenario": run.scenario.name,
        "power_budget": run.scenario.power_budget if run.scenario.has_power else None,
        "agent": agent,
        "training_seed": run.settings.seed,
        "steps": _steps(run),
        "mean": result.mean,
        "mean_power": result.mean_power if run.scenario.has_power else None,
        "note": result.note,
    }
