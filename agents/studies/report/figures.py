"""A report's figures. Each function returns {caption: path of the PNG}; a PDF lies beside it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs.folder import file_name
from agents.studies import tables
from agents.studies.plotting import MARKERS, distinct_colours, figure, legend_label, plain_log
from agents.studies.policy_map.drawing import draw_maps
from agents.studies.report.study import Study
from agents.studies.shipped_curves import Curve, draw_seeds, frame_curves
from relay_gym.evaluation.intervals import mean_interval
from relay_gym.scenario.units import decibels

Looks = Mapping[str, Mapping[str, Any]]  # each policy's colour, marker and line style

_DASHES = ("dashed", "dotted", "dashdot")
_SEEDS_FOR_A_BAND = 5  # with fewer, a t interval over them is several times as wide as the seeds are apart


def choose_looks(studies: Sequence[Study]) -> Looks:
    """One look for each policy, in all of a report's figures. Schedulers have broken lines."""
    agents = list(dict.fromkeys(agent for study in studies for agent in study.runs))
    schedulers = list(dict.fromkeys(name for study in studies for name in study.lines))
    lines = dict.fromkeys(agents, "solid") | {
        name: _DASHES[index % len(_DASHES)] for index, name in enumerate(schedulers)
    }
    lines |= {name: "solid" for study in studies for name in study.shipped or ()}
    colours = distinct_colours(len(lines))
    return {
        name: {"color": colours[index], "marker": MARKERS[index % len(MARKERS)], "linestyle": line}
        for index, (name, line) in enumerate(lines.items())
    }


def _title(studies: Sequence[Study]) -> str:
    """The scenario's name and its budget, or the range of its budgets."""
    first, last = studies[0].scenario, studies[-1].scenario
    if first.power_budget == last.power_budget:
        return tables.title(studies[0].comparison)
    low, high = (each.format_power(each.power_budget) for each in (first, last))
    return f"{first.name}, budgets {low} to {high}"


def file_stem(studies: Sequence[Study]) -> str:
    name = studies[0].scenario.name
    budgets = _title(studies).removeprefix(name).removeprefix(",")
    return file_name(name) + budgets.replace(" -", " minus").replace(" ", "-")


def draw_study(study: Study, looks: Looks, stem: Path) -> dict[str, Path]:
    captions = {
        "learning": "Learning curves, all on the same short episodes: each seed and their mean. The band is "
        f"a rough 95% interval over the episodes and, from {_SEEDS_FOR_A_BAND} seeds up, over the seeds too."
        + _shipped_in_words(study),
        "tail": f"The tail of {study.comparison['cost']} over all steps.",
    }

    def titled(name: str, height: float) -> Any:
        return figure(Path(f"{stem}-{name}"), 7.2, height, title=f"{_title([study])}: {name}")

    with titled("learning", 3.4) as drawn:
        _learning(drawn, study, looks)
    with titled("tail", 3.4) as drawn:
        _tail(drawn, study, looks)
    if study.maps:
        draw_maps(study.maps, study.scenario, Path(f"{stem}-map"), f"{_title([study])}: decisions")
        captions["map"] = (
            "What each policy does, over two parts of the state: its most frequent operation and its mean "
            "powers. An agent is shown by its first seed. The command map takes other parts."
        )
    return {caption: Path(f"{stem}-{name}.png") for name, caption in captions.items()}


def _shipped_in_words(study: Study) -> str:
    if study.shipped is None:
        return ""
    if study.shipped:
        return " The shipped agents have a line for each training seed, as stored with the leaderboard."
    return " The agents that are shipped for this preset have no stored curves."


def mean_curve(curves: Sequence[Sequence[Mapping[str, float]]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps of the shortest curve, the (seeds, steps) costs there, and the half-width of their mean.

    The seeds share their episodes, so averaging them does not narrow the interval over episodes. The
    half-width is NaN where some seed's point has no interval.
    """
    steps = np.array(min(([point["steps"] for point in curve] for curve in curves), key=max))

    def at_steps(key: str) -> np.ndarray:
        columns = (np.array([(point["steps"], point[key]) for point in curve]).T for curve in curves)
        return np.array([np.interp(steps, *column) for column in columns])

    seeds = at_steps("mean_trace")
    with np.errstate(invalid="ignore"):
        width = (at_steps("mean_trace_high") - at_steps("mean_trace_low")).mean(axis=0)
        if len(seeds) >= _SEEDS_FOR_A_BAND:
            width = np.hypot(width, [np.ptp(mean_interval(column)) for column in seeds.T])
    return steps, seeds, np.where(np.isfinite(width), width / 2, np.nan)


def _learning(drawn: Any, study: Study, looks: Looks) -> None:
    axes = drawn.subplots()
    every: list[Curve] = []
    for agent, runs in study.runs.items():
        colour = looks[agent]["color"]
        curves = [points for run in runs if (points := run.progress())]
        if not curves:
            continue
        steps, seeds, half_width = mean_curve(curves)
        mean = seeds.mean(axis=0)
        axes.plot(steps, seeds.T, color=colour, linewidth=0.5, alpha=0.6)
        axes.plot(steps, mean, label=legend_label(agent), **looks[agent])
        axes.fill_between(steps, mean - half_width, mean + half_width, color=colour, alpha=0.15, linewidth=0)
        every += [{"steps": steps.tolist(), "mean": seed.tolist()} for seed in seeds]
    for name, stored in (study.shipped or {}).items():
        draw_seeds(axes, stored, name, color=looks[name]["color"])
        every += stored
    for name, mean in study.lines.items():
        axes.axhline(mean, label=name, **{**looks[name], "marker": ""})
    frame_curves(axes, every, [*study.lines.values()])
    axes.set_ylabel(tables.mean_label(study.comparison))
    _legend(axes, "thin lines: training seeds\nbands: 95% intervals")


def _legend(axes: Any, title: str | None = None) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, alignment="left")


def _tail(drawn: Any, study: Study, looks: Looks) -> None:
    axes = drawn.subplots()
    for name in (*study.runs, *study.lines):
        tail, look = study.tails[name], {**looks[name], "marker": ""}
        filled = tail.histogram > 0
        axes.loglog(tail.edges[:-1][filled], tail.share_above()[filled], label=legend_label(name), **look)
    axes.set(xlabel=study.comparison["cost"], ylabel="share of steps above")
    plain_log(axes.xaxis)
    plain_log(axes.yaxis)
    _legend(axes)


def draw_trade_offs(studies: Sequence[Study], looks: Looks, folder: Path) -> dict[str, Path]:
    """A figure for each scenario name, with a curve for each policy across the budgets."""
    by_name, drawn_to = defaultdict(list), {}
    for study in studies:
        if study.scenario.has_power:
            by_name[study.scenario.name].append(study)
    for number, group in enumerate(by_name.values(), 1):
        stem = folder / f"power-against-error-{number}-{file_stem(group)}"
        with figure(stem, 7.2, 3.2, title=f"{_title(group)}: power against error") as drawn:
            _trade_off(drawn.subplots(), group, looks)
        caption = (
            f"{_title(group)}: each policy's mean against its power, with its 95% interval if it has one."
        )
        drawn_to[caption] = Path(f"{stem}.png")
    return drawn_to


def _trade_off(axes: Any, studies: Sequence[Study], looks: Looks) -> None:
    curves, unit = defaultdict(list), studies[0].scenario.power_unit
    for study in studies:
        for row in tables.ranked_rows(study.comparison):
            if row["name"] in looks:
                power = decibels(row["mean_power"]) if unit == "dBm" else row["mean_power"]
                curves[row["name"]].append((power, row["mean"], row["interval"][1] - row["mean"]))
    for name, curve in curves.items():
        points = np.array(curve)
        points[~np.isfinite(points)] = np.nan
        axes.errorbar(*points.T, label=legend_label(name), elinewidth=0.6, **looks[name])
    axes.set(
        xlabel="mean power" + (f" ({unit})" if unit else ""), ylabel=tables.mean_label(studies[0].comparison)
    )
    low, high = axes.get_xlim()
    axes.set_xlim((low - 1, high + 1) if unit == "dBm" else (0, 1.1 * high))
    _legend(axes, "bars: 95% intervals")
