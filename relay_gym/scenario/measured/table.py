"""A table of measurements in memory, whatever it was read from."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.dialect import MISSING, NUMBER
from relay_gym.scenario.measured.names import bare, listed, matching

MAX_VALUES = 32_000_000  # steps times links; saved as NPY, they are within the limit on a file
_JUDGED_CELLS = 100


@dataclass(frozen=True)
class Table:
    source: str  # what to call it in a message
    names: list[str]  # one for each column; "" for one with no name
    columns: list[Any]  # NumPy arrays of numbers with NaN for a gap, or pandas Categoricals of text
    lines: np.ndarray  # (rows,) where each row stands in the source, from 1
    line_word: str = "row"  # what `lines` counts; "line" in a text file
    remarks: Sequence[str] = ()  # titles and comments
    decimal_comma: bool = False
    uneven: str | None = None  # a message, if some line has too few or too many cells
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Say, once, what was assumed of this table."""
        if (note := f"{self.source}: {text}") not in self.notes:
            self.notes.append(note)

    def place(self, row: int, column: int) -> str:
        name = f" ({self.names[column][:30]})" if self.names[column] else ""
        across = "row" if self.line_word == "column" else "column"
        return f"{self.source}, {self.line_word} {self.lines[row]}, {across} {column + 1}{name}"

    def find(self, column: str | int, key: str) -> int:
        """The position of the column that the user gave under `key`, by name or by position from 0."""
        if isinstance(column, str):
            for spell in (str, bare):
                found = [j for j, name in enumerate(self.names) if name and spell(name) == spell(column)]
                if len(found) == 1:
                    return found[0]
        if str(column).isdecimal() and int(column) < len(self.names):
            return int(column)
        close = difflib.get_close_matches(str(column), self.names, n=1)
        fix = f"did you mean {close[0]!r}?" if close else f"give {self.choices()}"
        raise InputError(f"{key}: {self.source} has no single column {column!r}; {fix}")

    def candidates(
        self, given: Mapping[str, str | int], roles: Mapping[str, Sequence[str]], key: str
    ) -> tuple[dict[str, int], dict[str, list[int]]]:
        """The columns given roles under `key`; and for each of the `roles`, the others whose names fit."""
        chosen = {role: self.find(name, f"{key}.{role}") for role, name in given.items()}
        free = [name if j not in chosen.values() else "" for j, name in enumerate(self.names)]
        return chosen, {role: matching(free, patterns) for role, patterns in roles.items()}

    def choices(self) -> str:
        positions = f"a position from 0 to {len(self.names) - 1}"
        return f"one of {listed(self.names)}, or {positions}" if any(self.names) else positions

    def is_text(self, column: int) -> bool:
        return not isinstance(self.columns[column], np.ndarray)

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column as text: for each row an index into the distinct texts, or -1 where it is empty."""
        cells = self.columns[column]
        if self.is_text(column):
            codes, texts = cells.codes, [str(text).strip().strip("'") for text in cells.categories.tolist()]
        else:
            distinct, codes = np.unique(cells, return_inverse=True)
            texts = ["" if x != x else str(int(x) if float(x).is_integer() else x) for x in distinct.tolist()]
        # Trimming can make two texts one.
        index = {text: i for i, text in enumerate(dict.fromkeys(filter(None, texts)))}
        return np.array([index.get(text, -1) for text in texts] + [-1])[codes], list(index)

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN for a gap."""
        if not self.is_text(column):
            return self.columns[column].astype(float, copy=False)
        import pandas as pd

        codes, distinct = self.labels(column)
        texts = pd.Series([*distinct, ""], dtype=str).str.lower()
        missing, percent = texts.isin(MISSING), texts.str.endswith("%")
        texts = texts.str.replace(r" ?(dbm?|%)$", "", regex=True)
        texts = texts.str.replace(r"(?<=\d)d(?=[-+]\d)", "e", regex=True)  # Fortran's exponent
        if self.decimal_comma:
            texts = texts.mask(texts.str.contains(".", regex=False)).str.replace(",", ".")
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float) / np.where(percent, 100, 1)
        if (wrong := (np.isnan(numbers) & ~missing.to_numpy())[codes]).any():
            row = int(wrong.argmax())
            cell = str(self.columns[column][row]).strip()[:40]
            problem = f"expected a number such as 0.95, got {cell!r}; correct it, or leave it empty for a gap"
            if self.decimal_comma and "." in cell:
                problem = (
                    f"the point in {cell!r} is ambiguous among decimal commas; use no thousands separators"
                )
            elif "," in cell:
                problem = (
                    f"the comma in {cell!r} is ambiguous; use decimal points and no thousands separators"
                )
            raise InputError(f"{self.place(row, column)}: {problem}")
        return numbers[codes]

    def first_texts(self, column: int) -> list[str]:
        """Some of the distinct cells of a column of text, to judge it by."""
        return [str(text).strip(" '") for text in self.columns[column].categories[:_JUDGED_CELLS]]

    def has_numbers(self, column: int) -> bool:
        """Whether a column is for numbers, and not for notes or dates."""
        if not self.is_text(column):
            return True
        texts = self.first_texts(column)
        return any(NUMBER.fullmatch(text) for text in texts) or all(text.lower() in MISSING for text in texts)

    def rows(self, chosen: np.ndarray) -> "Table":
        return replace(self, columns=[cells[chosen] for cells in self.columns], lines=self.lines[chosen])

    def filtered(self, wanted: Mapping[str, Sequence[str]], key: str) -> "Table":
        """The rows in which each named column has one of the wanted values."""
        table = self
        for name, choices in wanted.items():
            codes, texts = table.labels(table.find(name, key))
            keep = {_comparable(choice) for choice in choices}
            chosen = np.isin(codes, [i for i, text in enumerate(texts) if _comparable(text) in keep])
            if not chosen.any():
                raise InputError(
                    f"{key}: no row of {self.source} has {name} = {' or '.join(choices)}; "
                    f"it has {listed(texts, 16)}"
                )
            table = table.rows(chosen)
        return table


def _comparable(text: str) -> str | float:
    """So that 11 picks "11.0" and "[11]", and "qpsk" picks "QPSK"."""
    try:
        return float(text.strip("[]"))
    except ValueError:
        return text.lower()
