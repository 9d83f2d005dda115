"""A frame as a picture: the network or its channels, bars for each node, and the cost over time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relay_gym.evaluation.playing import cost_name
from relay_gym.model.network import network
from relay_gym.render.assignment import AssignmentChart
from relay_gym.render.frame import Frame, power_in_words, supply_in_words
from relay_gym.render.graph import Graph
from relay_gym.render.style import BLUE, GREY, ORANGE, SIZE
from relay_gym.scenario import Scenario

# By the number of bar charts: the bottom and the height of each and then of the history, as shares.
_PANELS = {
    0: [(0.15, 0.77)],
    1: [(0.62, 0.3), (0.15, 0.37)],
    2: [(0.75, 0.17), (0.52, 0.16), (0.15, 0.28)],
    3: [(0.8, 0.12), (0.62, 0.12), (0.44, 0.12), (0.15, 0.22)],
}


class Picture:
    def __init__(self, scenario: Scenario, window: bool) -> None:
        self.scenario, self.window, net = scenario, window, network(scenario)
        if window:
            import matplotlib.pyplot as plt

            self.figure = plt.figure(figsize=tuple(SIZE), dpi=100)
        else:
            self.figure = Figure(figsize=tuple(SIZE), dpi=100)
            FigureCanvasAgg(self.figure)
        self.network = (AssignmentChart if net.channels else Graph)(scenario, self.figure)
        wanted: list[tuple[Callable[[Any, Frame], None], bool]] = [
            (self._draw_powers, scenario.has_power),
            (self._draw_levels, net.limits.per_node),
            (self._draw_costs if net.channels else self._draw_ages, net.estimator.by_age),
        ]
        self.charts = [draw for draw, is_wanted in wanted if is_wanted]
        boxes = [(0.66, bottom, 0.32, height) for bottom, height in _PANELS[len(self.charts)]]
        self.panels = [self.figure.add_axes(box) for box in boxes]

    def draw(self, frame: Frame, history: list[tuple[int, float, float]]) -> None:
        for axes in (self.network.axes, *self.panels):
            axes.clear()
            axes.spines[["top", "right"]].set_visible(False)
        self.network.draw(frame)
        self.network.axes.set_title(
            f"{self.scenario.name}    step {frame.time}    {cost_name(self.scenario)} = {frame.cost:.4g}",
            fontsize=11,
            parse_math=False,
        )
        for draw, axes in zip(self.charts, self.panels, strict=False):
            draw(axes, frame)
        self.panels[0].set_title("    ".join(supply_in_words(self.scenario, frame)), fontsize=9, loc="right")
        self._draw_history(self.panels[-1], history)

    def _draw_bars(self, axes: Any, frame: Frame, heights: np.ndarray) -> None:
        sensors, count = self.scenario.num_sensors, len(heights)
        axes.bar(range(count), heights, color=[BLUE] * sensors + [ORANGE] * (count - sensors))
        every = -(-count // 8)
        axes.set_xticks(range(0, count, every), frame.names[:count:every])

    def _draw_powers(self, axes: Any, frame: Frame) -> None:
        scenario = self.scenario
        self._draw_bars(axes, frame, frame.power)
        top = (
            max(scenario.power_budget * min(1, 5 / network(scenario).limits.slots), frame.power.max()) or 1.0
        )
        unit = scenario.power_unit
        axes.set(ylabel=f"power ({unit})" if unit else "power", ylim=(0, 1.05 * top))
        if unit:  # the bars stay linear, so that they add up
            axes.yaxis.set_major_formatter(
                lambda power, _: power_in_words(scenario, power).removesuffix(f" {unit}") if power else "off"
            )

    def _draw_levels(self, axes: Any, frame: Frame) -> None:
        self._draw_bars(axes, frame, frame.level / network(self.scenario).limits.capacity)
        axes.set(ylabel="battery", ylim=(0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    def _draw_ages(self, axes: Any, frame: Frame) -> None:
        self._draw_bars(axes, frame, frame.age)
        axes.set(ylabel="age before", ylim=(0, max(5, 1.05 * frame.age.max())))
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))

    def _draw_costs(self, axes: Any, frame: Frame) -> None:
        age_after = np.where(frame.recovered, 0, frame.age + (frame.time > 0))
        self._draw_bars(axes, frame, network(self.scenario).estimator.cost_at(age_after))
        axes.set(ylabel="cost")

    def _draw_history(self, axes: Any, history: list[tuple[int, float, float]]) -> None:
        time, cost, error = np.array(history).T
        name = cost_name(self.scenario)
        if not np.isnan(error).any():
            dots = "squared error" if name.endswith("Tr P") else "of the true error"
            axes.plot(time, error, ".", color=GREY, markersize=4, label=dots)
        axes.plot(time, cost, color=BLUE, label=name)
        axes.set(xlabel="step", xlim=(time[0], max(time[-1], 20)), ylim=(0, 2 * cost.max() or 1.0))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.legend(reverse=True, loc="upper left", ncols=2, frameon=False, fontsize=9)

    def pixels(self) -> np.ndarray:
        canvas: Any = self.figure.canvas
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self, seconds: float) -> None:
        import matplotlib.pyplot as plt

        plt.pause(seconds)

    def close(self) -> None:
        if self.window:
            import matplotlib.pyplot as plt

            plt.close(self.figure)
