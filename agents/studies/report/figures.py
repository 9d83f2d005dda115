"""A report's figures. Each function returns {caption: path of the PNG}; a PDF lies beside it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs.folder import file_name
from agents.studies import tables
from agents.studies.plotting import MARKERS, distinct_colours, figure, plain_log
from agents.studies.report.behaviour import OPERATIONS
from agents.studies.report.study import Study
from relay_gym.evaluation.intervals import mean_interval
from relay_gym.scenario.units import decibels

Looks = Mapping[str, Mapping[str, Any]]  # each policy's colour, marker and line style

_DASHES = ("dashed", "dotted", "dashdot")
_SEEDS_FOR_A_BAND = 5  # with fewer, a t interval over them is several times as wide as the seeds are apart
_SHADES = ("#D9D9D9", "#9E9AC8", "#54278F", "#969696", "#252525")  # for bars; no policy has these


def choose_looks(studies: Sequence[Study]) -> Looks:
    """One look for each policy, in all of a report's figures. Schedulers have broken lines."""
    agents = list(dict.fromkeys(agent for study in studies for agent in study.runs))
    schedulers = list(dict.fromkeys(name for study in studies for name in study.lines))
    lines = dict.fromkeys(agents, "solid") | {
        name: _DASHES[index % len(_DASHES)] for index, name in enumerate(schedulers)
    }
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
    budgets = _title(studies).removeprefix(f"{name},")
    return file_name(name) + budgets.replace(" -", " minus").replace(" ", "-")


def draw_study(study: Study, looks: Looks, stem: Path) -> dict[str, Path]:
    captions = {
        "learning": "Learning curves, all on the same short episodes: each seed and their mean. The band is "
        f"a rough 95% interval over the episodes and, from {_SEEDS_FOR_A_BAND} seeds up, over the seeds too.",
        "tail": f"The tail of {study.comparison['cost']} over all steps.",
        "behaviour": "What each policy does: its relay operations and its split of power.",
    }

    def titled(name: str, height: float) -> Any:
        return figure(Path(f"{stem}-{name}"), 7.2, height, title=f"{_title([study])}: {name}")

    with titled("learning", 3.4) as drawn:
        _learning(drawn, study, looks)
    with titled("tail", 3.4) as drawn:
        _tail(drawn, study, looks)
    with titled("behaviour", 1.3 + 0.22 * len(study.behaviour)) as drawn:
        _behaviour(drawn, study)
    return {caption: Path(f"{stem}-{name}.png") for name, caption in captions.items()}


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
    axes, finals = drawn.subplots(), [*study.lines.values()]
    for agent, runs in study.runs.items():
        colour = looks[agent]["color"]
        curves = [points for run in runs if (points := run.progress())]
        if not curves:
            continue
        steps, seeds, half_width = mean_curve(curves)
        mean = seeds.mean(axis=0)
        axes.plot(steps, seeds.T, color=colour, linewidth=0.5, alpha=0.6)
        axes.plot(steps, mean, label=agent, **looks[agent])
        axes.fill_between(steps, mean - half_width, mean + half_width, color=colour, alpha=0.15, linewidth=0)
        finals += [*seeds[:, -1]]
    for name, mean in study.lines.items():
        axes.axhline(mean, label=name, **{**looks[name], "marker": ""})
    if shown := [value for value in finals if 0 < value < np.inf]:
        axes.set_ylim(0.97 * min(shown), 1.1 * max(shown))  # an untrained agent would flatten the rest
    axes.set(xlabel="environment steps", ylabel=tables.mean_label(study.comparison))
    _legend(axes)


def _legend(axes: Any) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _tail(drawn: Any, study: Study, looks: Looks) -> None:
    axes = drawn.subplots()
    for name in (*study.runs, *study.lines):
        behaviour, look = study.behaviour[name], {**looks[name], "marker": ""}
        filled = behaviour.histogram > 0
        axes.loglog(behaviour.edges[:-1][filled], behaviour.tail()[filled], label=name, **look)
    axes.set(xlabel=study.comparison["cost"], ylabel="share of steps above")
    plain_log(axes.xaxis)
    plain_log(axes.yaxis)
    _legend(axes)


def _behaviour(drawn: Any, study: Study) -> None:
    names, sensors = [row["name"] for row in study.comparison["policies"]], study.scenario.num_sensors
    operations = np.array([study.behaviour[name].operations for name in names])
    power = np.array([study.behaviour[name].power for name in names])
    nodes = [f"sensor {i}" for i in range(sensors)] + [f"relay {r}" for r in range(power.shape[1] - sensors)]
    if len(nodes) > 5:
        nodes = ["sensors", "relays"]
        power = np.column_stack([power[:, :sensors].sum(axis=1), power[:, sensors:].sum(axis=1)])
    panels = ("share of relay operations", OPERATIONS, operations), ("share of power", nodes, power)
    both = drawn.subplots(1, 2, sharey=True)
    for axes, (title, labels, amounts) in zip(both, panels, strict=True):
        shares = amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-300)
        for label, share, end, colour in zip(
            labels, shares.T, shares.cumsum(axis=1).T, _SHADES, strict=False
        ):
            axes.barh(names, share, left=end - share, label=label, color=colour)
        axes.set(xlabel=title, xlim=(0, 1))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1, handlelength=1)
    both[0].invert_yaxis()


def draw_trade_offs(studies: Sequence[Study], looks: Looks, folder: Path) -> dict[str, Path]:
    """A figure for each scenario name, with a curve for each policy across the budgets."""
    by_name, drawn_to = defaultdict(list), {}
    for study in studies:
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
        axes.errorbar(*points.T, label=name, elinewidth=0.6, **looks[name])
    axes.set(
        xlabel="mean power" + (f" ({unit})" if unit else ""), ylabel=tables.mean_label(studies[0].comparison)
    )
    low, high = axes.get_xlim()
    axes.set_xlim((low - 1, high + 1) if unit == "dBm" else (0, 1.1 * high))
    _legend(axes)
