"""A network as a graph: its nodes, each link's fate, and what each relay does."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from relay_gym.model.network import network
from relay_gym.model.relaying import KINDS
from relay_gym.render.frame import Frame, quality_in_words
from relay_gym.render.style import BLUE, FATE_COLOURS, GREY, LEGEND, ORANGE, SIZE, SKY, marker_key
from relay_gym.scenario import Scenario

_LINES = {"arrived": "solid", "lost": "dashed", "idle": "dotted"}

_BOX = (0.01, 0.125, 0.55, 0.795)  # as shares of the picture
_MARGIN = 0.06  # around the network, as a share of its extent
# In points, on a small network: a node, an operation's label, and how far below its relay that stands.
_NODE, _LABEL, _LABEL_DROP = 26.0, np.array([52.0, 11.0]), 20.0
_GAIN_LABEL = np.array([36.0, 11.0])
_ALONG = (0.4, 0.5, 0.6, 0.3, 0.7)  # where on its link a gain's label may stand, best first
_BEND = np.sin(np.linspace(0, np.pi, 21))  # the shape of a link that goes around a node


def _relay_shapes(scenario: Scenario) -> dict[str, str]:
    """The markers of relays by what they do, for where labels have no room."""
    joinings = [kind.joining for kind in KINDS if kind.serves(network(scenario))]
    joinings += [name for name in scenario.operations if name not in ("forward", "xor")]
    return {"forward": "s", **dict(zip(dict.fromkeys(joinings), "Dp^v<>", strict=False)), "silent": "X"}


def _positions(scenario: Scenario) -> np.ndarray:
    """Of the transmitters, then the gateway: as in the scenario, or else in columns."""
    given = [node.position for node in scenario.nodes]
    if not all(given):
        return _in_columns(scenario)
    at = np.array([*given, (0.0, 0.0)])
    _, spread, axes = np.linalg.svd(at, full_matrices=False)
    if spread[1] > 1e-3 * spread[0]:
        return at
    # On one line all links would overlap, so the sensors stand above it and the relays below.
    along = at @ axes[0]
    rows = [1] * scenario.num_sensors + [-1] * scenario.num_relays + [0]
    return np.column_stack([along if along.sum() < 0 else -along, rows])


def _in_columns(scenario: Scenario) -> np.ndarray:
    """The sensors, a column of relays for each hop, and the gateway."""
    net = network(scenario)
    hops = np.array(net.hops) - 1
    at = np.zeros((net.transmitters + 1, 2))
    at[:, 0] = [*hops, max(hops.max(), 1) + 1.3]
    for hop in range(hops.max() + 1):
        column = np.flatnonzero(hops == hop)
        height = 0.3 if hop and len(column) <= 2 else 1.0
        at[column, 1] = np.linspace(height, -height, len(column)) if len(column) > 1 else 0.25 * (hop == 0)
        if net.several_hops and hop and len(column) <= 2:  # a zigzag leaves room for the labels
            at[column, 1] += 0.3 * (-1) ** hop
    return at


def _layout(scenario: Scenario, size: float) -> np.ndarray:
    """The positions in points from the corner of the network's box, with nodes that overlap moved apart."""
    at, box = _positions(scenario), 72 * SIZE * _BOX[2:]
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


def _path(start: np.ndarray, end: np.ndarray, at: np.ndarray, size: float) -> np.ndarray:
    """Points along a link. It bends if it would pass through another node, and so seem to end there."""
    along = (end - start) / np.linalg.norm(end - start)
    across, line = np.array([-along[1], along[0]]), np.linspace(start, end, len(_BEND))
    between = ((at - start) @ along > 1) & ((end - at) @ along > 1)
    offsets = (at[between] - start) @ across
    if not len(in_the_way := offsets[np.abs(offsets) < 0.55 * _NODE * size]):
        return line
    return line - np.outer(_BEND, across) * np.copysign(_NODE * size, in_the_way[0])


def _gain_places(
    paths: list[np.ndarray], at: np.ndarray, labels: np.ndarray, size: float
) -> dict[int, np.ndarray]:
    """By link, a place for its gain that is clear of the nodes and of other labels, if it has one."""
    taken: list[tuple[np.ndarray, Any]] = [(node, _NODE) for node in at] + [
        (label, _LABEL) for label in labels
    ]
    places = {}
    for link, path in enumerate(paths):
        for place in (path[round(share * (len(path) - 1))] for share in _ALONG):
            if not any(
                (np.abs(place - other) < (_GAIN_LABEL + box) * size / 2).all() for other, box in taken
            ):
                places[link] = place
                taken.append((place, _GAIN_LABEL))
                break
    return places


class Graph:
    def __init__(self, scenario: Scenario, figure: Figure) -> None:
        self.scenario = scenario
        self.axes: Any = figure.add_axes(_BOX)
        self.size = min(1.0, 14 / len(scenario.nodes)) ** 0.5  # of nodes and text
        self.at = _layout(scenario, self.size)
        self.labelled = _labels_fit(self.at, self.at[scenario.num_sensors : -1], self.size)
        self.shapes = _relay_shapes(scenario)
        self._add_legends(figure)

    def _add_legends(self, figure: Figure) -> None:
        """A row for the links and the sensors, and above it one for the other nodes."""
        scenario = self.scenario
        width = "width: gain" if scenario.has_power else "width: chance"
        lower = [
            *(Line2D([], [], color=FATE_COLOURS[fate], ls=line, label=fate) for fate, line in _LINES.items()),
            Line2D([], [], color="none", label=width),
            marker_key("recovered", "o", BLUE),
            *[marker_key("in a blend", "o", SKY, BLUE)] * ("blend" in scenario.operations),
            marker_key("missing", "o", "white", BLUE),
            marker_key("idle sensor", "o", "white", GREY),
        ]
        upper = [marker_key("gateway", "h", "black")]
        if scenario.relays:
            shapes = {"relay": "s"} if self.labelled else self.shapes
            upper += [marker_key(verb, shape, ORANGE) for verb, shape in shapes.items()]
            upper.append(marker_key("idle relay", "s", GREY))
        for keys, height in ((lower, -0.01), (upper, 0.03)):
            figure.legend(handles=keys, ncols=len(keys), bbox_to_anchor=(0, height), **LEGEND)

    def draw(self, frame: Frame) -> None:
        axes, at, sensors, size = self.axes, self.at, self.scenario.num_sensors, self.size
        ends = [(at[link.sender], at[-1 if link.receiver is None else link.receiver]) for link in frame.links]
        # In a crowd nearly every link passes some node, and bending them would add to the confusion.
        paths = [_path(*pair, at if len(ends) <= 30 else at[:0], size) for pair in ends]
        colours = [FATE_COLOURS[link.fate] for link in frame.links]
        lines: Any = [_LINES[link.fate] for link in frame.links]
        axes.add_collection(
            LineCollection(paths, colors=colours, linestyles=lines, linewidths=self._widths(frame), zorder=1)
        )
        label: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9 * size**0.8}
        backed = label | {
            "zorder": 1.5,
            "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85},
        }
        if len(frame.links) <= 12:
            operations = at[sensors:-1] - [0, _LABEL_DROP * size] if self.labelled else at[:0]
            for link, place in _gain_places(paths, at, operations, size).items():
                axes.text(*place, quality_in_words(self.scenario, frame.links[link].gain), **backed)
        filled = np.select([frame.recovered, frame.blended], [BLUE, SKY], "white")
        rims = [GREY if idle else BLUE for idle in frame.idle[:sensors]]
        axes.scatter(*at[:sensors].T, s=560 * size**2, c=filled, edgecolors=rims, linewidths=1.5, zorder=2)
        for place, operation, idle in zip(
            at[sensors:-1], frame.operations, frame.idle[sensors:], strict=True
        ):
            shape = "s" if self.labelled else self.shapes[operation.split()[0]]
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
        width, height = 72 * SIZE * _BOX[2:]
        axes.set(xlim=(0, width), ylim=(0, height))
        axes.set_axis_off()

    def _widths(self, frame: Frame) -> np.ndarray:
        scenario, gain = self.scenario, np.array([link.gain for link in frame.links])
        if not scenario.has_power:
            return self.size * (0.4 + 2.6 * np.minimum(gain, 1))
        if scenario.radio and scenario.power_budget:  # a path gain says little until it is an SNR
            gain *= scenario.power_budget / len(frame.names) / scenario.radio.noise
        return self.size * np.clip(1.6 * gain**0.35, 0.4, 4)
