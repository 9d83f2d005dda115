"""Several policies on the same episodes, with their gaps to the best scheduler and to the optimum."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import baselines
from agents.studies.gaps import beats_limit, gap_over_seeds, gap_to_value, paired_gap, pool, widened
from agents.studies.pooling import Entry, Failures, raise_any
from agents.studies.resolve import SCHEDULER, NamedPolicy
from agents.user_modules import blaming
from baselines.schedulers.registry import NAIVE
from relay_gym import InputError, Result, Scenario, UnsupportedError
from relay_gym.evaluation import Watch, run_episodes, run_in_time, start_for
from relay_gym.evaluation.playing import Start, cost_name, whole_days
from relay_gym.registry import ENVIRONMENTS
from relay_gym.runtime.progress import task

ENV_IDS = {preset: env_id for env_id, preset in ENVIRONMENTS.items()}
OUTSIDE = ("half-bits", "retransmit")  # schedulers that the optimum and the lower bound do not apply to
FMINCON_SECONDS = 10.0  # its share of a default comparison
_FMINCON_SOLVES = 10_000  # the most for one episode: one a configuration and step, of about 2 ms

Keep = Callable[[str, str, Result], None]  # takes a row's name, a policy's, and its result with `steps`


def default_episodes(scenario: Scenario, names: Sequence[str] = ()) -> int:
    """200, or 10 where some decision takes milliseconds."""
    searched = scenario.has_power or scenario.relays  # otherwise a decision is a sort or an assignment
    large = searched and scenario.num_sensors + scenario.num_relays > 5
    return 10 if large or any(name.startswith("fmincon") for name in names) else 200


def suits_fmincon(scenario: Scenario) -> bool:
    return bool(scenario.relays) and scenario.has_power


def score(
    named: NamedPolicy,
    scenario: Scenario,
    episodes: int,
    seed: int,
    start: Start | None = None,
    watch: Watch | None = None,
    *,
    record: bool = False,
) -> Result:
    """A policy's result, on the part of a split replay that nothing was trained on. An error names it."""
    with blaming(named.name, named.origin):
        testing = scenario.for_testing()
        return run_episodes(
            named.policy, testing, episodes, seed, start, record=record, watch=watch, name=named.name
        )


def score_entry(
    entry: Entry, scenario: Scenario, episodes: int, seed: int, watch: Watch | None = None
) -> list[Result]:
    """The result of each of an entry's policies."""
    results = []
    with task(entry.name, len(entry.policies)) as advance:
        for each in entry.policies:
            results.append(score(each, scenario, episodes, seed, watch=watch))
            advance(1)
    return results


def reference_value(scenario: Scenario) -> dict[str, Any]:
    """The optimum where it can be computed, and otherwise the lower bound."""
    scenario = scenario.for_testing()
    try:
        optimal = baselines.make("optimal", scenario)
        return {"kind": "optimum", "value": optimal.value, "error": optimal.error}
    except UnsupportedError:
        bound = baselines.best_bound(scenario)
        about = {"kind": "lower bound", "name": bound.name, "caveat": bound.caveat}
        return about | {"value": bound.value, "error": 0.0}


def best_of(results: Mapping[str, Result], over_budget: Collection[str] = ("retransmit",)) -> str:
    """The lowest mean, among those that settled, have the most episodes and keep to the budget.

    If none has settled, tables show no gaps to the one returned.
    """
    most = max(len(result.episode_means) for result in results.values())

    def order(name: str) -> tuple[bool, bool, bool, float]:
        result = results[name]
        return len(result.episode_means) < most, not result.settled, name in over_budget, result.mean

    return min(results, key=order)


def summarise_entry(
    entry: Entry, results: Sequence[Result], best: Sequence[Result], limit: Mapping[str, Any]
) -> dict[str, Any]:
    """An entry's row, from the result of each of its policies. `best` has those of the reference row.

    A pool's intervals cover its training seeds and the episodes alike.
    """
    result, reference = pool(results) if entry.pooled else results[0], pool(best)
    each_to_limit = [gap_to_value(one, limit["value"])["mean"] for one in results]
    row = {
        "name": entry.name,
        "kind": entry.kind,
        "episodes": len(result.episode_means),
        **widened({"mean": result.mean, "interval": result.interval}, [one.mean for one in results]),
        "gap_to_best": paired_gap(reference, reference) if results is best else gap_over_seeds(results, best),
        "gap_to_limit": widened(gap_to_value(result, limit["value"]), each_to_limit),
        "squared_error": result.squared_error,
        "mean_power": result.mean_power,
        "seconds_per_decision": result.seconds_per_decision,
        "diverged": result.diverged,
        "warmup": result.warmup,
        "settled": result.settled,
        "note": result.note,
        "beats_limit": entry.scheduler.removesuffix(NAIVE) not in OUTSIDE and beats_limit(result, limit),
    }
    if entry.pooled:
        row["seeds"] = [
            {"seed": seed, "mean": one.mean, "gap_to_best": paired_gap(one, reference), "policy": word}
            for seed, one, word in zip(entry.seeds, results, entry.words, strict=True)
        ]
    if entry.scheduler not in ("", entry.name):
        row["scheduler"] = entry.scheduler
    if entry.believes:
        row |= {"believes": entry.believes, "wrong_about": entry.wrong_about}
    return row | {"trained_on": entry.trained_on}


def pair_with_joint(rows: Iterable[dict[str, Any]], results: Mapping[str, Sequence[Result]]) -> None:
    """Give `fmincon` on fewer episodes its `gap_to_joint`.

    The two solve the same problem, so a few episodes tell that gap, and not the gap to an unlike policy.
    """
    for row in rows:
        if row["name"] == "fmincon" and results.keys() >= {"fmincon", "joint"}:
            short, joint = results["fmincon"][0], results["joint"][0]
            row.pop("gap_to_joint", None)
            if len(short.episode_means) < len(joint.episode_means):
                row["gap_to_joint"] = paired_gap(short, joint)
                row["settled"] &= joint.settled  # a few episodes could not show a drift
                row["note"] = row["note"] if joint.settled else joint.note


def tabulate(
    scenario: Scenario, seed: int, best: str, limit: Mapping[str, Any], rows: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """A comparison as it is printed and stored: the lowest mean first, and rows that did not settle last."""
    by_name = {row["name"]: row for row in rows}
    reference = by_name[best]

    def comparable_mean(row: Mapping[str, Any]) -> float:
        """A mean over fewer episodes is not comparable, but the paired gap is."""
        rival, key = ("joint", "gap_to_joint") if "gap_to_joint" in row else (best, "gap_to_best")
        fewer = row["episodes"] < reference["episodes"] and math.isfinite(row[key]["mean"])
        return by_name[rival]["mean"] * (1 + row[key]["mean"]) if fewer else row["mean"]

    def corrected(row: dict[str, Any]) -> dict[str, Any]:
        """With the luck of a few episodes kept out of the row's other gaps too."""
        bases = {"gap_to_limit": limit["value"]} if row["episodes"] < reference["episodes"] else {}
        if "gap_to_joint" in row and best != "joint":
            bases["gap_to_best"] = reference["mean"]
        return row | {
            key: {"mean": comparable_mean(row) / base - 1, "interval": [math.nan, math.nan]}
            for key, base in bases.items()
            if 0 < base < math.inf
        }

    def place(row: Mapping[str, Any]) -> tuple[bool, float, bool]:
        """A few episodes are too few to put a row ahead of the one that it is paired with."""
        fewer = row["episodes"] < reference["episodes"]
        rival = by_name["joint"] if "gap_to_joint" in row else reference
        return not row["settled"], max(comparable_mean(row), rival["mean"]) if fewer else row["mean"], fewer

    return {
        "scenario": scenario.name,
        "power_budget": scenario.power_budget if scenario.has_power else None,
        "power_unit": scenario.power_unit,
        "cost": cost_name(scenario),
        "horizon": whole_days(scenario, scenario.horizon),
        "warmup": reference["warmup"],
        "seed": seed,
        "best": best,
        "limit": dict(limit),
        "policies": sorted(map(corrected, rows), key=place),
    }


def play(
    scenario: Scenario,
    entries: Sequence[Entry],
    episodes: int,
    seed: int,
    failed: Failures,
    keep: Keep | None = None,
) -> dict[str, list[Result]]:
    """Each row's results, on the same episodes. A row in which a policy fails is added to `failed` instead.

    `keep` is handed each policy's per-step arrays, which are then dropped.
    """
    results = {}
    with task("comparing policies", sum(len(entry.policies) for entry in entries)) as advance:
        for entry in entries:
            found = []
            try:
                for each in entry.policies:
                    result = score(each, scenario, episodes, seed, record=keep is not None)
                    found.append(_kept(result, entry.name, each.name, keep))
                    advance(1)
            except InputError as error:
                failed[entry.name] = str(error)
            else:
                results[entry.name] = found
    return results


def _kept(result: Result, row: str, policy: str, keep: Keep | None) -> Result:
    if keep:
        keep(row, policy, result)
    return replace(result, steps=None)


def reference_row(entries: Sequence[Entry], results: Mapping[str, Sequence[Result]]) -> Entry:
    """The best scheduler that has the true model and has settled; with none, the best policy."""
    played = {entry.name: entry for entry in entries if entry.name in results}
    pooled = {name: pool(results[name]) for name in played}
    schedulers = {name: each for name, each in pooled.items() if played[name].is_baseline and each.settled}
    over_budget = [name for name, entry in played.items() if entry.scheduler == "retransmit"]
    return played[best_of(schedulers or pooled, over_budget)]


def summarise(
    scenario: Scenario,
    entries: Sequence[Entry],
    results: Mapping[str, Sequence[Result]],
    seed: int,
    failed: Failures,
) -> dict[str, Any]:
    """The comparison of the entries that have results."""
    best, limit = reference_row(entries, results).name, reference_value(scenario)
    played = [entry for entry in entries if entry.name in results]
    rows = [summarise_entry(entry, results[entry.name], results[best], limit) for entry in played]
    pair_with_joint(rows, results)
    return tabulate(scenario, seed, best, limit, rows) | {"failed": failed}


def compare(
    scenario: Scenario,
    entries: Sequence[Entry],
    episodes: int,
    seed: int,
    failed: Failures | None = None,
    *,
    with_fmincon: bool = False,
    keep: Keep | None = None,
) -> dict[str, Any]:
    """`play` and `summarise`. If no row finishes, the failures are raised.

    Args:
        failed: the rows that were given up before.
        with_fmincon: adds that scheduler, on as many of the episodes as FMINCON_SECONDS allow.
    """
    failed, left_out = dict(failed or {}), {}
    if not (results := play(scenario, entries, episodes, seed, failed, keep)):
        raise_any(failed)
    if with_fmincon:
        # It would settle as the best scheduler does, and trial episodes of its own would use up its time.
        testing = scenario.for_testing()
        start = start_for(reference_row(entries, results).policies[0].policy, testing, episodes)
        try:
            fmincon = _fmincon_if_affordable(scenario, start)
        except UnsupportedError as error:
            left_out["fmincon"] = str(error)
        else:
            how: dict[str, Any] = {"seconds": FMINCON_SECONDS, "name": "fmincon", "record": keep is not None}
            result = run_in_time(fmincon.policy, testing, episodes, seed, start, **how)
            results["fmincon"] = [_kept(result, "fmincon", "fmincon", keep)]
            entries = [*entries, Entry.of(fmincon)]
    return summarise(scenario, entries, results, seed, failed) | {"left_out": left_out}


def _fmincon_if_affordable(scenario: Scenario, start: Start) -> NamedPolicy:
    configurations, _ = baselines.analysis.count_configurations(scenario)
    if configurations * (start.warmup + scenario.horizon) > _FMINCON_SOLVES:
        raise UnsupportedError("a single episode would take too long here")
    return NamedPolicy("fmincon", SCHEDULER, baselines.make("fmincon", scenario))
