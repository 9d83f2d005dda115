"""The paper's two result figures, and a map of where XOR beats forwarding."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from agents.studies.paper.experiments import POWER, Experiment, Point
from agents.studies.plotting import figure, legend_label, plain_log, style
from baselines.analysis import special_case_covariance
from relay_gym import Decision, Scenario, State, expected_covariance
from relay_gym.model.network import network

OPERATIONS = {"forward 0": "#A6CEE3", "forward 1": "#FDD9A0", "XOR": "#009E73"}
_MAP_COVARIANCE = 2.0


def draw_experiment(experiment: Experiment, points: Sequence[Point], folder: Path) -> None:
    panels = (
        ("mean covariance P", "mean_trace", "trace_low", "trace_high"),
        ("time-averaged squared error", "squared_error", "squared_error_low", "squared_error_high"),
    )
    with figure(folder / experiment.name, 7.2, 3.6) as drawn:
        both = drawn.subplots(1, 2, sharey=True)
        for axes, (label, *keys) in zip(both, panels, strict=True):
            for index, scheme in enumerate(dict.fromkeys(point.scheme for point in points)):
                rows = [point.row() for point in points if point.scheme == scheme]
                power, mean, low, high = np.array(
                    [[row[key] for key in ("mean_power", *keys)] for row in rows]
                ).T
                look = style(index)
                if scheme not in experiment.schemes:
                    axes.errorbar(
                        power,
                        mean,
                        [mean - low, high - mean],
                        label=legend_label(scheme),
                        linestyle="",
                        markersize=6,
                        zorder=5,
                        **look,
                    )
                    continue
                # The second scheme all but covers the first, so it is dashed and hollow.
                hollow = (
                    {"linestyle": (0, (3, 3)), "markerfacecolor": "none", "markersize": 5.5}
                    if index == 1
                    else {}
                )
                axes.plot(power, mean, label=scheme, zorder=3 + (index < 2), **look, **hollow)
                axes.fill_between(power, low, high, color=look["color"], alpha=0.18, linewidth=0)
            axes.set(xscale="log", yscale="log", xlabel="average sum power", ylabel=label)
            axes.tick_params(labelleft=True)
        for axes in both:
            plain_log(axes.xaxis)
            plain_log(axes.yaxis)
        both[0].legend()
        drawn.suptitle(f"{experiment.title} (bands: 95% intervals)", fontsize=9)


def draw_xor_map(folder: Path) -> list[dict[str, Any]]:
    """Draws the map, and returns a coarser grid of it as rows."""
    scenario, size = Scenario.load(POWER.preset), 401
    plant, equal = network(scenario).plant, scenario.power_budget / 3
    snr = plant.C[:, 0] ** 2 / (plant.R + plant.delta * plant.row_noise.signal)
    arrival, decibels = (
        np.stack(np.meshgrid(axis, axis), axis=-1)
        for axis in (np.linspace(0, 1, size), np.linspace(-15, 15, size))
    )
    special = special_case_covariance(
        plant.A.item(), plant.Q.item(), _MAP_COVARIANCE, snr, arrival * (1 - 1e-9)
    )
    state = State([[_MAP_COVARIANCE]], 10 ** (decibels.reshape(-1, 2) / 10), [4.0], [[np.inf, np.inf]])
    fading = np.stack(
        [
            expected_covariance(scenario, state, Decision([mask], [equal] * 3)).reshape(size, size)
            for mask in (1, 2, 3)
        ],
        axis=-1,
    )
    panels = (
        ("arrival probability", arrival, special, "The paper's special case"),
        ("gain in dB", decibels, fading, "The same in gains, at power 4/3 each"),
    )
    rows = []
    with figure(folder / "xor-map", 7.2, 3.7) as drawn:
        for axes, (quantity, grid, costs, title) in zip(drawn.subplots(1, 2), panels, strict=True):
            best, ends = costs.argmin(axis=-1), (grid.min(), grid.max()) * 2
            axes.imshow(
                best,
                origin="lower",
                extent=ends,
                cmap=ListedColormap(list(OPERATIONS.values())),
                vmin=0,
                vmax=2,
                interpolation="nearest",
            )
            axes.set(xlabel=f"{quantity}, sensor 0", ylabel=f"{quantity}, sensor 1", title=title)
            axes.grid(False)
            rows += [
                {
                    "quantity": quantity,
                    "sensor_0": grid[i, j, 0],
                    "sensor_1": grid[i, j, 1],
                    "best": list(OPERATIONS)[best[i, j]],
                }
                | dict(zip(OPERATIONS, costs[i, j], strict=True))
                for i in range(0, size, 10)
                for j in range(0, size, 10)
            ]
        keys = [Patch(color=colour, label=name) for name, colour in OPERATIONS.items()]
        drawn.legend(
            handles=keys,
            loc="outside lower center",
            ncols=3,
            title=f"best operation at P = {_MAP_COVARIANCE:g}",
        )
    return rows
