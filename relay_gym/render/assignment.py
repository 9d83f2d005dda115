"""Plants that share channels, as a chart: each plant's age, above a column of its links."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from relay_gym.model.network import network
from relay_gym.render.frame import Frame, link_strengths, quality_in_words, strength_range
from relay_gym.render.style import FATE_COLOURS, LEGEND, SIZE, marker_key
from relay_gym.scenario import Scenario

# As shares of the picture.
_AGES, _LINKS, _SCALE = (0.06, 0.67, 0.45, 0.24), (0.06, 0.16, 0.45, 0.48), (0.52, 0.16, 0.012, 0.48)
_SHADES = LinearSegmentedColormap.from_list("links", ["#FAFAFA", "#6F86A0"])
_MARKERS = {"arrived": "o", "lost": "X"}
_MOST_TICKS = 20


class AssignmentChart:
    def __init__(self, scenario: Scenario, figure: Figure) -> None:
        self.scenario = scenario
        self.axes: Any = figure.add_axes(_AGES)
        self.links: Any = figure.add_axes(_LINKS)
        scale = figure.colorbar(ScalarMappable(cmap=_SHADES), figure.add_axes(_SCALE))
        scale.set_ticks([0, 1], labels=[quality_in_words(scenario, end) for end in strength_range(scenario)])
        scale.ax.tick_params(labelsize=9)
        scale.ax.text(
            1.6, 0.5, "gain" if scenario.has_power else "chance of success", rotation=90, va="center"
        )
        keys: list[Any] = [
            marker_key(f"sent and {fate}", mark, FATE_COLOURS[fate]) for fate, mark in _MARKERS.items()
        ]
        keys.append(Patch(color=FATE_COLOURS["idle"], label="not sent"))
        figure.legend(handles=keys, ncols=len(keys), bbox_to_anchor=(0, -0.01), **LEGEND)

    def draw(self, frame: Frame) -> None:
        plants, channels = len(frame.names), network(self.scenario).channels
        colours = [FATE_COLOURS["idle"]] * plants
        for link in frame.links:
            colours[link.sender] = FATE_COLOURS[link.fate]
        top = max(5, 1.05 * frame.age.max())
        foot = 0.04 * top  # below zero, so that an age of 0 shows its colour
        self.axes.bar(range(plants), frame.age + foot, bottom=-foot, color=colours)
        self.axes.set(xlim=(-0.5, plants - 0.5), ylim=(-foot, top), xticks=[], ylabel="age before")
        self.axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))

        axes = self.links
        axes.clear()
        strengths = link_strengths(self.scenario, frame).reshape(plants, channels)
        axes.imshow(strengths.T, _SHADES, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
        cell = (72 * SIZE * _LINKS[2:] / (plants, channels)).min()  # in points
        for fate, marker in _MARKERS.items():
            used = np.array([(link.sender, link.channel) for link in frame.links if link.fate == fate])
            size = np.clip(0.95 * cell, 3, 18) ** 2
            look = {"c": FATE_COLOURS[fate], "marker": marker, "edgecolors": "white", "linewidths": 0.6}
            axes.scatter(*used.reshape(-1, 2).T, s=size, **look)
        axes.set(xlabel="plant", ylabel="channel")
        axes.set_xticks(range(0, plants, -(-plants // _MOST_TICKS)))
        axes.set_yticks(range(0, channels, -(-2 * channels // _MOST_TICKS)))
        axes.tick_params(labelsize=8)
