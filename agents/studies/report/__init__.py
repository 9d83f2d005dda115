"""A report on a folder of runs: one HTML page, with its tables as CSV and LaTeX and its figures as PDF."""

from collections.abc import Callable
from pathlib import Path

from agents.runs.folder import file_name
from agents.runs.storage import fresh_folder, to_json, write_csv, write_text
from agents.studies import tables
from agents.studies.report import figures, page
from agents.studies.report.study import find_runs, measure


def write_report(
    folder: Path, out: Path | None, episodes: int | None, seed: int, note: Callable[[str], None]
) -> Path:
    """Returns the page's path."""
    by_scenario, skipped = find_runs(folder)
    out, studies, sections = fresh_folder(out, folder / "report"), [], []
    for problem in skipped:
        note(f"left out: {problem}")
    for number, (scenario, runs) in enumerate(by_scenario.items(), 1):
        note(f"evaluating {len(runs)} runs on {scenario.name} at budget {scenario.power_budget:g}")
        studies.append(study := measure(scenario, runs, folder, episodes, seed))
        stem = f"{number}-{file_name(scenario.name)}"
        both = {"results": tables.comparison_cells(study.comparison), "tails": study.tail_cells()}
        for name, cells in both.items():
            write_text(out / f"{stem}-{name}.tex", tables.latex(cells))
        sections.append(page.section(study, both, figures.draw_study(study, out / stem)))
    write_csv(out / "results.csv", (row for study in studies for row in tables.flat_rows(study.comparison)))
    write_csv(out / "runs.csv", (row for study in studies for row in study.run_rows))
    write_csv(out / "curves.csv", (row for study in studies for row in study.curve_rows()))
    write_text(out / "results.json", to_json({"scenarios": [study.comparison for study in studies]}))
    trade_off = figures.draw_trade_off(studies, out / "power-against-error")
    write_text(out / "report.html", page.whole(folder.resolve().name, sections, trade_off, skipped))
    return out / "report.html"
