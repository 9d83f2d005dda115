"""Several policies on the same episodes, with their gaps to the best scheduler and to the optimum."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import baselines
from agents.studies.gaps import beats_limit, gap_over_seeds, has_interval, paired_gap, pool, relative, widened
from agents.studies.pooling import Entry
from agents.studies.resolve import SCHEDULER, Contender, blaming
from baselines.schedulers.registry import NAIVE
from relay_gym.episodes.playing import Start, cost_name, whole_days
from relay_gym.errors import UnsupportedError
from relay_gym.evaluation import Result, Watch, run_episodes, run_in_time, start_for
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario

OUTSIDE = ("half-bits", "retransmit")  # schedulers that the optimum and the lower bound do not apply to
FMINCON_SECONDS = 10.0  # its share of a default comparison
_FMINCON_SOLVES = 10_000  # the most for one episode: one a configuration and step, of about 2 ms

Keep = Callable[[str, str, Result], None]  # takes a row's name, a policy's, and its result with `steps`


def default_schedulers(scenario: Scenario) -> list[str]:
    """The paper's schedulers that run here, and the strongest others where those differ."""
    runnable = baselines.names(scenario)
    best = "joint" if "joint" in runnable else "local-search"
    wanted = ["optimal", "power-price"] * bool(scenario.bank or scenario.battery)
    wanted += ["index", "max-age", "round-robin"] * (scenario.slots is not None) + [best]
    wanted += [best + NAIVE] * (scenario.channel.knowledge != "current")
    if scenario.battery is None:  # batteries leave no power to share out, so these would repeat other rows
        wanted += ["select-then-power", "no-relay-power", "exhaustive"]
    wanted += ["per-relay", "always-xor", "no-relay", "random"]
    return [name for name in wanted if name.removesuffix(NAIVE) in runnable]


def default_episodes(scenario: Scenario, names: Sequence[str] = ()) -> int:
    """200, or 10 where some decision takes milliseconds."""
    slow = scenario.num_sensors + scenario.num_relays > 5 or any(name.startswith("fmincon") for name in names)
    return 10 if slow else 200


def judge(
    contender: Contender,
    scenario: Scenario,
    episodes: int,
    seed: int,
    start: Start | None = None,
    watch: Watch | None = None,
    *,
    record: bool = False,
) -> Result:
    """A contender's result, on the part of a split replay that nothing was trained on. An error names it."""
    with blaming(contender.name):
        testing = scenario.for_testing()
        return run_episodes(
            contender.policy, testing, episodes, seed, start, record=record, watch=watch, name=contender.name
        )


def yardstick(scenario: Scenario) -> dict[str, Any]:
    """The optimum where it can be computed, and otherwise the lower bound."""
    scenario = scenario.for_testing()
    try:
        optimal = baselines.make("optimal", scenario)
        return {"kind": "optimum", "value": optimal.value, "error": optimal.error}
    except UnsupportedError:
        bound = baselines.best_bound(scenario)
        return {"kind": "lower bound", "name": bound.name, "value": bound.value, "error": 0.0}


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
        "gap_to_best": paired_gap(result, best),
        "gap_to_limit": relative(
            result.episode_means - limit["value"], limit["value"], with_interval=has_interval(result)
        ),
        "squared_error": result.squared_error,
        "mean_power": result.mean_power,
        "seconds_per_decision": result.seconds_per_decision,
        "diverged": result.diverged,
        "warmup": result.warmup,
        "settled": result.settled,
        "note": result.note,
        "beats_limit": name.removesuffix(NAIVE) not in OUTSIDE and beats_limit(result, limit),
    }


def summarise_seeds(
    name: str,
    kind: str,
    seeds: Sequence[int | None],
    results: Sequence[Result],
    best: Result,
    limit: Mapping[str, Any],
) -> dict[str, Any]:
    """One row for an agent's training seeds. Its intervals cover the seeds and the episodes alike."""
    rows = [summarise(name, kind, result, best, limit) for result in results]
    row = summarise(name, kind, pool(results), best, limit)
    row |= widened(row, [one["mean"] for one in rows])
    for key in ("gap_to_best", "gap_to_limit"):
        row[key] = widened(row[key], [one[key]["mean"] for one in rows])
    per_seed = [
        {"seed": seed, "mean": one["mean"], "gap_to_best": one["gap_to_best"]}
        for seed, one in zip(seeds, rows, strict=True)
    ]
    return row | {"seeds": per_seed}


def summarise_entry(
    entry: Entry, results: Sequence[Result], best: Sequence[Result], limit: Mapping[str, Any]
) -> dict[str, Any]:
    """An entry's row, from the result of each of its policies. `best` has those of the reference row."""
    if not entry.pooled:
        row = summarise(entry.name, entry.kind, results[0], pool(best), limit)
    else:
        row = summarise_seeds(entry.name, entry.kind, entry.seeds, results, pool(best), limit)
        for one, word in zip(row["seeds"], entry.words, strict=True):
            one["policy"] = word
    gap = paired_gap(pool(best), pool(best)) if results is best else gap_over_seeds(results, best)
    return row | {"gap_to_best": gap, "trained_on": entry.trained_on}


def tabulate(
    scenario: Scenario, seed: int, best: str, limit: Mapping[str, Any], rows: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """A comparison as it is printed and stored, with the lowest mean first."""
    reference = next(row for row in rows if row["name"] == best)

    def rank(row: Mapping[str, Any]) -> float:
        """A mean over fewer episodes is not comparable, but the paired gap is."""
        gap = row["gap_to_best"]["mean"]
        fewer = row["episodes"] < reference["episodes"] and math.isfinite(gap)
        return reference["mean"] * (1 + gap) if fewer else row["mean"]

    return {
        "scenario": scenario.name,
        "power_budget": scenario.power_budget,
        "power_unit": scenario.power_unit,
        "cost": cost_name(scenario),
        "horizon": whole_days(scenario, scenario.horizon),
        "warmup": reference["warmup"],
        "seed": seed,
        "best": best,
        "limit": dict(limit),
        "policies": sorted(rows, key=rank),
    }


def compare(
    scenario: Scenario,
    contenders: Sequence[Contender | Entry],
    episodes: int,
    seed: int,
    *,
    with_fmincon: bool = False,
    keep: Keep | None = None,
) -> dict[str, Any]:
    """Run the contenders on the same episodes. With no scheduler among them, gaps are to the best policy.

    Args:
        with_fmincon: adds that scheduler, on as many of the episodes as FMINCON_SECONDS allow.
        keep: is handed each policy's per-step arrays, which are then dropped.
    """
    entries = {each.name: each if isinstance(each, Entry) else Entry.of(each) for each in contenders}
    results: dict[str, list[Result]] = {name: [] for name in entries}
    left_out, record = {}, keep is not None

    def add(row: str, policy: str, result: Result) -> None:
        if keep:
            keep(row, policy, result)
        results.setdefault(row, []).append(replace(result, steps=None))

    total = sum(len(entry.words) for entry in entries.values()) + with_fmincon
    with task("comparing policies", total) as advance:
        for name, entry in entries.items():
            for each in entry.contenders:
                add(name, each.name, judge(each, scenario, episodes, seed, record=record))
                advance(1)
        schedulers = [name for name, entry in entries.items() if entry.kind == SCHEDULER]
        best = best_of({name: pool(results[name]) for name in schedulers or entries})
        if with_fmincon:
            # It would settle as the best scheduler does, and trial episodes of its own would use up its time.
            start = start_for(entries[best].contenders[0].policy, scenario.for_testing(), episodes)
            try:
                fmincon = _fmincon_if_affordable(scenario, start)
            except UnsupportedError as error:
                left_out["fmincon"] = str(error)
            else:
                entries["fmincon"] = Entry.of(fmincon)
                how: dict[str, Any] = {"seconds": FMINCON_SECONDS, "name": "fmincon", "record": record}
                result = run_in_time(fmincon.policy, scenario.for_testing(), episodes, seed, start, **how)
                add("fmincon", "fmincon", result)
    limit = yardstick(scenario)
    rows = [summarise_entry(entry, results[name], results[best], limit) for name, entry in entries.items()]
    return tabulate(scenario, seed, best, limit, rows) | {"left_out": left_out}


def _fmincon_if_affordable(scenario: Scenario, start: Start) -> Contender:
    configurations, _ = baselines.analysis.count_configurations(scenario)
    if configurations * (start.warmup + scenario.horizon) > _FMINCON_SOLVES:
        raise UnsupportedError("a single episode would take too long here")
    return Contender("fmincon", SCHEDULER, baselines.make("fmincon", scenario))
