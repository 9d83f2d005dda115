"""Beyond the paper: the power that `joint` saves on its one-relay network with halves, and with blends."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.studies.comparison import score
from agents.studies.paper.claims import power_savings
from agents.studies.paper.experiments import POWER, Point
from agents.studies.plotting import figure, plain_log, style
from agents.studies.resolve import resolve
from relay_gym import Scenario
from relay_gym.evaluation.playing import Start
from relay_gym.runtime.progress import task

NAME = "relay-operations"
PAPER = "forward and XOR"
ADDED = {"with halves": "halves", "with blends": "blend"}


def measure(power_points: Sequence[Point], episodes: int, seed: int) -> list[Point]:
    """The points of `joint` in the paper's second experiment, and the same with each further operation."""
    paper = [point._replace(scheme=PAPER) for point in power_points if point.scheme == "joint"]
    points = []
    with task(NAME, len(ADDED) * len(paper)) as advance:
        for label, operation in ADDED.items():
            for budget in (point.budget for point in paper):
                scenario = Scenario.load(
                    POWER.preset, power_budget=budget, operations=["forward", "xor", operation]
                )
                result = score(resolve("joint", scenario), scenario, episodes, seed, Start())
                points.append(Point(label, budget, result))
                advance(1)
    return paper + points


def savings(points: Sequence[Point]) -> dict[str, dict[float, float]]:
    """For each further operation and budget, the share of the power that it saves at equal mean P."""
    return {label: power_savings(points, label, against=PAPER) for label in ADDED}


def rows(points: Sequence[Point]) -> list[dict[str, Any]]:
    saved = savings(points)
    return [p.row() | {"power_saved": saved.get(p.scheme, {}).get(p.budget, np.nan)} for p in points]


def in_words(points: Sequence[Point]) -> str:
    ranges = (
        f"{min(saved.values()):.0%} to {max(saved.values()):.0%} {label}"
        for label, saved in savings(points).items()
        if saved
    )
    return f"Beyond the paper, the power that joint saves at equal error: {', '.join(ranges) or 'none'}."


def draw(points: Sequence[Point], folder: Path) -> None:
    table, keys = rows(points), ("power_budget", "mean_trace", "trace_low", "trace_high", "power_saved")
    with figure(folder / NAME, 7.2, 3.6, "One relay with more operations (bands: 95% intervals)") as drawn:
        error, saving = drawn.subplots(1, 2, sharex=True)
        for index, label in enumerate((PAPER, *ADDED)):
            power, mean, low, high, saved = np.array(
                [[row[key] for key in keys] for row in table if row["scheme"] == label]
            ).T
            error.plot(power, mean, label=label, **style(index))
            error.fill_between(power, low, high, color=style(index)["color"], alpha=0.18, linewidth=0)
            if label in ADDED:
                saving.plot(power, 100 * saved, label=label, **style(index))
        error.set(xscale="log", xlabel="sum power", ylabel="mean covariance P")
        saving.set(xlabel="sum power", ylabel=f"power saved against {PAPER} (%)")
        saving.update_datalim([(1, 0)], updatex=False)
        saving.autoscale_view()
        plain_log(error.xaxis)
        error.legend()
        saving.legend()
