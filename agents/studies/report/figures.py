"""A report's figures. Each function returns {caption: path of the PNG}; a PDF lies beside it."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.studies.plotting import COLOURS, figure, plain_log, style
from agents.studies.report.behaviour import OPERATIONS
from agents.studies.report.study import Study
from agents.studies.resolve import SCHEDULER
from relay_gym.evaluation import mean_interval

_DASHES = ("dashed", "dotted", "dashdot")


def draw_study(study: Study, stem: Path) -> dict[str, Path]:
    parts = (
        (
            "learning",
            _learning,
            3.2,
            "Learning curves: each seed, their mean, and its 95% band. All on the same few episodes.",
        ),
        ("tail", _tail, 3.2, "The tail of Tr P over all steps."),
        (
            "behaviour",
            _behaviour,
            1.1 + 0.22 * len(study.behaviour),
            "What each policy does: its relay operations and its split of power.",
        ),
    )
    for name, draw, height, _ in parts:
        with figure(Path(f"{stem}-{name}"), 7.2, height) as drawn:
            draw(drawn, study)
    return {caption: Path(f"{stem}-{name}.png") for name, _, _, caption in parts}


def _learning(drawn: Any, study: Study) -> None:
    axes, finals = drawn.subplots(), [*study.lines.values()]
    for index, (agent, runs) in enumerate(study.runs.items()):
        colour = style(index)["color"]
        curves = [
            np.array([(p["steps"], p["mean_trace"]) for p in points]).T
            for run in runs
            if (points := run.progress())
        ]
        if not curves:
            continue
        steps = min((curve[0] for curve in curves), key=max)
        seeds = np.array([np.interp(steps, *curve) for curve in curves])
        axes.plot(steps, seeds.T, color=colour, linewidth=0.5, alpha=0.6)
        axes.plot(steps, seeds.mean(axis=0), label=agent, **style(index))
        if len(seeds) > 1:
            axes.fill_between(
                steps,
                *np.array([mean_interval(column) for column in seeds.T]).T,
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
        finals += [*seeds[:, -1]]
    for (name, mean), dashes in zip(study.lines.items(), _DASHES, strict=False):
        axes.axhline(mean, color="black", linestyle=dashes, linewidth=0.9, label=name)
    if shown := [value for value in finals if 0 < value < np.inf]:
        axes.set_ylim(0.97 * min(shown), 1.1 * max(shown))  # an untrained agent would flatten the rest
    axes.set(xlabel="environment steps", ylabel="mean Tr P")
    drawn.legend(loc="outside right upper")


def _tail(drawn: Any, study: Study) -> None:
    axes = drawn.subplots()
    looks: dict[str, dict[str, Any]] = {
        agent: {"color": style(i)["color"]} for i, agent in enumerate(study.runs)
    }
    looks |= {
        name: {"color": "black", "linestyle": d, "linewidth": 0.9}
        for name, d in zip(study.lines, _DASHES, strict=False)
    }
    for name, look in looks.items():
        behaviour = study.behaviour[name]
        filled = behaviour.histogram > 0
        axes.loglog(behaviour.edges[:-1][filled], behaviour.tail()[filled], label=name, **look)
    axes.set(xlabel="Tr P", ylabel="share of steps above")
    plain_log(axes.xaxis)
    plain_log(axes.yaxis)
    drawn.legend(loc="outside right upper")


def _behaviour(drawn: Any, study: Study) -> None:
    names, sensors = [row["name"] for row in study.comparison["policies"]], study.scenario.num_sensors
    operations = np.array([study.behaviour[name].operations for name in names])
    power = np.array([study.behaviour[name].power for name in names])
    nodes = [f"sensor {i}" for i in range(sensors)] + [f"relay {r}" for r in range(power.shape[1] - sensors)]
    if len(nodes) > 5:
        nodes, power = (
            ["sensors", "relays"],
            np.column_stack([power[:, :sensors].sum(axis=1), power[:, sensors:].sum(axis=1)]),
        )
    panels = (
        ("share of relay operations", OPERATIONS, operations, (COLOURS[7], COLOURS[5], COLOURS[2])),
        ("share of power", nodes, power, (COLOURS[0], COLOURS[4], COLOURS[3], COLOURS[1], COLOURS[6])),
    )
    both = drawn.subplots(1, 2, sharey=True)
    for axes, (title, labels, amounts, colours) in zip(both, panels, strict=True):
        shares = amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-300)
        for label, share, end, colour in zip(
            labels, shares.T, shares.cumsum(axis=1).T, colours, strict=False
        ):
            axes.barh(names, share, left=end - share, label=label, color=colour)
        axes.set(xlabel=title, xlim=(0, 1))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1, handlelength=1)
    both[0].invert_yaxis()


def draw_trade_off(studies: Sequence[Study], stem: Path) -> dict[str, Path]:
    """One panel for each scenario name, and one curve for each policy across the budgets."""
    panels: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for study in studies:
        for row in study.comparison["policies"]:
            if row["kind"] != SCHEDULER or row["name"] in study.lines:
                panels[study.scenario.name][row["name"]].append(row)
    with figure(stem, 7.2, 3.0 * len(panels)) as drawn:
        for axes, (title, policies) in zip(
            drawn.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True
        ):
            for index, (name, rows) in enumerate(policies.items()):
                points = np.array(
                    [(row["mean_power"], row["mean"], row["interval"][1] - row["mean"]) for row in rows]
                )
                points[~np.isfinite(points)] = np.nan
                axes.errorbar(
                    *points.T,
                    label=name,
                    linestyle="dashed" if rows[0]["kind"] == SCHEDULER else "solid",
                    **style(index),
                )
            axes.set(title=title, xlabel="mean power", ylabel="mean Tr P")
            axes.set_xlim(0, 1.1 * max(axes.get_xlim()[1], 1e-9))
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return {"Mean Tr P against mean power, with 95% intervals.": Path(f"{stem}.png")}
