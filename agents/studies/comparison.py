"""Several policies on the same episodes, with their gaps to the best scheduler and to the optimum."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import baselines
from agents.studies.gaps import beats_limit, gap_over_seeds, gap_to_value, paired_gap, pool, widened
from agents.studies.pooling import Entry
from agents.studies.resolve import SCHEDULER, NamedPolicy
from agents.user_modules import blaming
from baselines.schedulers.registry import NAIVE, lookup
from relay_gym import Result, Scenario, UnsupportedError
from relay_gym.evaluation import Watch, run_episodes, run_in_time, start_for
from relay_gym.evaluation.playing import Start, cost_name, whole_days
from relay_gym.model.network import network
from relay_gym.registry import ENVIRONMENTS
from relay_gym.runtime.progress import task

ENV_IDS = {preset: env_id for env_id, preset in ENVIRONMENTS.items()}
OUTSIDE = ("half-bits", "retransmit")  # schedulers that the optimum and the lower bound do not apply to
FMINCON_SECONDS = 10.0  # its share of a default comparison
_FMINCON_SOLVES = 10_000  # the most for one episode: one a configuration and step, of about 2 ms

Keep = Callable[[str, str, Result], None]  # takes a row's name, a policy's, and its result with `steps`


def default_schedulers(scenario: Scenario) -> list[str]:
    """The paper's schedulers that run here, and the strongest others where those differ."""
    runnable = baselines.names(scenario)
    best = "joint" if "joint" in runnable else "local-search"
    stores = network(scenario).limits.keeps
    wanted = ["optimal", "power-price"] * stores
    # One state and no store leave nothing to tune, and without relays no policy is listed twice.
    wanted += ["tuned-rule"] * bool(stores or scenario.num_states > 1 or scenario.relays)
    wanted += ["index"] * (scenario.slots is not None)
    wanted += _with_relays(scenario, best) if scenario.relays else _without_relays(scenario, best)
    return [name for name in wanted if lookup(name) in map(lookup, runnable)]


def _with_relays(scenario: Scenario, best: str) -> list[str]:
    wanted = ["max-age", "round-robin"] * (scenario.slots is not None) + [best]
    wanted += [best + NAIVE] * (scenario.channel.knowledge != "current")
    # Where each node has its own store there is no power to share out, so these would repeat other rows.
    if not network(scenario).limits.per_node:
        wanted += ["select-then-power", "no-relay-power", "exhaustive"]
    return [*wanted, "per-relay", "always-xor", "no-relay", "random"]


def _without_relays(scenario: Scenario, best: str) -> list[str]:
    """Each distinct policy once. With no relay, they differ only in who transmits, and at what power."""
    senders = min(scenario.slots or scenario.num_sensors, scenario.num_sensors)
    take_turns = senders < scenario.num_sensors
    share_power = senders > 1 and not network(scenario).limits.per_node
    wanted = ["max-age", "round-robin"] * take_turns + [best] + ["equal-power"] * share_power
    if take_turns or share_power:
        wanted += [best + NAIVE] * (scenario.channel.knowledge != "current") + ["random"]
    return wanted


def default_episodes(scenario: Scenario, names: Sequence[str] = ()) -> int:
    """200, or 10 where some decision takes milliseconds."""
    slow = scenario.num_sensors + scenario.num_relays > 5 or any(name.startswith("fmincon") for name in names)
    return 10 if slow else 200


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
    with blaming(named.name):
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


def best_of(results: Mapping[str, Result]) -> str:
    """The lowest mean, among those that settled and have the most episodes.

    retransmit does not keep to the budget. If none has settled, tables show no gaps to the one returned.
    """
    most = max(len(result.episode_means) for result in results.values())

    def order(name: str) -> tuple[bool, bool, bool, float]:
        result = results[name]
        return len(result.episode_means) < most, not result.settled, name == "retransmit", result.mean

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
        "beats_limit": entry.name.removesuffix(NAIVE) not in OUTSIDE and beats_limit(result, limit),
    }
    if entry.pooled:
        row["seeds"] = [
            {"seed": seed, "mean": one.mean, "gap_to_best": paired_gap(one, reference), "policy": word}
            for seed, one, word in zip(entry.seeds, results, entry.words, strict=True)
        ]
    return row | {"trained_on": entry.trained_on}


def pair_with_joint(rows: Iterable[dict[str, Any]], results: Mapping[str, Sequence[Result]]) -> None:
    """Give `fmincon` on fewer episodes its `gap_to_joint`.

    The two solve the same problem, so a few episodes tell that gap, and not the gap to an unlike policy.
    """
    for row in rows:
        if row["name"] == "fmincon" and results.keys() >= {"fmincon", "joint"}:
            (short,), (joint,) = results["fmincon"], results["joint"]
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
        "power_budget": scenario.power_budget,
        "power_unit": scenario.power_unit,
        "cost": cost_name(scenario),
        "horizon": whole_days(scenario, scenario.horizon),
        "warmup": reference["warmup"],
        "seed": seed,
        "best": best,
        "limit": dict(limit),
        "policies": sorted(map(corrected, rows), key=place),
    }


def compare(
    scenario: Scenario,
    given: Sequence[Entry],
    episodes: int,
    seed: int,
    *,
    with_fmincon: bool = False,
    keep: Keep | None = None,
) -> dict[str, Any]:
    """Run the entries on the same episodes. With no settled scheduler, gaps are to the best policy.

    Args:
        with_fmincon: adds that scheduler, on as many of the episodes as FMINCON_SECONDS allow.
        keep: is handed each policy's per-step arrays, which are then dropped.
    """
    entries = {each.name: each for each in given}
    results: dict[str, list[Result]] = {name: [] for name in entries}
    left_out, record = {}, keep is not None

    def add(row: str, policy: str, result: Result) -> None:
        if keep:
            keep(row, policy, result)
        results.setdefault(row, []).append(replace(result, steps=None))

    total = sum(len(entry.words) for entry in entries.values()) + with_fmincon
    with task("comparing policies", total) as advance:
        for name, entry in entries.items():
            for each in entry.policies:
                add(name, each.name, score(each, scenario, episodes, seed, record=record))
                advance(1)
        pooled = {name: pool(results[name]) for name in entries}
        schedulers = {
            name: result
            for name, result in pooled.items()
            if entries[name].kind == SCHEDULER and result.settled
        }
        best = best_of(schedulers or pooled)
        if with_fmincon:
            # It would settle as the best scheduler does, and trial episodes of its own would use up its time.
            start = start_for(entries[best].policies[0].policy, scenario.for_testing(), episodes)
            try:
                fmincon = _fmincon_if_affordable(scenario, start)
            except UnsupportedError as error:
                left_out["fmincon"] = str(error)
            else:
                entries["fmincon"] = Entry.of(fmincon)
                how: dict[str, Any] = {"seconds": FMINCON_SECONDS, "name": "fmincon", "record": record}
                result = run_in_time(fmincon.policy, scenario.for_testing(), episodes, seed, start, **how)
                add("fmincon", "fmincon", result)
    limit = reference_value(scenario)
    rows = [summarise_entry(entry, results[name], results[best], limit) for name, entry in entries.items()]
    pair_with_joint(rows, results)
    return tabulate(scenario, seed, best, limit, rows) | {"left_out": left_out}


def _fmincon_if_affordable(scenario: Scenario, start: Start) -> NamedPolicy:
    configurations, _ = baselines.analysis.count_configurations(scenario)
    if configurations * (start.warmup + scenario.horizon) > _FMINCON_SOLVES:
        raise UnsupportedError("a single episode would take too long here")
    return NamedPolicy("fmincon", SCHEDULER, baselines.make("fmincon", scenario))
