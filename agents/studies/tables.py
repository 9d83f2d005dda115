"""Results as text: one set of cells, for the terminal, Markdown and LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from agents.studies.comparison import OUTSIDE
from agents.studies.provenance import UNKNOWN
from agents.studies.resolve import SCHEDULER
from agents.studies.terminal import print_table, print_text
from relay_gym.episodes.intervals import HEAVY_TAIL, RARE_EVENTS, UNCHECKED, UNSETTLED
from relay_gym.scenario.units import format_power, linear_unit

Cells = list[list[str]]  # the first row is the header
Comparison = Mapping[str, Any]  # as `comparison.tabulate` makes it

_IN_BRIEF = {
    HEAVY_TAIL: "heavy tail",
    RARE_EVENTS: "rare events",
    UNCHECKED: "unchecked",
    UNSETTLED: "not settled",
}
_LONGEST_NAME_IN_HEADER = 13
_MOST_SEEDS_LISTED = 5


def _half_width(interval: Sequence[float | None]) -> float:
    return math.nan if interval[0] is None or interval[-1] is None else (interval[-1] - interval[0]) / 2


def _rounds_to_zero(half_width: float, decimals: int) -> bool:
    return 0 < half_width < 0.5 * 10.0**-decimals


def with_interval(mean: float | None, interval: Sequence[float | None]) -> str:
    """To about four figures."""
    if mean is None or not math.isfinite(mean):
        return "diverged"
    half = _half_width(interval)
    if 0.1 <= mean < 1e5:
        decimals = min(max(3 - math.floor(math.log10(mean)), 0), 3)
        decimals += decimals < 3 and _rounds_to_zero(half, decimals)
        value, spread = f"{mean:.{decimals}f}", f"{half:.{decimals}f}"
    else:
        value, spread = f"{mean:.3g}", f"{half:.1g}"
    return f"{value} ± {spread}" if math.isfinite(half) else value


def percent(gap: Mapping[str, Any]) -> str:
    if gap["mean"] is None or not math.isfinite(gap["mean"]):
        return "-"
    mean, half = 100 * gap["mean"], 100 * _half_width(gap["interval"])
    size = max(abs(mean), half if math.isfinite(half) else 0)
    fine = size < 9.995 or (size < 99.95 and _rounds_to_zero(half, 1))
    form = ".2f" if fine else ".1f" if size < 99.95 else ".0f" if size < 1e6 else ".1e"
    return f"{mean:+{form}}%" + (f" ± {half:{form}}" if math.isfinite(half) else "")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.{int(seconds < 1e-5)}f} µs"


def mean_label(comparison: Comparison) -> str:
    return f"mean {comparison['cost']}"


def power_in_words(comparison: Comparison, power: float) -> str:
    return format_power(power, comparison["power_unit"])


def title(comparison: Comparison) -> str:
    return f"{comparison['scenario']}, budget {power_in_words(comparison, comparison['power_budget'])}"


def _most_episodes(comparison: Comparison) -> int:
    return max(row["episodes"] for row in comparison["policies"])


def method_in_words(comparison: Comparison) -> str:
    warmups = sorted({row["warmup"] for row in comparison["policies"]})
    warmup = f"{warmups[0]} to {warmups[-1]}" if len(warmups) > 1 else warmups[0]
    return (
        f"{_most_episodes(comparison)} episodes of {comparison['horizon']} steps after {warmup} of warm-up, "
        f"seed {comparison['seed']}"
    )


def limit_in_words(limit: Mapping[str, Any]) -> str:
    error = f" ± {limit['error']:.1g}" if limit["error"] else ""
    argument = f" ({limit['name']})" if "name" in limit else ""
    return f"{limit['kind']} {limit['value']:.5g}{error}{argument}"


def _mean_cell(row: Mapping[str, Any]) -> str:
    if row["diverged"]:
        return f"diverged in {row['diverged']}"
    if row["note"]:
        rounded = float(f"{row['mean']:.3g}")
        return f"{rounded:g} {_IN_BRIEF[row['note']]}"
    return with_interval(row["mean"], row["interval"])


def _seeds_cell(row: Mapping[str, Any]) -> str:
    means = [one["mean"] for one in row.get("seeds", [])]
    if len(means) <= _MOST_SEEDS_LISTED:
        return " ".join(with_interval(mean, [None]) for mean in means)
    return f"{len(means)} from {with_interval(min(means), [None])} to {with_interval(max(means), [None])}"


def comparison_cells(comparison: Comparison, *, with_kind: bool = True) -> Cells:
    rows, best, unit = comparison["policies"], comparison["best"], comparison["power_unit"]

    def name(row: Mapping[str, Any]) -> str:
        fewer = f" ({row['episodes']} ep.)" if row["episodes"] < _most_episodes(comparison) else ""
        return row["name"] + "*" * (row["name"] in OUTSIDE) + fewer

    def power(row: Mapping[str, Any]) -> str:
        return power_in_words(comparison, float(f"{row['mean_power']:.3g}")).removesuffix(f" {unit}")

    columns = {"policy": [name(row) for row in rows]}
    if with_kind:
        columns["kind"] = [row["kind"] for row in rows]
        if all("trained_on" in row for row in rows):
            columns["trained on"] = [row["trained_on"] for row in rows]
    columns |= {
        mean_label(comparison): [_mean_cell(row) for row in rows],
        f"gap to {best if len(best) <= _LONGEST_NAME_IN_HEADER else 'the best'}": [
            "best" if row["name"] == best else percent(row["gap_to_best"]) for row in rows
        ],
        f"gap to {comparison['limit']['kind']}": [percent(row["gap_to_limit"]) for row in rows],
        f"power ({unit})" if unit else "power": [power(row) for row in rows],
        "time a step": [duration(row["seconds_per_decision"]) for row in rows],
    }
    if any("seeds" in row for row in rows):
        columns["each training seed"] = [_seeds_cell(row) for row in rows]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def alarms(comparison: Comparison) -> list[str]:
    return [
        f"Something is wrong: {row['name']} beats the {comparison['limit']['kind']} by more than its "
        "interval, which no policy that forwards or XORs within the budget can. Trust neither figure."
        for row in comparison["policies"]
        if row["beats_limit"]
    ]


def footnotes(comparison: Comparison) -> list[str]:
    """What must be read with the table, wherever it is shown."""
    rows, notes = comparison["policies"], alarms(comparison)
    for note, brief in _IN_BRIEF.items():
        if any(row["note"] == note for row in rows):
            notes.append(f"{brief.capitalize()}: {note}.")
    for count in sorted({row["episodes"] for row in rows} - {_most_episodes(comparison)}):
        names = [row["name"] for row in rows if row["episodes"] == count]
        first = f"{count} episodes" if count > 1 else "episode"
        notes.append(f"{', '.join(names)} ran the first {first} only: read the paired gap, not the mean.")
    notes += [f"{name} is left out: {why}." for name, why in comparison.get("left_out", {}).items()]
    if any(row["name"] in OUTSIDE for row in rows):
        notes.append("* Not among an agent's actions, and not bound by the optimum or the lower bound.")
    return notes


def kinds_in_words(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """What the rows other than schedulers are and trained on, for a table with no room for those columns."""
    kinds: dict[str, list[str]] = {}
    for row in rows:
        if row["kind"] != SCHEDULER:
            source = "training unknown" if row["trained_on"] == UNKNOWN else f"trained on {row['trained_on']}"
            kinds.setdefault(f"{row['kind']}, {source}", []).append(row["name"])
    return [f"{kind}: {', '.join(names)}" for kind, names in kinds.items()]


def print_comparison(comparison: Comparison) -> None:
    print_text(
        f"{title(comparison)}: {limit_in_words(comparison['limit'])}\n{method_in_words(comparison)}\n"
        "± is a 95% interval; gaps between policies are paired\n"
    )
    print_table(comparison_cells(comparison, with_kind=False))
    if notes := kinds_in_words(comparison["policies"]) + footnotes(comparison):
        print_text("\n".join(["", *notes]))


def markdown(cells: Cells) -> str:
    rows = [cells[0], ["---"] * len(cells[0]), *cells[1:]]
    return "".join(
        "| " + " | ".join(re.sub(r"([|*])", r"\\\1", cell) for cell in row) + " |\n" for row in rows
    )


def latex(cells: Cells, left: int = 1, notes: Sequence[str] = ()) -> str:
    """A booktabs table, with `notes` in rows below it."""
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
            *(
                rf"\multicolumn{{{len(cells[0])}}}{{p{{0.9\linewidth}}}}{{{note.translate(escapes)}}} \\"
                for note in notes
            ),
            "\\end{tabular}\n",
        ]
    )


def flat_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """A comparison as rows of plain values, for CSV. The ends of an interval that is not given are empty."""
    about = {key: comparison[key] for key in ("scenario", "power_budget", "seed", "best")}
    about |= {"limit_kind": comparison["limit"]["kind"], "limit": comparison["limit"]["value"]}
    about |= {"limit_name": comparison["limit"].get("name", ""), "cost": comparison["cost"]}
    about |= {"power_unit": linear_unit(comparison["power_unit"] or "")}  # of the numbers in this file
    rows = []
    for row in comparison["policies"]:
        flat = about | {key: value for key, value in row.items() if isinstance(value, str | int | float)}
        for key, part in (
            ("mean", row),
            ("gap_to_best", row["gap_to_best"]),
            ("gap_to_limit", row["gap_to_limit"]),
        ):
            low, high = part["interval"] if math.isfinite(_half_width(part["interval"])) else (None, None)
            flat |= {key: part["mean"], f"{key}_low": low, f"{key}_high": high}
        rows.append(flat | {"each_seed": " ".join(f"{one['mean']:.6g}" for one in row.get("seeds", []))})
    return rows
