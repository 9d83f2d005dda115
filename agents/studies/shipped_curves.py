"""The learning curves that come with the shipped agents.

A board's row stores them, with the paper's scheduler's mean on the same short episodes. Tables, figures and
reports therefore train and play nothing for them. Not every shipped agent has one.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.ticker import EngFormatter

from agents.runs.curve import curve_point
from agents.runs.weights import Weights
from agents.studies import tables
from agents.studies.board import OFFICIAL, Board
from agents.studies.default_rows import one_step_scheduler
from agents.studies.plotting import COLOURS, figure, legend
from agents.studies.resolve import resolve
from relay_gym import Scenario
from relay_gym.scenario import is_preset

Curve = Mapping[str, Sequence[float]]  # of one training seed: the "steps", and the "mean" cost at each

_STANDARD_AGENT = "ppo"
_WIDEST_LINEAR = 10  # the ratio of the longest run to the shortest, beyond which steps need a log scale


def curve_facts(preset: str, trained: Sequence[Weights]) -> dict[str, Any]:
    """What a board's row stores of its agents' curves; nothing, unless every training seed has one."""
    if not (trained and all(weights.curve for weights in trained)):
        return {}
    name, mean = _papers_scheduler(preset)
    return {"curves": list(map(_curve_of, trained)), "curve_reference": {"name": name, "mean": mean}}


def _curve_of(weights: Weights) -> Curve:
    means = [point["mean_trace"] for point in weights.curve]
    return {
        "steps": [point["steps"] for point in weights.curve],
        "mean": [math.inf if mean is None else mean for mean in means],  # JSON has null where it diverged
    }


@functools.cache
def _papers_scheduler(preset: str) -> tuple[str, float]:
    scenario = Scenario.load(preset)
    name = one_step_scheduler(scenario)
    return name, curve_point(resolve(name, scenario).policy, scenario).mean


def steps_to_stay_below(curve: Curve, level: float) -> float | None:
    """The steps at the first point from which the curve stays below `level`; None if it ends above."""
    found = None
    for steps, mean in zip(reversed(curve["steps"]), reversed(curve["mean"]), strict=True):
        if not mean < level:
            break
        found = steps
    return found


def steps_column(agents: Sequence[tables.Row]) -> dict[str, list[str]]:
    """A column with its heading for a board's table of agents, or none if no agent has a curve."""

    def cell(row: tables.Row) -> str:
        if "curves" not in row:
            return "no curve"
        needed = [steps_to_stay_below(curve, row["curve_reference"]["mean"]) for curve in row["curves"]]
        if all(steps is None for steps in needed):
            return "not reached"
        return "; ".join("not reached" if steps is None else f"{steps:,}" for steps in needed)

    reference = next((row["curve_reference"] for row in agents if "curves" in row), None)
    return {f"steps to get below {reference['name']}": list(map(cell, agents))} if reference else {}


def rows_drawn(board: tables.Comparison) -> list[tables.Row]:
    """Among the model-free agents that have curves, `ppo` and the best of the others."""
    rows = [row for row in board["policies"] if row["kind"] == "model-free" and "curves" in row]
    others = [row for row in rows if row["name"] != _STANDARD_AGENT]  # a board lists the best first
    return [row for row in rows if row["name"] == _STANDARD_AGENT] + others[:1]


def official_curves(scenario: Scenario) -> dict[str, list[Curve]] | None:
    """Those that the official board draws, by a label; None unless the scenario is exactly a preset."""
    if not is_preset(scenario):
        return None
    path = OFFICIAL / f"{scenario.name}.npz"
    rows = rows_drawn(Board.read(path).table) if path.is_file() else []
    return {f"shipped {row['name']} ({row['trained_on']})": row["curves"] for row in rows}


def draw_seeds(axes: Any, curves: Sequence[Curve], label: str, **look: Any) -> None:
    """Without the untrained agent: a line from it to the next point would pass for slow learning."""
    for seed, curve in enumerate(curves):
        steps, means = curve["steps"][1:], curve["mean"][1:]
        axes.plot(steps, means, ".-", label=None if seed else label, linewidth=0.8, **look)


def frame_curves(axes: Any, curves: Sequence[Curve], levels: Sequence[float]) -> None:
    """Show where the curves end, beside the schedulers' `levels`, and give the shortest run some room."""
    finals = [*levels, *(curve["mean"][-1] for curve in curves)]
    if shown := [value for value in finals if 0 < value < math.inf]:
        axes.set_ylim(0.97 * min(shown), 1.1 * max(shown))  # an untrained agent would flatten the rest
    lengths = [curve["steps"][-1] for curve in curves if curve["steps"][-1]]
    if lengths and max(lengths) > _WIDEST_LINEAR * min(lengths):
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(lengths))))
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))  # the usual one writes formulas, which are off
    axes.set_xlabel("environment steps")


def write_figure(boards: Sequence[tables.Comparison], stem: Path) -> None:
    """A panel for each board that has curves to draw. With no such board, nothing is written."""
    if not (panels := [(board, rows) for board in boards if (rows := rows_drawn(board))]):
        return
    names = list(dict.fromkeys([_STANDARD_AGENT, *(row["name"] for _, rows in panels for row in rows)]))
    columns = min(3, len(panels))
    lines = -(-len(panels) // columns)
    with figure(stem, max(3.4 * columns, 4.6), 2.5 * lines + 0.5) as drawn:
        for place, (board, rows) in enumerate(panels, 1):
            axes = drawn.add_subplot(
                lines, columns, place, title=board["env"], ylabel=tables.mean_label(board)
            )
            for row in rows:
                colour = COLOURS[names.index(row["name"]) % len(COLOURS)]
                draw_seeds(axes, row["curves"], row["name"], color=colour)
            level = rows[0]["curve_reference"]["mean"]
            axes.axhline(level, color="black", linestyle="dashed", label="joint, or else local-search")
            frame_curves(axes, [curve for row in rows for curve in row["curves"]], [level])
        legend(drawn, columns=3 * columns, title="a line for each training seed")
