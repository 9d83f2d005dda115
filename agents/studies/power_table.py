"""Error against power: a comparison at each of several budgets, with the power that is saved and needed."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.studies import tables
from agents.studies.descriptions import is_own, scheduler_of
from agents.studies.latex import latex
from agents.studies.outputs import Table
from agents.studies.pooling import Failures
from agents.studies.power_needed import Point, least_power, saving
from agents.terminal import print_table, print_text
from relay_gym import Result
from relay_gym.scenario.units import decibels, format_power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS_REFERENCE = "no-relay-power"


def _power(comparison: tables.Comparison, row: tables.Row) -> float:
    """The budget, to which all but `retransmit` keep."""
    return row["mean_power"] if scheduler_of(row) == "retransmit" else comparison["power_budget"]


def _has_mean(row: tables.Row) -> bool:
    return row["settled"] and math.isfinite(row["mean"])


def summarise_budgets(
    comparisons: Sequence[dict[str, Any]],
    results: Sequence[Mapping[str, Sequence[Result]]],
    names: Sequence[str],
    against: str | None,
    target: float | None,
) -> dict[str, Any]:
    """The comparisons at ascending budgets, with each row's `saving`, and each policy's `least_budget`.

    Savings are against the paper's reference if that is a row, and otherwise the weakest policy.
    """
    curves: dict[str, list[Point]] = {name: [] for name in names if any(name in found for found in results)}
    placed, failed = [], Failures()
    for comparison, found in zip(comparisons, results, strict=True):
        budget = format_power(comparison["power_budget"], comparison["power_unit"])
        for name, why in comparison["failed"].items():
            failed.setdefault(name, f"{why} (at the budget {budget})" if name in curves else why)
        for row in filter(_has_mean, comparison["policies"]):
            point = Point(_power(comparison, row), row["mean"], row["interval"], found[row["name"]])
            curves[row["name"]].append(point)
            placed.append((row, point))
    if against is None:
        against = PAPERS_REFERENCE if PAPERS_REFERENCE in curves else _weakest(curves)
    for row, point in placed:
        if row["name"] != against:
            row["saving"] = saving(point, curves.get(against, []))
    least = {} if target is None else {name: least_power(curve, target) for name, curve in curves.items()}
    about = {key: comparisons[0][key] for key in ("scenario", "power_unit", "cost", "seed")}
    return about | {
        "policies": list(curves),
        "against": against,
        "target": target,
        "least_budget": least,
        "budgets": list(comparisons),
        "failed": failed,
    }


def _weakest(curves: Mapping[str, Sequence[Point]]) -> str:
    """At its highest budget, of those that have a curve to read a saving from."""
    return max(curves, key=lambda name: curves[name][-1].mean if len(curves[name]) > 1 else -math.inf)


def _in_words(estimate: Mapping[str, Any], show: Callable[[float], str]) -> str:
    """An estimate with its interval, either end of which may lie beyond what was measured."""
    mean, (low, high) = estimate["mean"], estimate["interval"]
    if math.isfinite(low) and math.isfinite(high):
        span = f"{show(low)} to {show(high)}"
    else:
        span = f"> {show(low)}" if math.isfinite(low) else f"< {show(high)}" if math.isfinite(high) else ""
    if not math.isfinite(mean):
        return span or "-"
    return f"{show(mean)} ({span})" if span else f"about {show(mean)}"


class PowerTable(Table):
    """At several budgets. Its content is what `summarise_budgets` returns."""

    def _rows(self, name: str) -> list[tuple[tables.Comparison, tables.Row]]:
        budgets = self.content["budgets"]
        return [(each, row) for each in budgets for row in each["policies"] if row["name"] == name]

    def _bare(self, power: float) -> str:
        """In the user's unit, which the column's title names."""
        unit = self.content["power_unit"]
        return f"{decibels(power):z.1f}" if unit == "dBm" else f"{float(f'{power:.3g}'):g}"

    def _with_unit(self, title: str) -> str:
        return f"{title} ({self.content['power_unit']})" if self.content["power_unit"] else title

    def _curve_cells(self) -> tables.Cells:
        cells = [["policy", self._with_unit("budget"), tables.mean_label(self.content), "power saved (%)"]]
        for name in self.content["policies"]:
            for index, (comparison, row) in enumerate(self._rows(name)):
                saved = (
                    _in_words(row["saving"], lambda share: f"{100 * share:z.0f}") if "saving" in row else "-"
                )
                cells.append(
                    [
                        "" if index else tables.name_cell(row, comparison),
                        self._bare(comparison["power_budget"]),
                        tables.mean_cell(row, comparison),
                        "reference" if name == self.content["against"] else saved,
                    ]
                )
        return cells

    def _target_cells(self) -> tables.Cells:
        goal = f"{tables.mean_label(self.content)} {self.content['target']:g}"
        cells = [["policy", f"{self._with_unit('least budget')} for {goal}"]]
        for name, least in self.content["least_budget"].items():
            comparison, row = self._rows(name)[0]
            words = _in_words(least, self._bare)
            if not math.isfinite(least["mean"]):
                words = f"{'met at once' if least['reached'] else 'not reached'} ({words})".replace(
                    " (-)", ""
                )
            cells.append([tables.name_cell(row, comparison), words])
        return cells

    def _parts(self) -> list[tuple[tables.Cells, list[str]]]:
        """Each table, with its notes."""
        budgets, against = self.content["budgets"], self.content["against"]
        failed = {"failed": self.failed}  # also at a budget where no row finished
        every_row = [row for each in budgets for row in each["policies"]]
        notes = [
            f"{self.content['scenario']}: {tables.method_in_words(budgets[0] | {'policies': every_row})}. "
            "± and brackets are 95% intervals.",
            f"The saving is on the power that {against} needs for the same mean. That power is interpolated "
            "between the budgets, which the intervals do not cover. Beyond them only a bound is shown.",
            *dict.fromkeys(note for each in budgets for note in tables.footnotes(each | failed)),
        ]
        parts = [(self._curve_cells(), notes)]
        if self.content["target"] is not None:
            note = "Interpolated between the budgets. Where a policy meets the target at once or never, add "
            parts.append((self._target_cells(), [note + "lower or higher ones."]))
        return parts

    def print(self, *, details: bool = False) -> None:
        for comparison in self.content["budgets"] if details else ():
            tables.print_comparison(comparison)
            print()
        for index, (cells, notes) in enumerate(self._parts()):
            print(end="\n" * bool(index))
            print_table(cells)
            print_text("\n".join(["", *notes]))

    def to_latex(self) -> str:
        own = {name for name in self.content["policies"] if is_own(self._rows(name)[0][1])}
        return "\n\\medskip\n".join(
            latex(cells, notes, bold=[index for index, row in enumerate(cells[1:]) if row[0] in own])
            for cells, notes in self._parts()
        )

    def to_markdown(self) -> str:
        return "\n".join(tables.markdown_with_notes(*part) for part in self._parts())

    def alarms(self) -> list[str]:
        return [alarm for each in self.content["budgets"] for alarm in tables.alarms(each)]

    def _flat_rows(self) -> list[dict[str, Any]]:
        rows = []
        for comparison in self.content["budgets"]:
            for row, flat in zip(comparison["policies"], tables.flat_rows(comparison), strict=True):
                flat |= {"against": self.content["against"]} | _flat("saving", row.get("saving"))
                if least := self.content["least_budget"].get(row["name"]):
                    flat |= {"target": self.content["target"]} | _flat("least_budget", least)
                rows.append(flat)
        return rows

    @property
    def _size_in_inches(self) -> tuple[float, float]:
        return 7.2, 3.2 + 0.2 * math.ceil((len(self.content["policies"]) + 3) / 3)

    def _draw(self, drawn: "Figure") -> None:
        from agents.studies import plotting

        error, saved = drawn.subplots(1, 2, sharex=True)
        in_decibels = self.content["power_unit"] == "dBm"

        def place(power: float) -> float:
            return decibels(power) if in_decibels else power

        for index, name in enumerate(self.content["policies"]):
            rows = [(place(_power(each, row)), row) for each, row in self._rows(name) if _has_mean(row)]
            label = plotting.short_label(tables.name_with_belief(self._rows(name)[0][1]))
            look = plotting.style(index) | {"label": plotting.legend_label(label)}
            _draw_curve(error, rows, look)
            _draw_curve(saved, [(x, row["saving"]) for x, row in rows if "saving" in row], look, scale=100)
        budgets = self.content["budgets"]
        limits = [(place(each["power_budget"]), each["limit"]["value"]) for each in budgets]
        kinds = " or ".join(dict.fromkeys(each["limit"]["kind"] for each in budgets))
        if limits := [(x, value) for x, value in limits if 0 < value < math.inf]:
            error.plot(*zip(*limits, strict=True), "k:", linewidth=1, zorder=4, label=kinds)
        if self.content["target"] is not None:
            error.axhline(
                self.content["target"], color="black", linestyle="--", linewidth=0.7, label="target"
            )
        error.set(yscale="log", ylabel=tables.mean_label(self.content))
        plotting.plain_log(error.yaxis)
        saved.set_ylabel("power saved at equal error (%)")
        saved.set_title(f"against {plotting.short_label(self.content['against'])}")
        error.set_title(self.content["scenario"])
        for axes in (error, saved):
            axes.set(xscale="linear" if in_decibels else "log", xlabel=self._with_unit("power budget"))
            axes.minorticks_off()
        powers = [each["power_budget"] for each in budgets][:: math.ceil(len(budgets) / 8)]
        error.set_xticks(list(map(place, powers)), list(map(self._bare, powers)))
        plotting.legend(drawn, columns=3, title="bars: 95% intervals")


def _flat(key: str, estimate: Mapping[str, Any] | None) -> dict[str, float | None]:
    values = [estimate["mean"], *estimate["interval"]] if estimate else [math.nan] * 3
    keys = key, f"{key}_low", f"{key}_high"
    return {name: value if math.isfinite(value) else None for name, value in zip(keys, values, strict=True)}


def _draw_curve(
    axes: Any, estimates: Sequence[tuple[float, Mapping[str, Any]]], look: Mapping[str, Any], scale: float = 1
) -> None:
    x = np.array([power for power, _ in estimates])
    mean, low, high = (
        scale * np.reshape([[each["mean"], *each["interval"]] for _, each in estimates], (-1, 3)).T
    )
    sure = np.isfinite(low) & np.isfinite(high)
    axes.plot(x, mean, **look)
    axes.vlines(x[sure], low[sure], high[sure], color=look["color"], linewidth=0.9)
    if (unsure := np.isfinite(mean) & ~sure).any():
        ring = {"markersize": 8, "markerfacecolor": "none", "markeredgewidth": 0.6}
        axes.plot(x[unsure], mean[unsure], "ko", label="no full interval", **ring)
