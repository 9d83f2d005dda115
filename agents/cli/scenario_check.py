import argparse
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.cli import scenario_summary, stability
from agents.runs.storage import to_json
from agents.terminal import print_table, print_text
from relay_gym import Scenario, UnsupportedError
from relay_gym.errors import rounded_count
from relay_gym.evaluation.playing import cost_name
from relay_gym.fading.custom import gain_at, mean_of
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.runtime.progress import task
from relay_gym.scenario import link_gains, load_with_findings, units
from relay_gym.scenario.links import fading_hops
from relay_gym.scenario.measured.findings import MeasuredLink

say = functools.partial(print_text, hanging=True)


def run(args: argparse.Namespace) -> None:
    with task("reading the scenario"):
        scenario, findings = load_with_findings(args.file, {})
    notes = findings.notes + reciprocal_note(findings.links)
    warnings = findings.warnings + _budget_warnings(scenario) + _start_warnings(scenario)
    parts = scenario_summary.summary(scenario)
    size, batteries, law = _size(scenario), _batteries(scenario), _law(scenario)
    if not args.json:  # what was read comes first, as the analysis can take a while
        say(f"{scenario.name} is valid")
        say("size: " + ", ".join(f"{key} {rounded_count(count)}" for key, count in size.items()))
        say(f"cost: {_cost_in_words(scenario)}")
        say(f"power: {_power_in_words(scenario)}")
        if law:
            say(f"fading: {_law_in_words(law)}")
        for line in scenario_summary.in_words(scenario, parts):
            say(line)
        if scenario.slots:
            say(f"slots: {network(scenario).limits.slots}, for {len(scenario.nodes)} nodes")
        if batteries:
            _print_batteries(scenario, batteries)
        if findings.links:
            print_links(scenario, findings.links)
        for kind, lines in (("note", notes), ("warning", warnings)):
            for line in lines:
                say(f"{kind}: {line}")
    tested = scenario.for_testing()
    found, condition = _analysis(tested)
    verdict = _finite_mean(tested, has_theorem=condition is not None)
    if args.json:
        read = {"links": [link._asdict() for link in findings.links], "notes": notes, "warnings": warnings}
        terms = {"size": size, "cost": cost_name(scenario), "slots": scenario.slots, "batteries": batteries}
        found |= parts | ({"law": law} if law else {})
        found |= {"stability": condition and stability.as_mapping(condition)}
        found |= {"finite_mean": verdict._asdict()} if verdict else {}
        print(to_json(terms | found | read), end="")
        return
    part = " in the test part" if scenario.channel.split else ""
    say(f"lower bound on mean {cost_name(scenario)}{part}: {found['lower_bound']:.5g} ({found['bound']})")
    say(f"schedulers that can run: {', '.join(found['schedulers'])}")
    for why in found["refused"].values():
        say(f"  {why}")
    if condition:
        say(stability.in_words(condition, scenario))
    if verdict:
        say(f"long run: {verdict.words}")


def _law(scenario: Scenario) -> dict[str, float] | None:
    """Of a user's own law: its mean as given, the chance of a gain of 0, and the fade's 1% quantile."""
    if scenario.channel.quantiles is None:
        return None
    table = np.array(scenario.channel.quantiles)
    mean, off = mean_of(table), table[table[:, 1] == 0, 0].max(initial=0).item()
    return {"mean": mean, "off": off, "deep_fade": gain_at(table, np.array(0.01)).item() / mean}


def _law_in_words(law: dict[str, float]) -> str:
    words = [f"your own law of the power gain, whose mean of {law['mean']:.4g} is scaled to each link's gain"]
    if law["off"]:
        words.append(f"a link is off with probability {law['off']:.3g}")
    if law["deep_fade"]:
        words.append(f"the lowest 1% of fades are at {units.decibels(law['deep_fade']):.1f} dB or below")
    return "; ".join(words)


def _cost_in_words(scenario: Scenario) -> str:
    if scenario.control:
        return f"{cost_name(scenario)}, of which {network(scenario).cost.constant:.5g} would remain at P = 0"
    return cost_name(scenario) + ", of the covariance after the update" * scenario.filtered


def _power_in_words(scenario: Scenario) -> str:
    if not scenario.has_power:
        return "none, as each link's chance of success is given"
    words = [f"{scenario.format_power(scenario.power_budget)} a step"]
    if store := scenario.battery or scenario.bank:
        day = network(scenario).harvest.day
        words.append(f"on average ({store.refill} refill" + (f", a day of {day} steps)" if day > 1 else ")"))
    if scenario.bank:
        words.append(f"into a bank of {scenario.format_power(scenario.bank.capacity)}")
    return " ".join(words)


def _batteries(scenario: Scenario) -> list[dict[str, Any]]:
    """Each node's mean harvest and capacity; empty without batteries."""
    if scenario.battery is None:
        return []
    limits = network(scenario).limits
    names = [f"sensor {i}" for i in range(scenario.num_sensors)]
    names += [f"relay {i}" for i in range(scenario.num_relays)]
    amounts = limits.income(scenario.power_budget).tolist(), limits.capacity.tolist()
    return [
        {"node": name + (f" ({node.node})" if node.node else ""), "harvest": harvest, "capacity": capacity}
        for name, node, harvest, capacity in zip(names, scenario.nodes, *amounts, strict=True)
    ]


def _print_batteries(scenario: Scenario, batteries: Sequence[dict[str, Any]]) -> None:
    rows = [
        [each["node"], *(scenario.format_power(float(f"{each[key]:.4g}")) for key in ("harvest", "capacity"))]
        for each in batteries
    ]
    print_table([["battery", "mean harvest", "capacity"], *rows])


def print_links(scenario: Scenario, links: Sequence[MeasuredLink]) -> None:
    channel = scenario.channel
    if channel.file:
        steps, training = len(channel.file.gains), len(channel.recorded("training"))
        split = (
            f"; the first {training:,} train and the last {steps - training:,} test" if channel.split else ""
        )
        say(f"measured gains: {steps:,} steps{split}")
    rows = [["link", "mean", "values", "gaps", "SNR"]]
    for link, gain in zip(links, filter(math.isfinite, link_gains(scenario)), strict=True):
        snr = units.decibels(gain * scenario.power_budget)
        name = link.link + " (reciprocal)" * link.reciprocal
        rows.append(
            [name, level(link.mean, link.unit), f"{link.samples:,}", _percent(link.gaps), f"{snr:.1f} dB"]
        )
    print_table([rows[0], *(row for row, link in zip(rows[1:], links, strict=True) if link.samples)])
    if absent := sum(not link.samples for link in links):
        say(f"links with gain 0 that the file does not hold: {absent}")
    budget = scenario.format_power(scenario.power_budget)
    say(f"SNR is the mean if the link's sender took the whole budget, {budget}")


def level(mean: float, unit: str) -> str:
    return f"{mean:.4g}" if unit == "linear" else f"{mean:.2f} {unit}"


def reciprocal_note(links: Sequence[MeasuredLink]) -> list[str]:
    names = ", ".join(link.link for link in links if link.reciprocal)
    return [f"measured only in the other direction, and taken as reciprocal: {names}"] if names else []


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def _budget_warnings(scenario: Scenario) -> list[str]:
    """With [radio], a gain of 1 or more is most likely a path loss, an SNR, or the default."""
    if scenario.radio is None:
        return []
    hops = fading_hops(scenario.sensors, scenario.relays, scenario.radio)
    gains = scenario.channel.file.gains.mean(axis=0) if scenario.channel.file else [hop.gain for hop in hops]
    if lossless := [hop for hop, gain in zip(hops, gains, strict=True) if gain >= 1]:
        return [
            f'the link {lossless[0]} loses no power; with [radio] a gain is a path gain, such as "-80 dB"'
        ]
    return []


def _start_warnings(scenario: Scenario) -> list[str]:
    if scenario.sends_estimates and any(plant.P0 for plant in scenario.plants or [scenario.process]):
        return ["P0 has no effect, as a sensor that sends estimates starts in its steady state"]
    return []


def _size(scenario: Scenario) -> dict[str, int]:
    from baselines.analysis import count_configurations

    size = {"states": scenario.num_states, "sensors": scenario.num_sensors, "relays": scenario.num_relays}
    size["links"] = len(link_gains(scenario))
    if scenario.channels:
        fewer, more = sorted((scenario.channels, scenario.num_sensors))
        return size | {"channels": scenario.channels, "assignments": math.perm(more, fewer)}
    product, total = count_configurations(scenario)
    return size | {"configurations": product, "operations": total}


def _analysis(scenario: Scenario) -> tuple[dict[str, Any], Any]:
    """The schedulers that can run and the lower bound; and the paper's stability condition, or None."""
    import baselines
    from baselines.schedulers.registry import refusals

    with task("finding the schedulers that can run"):
        reasons = refusals(scenario)
    runnable = [name for name, reason in reasons.items() if reason is None]
    refused = {name: reason for name, reason in reasons.items() if reason}
    bound = baselines.best_bound(scenario)
    found = {"schedulers": runnable, "refused": refused, "lower_bound": bound.value, "bound": bound.name}
    is_default = "per-relay" in runnable or not relaying_of(network(scenario)).one_hop_xor
    try:
        return found, baselines.stability(
            scenario, None if is_default else baselines.make("always-xor", scenario)
        )
    except UnsupportedError:
        return found, None


def _finite_mean(scenario: Scenario, *, has_theorem: bool) -> Any:
    """Whether any policy keeps the mean finite. Beside the paper's condition, only a "no" adds anything."""
    from baselines.ages.finite import finite_mean

    with task("finding whether the mean can be finite"):
        verdict = finite_mean(scenario)
    return verdict if verdict.finite is False or not has_theorem else None
