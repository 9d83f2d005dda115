"""Several policies on the same episodes, with their gaps to the best scheduler and to the optimum."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import baselines
from agents.studies.resolve import SCHEDULER, Contender
from baselines.schedulers.registry import NAIVE
from relay_gym.errors import UnsupportedError
from relay_gym.evaluation import WARMUP, Result, evaluate, mean_interval
from relay_gym.scenario import Scenario
from relay_gym.state import Policy


def default_schedulers(scenario: Scenario) -> list[str]:
    """The paper's schedulers that run here, and the strongest others where those differ."""
    runnable = baselines.names(scenario)
    best = "joint" if "joint" in runnable else "local-search"
    wanted = ["optimal", "power-price"] * bool(scenario.bank) + [best]
    wanted += [best + NAIVE] * (scenario.channel.knowledge != "current")
    wanted += [
        "select-then-power",
        "no-relay-power",
        "exhaustive",
        "per-relay",
        "always-xor",
        "no-relay",
        "random",
    ]
    return [name for name in wanted if name.removesuffix(NAIVE) in runnable]


def default_episodes(scenario: Scenario, names: Sequence[str] = ()) -> int:
    """200, or 10 where some decision takes milliseconds."""
    slow = scenario.num_sensors + scenario.num_relays > 5 or any(name.startswith("fmincon") for name in names)
    return 10 if slow else 200


def curve_point(policy: Policy, scenario: Scenario) -> Result:
    """A short evaluation for learning curves, always on the same episodes, which no report uses."""
    short = Scenario.load(scenario, horizon=min(scenario.horizon, 100))
    return evaluate(policy, short, default_episodes(scenario) // 10, seed=2**40, warmup=20)


def yardstick(scenario: Scenario) -> dict[str, Any]:
    """The optimum where it can be computed, and otherwise the lower bound."""
    try:
        optimal = baselines.make("optimal", scenario)
        return {"kind": "optimum", "value": optimal.value, "error": optimal.error}
    except UnsupportedError:
        return {"kind": "lower bound", "value": baselines.lower_bound(scenario), "error": 0.0}


def relative(differences: np.ndarray, base: float) -> dict[str, Any]:
    """The mean of independent differences and its 95% interval, as fractions of `base`."""
    if not (np.isfinite(differences).all() and 0 < base < math.inf):
        return {"mean": math.nan, "interval": [math.nan, math.nan]}
    return {
        "mean": float(differences.mean() / base),
        "interval": [end / base for end in mean_interval(differences)],
    }


def paired_gap(means: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """Over the episodes that both ran; an episode is the same however many follow it."""
    count = min(len(means), len(reference))
    with np.errstate(invalid="ignore"):
        return relative(means[:count] - reference[:count], reference[:count].mean())


def best_of(results: Mapping[str, Result]) -> str:
    """The lowest mean, among those with the most episodes; retransmit does not keep to the budget."""
    most = max(len(result.episode_means) for result in results.values())
    return min(
        results,
        key=lambda name: (name == "retransmit", len(results[name].episode_means) < most, results[name].mean),
    )


def summarise(name: str, kind: str, result: Result, best: Result, limit: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "name": name,
        "kind": kind,
        "episodes": len(result.episode_means),
        "mean": result.mean,
        "interval": list(result.interval),
        "gap_to_best": paired_gap(result.episode_means, best.episode_means),
        "gap_to_limit": relative(result.episode_means - limit["value"], limit["value"]),
        "squared_error": result.squared_error,
        "mean_power": result.mean_power,
        "seconds_per_decision": result.seconds_per_decision,
        "diverged": result.diverged,
    }


def summarise_seeds(
    name: str,
    kind: str,
    seeds: Sequence[int],
    results: Sequence[Result],
    best: Result,
    limit: Mapping[str, Any],
) -> dict[str, Any]:
    """One row for an agent's training seeds. Its intervals cover the seeds and the episodes alike."""
    rows = [summarise(name, kind, result, best, limit) for result in results]
    means = np.mean([result.episode_means for result in results], axis=0)
    averages: dict[str, Any] = {
        key: float(np.mean([row[key] for row in rows]))
        for key in ("mean", "mean_power", "squared_error", "seconds_per_decision")
    }
    diverged = sum(row["diverged"] for row in rows)
    pooled = replace(
        results[0], episode_means=means, interval=mean_interval(means), diverged=diverged, **averages
    )
    row = summarise(name, kind, pooled, best, limit)
    if len(rows) > 1 and not diverged:
        for part, each in [
            (row, rows),
            *((row[key], [one[key] for one in rows]) for key in ("gap_to_best", "gap_to_limit")),
        ]:
            between = np.ptp(mean_interval(np.nan_to_num([one["mean"] for one in each])))
            half = math.hypot(between, part["interval"][1] - part["interval"][0]) / 2
            part["interval"] = [part["mean"] - half, part["mean"] + half]
    per_seed = [
        {"seed": seed, "mean": one["mean"], "gap_to_best": one["gap_to_best"]}
        for seed, one in zip(seeds, rows, strict=True)
    ]
    return row | {"seeds": per_seed}


def heading(scenario: Scenario, seed: int, best: str, limit: Mapping[str, Any]) -> dict[str, Any]:
    about = {"scenario": scenario.name, "power_budget": scenario.power_budget, "horizon": scenario.horizon}
    return about | {"warmup": WARMUP, "seed": seed, "best": best, "limit": dict(limit)}


def compare(scenario: Scenario, contenders: Sequence[Contender], episodes: int, seed: int) -> dict[str, Any]:
    """The comparison as it is printed and stored. With no scheduler in it, gaps are to the best policy."""
    results = {each.name: evaluate(each.policy, scenario, episodes, seed) for each in contenders}
    best = best_of(
        {each.name: results[each.name] for each in contenders if each.kind == SCHEDULER} or results
    )
    limit = yardstick(scenario)
    rows = [summarise(each.name, each.kind, results[each.name], results[best], limit) for each in contenders]
    return heading(scenario, seed, best, limit) | {"policies": sorted(rows, key=lambda row: row["mean"])}
