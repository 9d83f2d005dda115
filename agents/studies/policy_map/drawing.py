"""Policies' maps side by side: a column for each policy, and a row for each panel."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from agents.studies.plotting import distinct_colours, figure
from agents.studies.policy_map import PolicyMap
from agents.studies.policy_map.decisions import NOBODY, SILENT
from relay_gym import Scenario
from relay_gym.scenario.units import linear_unit

_IDLE_COLOUR = "#E8E8E8"
_TICKS = 4
_LEGEND_ROWS = 8


def draw_maps(maps: Mapping[str, PolicyMap], scenario: Scenario, stem: Path, title: str) -> None:
    """As STEM.png and STEM.pdf."""
    first, *others = maps.values()
    titles = [panel for panel in first.panels if all(panel in each.panels for each in others)]
    unit = f" ({linear_unit(scenario.power_unit)})" if scenario.power_unit else ""
    with figure(stem, 2.2 + 1.7 * len(maps), 0.9 + 1.45 * len(titles), title) as drawn:
        grid = drawn.subplots(len(titles), len(maps), squeeze=False)
        for row, panel in zip(grid, titles, strict=True):
            shown = {axes: each.panels[panel] for axes, each in zip(row, maps.values(), strict=True)}
            if shown[row[0]].dtype.kind == "f":
                _draw_powers(shown, panel + unit)
            else:
                _draw_words(shown, panel)
        beside = None  # a recorded run's map was made alone, and may be over other parts
        for column, (name, each) in zip(grid.T, maps.items(), strict=True):
            (x, x_values), (y, y_values) = each.axes.items()
            for axes in column:
                axes.grid(visible=False)
                _label(axes.xaxis, x_values)
                _label(axes.yaxis, y_values)
                axes.set(ylabel="" if y == beside else y, xlabel=x if axes is column[-1] else "")
            beside = y
            column[0].set_title(textwrap.fill(name, 24))


def _label(axis: Any, values: np.ndarray) -> None:
    places = np.arange(0, len(values), -(-len(values) // _TICKS) + (len(values) > 8))
    axis.set_ticks(places, [f"{value:.3g}" for value in values[places]], fontsize=7)


def _draw_powers(shown: Mapping[Any, np.ndarray], label: str) -> None:
    most = max(values.max() for values in shown.values()) or 1.0
    for axes, values in shown.items():
        image = axes.imshow(values, origin="lower", aspect="auto", vmin=0, vmax=most)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.06, 0, 0.07, 1]), label=label)


def _draw_words(shown: Mapping[Any, np.ndarray], label: str) -> None:
    words = sorted({word for values in shown.values() for word in values.flat})
    active = [word for word in words if word not in (SILENT, NOBODY)]
    colours = dict.fromkeys(words, _IDLE_COLOUR) | dict(
        zip(active, distinct_colours(len(active)), strict=True)
    )
    for axes, values in shown.items():
        axes.imshow(
            [[to_rgba(colours[word]) for word in row] for row in values], origin="lower", aspect="auto"
        )
    axes.legend(
        handles=[Patch(color=colour, label=word) for word, colour in colours.items()],
        title=label,
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1.05),
        ncols=1 + (len(words) - 1) // _LEGEND_ROWS,
        fontsize=7,
    )
