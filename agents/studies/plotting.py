"""The look of every figure. Made without pyplot, they need no screen and touch no global state."""

import contextlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from relay_gym.runtime.writing import atomic

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
MARKERS = "osD^vPX*"
_LONGEST_LABEL = 30  # characters in a line
_STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # with the next, so that a name is never read as a formula
    "text.usetex": False,
}


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[(index + index // 8) % len(MARKERS)]}


def legend_label(name: str) -> str:
    """Matplotlib would leave a name that begins with an underscore out of the legend."""
    return f" {name}" if name.startswith("_") else name


def distinct_colours(count: int) -> list[Any]:
    """COLOURS as far as they go, then hues spread evenly."""
    more = np.linspace(0.05, 0.95, max(count - len(COLOURS), 0))
    return [*COLOURS[:count], *map(tuple, mpl.colormaps["turbo"](more))]


def short_label(name: str) -> str:
    """On lines short enough to leave the axes their room."""
    return textwrap.fill(name, _LONGEST_LABEL)


def legend(drawn: Figure, columns: int, title: str | None = None) -> None:
    """One for all the panels, below them, with each label once."""
    keys: dict[str, Any] = {}
    for axes in drawn.axes:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    if keys:
        drawn.legend(keys.values(), keys, loc="outside lower center", ncols=columns, title=title)


@contextlib.contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE):
        yield Figure(figsize=(width, height), layout="constrained")


@contextlib.contextmanager
def figure(stem: Path, width: float, height: float, title: str = "") -> Iterator[Figure]:
    """A figure of this size in inches, saved as STEM.png and STEM.pdf."""
    with styled_figure(width, height) as drawn:
        if title:
            drawn.suptitle(title, fontsize=9.5)
        yield drawn
        with atomic(Path(f"{stem}.png")) as file:
            drawn.savefig(file, format="png", dpi=180)
        with atomic(Path(f"{stem}.pdf")) as file:
            drawn.savefig(file, format="pdf", metadata={"CreationDate": None})


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis with ordinary numbers, as densely as its range allows."""
    low, high = axis.get_view_interval()
    steps = (
        (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8) if high < 6 * low else (1, 2, 5) if high < 300 * low else (1,)
    )
    axis.set_major_locator(mpl.ticker.LogLocator(subs=steps))
    axis.set_major_formatter(mpl.ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(mpl.ticker.NullLocator())
