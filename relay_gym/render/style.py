"""What the parts of a picture share."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

BLUE, SKY, ORANGE, RED, GREEN, GREY = "#0072B2", "#9AD1F0", "#E69F00", "#D55E00", "#009E73", "#C4C4C4"
FATE_COLOURS = {"arrived": GREEN, "lost": RED, "idle": GREY}
SIZE = np.array([9.6, 4.8])  # inches
LEGEND: dict[str, Any] = {
    "loc": "lower left",
    "frameon": False,
    "fontsize": 9,
    "columnspacing": 1.2,
    "handletextpad": 0.4,
}


def marker_key(label: str, marker: str, colour: str, rim: str | None = None) -> Line2D:
    return Line2D([], [], marker=marker, color=colour, mec=rim or colour, linestyle="", label=label)
