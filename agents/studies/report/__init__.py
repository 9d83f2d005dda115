"""A report on a folder of runs: one HTML page, with its tables as CSV and LaTeX and its figures as PDF."""

from collections.abc import Callable, Sequence
from pathlib import Path

from agents.runs.storage import new_folder, to_json, write_csv
from agents.studies import tables
from agents.studies.latex import latex
from agents.studies.report import figures, page
from agents.studies.report.study import Study, find_runs, measure
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text


def write_report(
    folder: Path, out: Path | None, episodes: int | None, seed: int, note: Callable[[str], None]
) -> Path:
    """Returns the page's path."""
    by_scenario, skipped = find_runs(folder, episodes, seed)
    with new_folder(out, folder / "report") as out:
        for problem in skipped:
            note(f"left out: {problem}")
        studies = []
        with task("evaluating each scenario", len(by_scenario)) as advance:
            for scenario, runs in by_scenario.items():
                studies.append(measure(scenario, runs, folder, episodes, seed))
                advance(1)
        _write(studies, skipped, folder.resolve().name, out, note)
    return out / "report.html"


def _write(
    studies: Sequence[Study], skipped: Sequence[str], name: str, out: Path, note: Callable[[str], None]
) -> None:
    looks, sections = figures.choose_looks(studies), []
    with task("drawing the figures", len(studies) + 1) as advance:
        for number, study in enumerate(studies, 1):
            stem = out / f"{number}-{figures.file_stem([study])}"
            results, tails = tables.comparison_cells(study.comparison), study.tail_cells()
            write_text(Path(f"{stem}-results.tex"), latex(results, tables.footnotes(study.comparison)))
            write_text(Path(f"{stem}-column.tex"), tables.as_latex(study.comparison))
            write_text(Path(f"{stem}-tails.tex"), latex(tails))
            sections.append(page.section(study, results, tails, figures.draw_study(study, looks, stem)))
            for alarm in tables.alarms(study.comparison):
                note(alarm)
            advance(1)
        trade_off = figures.draw_trade_offs(studies, looks, out)
    write_csv(out / "results.csv", (row for study in studies for row in tables.flat_rows(study.comparison)))
    write_csv(out / "runs.csv", (row for study in studies for row in study.run_rows))
    write_csv(out / "curves.csv", (row for study in studies for row in study.curve_rows()))
    write_text(out / "results.json", to_json({"scenarios": [study.comparison for study in studies]}))
    write_text(out / "report.html", page.whole(name, sections, trade_off, skipped))
