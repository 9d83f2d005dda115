"""Results as text: one set of cells, for the terminal, Markdown, LaTeX and CSV."""

import html
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from agents.studies.comparison import OUTSIDE
from agents.studies.descriptions import describe, is_own, scheduler_of
from agents.studies.latex import latex
from agents.studies.provenance import UNKNOWN
from agents.studies.resolve import SCHEDULER
from agents.terminal import print_described, print_table, print_text, spell_controls
from relay_gym.evaluation.intervals import HEAVY_TAIL, RARE_EVENTS
from relay_gym.scenario.units import format_power, linear_unit

Cells = list[list[str]]  # the first row is the header
Comparison = Mapping[str, Any]  # as `comparison.tabulate` makes it
Row = Mapping[str, Any]  # one of its "policies"

_IN_BRIEF = {HEAVY_TAIL: "heavy tail", RARE_EVENTS: "rare events"}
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
    return f"{mean:+z{form}}%" + (f" ± {half:{form}}" if math.isfinite(half) else "")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.{int(seconds < 1e-5)}f} µs"


def mean_label(comparison: Comparison) -> str:
    return f"mean {comparison['cost']}"


def title(comparison: Comparison) -> str:
    if comparison["power_budget"] is None:
        return comparison["scenario"]
    budget = format_power(comparison["power_budget"], comparison["power_unit"])
    return f"{comparison['scenario']}, budget {budget}"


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


def _on_fewer_episodes(row: Row, comparison: Comparison) -> bool:
    """Such a row's means hold the luck of its own episodes, so only its paired gap is shown."""
    return row["episodes"] < _most_episodes(comparison)


def ranked_rows(comparison: Comparison) -> list[Row]:
    """Those that have a gap. A mean that has not settled is not a long-run mean, and ranks nothing."""
    settled = [row for row in comparison["policies"] if row["settled"]]
    return settled if any(row["name"] == comparison["best"] for row in settled) else []


def _mark(row: Row) -> str:
    """What stands in the place of a row's interval, if anything."""
    if not row["settled"]:
        return "not settled"
    return _IN_BRIEF.get(row["note"], "no interval") if row["note"] else ""


def mean_cell(row: Row, comparison: Comparison) -> str:
    if row["diverged"]:
        return f"diverged in {row['diverged']}"
    if _on_fewer_episodes(row, comparison):
        return "-" if row["settled"] else _mark(row)
    if mark := _mark(row):
        rounded = float(f"{row['mean']:.3g}")
        return f"{rounded:g} {mark}"
    return with_interval(row["mean"], row["interval"])


def _gap_cell(row: Row, comparison: Comparison) -> str:
    if row not in ranked_rows(comparison):
        return "not ranked"
    if "gap_to_joint" in row and comparison["best"] != "joint":
        return f"{percent(row['gap_to_joint'] | {'interval': [None]})} to joint"
    return "reference" if row["name"] == comparison["best"] else percent(row["gap_to_best"])


def name_cell(row: Row, comparison: Comparison) -> str:
    fewer = f" ({row['episodes']} ep.)" * _on_fewer_episodes(row, comparison)
    return row["name"] + "*" * (scheduler_of(row) in OUTSIDE) + fewer


def name_with_belief(row: Row) -> str:
    """For a figure, which has no notes."""
    believes = row.get("believes", "")
    return row["name"] + f" (believes {believes})" * bool(believes and f"@{believes}" not in row["name"])


def reference_is_optimal(comparison: Comparison) -> bool:
    (best,) = (row for row in comparison["policies"] if row["name"] == comparison["best"])
    return scheduler_of(best) == "optimal" and "believes" not in best


def _seeds_cell(row: Row) -> str:
    means = [one["mean"] for one in row.get("seeds", [])]
    if len(means) <= _MOST_SEEDS_LISTED:
        return " ".join(with_interval(mean, [None]) for mean in means)
    return f"{len(means)} from {with_interval(min(means), [None])} to {with_interval(max(means), [None])}"


def _main_columns(comparison: Comparison) -> dict[str, list[str]]:
    rows, best = comparison["policies"], comparison["best"]
    short = len(best) <= _LONGEST_NAME_IN_HEADER and ranked_rows(comparison)
    return {
        mean_label(comparison): [mean_cell(row, comparison) for row in rows],
        f"gap to {best if short else 'reference'}": [_gap_cell(row, comparison) for row in rows],
    }


def _further_columns(comparison: Comparison) -> dict[str, list[str]]:
    rows, unit = comparison["policies"], comparison["power_unit"]

    def power(row: Row) -> str:
        return format_power(float(f"{row['mean_power']:.3g}"), unit).removesuffix(f" {unit}")

    def on_all_episodes(cell: Callable[[Row], str]) -> list[str]:
        return ["-" if _on_fewer_episodes(row, comparison) else cell(row) for row in rows]

    columns = {}
    if not reference_is_optimal(comparison):  # or the paired gap is the same thing, measured better
        columns[f"gap to {comparison['limit']['kind']}"] = on_all_episodes(
            lambda row: percent(row["gap_to_limit"]) if row["settled"] else "-"
        )
    if comparison["power_budget"] is not None:
        columns[f"power ({unit})" if unit else "power"] = on_all_episodes(power)
    columns["time a step"] = [duration(row["seconds_per_decision"]) for row in rows]
    if any("seeds" in row for row in rows):
        columns["each training seed"] = on_all_episodes(_seeds_cell)
    return columns


def _cells(comparison: Comparison, columns: Mapping[str, Sequence[str]]) -> Cells:
    names = [name_cell(row, comparison) for row in comparison["policies"]]
    return [["policy", *columns], *map(list, zip(names, *columns.values(), strict=True))]


def comparison_cells(comparison: Comparison) -> Cells:
    """Every column, for the formats that have room."""
    rows = comparison["policies"]
    about = {"kind": [row["kind"] for row in rows], "trained on": [row["trained_on"] for row in rows]}
    return _cells(comparison, about | _main_columns(comparison) | _further_columns(comparison))


def alarms(comparison: Comparison) -> list[str]:
    return [
        f"Something is wrong: {row['name']} beats the {comparison['limit']['kind']} by more than its "
        "interval, which no policy within the scenario's limits can. Trust neither figure."
        for row in comparison["policies"]
        if row["beats_limit"]
    ]


def _below_limit_by_chance(row: Row, comparison: Comparison) -> bool:
    if not row["settled"] or row["beats_limit"] or scheduler_of(row) in OUTSIDE:
        return False
    below_optimal = reference_is_optimal(comparison) and row["gap_to_best"]["mean"] < 0
    shown = not _on_fewer_episodes(row, comparison)
    return below_optimal or (shown and row["mean"] < comparison["limit"]["value"] < math.inf)


def _beliefs_in_words(rows: Sequence[Row]) -> list[str]:
    believers: dict[str, list[str]] = {}
    for row in rows:
        if "believes" in row:
            how = f"where {row['wrong_about']}" if row["wrong_about"] else "which is the true model"
            believers.setdefault(f"{row['believes']}, {how}", []).append(row["name"])
    return [
        f"{' and '.join(names)} believe{'s' * (len(names) == 1)} {what}." for what, names in believers.items()
    ]


def footnotes(comparison: Comparison) -> list[str]:
    """What must be read with the table, wherever it is shown."""
    rows, notes = comparison["policies"], alarms(comparison)
    notes += _beliefs_in_words(rows)
    if comparison["limit"]["value"] == math.inf:
        notes.append(
            "No policy keeps the long-run mean finite, so these means hold only for episodes of this length "
            "and number; `scenario check` names the plant."
        )
    elif caveat := comparison["limit"].get("caveat"):
        notes.append(f"The lower bound may be out of reach: {caveat}.")
    if any(_below_limit_by_chance(row, comparison) for row in rows):
        notes.append("A simulated mean can fall a little below the best possible by sampling error.")
    marked = [row for row in rows if row["note"] and _mark(row) in mean_cell(row, comparison)]
    notes += dict.fromkeys(f"{_mark(row).capitalize()}: {row['note']}." for row in marked)
    for count in sorted({row["episodes"] for row in rows} - {_most_episodes(comparison)}):
        names = [row["name"] for row in rows if row["episodes"] == count]
        first = f"{count} episodes" if count > 1 else "episode"
        notes.append(f"{', '.join(names)} ran only the first {first}, so only a paired gap is shown.")
    notes += [f"{name} is left out: {why}." for name, why in comparison.get("left_out", {}).items()]
    notes += [f"{name} failed, and is left out." for name in comparison.get("failed", {})]
    if any(scheduler_of(row) in OUTSIDE for row in rows):
        notes.append("* Not among an agent's actions, and not bound by the optimum or the lower bound.")
    return notes


def kinds_in_words(rows: Sequence[Row]) -> list[str]:
    """What the rows other than schedulers are and trained on, for a table with no room for those columns."""
    kinds: dict[str, list[str]] = {}
    for row in rows:
        if row["kind"] != SCHEDULER:
            source = "training unknown" if row["trained_on"] == UNKNOWN else f"trained on {row['trained_on']}"
            kinds.setdefault(f"{row['kind']}, {source}", []).append(row["name"])
    return [f"{kind}: {', '.join(names)}" for kind, names in kinds.items()]


def print_comparison(comparison: Comparison, *, details: bool = True) -> None:
    """Each row with a few words, its mean and one gap. With `details`, a second table has the rest."""
    rows, limit = comparison["policies"], comparison["limit"]
    known = "the computed" if limit["kind"] == "optimum" else "at least the"
    print_text(
        f"{title(comparison)}: {mean_label(comparison)}, lower is better.\n"
        f"The best possible is {known} {limit_in_words(limit)}.\n"
    )
    columns = {"what it is": [describe(row) for row in rows]} | _main_columns(comparison)
    print_described(_cells(comparison, columns), [index for index, row in enumerate(rows) if is_own(row)])
    if details:
        print()
        print_table(_cells(comparison, _further_columns(comparison)))
    method = f"{method_in_words(comparison)}. ± is a 95% interval."
    gaps = [f"A gap is how far a mean is above that of {comparison['best']}, on the same episodes."]
    notes = gaps * bool(ranked_rows(comparison)) + kinds_in_words(rows) + footnotes(comparison)
    print_text("\n".join(["", method, *notes]))


class Code(str):
    """A cell that Markdown shows as code."""


def markdown_text(text: str) -> str:
    """Markdown that shows this text as it is, with no emphasis, link, formula or HTML."""
    if isinstance(text, Code) and "`" not in text:
        return "`" + spell_controls(text).replace("|", r"\|") + "`"
    text = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", spell_controls(text))
    return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", html.escape(text, quote=False))  # nor a list


def markdown(cells: Cells) -> str:
    rows = [cells[0], ["---"] * len(cells[0]), *cells[1:]]
    return "".join("| " + " | ".join(map(markdown_text, row)) + " |\n" for row in rows)


def markdown_with_notes(cells: Cells, notes: Sequence[str]) -> str:
    return markdown(cells) + "".join(f"\n{markdown_text(note)}\n" for note in notes)


def caption(comparison: Comparison) -> str:
    """What a table needs beside it in a file of its own."""
    gaps = f" Gaps are paired, to {comparison['best']}." * bool(ranked_rows(comparison))
    return (
        f"{title(comparison)}: {method_in_words(comparison)}; {limit_in_words(comparison['limit'])}. "
        f"± is a 95% interval.{gaps}"
    )


def as_latex(comparison: Comparison) -> str:
    """Each row's mean and its gap, which is what fits one column of a two-column paper."""
    rows = comparison["policies"]
    pools = [f"{len(row['seeds'])} for {row['name']}" for row in rows if len(row.get("seeds", [])) > 1]
    seeds = [f"The intervals also cover the training seeds: {', '.join(pools)}."] * bool(pools)
    kinds = [f"{kind[0].upper()}{kind[1:]}." for kind in kinds_in_words(rows)]
    notes = [" ".join([caption(comparison), *seeds, *kinds]), *footnotes(comparison)]
    own = [index for index, row in enumerate(rows) if is_own(row)]
    return latex(_cells(comparison, _main_columns(comparison)), notes, bold=own)


def flat_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """A comparison as rows of plain values, for CSV. What the other formats withhold is empty."""
    about = {key: comparison[key] for key in ("scenario", "power_budget", "seed", "best")}
    about |= {"limit_kind": comparison["limit"]["kind"], "limit": comparison["limit"]["value"]}
    about |= {"limit_name": comparison["limit"].get("name", ""), "cost": comparison["cost"]}
    about |= {"limit_caveat": comparison["limit"].get("caveat", "")}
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
        flat["each_seed"] = " ".join(f"{one['mean']:.6g}" for one in row.get("seeds", []))
        if "gap_to_joint" in row:
            flat["gap_to_joint"] = row["gap_to_joint"]["mean"]
        instead = "gap_to_joint" in row and comparison["best"] != "joint"
        withheld = ["gap_to_best"] * (instead or row not in ranked_rows(comparison))
        withheld += ["gap_to_limit"] * (not row["settled"])
        withheld += ["mean_power"] * (comparison["power_budget"] is None)
        if _on_fewer_episodes(row, comparison):
            withheld += ["mean", "gap_to_limit", "squared_error", "each_seed"]
        rows.append(flat | {key: None for key in flat if key.startswith(tuple(withheld))})
    return rows
