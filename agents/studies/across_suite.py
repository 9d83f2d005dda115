"""Policies on every network of a suite, with paired gaps and an interval over networks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import baselines
from agents.studies import tables
from agents.studies.default_rows import ANY_NETWORK
from agents.studies.gaps import paired_gap, pool, widened
from agents.studies.latex import latex
from agents.studies.pooling import Entry, load_entries, policies_in, raise_any, rows_in
from agents.studies.resolve import SCHEDULER, NamedPolicy
from agents.studies.words import Word
from agents.terminal import print_table, print_text
from agents.user_modules import blaming
from relay_gym import InputError, Result, Scenario
from relay_gym.evaluation import run_episodes
from relay_gym.evaluation.intervals import mean_interval
from relay_gym.evaluation.playing import WARMUP, Start
from relay_gym.runtime.progress import task

DEFAULT_EPISODES = 2  # the interval is over networks, which differ by more than episodes do


def usual_rows(networks: Sequence[Scenario]) -> tuple[str, list[str]]:
    """The reference, which is the best scheduler that runs on every network, and its usual rivals."""
    if networks[0].channels:
        return "index", ["joint", "max-error", "max-age", "round-robin"]
    return "local-search", [ANY_NETWORK, "per-relay"]


def _on_network(
    scenario: Scenario, entries: Sequence[Entry], episodes: int, seed: int, start: Start
) -> dict[str, Any]:
    """Each row's figures. The reference is the last row, so that a bad policy is refused at once."""

    def run(each: NamedPolicy) -> Result:
        with blaming(each.name, each.origin):
            return run_episodes(
                each.policy, scenario, episodes, seed, start, name=each.name, check_tail=False
            )

    def gap(result: Result) -> float:
        return math.inf if result.diverged else paired_gap(result, results[entries[-1].name][0])["mean"]

    bound = baselines.lower_bound(scenario) if scenario.sends_estimates else None  # tight, and quick
    results, figures = {entry.name: [run(each) for each in entry.policies] for entry in entries}, {}
    for entry in entries:
        pooled = pool(results[entry.name])
        figures[entry.name] = {
            "kind": entry.kind,
            "trained_on": entry.trained_on,
            "mean": pooled.mean,
            "gap": gap(pooled),
            "each_seed": [gap(result) for result in results[entry.name]],
            "seconds_per_decision": pooled.seconds_per_decision,
        } | ({"gap_to_bound": pooled.mean / bound - 1} if bound else {})
    return figures


def summarise_networks(name: str, networks: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """One policy's row, from its figures on each network. A policy that diverges anywhere has no mean."""
    gaps = np.array([figures["gap"] for figures in networks.values()])
    worst = list(networks)[gaps.argmax()]
    each_seed = np.mean([figures["each_seed"] for figures in networks.values()], axis=0).tolist()
    row = {
        "name": name,
        "kind": networks[worst]["kind"],
        "trained_on": networks[worst]["trained_on"],
        "gap": widened({"mean": float(gaps.mean()), "interval": mean_interval(gaps)}, each_seed),
        "each_seed": each_seed,
        "worst": {"network": worst, "gap": float(gaps.max())},
        "diverged": int(np.isinf(gaps).sum()),
        "seconds_per_decision": float(np.mean([each["seconds_per_decision"] for each in networks.values()])),
        "networks": {key: {"mean": each["mean"], "gap": each["gap"]} for key, each in networks.items()},
    }
    if "gap_to_bound" in networks[worst]:
        above = np.array([figures["gap_to_bound"] for figures in networks.values()])
        row["gap_to_bound"] = {"mean": float(above.mean()), "interval": mean_interval(above)}
    return row


def compare_across(
    networks: Sequence[Scenario],
    words: Sequence[str],
    episodes: int,
    seed: int,
    warmup: int = WARMUP,
    stated: Sequence[str] = (),
) -> dict[str, Any]:
    """Run the policies and the reference on the same episodes of each network.

    Args:
        words: policies and pools as the command line names them. Each is built anew for each network.
        seed: network number k plays the episodes of the seed `seed * len(networks) + k`, so that the
            networks' luck is independent, as their interval assumes.
        warmup: uncounted steps, the same for all policies and networks.
        stated: what the outside rows trained on.
    """
    if believers := [word for word in policies_in(words) if Word.parse(word).believes]:
        raise InputError(
            f"{believers[0]}: one scenario cannot stand for all the networks of a suite; drop the @"
        )
    reference, _ = usual_rows(networks)
    policies, found = rows_in([*(word for word in words if word != reference), reference]), {}
    with task("comparing on each network", len(networks)) as advance:
        for number, scenario in enumerate(networks):
            try:
                entries, failed = load_entries(policies, scenario, stated)
                raise_any(failed)
                found[scenario.name] = _on_network(
                    scenario, entries, episodes, seed * len(networks) + number, Start(warmup)
                )
            except InputError as error:
                raise type(error)(f"on {scenario.name}: {error}") from error
            advance(1)
    rows = [summarise_networks(word, {name: each[word] for name, each in found.items()}) for word in policies]
    return {
        "networks": len(networks),
        "episodes": episodes,
        "horizon": networks[0].horizon,
        "warmup": warmup,
        "seed": seed,
        "reference": reference,
        "policies": sorted(rows, key=lambda row: row["gap"]["mean"]),
    }


def _cells(comparison: Mapping[str, Any]) -> tables.Cells:
    def cells(row: Mapping[str, Any]) -> list[str]:
        if row["name"] == comparison["reference"]:
            gaps = ["reference", "", ""]
        elif row["diverged"]:
            gaps = [f"diverged on {row['diverged']}", "", row["worst"]["network"]]
        else:
            worst = tables.percent({"mean": row["worst"]["gap"], "interval": [None]})
            gaps = [tables.percent(row["gap"]), worst, row["worst"]["network"]]
        return [row["name"], *gaps, tables.duration(row["seconds_per_decision"])]

    return [
        ["policy", "mean gap", "worst gap", "worst on", "time a step"],
        *map(cells, comparison["policies"]),
    ]


def _method(comparison: Mapping[str, Any]) -> list[str]:
    lines = [
        "{suite} suite, {networks} {split} networks: paired gaps to {reference}",
        "{episodes} episodes of {horizon} steps after {warmup} of warm-up on each, seed {seed}",
        "± is a 95% interval over networks, and over a pool's training seeds too; "
        "the worst gap includes the luck of its episodes",
    ]
    return [line.format_map(comparison) for line in lines]


def _notes(comparison: Mapping[str, Any]) -> list[str]:
    (reference,) = (row for row in comparison["policies"] if row["name"] == comparison["reference"])
    notes = tables.kinds_in_words(comparison["policies"])
    if gap := reference.get("gap_to_bound"):
        notes.append(f"The mean gap of {reference['name']} to the lower bound is {tables.percent(gap)}.")
    return notes


def print_across(comparison: Mapping[str, Any]) -> None:
    print_text("\n".join([*_method(comparison), ""]))
    print_table(_cells(comparison))
    if notes := _notes(comparison):
        print_text("\n".join(["", *notes]))


def as_latex(comparison: Mapping[str, Any]) -> str:
    """The mean gap and the worst, which is what fits one column of a two-column paper."""
    notes = [". ".join(_method(comparison)) + ".", *_notes(comparison)]
    agents = [index for index, row in enumerate(comparison["policies"]) if row["kind"] != SCHEDULER]
    return latex([row[:3] for row in _cells(comparison)], notes, bold=agents)
