"""The table of the study: for each environment, a line for each error."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agents.runs.storage import to_json
from agents.studies import tables
from agents.studies.wrong_model.measuring import ALGORITHM, TRUE, WRONG
from agents.terminal import print_table, print_text
from relay_gym.runtime.writing import write_text

_STEM = "wrong-model"


class Section(NamedTuple):
    title: str
    parts: list[tables.Cells]
    notes: list[str]


def _rows(case: tables.Comparison) -> list[tables.Row]:
    by_name = {row["name"]: row for row in case["policies"]}
    return [by_name[name] for name in (WRONG, TRUE, ALGORITHM)]


def _gap(row: tables.Row, reference: tables.Row, key: str) -> str:
    return tables.percent(row[key]) if row["settled"] and reference["settled"] else "not ranked"


def _notes(cases: Sequence[tables.Comparison]) -> list[str]:
    every = [row for case in cases for row in case["policies"]]
    beliefs, training = [], []
    for case in cases:
        wrong, true, agent = _rows(case)
        beliefs.append(f"{case['error']}: {true['scheduler']} believes that {wrong['wrong_about']}.")
        training.append(
            f"{ALGORITHM} took {agent['steps']:,} steps in the true world. Trained on: {agent['trained_on']}."
        )
    method = f"{tables.method_in_words({**cases[0], 'policies': every})}. ± is a 95% interval."
    doubts = [f"Where an interval is missing: {row['note']}." for row in every if row["note"]]
    return list(dict.fromkeys([method, *beliefs, *training, *doubts]))


def _interquartile_cells(cases: Sequence[tables.Comparison]) -> tables.Cells:
    def cell(row: tables.Row) -> str:
        return tables.with_interval(row["iqm"], [row["iqm_low"], row["iqm_high"]])

    header = ["interquartile mean", WRONG, TRUE, ALGORITHM]
    return [header, *([case["error"], *map(cell, _rows(case))] for case in cases)]


def _section(env: str, cases: Sequence[tables.Comparison]) -> Section:
    means = [["error", WRONG, TRUE, ALGORITHM, "each training seed"]]
    gaps = [["error", "wrong to true", f"{ALGORITHM} to true", f"{ALGORITHM} to wrong"]]
    for case in cases:
        wrong, true, agent = rows = _rows(case)
        seeds = " ".join(tables.with_interval(one["mean"], [None]) for one in agent["seeds"])
        means.append([case["error"], *(tables.mean_cell(row, case) for row in rows), seeds])
        to_true = [_gap(row, true, "gap_to_best") for row in (wrong, agent)]
        gaps.append([case["error"], *to_true, _gap(agent, wrong, "gap_to_wrong_model")])
    title = f"{env}: {tables.mean_label(cases[0])} and paired gaps, lower is better."
    parts = [means, gaps]
    if any(row["note"] for case in cases for row in case["policies"]):  # a heavy tail spares this interval
        parts.append(_interquartile_cells(cases))
    return Section(title, parts, _notes(cases))


def _sections(cases: Sequence[tables.Comparison]) -> list[Section]:
    return [_section(env, list(group)) for env, group in itertools.groupby(cases, lambda case: case["env"])]


def print_study(cases: Sequence[tables.Comparison]) -> None:
    for section in _sections(cases):
        print_text(section.title)
        for cells in section.parts:
            print()
            print_table(cells)
        print_text("\n".join(["", *section.notes, ""]))


def write_study(cases: Sequence[tables.Comparison], folder: Path) -> None:
    parts = []
    for section in _sections(cases):
        parts += [tables.markdown_text(section.title) + "\n", *map(tables.markdown, section.parts)]
        parts += [tables.markdown_text(note) + "\n" for note in section.notes]
    write_text(folder / f"{_STEM}.md", "\n".join(parts))
    write_text(folder / f"{_STEM}.json", to_json({"cases": cases}))
