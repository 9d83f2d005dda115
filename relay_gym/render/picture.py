"""A frame as a picture: the network, the powers, any batteries, and the cost over time."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relay_gym.evaluation.playing import cost_name
from relay_gym.model.network import network
from relay_gym.model.relaying import SCHEMES
from relay_gym.render.frame import Frame, power_in_words, supply_in_words
from relay_gym.scenario import Scenario

BLUE, ORANGE, RED, GREEN, GREY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#C4C4C4"
FATES: dict[str, Any] = {"arrived": (GREEN, "solid"), "lost": (RED, "dashed"), "idle": (GREY, "dotted")}
# The shapes of relays, by what they do, where labels have no room.
_JOININGS = dict.fromkeys(kind.joining for kind in SCHEMES.values())
SHAPES = {"forward": "s", **dict(zip(_JOININGS, "Dp^v<>", strict=False)), "silent": "X"}

_SIZE = np.array([9.6, 4.8])  # inches
_NETWORK_BOX = (0.01, 0.11, 0.55, 0.81)  # as shares of the picture
# The powers and the history; with batteries, their levels too.
_PANELS = (0.66, 0.62, 0.32, 0.3), (0.66, 0.11, 0.32, 0.37)
_PANELS_WITH_LEVELS = (0.66, 0.74, 0.32, 0.18), (0.66, 0.11, 0.32, 0.3), (0.66, 0.5, 0.32, 0.16)
_MARGIN = 0.06  # around the network, as a share of its extent
# In points, on a small network: a node, an operation's label, and how far below its relay that stands.
_NODE, _LABEL, _LABEL_DROP = 26.0, np.array([52.0, 11.0]), 20.0
_GAIN_LABEL = np.array([36.0, 11.0])
_ALONG = (0.4, 0.5, 0.6, 0.3, 0.7)  # where on its link a gain's label may stand, best first


def _positions(scenario: Scenario) -> np.ndarray:
    """Of the transmitters, then the gateway: as in the scenario, or else in three columns."""
    given = [sensor.position for sensor in scenario.sensors] + [relay.position for relay in scenario.relays]
    if all(given):
        return np.array([*given, (0.0, 0.0)])

    def column(x: float, count: int, height: float) -> list[tuple[float, float]]:
        return [
            (x, height * (1 - 2 * i / (count - 1)) if count > 1 else height / 4 * (x < -1))
            for i in range(count)
        ]

    reach = 0.3 if scenario.num_relays <= 2 else 1.0
    return np.array(
        column(-2, scenario.num_sensors, 1.0) + column(-1, scenario.num_relays, reach) + [(0.3, 0.0)]
    )


def _layout(scenario: Scenario, size: float) -> np.ndarray:
    """The positions in points from the corner of the network's box, with nodes that overlap moved apart."""
    at, box = _positions(scenario), 72 * _SIZE * _NETWORK_BOX[2:]
    extent = np.ptp(at, axis=0)
    centred = (at - at.min(axis=0) - extent / 2) / np.where(extent > 0, extent, 1)
    at = box * (0.5 + centred * (1 - 2 * _MARGIN))
    at += 1e-3 * np.random.default_rng(0).normal(size=at.shape)  # nodes on one spot need a way to part
    for _ in range(50):
        apart = at[:, None] - at
        distance = np.linalg.norm(apart, axis=2, keepdims=True)
        overlap = np.maximum(1.15 * _NODE * size - distance, 0)
        at += 0.4 * (overlap * apart / np.maximum(distance, 1e-9)).sum(axis=1)
    return at


def _labels_fit(at: np.ndarray, relays: np.ndarray, size: float) -> bool:
    """Whether a label under each of these relays would be clear of every node and of every other label."""
    labels = relays - [0, _LABEL_DROP * size]
    on_nodes = (np.abs(labels[:, None] - at) < (_LABEL + _NODE) * size / 2).all(axis=2)
    on_labels = (np.abs(labels[:, None] - labels) < _LABEL * size).all(axis=2)
    return not on_nodes.any() and on_labels.sum() == len(labels)


def _gain_places(ends: np.ndarray, at: np.ndarray, labels: np.ndarray, size: float) -> dict[int, np.ndarray]:
    """By link, a place for its gain that is clear of the nodes and of other labels, if it has one."""
    taken: list[tuple[np.ndarray, Any]] = [(node, _NODE) for node in at] + [
        (label, _LABEL) for label in labels
    ]
    places = {}
    for link, (start, end) in enumerate(ends):
        for place in (start + share * (end - start) for share in _ALONG):
            if not any(
                (np.abs(place - other) < (_GAIN_LABEL + box) * size / 2).all() for other, box in taken
            ):
                places[link] = place
                taken.append((place, _GAIN_LABEL))
                break
    return places


class Picture:
    def __init__(self, scenario: Scenario, window: bool) -> None:
        self.scenario, self.window = scenario, window
        self.size = min(1.0, 14 / (scenario.num_sensors + scenario.num_relays)) ** 0.5  # of nodes and text
        self.at = _layout(scenario, self.size)
        self.labelled = _labels_fit(self.at, self.at[scenario.num_sensors : -1], self.size)
        if window:
            import matplotlib.pyplot as plt

            self.figure = plt.figure(figsize=tuple(_SIZE), dpi=100)
        else:
            self.figure = Figure(figsize=tuple(_SIZE), dpi=100)
            FigureCanvasAgg(self.figure)
        boxes = _NETWORK_BOX, *(_PANELS_WITH_LEVELS if network(scenario).limits.per_node else _PANELS)
        self.network, self.powers, self.history, *self.levels = map(self.figure.add_axes, boxes)
        keys = [
            Line2D([], [], color=colour, linestyle=style, label=fate)
            for fate, (colour, style) in FATES.items()
        ]
        keys.append(Line2D([], [], color=BLUE, marker="o", linestyle="", label="recovered"))
        keys.append(Line2D([], [], color="none", label="width: gain"))
        look: dict[str, Any] = {"loc": "lower left", "ncols": 5, "frameon": False, "fontsize": 9}
        self.figure.legend(handles=keys, **look)
        if not self.labelled:
            keys = [
                Line2D([], [], color=ORANGE, marker=shape, linestyle="", label=verb)
                for verb, shape in SHAPES.items()
            ]
            self.figure.legend(handles=keys, bbox_to_anchor=(0, 0.04), **look)

    def draw(self, frame: Frame, history: list[tuple[int, float, float]]) -> None:
        for axes in self.figure.axes:
            axes.clear()
            axes.spines[["top", "right"]].set_visible(False)
        self._draw_network(frame)
        self._draw_powers(frame)
        for axes in self.levels:
            self._draw_bars(axes, frame, frame.level / network(self.scenario).limits.capacity)
            axes.set(ylabel="battery", ylim=(0, 1))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        self._draw_history(history)

    def _draw_bars(self, axes: Any, frame: Frame, heights: np.ndarray) -> None:
        sensors, count = self.scenario.num_sensors, len(frame.names)
        axes.bar(range(count), heights, color=[BLUE] * sensors + [ORANGE] * (count - sensors))
        every = -(-count // 8)
        axes.set_xticks(range(0, count, every), frame.names[::every])

    def _draw_powers(self, frame: Frame) -> None:
        scenario, axes = self.scenario, self.powers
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
        axes.set_title("    ".join(supply_in_words(scenario, frame)), fontsize=9, loc="right")

    def _draw_history(self, history: list[tuple[int, float, float]]) -> None:
        time, cost, error = np.array(history).T
        weighted = self.scenario.cost or self.scenario.control
        dots = "of the true error" if weighted else "squared error"
        self.history.plot(time, error, ".", color=GREY, markersize=4, label=dots)
        self.history.plot(time, cost, color=BLUE, label=cost_name(self.scenario))
        self.history.set(xlabel="step", xlim=(time[0], max(time[-1], 20)), ylim=(0, 2 * cost.max() or 1.0))
        self.history.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        self.history.legend(reverse=True, loc="upper left", ncols=2, frameon=False, fontsize=9)

    def _draw_network(self, frame: Frame) -> None:
        axes: Any = self.network
        at, sensors, size = self.at, self.scenario.num_sensors, self.size
        ends = np.array(
            [[at[link.sender], at[-1 if link.receiver is None else link.receiver]] for link in frame.links]
        )
        radio = self.scenario.radio  # a path gain says little until it is an SNR, here at equal power
        scale = (
            self.scenario.power_budget / len(frame.names) / radio.noise
            if radio and self.scenario.power_budget
            else 1.0
        )
        widths = size * np.clip([1.6 * (scale * link.gain) ** 0.35 for link in frame.links], 0.4, 4)
        colours, styles = zip(*(FATES[link.fate] for link in frame.links), strict=True)
        axes.add_collection(
            LineCollection(list(ends), colors=colours, linestyles=list(styles), linewidths=widths, zorder=1)
        )
        label: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9 * size**0.8}
        backed = label | {
            "zorder": 1.5,
            "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85},
        }
        if len(frame.links) <= 12:
            operations = at[sensors:-1] - [0, _LABEL_DROP * size] if self.labelled else at[:0]
            for link, place in _gain_places(ends, at, operations, size).items():
                axes.text(*place, frame.links[link].quality, **backed)
        filled = [BLUE if ok else "white" for ok in frame.recovered]
        rims = [GREY if idle else BLUE for idle in frame.idle[:sensors]]
        axes.scatter(*at[:sensors].T, s=560 * size**2, c=filled, edgecolors=rims, linewidths=1.5, zorder=2)
        for place, operation, idle in zip(
            at[sensors:-1], frame.operations, frame.idle[sensors:], strict=True
        ):
            shape = "s" if self.labelled else SHAPES[operation.split()[0]]
            axes.scatter(
                *place,
                s=(400 if shape == "D" else 520) * size**2,
                c=GREY if idle else ORANGE,
                marker=shape,
                zorder=2,
            )
            if self.labelled:
                axes.text(*(place - [0, _LABEL_DROP * size]), operation, **backed)
        axes.scatter(*at[-1], s=900 * size**2, c="black", marker="h", zorder=2)
        dark = [*frame.recovered, *[False] * len(frame.operations), True]
        for place, name, on_dark in zip(at, [*frame.names, "GW"], dark, strict=True):
            axes.annotate(name, place, color="white" if on_dark else "black", **label)
        axes.set_title(
            f"{self.scenario.name}    step {frame.time}    {cost_name(self.scenario)} = {frame.cost:.4g}",
            fontsize=11,
            parse_math=False,
        )
        width, height = 72 * _SIZE * _NETWORK_BOX[2:]
        axes.set(xlim=(0, width), ylim=(0, height))
        axes.set_axis_off()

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
