"""train.py scenario import: list what a radio log holds, or write a scenario for some of its nodes."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from agents.cli import options
from agents.cli.scenario_check import level, print_links, reciprocal_note, say
from agents.runs.storage import to_json
from agents.terminal import print_table
from relay_gym import InputError
from relay_gym.runtime.writing import write_text
from relay_gym.scenario import load_with_findings
from relay_gym.scenario.measured.drafts import DEFAULT_NOISE, DEFAULT_SENT, Draft
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.fitting import fit_fading
from relay_gym.scenario.measured.survey import Survey, in_flags

DEFAULT_SPLIT = 0.7
MAX_LISTED = 40  # links; a larger log is listed by node


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, help="a row per packet, as in K7, or a column per link")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    network = parser.add_argument_group("the scenario to write")
    network.add_argument("--gateway", metavar="NODE", help="alone, it lists each node's link to this one")
    network.add_argument("--sensors", **several, metavar="NODE")
    network.add_argument(
        "--relays",
        **several,
        metavar="NODE",
        help="each listens to the sensors that it heard; or auto, to choose routes of any number of hops",
    )
    network.add_argument("-o", "--out", type=Path, metavar="FILE", help="default: the log's name, as .toml")
    network.add_argument("--fit", action="store_true", help="fit a fading law and plot it; do not replay")
    network.add_argument("--noise", metavar="POWER", help=f'the noise floor (default: "{DEFAULT_NOISE}")')
    network.add_argument("--power-budget", metavar="POWER", help="default: one at which packets get lost")
    network.add_argument("--gaps", choices=("hold", "outage"), help="default: outage")
    network.add_argument(
        "--split",
        type=float,
        metavar="SHARE",
        help=f"to train on; 1 for no test part (default: {DEFAULT_SPLIT})",
    )
    reading = parser.add_argument_group("how to read the log")
    reading.add_argument("--unit", help="dBm, dB, linear or amplitude (default: as the log suggests)")
    reading.add_argument("--measured-at", metavar="POWER", help=f'the power sent (default: "{DEFAULT_SENT}")')
    reading.add_argument("--step", metavar="SECONDS", help="default: the usual time between a link's samples")
    reading.add_argument("--channel", metavar="N", help="one radio channel; short for --where channel=N")
    reading.add_argument("--where", **several, metavar="COLUMN=VALUE", help="keep only these rows")
    reading.add_argument(
        "--columns",
        **several,
        metavar="ROLE=COLUMN",
        help="time, from, to and value, by name or position from 0",
    )
    reading.add_argument("--time-format", metavar="FORMAT", help="such as ms, or %%d/%%m/%%Y %%H:%%M")
    reading.add_argument(
        "--clock", choices=("check", "trust", "ignore"), help="trust odd times, or ignore them: a step a row"
    )
    reading.add_argument(
        "--missing", nargs="*", action="extend", type=float, metavar="VALUE", help="marks a lost packet"
    )
    reading.add_argument("--variable", metavar="NAME", help="the array to take from an NPZ or MAT file")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    try:
        _run(args)
    except ValueError as error:
        raise InputError(in_flags(str(error))) from None


def _run(args: argparse.Namespace) -> None:
    if (args.sensors and args.gateway is None) or (
        not args.sensors and (args.relays or args.fit or args.out)
    ):
        raise InputError(
            "to write a scenario, give --gateway and --sensors; with neither, the nodes are listed"
        )
    if not args.sensors:
        _list(Survey(args.log, _reading_keys(args)), args)
        return
    out = args.out or Path(f"{args.log.name.split('.')[0]}{'-fit' * args.fit}.toml")
    if out.suffix.lower() == ".json":
        raise InputError(f"{out}: the scenario has comments, which JSON cannot hold; end the name with .toml")
    plot = out.with_suffix("")
    refuse_existing(out, *([Path(f"{plot}.png"), Path(f"{plot}.pdf")] if args.fit else []))
    _write(Survey(args.log, _reading_keys(args)), args, out, plot)


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path} already exists and is never overwritten; give another name")


def _reading_keys(args: argparse.Namespace) -> dict[str, Any]:
    """The flags as keys of [channel]."""
    flags = "unit", "measured_at", "step", "time_format", "clock", "gaps", "variable"
    keys = {key: getattr(args, key) for key in flags}
    keys["columns"] = _pairs(args.columns, "--columns")
    keys["where"] = _pairs(args.where, "--where") | ({"channel": args.channel} if args.channel else {})
    missing = {} if args.missing is None else {"missing": args.missing}  # with no value, there is no marker
    return {key: value for key, value in keys.items() if value} | missing


def _pairs(words: list[str], flag: str) -> dict[str, str]:
    pairs = [pair.split("=", 1) for pair in _without_commas(words)]
    if wrong := [pair[0] for pair in pairs if len(pair) != 2]:
        raise InputError(f"{flag}: expected NAME=VALUE, got {wrong[0]!r}")
    return dict(pairs)


def _without_commas(words: list[str]) -> list[str]:
    return [part.strip() for word in words for part in word.split(",") if part.strip()]


def _list(survey: Survey, args: argparse.Namespace) -> None:
    links, notes = list(survey.links.values()), [in_flags(note) for note in survey.trace.table.notes]
    if args.gateway is not None:
        survey.check_nodes([], args.gateway)
    if args.json:
        found = {"nodes": survey.nodes, "unit": survey.unit, "links": [link._asdict() for link in links]}
        print(to_json(found | {"notes": notes}), end="")
        return
    say(f"{args.log}: rows {len(survey.trace.table.lines):,}, nodes {len(survey.nodes)}, links {len(links)}")
    if len(links) <= MAX_LISTED:
        rows = [[str(link), level(link.mean, survey.unit), f"{link.samples:,}"] for link in links]
        print_table([["link", "mean", "values"], *rows])
    else:
        print_table(_by_node(survey, args.gateway), left=2)
        say(
            "--json lists every link" + ("." if args.gateway else "; --gateway NODE lists those to one node.")
        )
    for note in notes:
        say(f"note: {note}")
    say("To write a scenario, give --gateway NODE --sensors NODE ... [--relays NODE ... | --relays auto]")


def _by_node(survey: Survey, gateway: str | None) -> list[list[str]]:
    """Each node with those that heard it best; given a gateway, its link to that, and its best relays."""
    if gateway is None:
        rows = [["node", f"heard best by ({survey.unit})", "links"]]
        for node in survey.nodes:
            heard = [(link.mean, link.receiver) for link in survey.links.values() if link.sender == node]
            rows.append([node, _strongest(heard), str(len(heard))])
        return rows
    rows = [["node", f"best relays (weaker hop, {survey.unit})", f"to {gateway}", "values"]]
    for node in survey.nodes:
        paths = [
            (survey.between(node, via, is_gateway=False), survey.between(via, gateway), via)
            for via in survey.nodes
        ]
        relays = [(min(first.mean, second.mean), via) for first, second, via in paths if first and second]
        direct = survey.between(node, gateway)
        if node != gateway and (direct or relays):
            measured = [level(direct.mean, survey.unit), f"{direct.samples:,}"] if direct else ["none", "0"]
            rows.append([node, _strongest(relays), *measured])
    return rows


def _strongest(means: list[tuple[float, Any]]) -> str:
    return ", ".join(f"{node} ({mean:.3g})" for mean, node in sorted(means, key=lambda pair: -pair[0])[:3])


def _relays(survey: Survey, args: argparse.Namespace) -> list[str] | None:
    """The relays that were named, or None to have them chosen. A node that is called "auto" is that node."""
    named = _without_commas(args.relays)
    if not any(word.lower() == "auto" and word not in survey.nodes for word in named):
        return named
    if len(named) > 1:
        raise InputError("--relays: auto chooses all the relays; give either auto or their nodes")
    return None


def _print_routes(draft: Draft) -> None:
    rows = [
        [nodes[0], " -> ".join(nodes[1:]), str(len(nodes) - 1), f"{chance:.0%}"]
        for nodes, chance in draft.routes
    ]
    print_table([["sensor", "route", "hops", "delivers"], *rows], left=2)
    say(
        "Each route is the likeliest to deliver a packet at the power of the log, judged by how often "
        "and how strongly its links were heard. A further hop must raise that chance by 5%."
    )
    say(f"relays, in the order in which they send: {', '.join(draft.relays) or 'none is needed'}")


def _write(survey: Survey, args: argparse.Namespace, out: Path, plot: Path) -> None:
    draft = Draft(survey, args.gateway, _without_commas(args.sensors), _relays(survey, args), args.noise)
    findings = Findings()
    gains = draft.gains(findings)
    fit = fit_fading(gains) if args.fit else None
    split = DEFAULT_SPLIT if args.split is None else None if args.split == 1 else args.split
    channel = draft.fitted_channel(fit) if fit else draft.replay_channel(out.parent, split)
    text = draft.text(channel, np.nanmean(gains, axis=0), args.power_budget, with_gains=args.fit)

    content = tomllib.loads(text)  # nothing is written unless it loads
    if not fit:
        content["channel"]["file"] = args.log
    scenario = load_with_findings(content, {})[0]
    out.parent.mkdir(parents=True, exist_ok=True)
    write_text(out, text)
    if fit:
        from agents.studies.fading_plot import plot_fit

        plot_fit(plot, gains, fit, [link.link for link in findings.links])
    notes = draft.assumptions + findings.notes + reciprocal_note(findings.links)
    if args.json:
        found: dict[str, Any] = {
            "file": str(out),
            "links": [link._asdict() for link in findings.links],
            "notes": notes,
        }
        if draft.routes:
            found |= {"relays": draft.relays, "routes": [route._asdict() for route in draft.routes]}
        print(to_json(found | ({"fit": fit.channel()} if fit else {})), end="")
        return
    if draft.routes:
        _print_routes(draft)
    print_links(scenario, findings.links)
    if fit:
        say("fitted: " + ", ".join(f"{key} {value}" for key, value in fit.channel().items()))
    for note in notes:
        say(f"note: {note}")
    say(f"wrote {out}" + (f" and {plot}.png" if fit else "") + "; put your own plant in it")
