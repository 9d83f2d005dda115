"""What a comparison gives back: a table that can be printed, drawn and saved."""

import contextlib
import io
import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.runs.storage import new_folder, to_json, write_csv
from agents.studies import tables
from agents.studies.pooling import Failures
from relay_gym.runtime.writing import write_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STEM = "comparison"


class Table(ABC):
    """The result of `agents.compare`.

    Attributes:
        content: all its figures, as `compare --json` prints them.
        failed: what went wrong in each row that was given up.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self.content = content
        self.failed: Failures = content["failed"]

    @abstractmethod
    def print(self, *, details: bool = False) -> None: ...

    @abstractmethod
    def to_latex(self) -> str:
        """For one column of a two-column paper, inside a `table` environment. It needs booktabs."""

    @abstractmethod
    def to_markdown(self) -> str: ...

    @abstractmethod
    def alarms(self) -> list[str]:
        """A sentence for each row that beats the optimum or the bound by more than chance."""

    @abstractmethod
    def _flat_rows(self) -> list[dict[str, Any]]: ...

    @abstractmethod
    def _draw(self, drawn: "Figure") -> None: ...

    @property
    @abstractmethod
    def _size_in_inches(self) -> tuple[float, float]: ...

    def __repr__(self) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            self.print()
        return text.getvalue().rstrip()

    def to_frame(self) -> "pd.DataFrame":
        """A row for each policy and budget, with the columns of the CSV file."""
        import pandas as pd

        frame = pd.DataFrame(self._flat_rows())
        return frame[["name", *frame.columns.drop("name")]].set_index("name", drop=False).rename_axis(None)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A Matplotlib figure, which is also saved if a path such as "gaps.pdf" is given."""
        from agents.studies.plotting import styled_figure

        with styled_figure(*self._size_in_inches) as drawn:
            self._draw(drawn)
            drawn.draw_without_rendering()  # ticks are made when first drawn, and need the style
            if path is not None:
                drawn.savefig(path, dpi=180)
        return drawn

    def save(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write comparison.json, .csv, .md, .tex, .pdf and .png in a new or empty folder, and return it.

        The default is a new one under results/.
        """
        from agents.studies.plotting import figure

        with new_folder(None if folder is None else Path(folder).expanduser(), Path("results", _STEM)) as out:
            write_text(out / f"{_STEM}.json", to_json(self.content))
            write_csv(out / f"{_STEM}.csv", self._flat_rows())
            write_text(out / f"{_STEM}.md", self.to_markdown())
            write_text(out / f"{_STEM}.tex", self.to_latex())
            with figure(out / _STEM, *self._size_in_inches) as drawn:
                self._draw(drawn)
        return out


class GapTable(Table):
    """At one budget. Its content is what `comparison.compare` returns."""

    def print(self, *, details: bool = False) -> None:
        pooled = any("seeds" in row for row in self.content["policies"])
        tables.print_comparison(self.content, details=details or pooled)

    def to_latex(self) -> str:
        return tables.as_latex(self.content)

    def to_markdown(self) -> str:
        notes = [tables.caption(self.content), *tables.footnotes(self.content)]
        return tables.markdown_with_notes(tables.comparison_cells(self.content), notes)

    def alarms(self) -> list[str]:
        return tables.alarms(self.content)

    def _flat_rows(self) -> list[dict[str, Any]]:
        return tables.flat_rows(self.content)

    @property
    def _size_in_inches(self) -> tuple[float, float]:
        from agents.studies.plotting import short_label

        labels = [short_label(tables.name_with_belief(row)) for row in self.content["policies"]]
        lines = max(len(label.splitlines()) for label in labels)
        return 4.4 + 0.8 * (lines > 1), 1.4 + (0.1 + 0.14 * lines) * len(labels)

    def _draw(self, drawn: "Figure") -> None:
        from agents.studies.gap_plot import draw_gaps
        from agents.studies.plotting import legend

        draw_gaps(drawn.subplots(), self.content, self.content["policies"])
        drawn.suptitle(tables.title(self.content), fontsize=9)
        legend(drawn, columns=2)
