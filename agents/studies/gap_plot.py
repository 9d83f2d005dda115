"""A comparison as a figure: each row's paired gap to the reference, with its interval."""

import math
from collections.abc import Sequence
from typing import Any

from agents.studies import tables
from agents.studies.plotting import COLOURS, short_label
from agents.studies.resolve import SCHEDULER, USER

_COLOURS = {SCHEDULER: COLOURS[7], "model-free": COLOURS[0], "model-based": COLOURS[1], USER: COLOURS[2]}
_WIDEST_LINEAR = 200.0  # percent; beyond it the close gaps would all lie on the axis


def draw_gaps(axes: Any, comparison: tables.Comparison, rows: Sequence[tables.Row]) -> None:
    """Every marker has a label, for `plotting.legend`. A row that has no gap says why instead."""
    ranked, widest = tables.ranked_rows(comparison), 0.0
    for place, row in enumerate(rows):
        gap, high = 100 * row["gap_to_best"]["mean"], 100 * row["gap_to_best"]["interval"][1]
        if row not in ranked or not math.isfinite(gap):
            why = "diverged" if row["diverged"] else "not ranked"
            axes.text(0.98, place, why, transform=axes.get_yaxis_transform(), ha="right", va="center")
            continue
        look = {"fmt": "o", "markersize": 4.5, "color": _COLOURS[row["kind"]]}
        if math.isfinite(high):
            axes.errorbar(gap, place, xerr=high - gap, label=f"{row['kind']}, 95% interval", **look)
        else:  # hollow, so that it does not pass for a precise one
            axes.errorbar(gap, place, markerfacecolor="none", label=f"{row['kind']}, no interval", **look)
        widest = max(widest, gap)
    axes.axvline(0, color="black", linewidth=0.6, zorder=1)
    if widest > _WIDEST_LINEAR:
        axes.set_xscale("symlog", linthresh=10)
        axes.autoscale(axis="x")  # the margin of the linear scale would cut the last marker
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(rows)), [short_label(tables.name_with_belief(row)) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel(f"{tables.mean_label(comparison)} above {short_label(comparison['best'])} (%)", wrap=True)
