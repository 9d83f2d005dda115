"""Results as text: one set of cells, for the terminal, Markdown and LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from agents.studies.terminal import print_table

Cells = list[list[str]]  # the first row is the header

OUTSIDE = ("half-bits", "retransmit")
OUTSIDE_NOTE = "* Not among an agent's actions, and not bound by the optimum or the lower bound."


def _half_width(interval: Sequence[float | None]) -> float:
    return math.nan if interval[0] is None or interval[-1] is None else (interval[-1] - interval[0]) / 2


def with_interval(mean: float | None, interval: Sequence[float | None]) -> str:
    if mean is None or not math.isfinite(mean):
        return "diverged"
    form, half = ".3f" if 0.1 <= mean < 1e5 else ".3g", _half_width(interval)
    return f"{mean:{form}} ± {half:{form}}" if math.isfinite(half) else f"{mean:{form}}"


def percent(gap: Mapping[str, Any]) -> str:
    if gap["mean"] is None or not math.isfinite(gap["mean"]):
        return "-"
    half = _half_width(gap["interval"])
    return f"{100 * gap['mean']:+.2f}%" + (f" ± {100 * half:.2f}" if math.isfinite(half) else "")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.{int(seconds < 1e-5)}f} µs"


def comparison_cells(comparison: Mapping[str, Any]) -> Cells:
    cells = [
        [
            "policy",
            "kind",
            "mean Tr P",
            f"gap to {comparison['best']}",
            f"gap to {comparison['limit']['kind']}",
            "power",
            "decision",
        ]
    ]
    for row in comparison["policies"]:
        mean = (
            f"diverged in {row['diverged']}"
            if row["diverged"]
            else with_interval(row["mean"], row["interval"])
        )
        gaps = [
            "best" if row["name"] == comparison["best"] else percent(row["gap_to_best"]),
            percent(row["gap_to_limit"]),
        ]
        name = row["name"] + "*" * (row["name"] in OUTSIDE)
        cells.append(
            [
                name,
                row["kind"],
                mean,
                *gaps,
                f"{row['mean_power']:.3g}",
                duration(row["seconds_per_decision"]),
            ]
        )
    if any("seeds" in row for row in comparison["policies"]):
        each = [
            " ".join(with_interval(one["mean"], [None]) for one in row.get("seeds", []))
            for row in comparison["policies"]
        ]
        cells = [[*line, seeds] for line, seeds in zip(cells, ["each training seed", *each], strict=True)]
    return cells


def limit_in_words(limit: Mapping[str, Any]) -> str:
    return f"{limit['kind']} {limit['value']:.5g}" + (f" ± {limit['error']:.1g}" if limit["error"] else "")


def print_comparison(comparison: Mapping[str, Any]) -> None:
    episodes = max(row["episodes"] for row in comparison["policies"])
    print(
        f"{comparison['scenario']}, budget {comparison['power_budget']:g}: "
        f"{limit_in_words(comparison['limit'])}\n"
        f"{episodes} episodes of {comparison['horizon']} steps after {comparison['warmup']} of warm-up, "
        f"seed {comparison['seed']}; ± is a 95% interval; gaps between policies are paired\n"
    )
    print_table(comparison_cells(comparison), left=2)
    if any(row["name"] in OUTSIDE for row in comparison["policies"]):
        print(OUTSIDE_NOTE)


def markdown(cells: Cells) -> str:
    rows = [cells[0], ["---"] * len(cells[0]), *cells[1:]]
    return "".join(
        "| " + " | ".join(re.sub(r"([|*])", r"\\\1", cell) for cell in row) + " |\n" for row in rows
    )


def latex(cells: Cells, left: int = 1) -> str:
    """A booktabs table."""
    special = {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
    }
    special |= {
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "µ": r"$\mu$",
        "[": "{[}",
        "*": "{*}",
    }
    escapes = str.maketrans(special | {mark: f"\\{mark}" for mark in "&%$#_{}"})
    head, *body = (" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in cells)
    columns = "l" * left + "r" * (len(cells[0]) - left)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )


def flat_rows(comparison: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A comparison as rows of plain values, for CSV."""
    about = {key: comparison[key] for key in ("scenario", "power_budget", "seed", "best")}
    about |= {"limit_kind": comparison["limit"]["kind"], "limit": comparison["limit"]["value"]}
    rows = []
    for row in comparison["policies"]:
        flat = about | {key: value for key, value in row.items() if isinstance(value, str | int | float)}
        for key, part in (
            ("mean", row),
            ("gap_to_best", row["gap_to_best"]),
            ("gap_to_limit", row["gap_to_limit"]),
        ):
            flat |= {key: part["mean"], f"{key}_low": part["interval"][0], f"{key}_high": part["interval"][1]}
        rows.append(flat | {"each_seed": " ".join(f"{one['mean']:.6g}" for one in row.get("seeds", []))})
    return rows
