"""Text and tables for a terminal of 80 columns, in whatever encoding it has."""

import codecs
import io
import re
import sys
import textwrap
from collections.abc import Collection, Sequence
from itertools import zip_longest

WIDTH = 80
_GAP = "  "
_SHORT_NAME = 17  # the first column is never squeezed below this
_IN_ASCII = str.maketrans({"±": "+-", "µ": "u", "─": "-"})


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_IN_ASCII)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def tolerate_any_encoding() -> None:
    """Make the standard streams spell out in ASCII what their encoding lacks, instead of raising."""
    codecs.register_error("relay-gym", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="relay-gym")


def spell_controls(text: str) -> str:
    """With line breaks, escapes and other control characters written out, so that a name stays text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def _printable(text: str) -> str:
    """As it will appear, so that it can be measured. East Asian code pages draw ± two columns wide."""
    text = spell_controls(text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not codecs.lookup(encoding).name.startswith("utf"):
        text = text.translate(_IN_ASCII)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    whole_words = textwrap.TextWrapper(
        max(width, 1), subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return whole_words.wrap(text) or [""]


def _width(*texts: str) -> int:
    from rich.cells import cell_len

    return max(map(cell_len, texts), default=0)


def print_text(text: str, *, hanging: bool = False) -> None:
    """Print each line of `text`, wrapped between words. With `hanging`, what runs over is indented."""
    for line in map(_printable, text.split("\n")):
        indent = " " * (len(line) - len(line.lstrip()) + 2) if hanging else ""
        print("\n".join(_wrap(line, WIDTH, indent)))


def print_described(cells: Sequence[Sequence[str]], marked: Collection[int]) -> None:
    """Print rows of a name, a few words and numbers, each on one line. The `marked` rows stand out.

    A long name pushes its own words aside, and then loses its middle, unless it would pass for another.
    """
    cells = [[_printable(cell) for cell in row] for row in cells]
    names, words, *numbers = zip(*cells, strict=True)
    margin = 2 * bool(marked)
    room = WIDTH - margin - sum(_width(*title.split(), *column) + len(_GAP) for title, *column in numbers)
    usual = min(_width(*names), room - len(_GAP) - _width(*words))
    short = [_shortened(name, room - len(_GAP) - _width(about)) for name, about, *_ in cells]
    rows = []
    for index, (name, about, *figures) in enumerate(cells):
        name = short[index] if short.count(short[index]) == 1 else name
        mark = ">" * (index - 1 in marked)
        rows.append([mark.ljust(margin) + name + " " * (usual - _width(name)) + _GAP + about, *figures])
    print_table(rows, bold=marked)


def _shortened(name: str, width: int) -> str:
    """Without as much of its middle as it takes to fit, but never below the length of a short name."""
    short, kept = name, len(name)
    while _width(short) > max(width, _SHORT_NAME):
        kept -= 1
        start = kept // 3
        short = f"{name[:start]}...{name[len(name) - kept + start :]}"
    return short


def print_table(cells: Sequence[Sequence[str]], left: int = 1, bold: Collection[int] = ()) -> None:
    """Print a header and rows within WIDTH columns, breaking no name and no number.

    The first `left` columns are text, and wrap between words. Beside numbers the first column holds
    names instead: one that is too long gets a line of its own. Columns that still do not fit go into
    a second table below. On a terminal, the rows numbered in `bold` are bold.
    """
    header, *rows = ([_printable(cell) for cell in row] for row in cells)
    named = left < len(header)
    wanted, least = [], []
    for index, (title, *column) in enumerate(zip(header, *rows, strict=True)):
        wanted.append(_width(*title.split(), *column))
        if index == 0 and named:
            least.append(min(wanted[0], max(_SHORT_NAME, _width(*title.split()))))
        else:
            least.append(_width(*" ".join([title, *column]).split()) if index < left else wanted[-1])
    for number, columns in enumerate(_parts(least)):
        widths = _widths([least[i] for i in columns], [wanted[i] for i in columns])
        widths = _widths(widths, [_width(header[i]) for i in columns])  # what is left keeps titles whole
        layout = [(i, width, i < left) for i, width in zip(columns, widths, strict=True)]
        lines = [""] * bool(number) + _lines(header, layout, from_top=False)
        lines.append(_printable("─") * (sum(widths) + len(_GAP) * (len(widths) - 1)))
        print("\n".join(lines))
        for index, row in enumerate(rows):
            if number and not any(row[i] for i in columns[1:]):
                continue
            too_long = named and _width(row[0]) > widths[0]
            lines = [row[0]] * too_long + _lines(["", *row[1:]] if too_long else row, layout, from_top=True)
            (_print_bold if index in bold else print)("\n".join(lines))


def _print_bold(text: str) -> None:
    from rich.console import Console

    Console().out(text, style="bold", highlight=False)


def _parts(least: Sequence[int]) -> list[list[int]]:
    """The columns of each table that is needed. Each table repeats the first column."""
    parts = [[0]]
    for index in range(1, len(least)):
        if len(parts[-1]) > 1 and sum(least[i] + len(_GAP) for i in parts[-1]) + least[index] > WIDTH:
            parts.append([0])
        parts[-1].append(index)
    return parts


def _widths(least: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """Hand the spare room to the columns that want more, the narrowest first."""
    widths = list(least)
    for _ in range(WIDTH - sum(least) - len(_GAP) * (len(least) - 1)):
        if cramped := [i for i, width in enumerate(widths) if width < wanted[i]]:
            widths[min(cramped, key=widths.__getitem__)] += 1
    return widths


def _lines(row: Sequence[str], layout: Sequence[tuple[int, int, bool]], *, from_top: bool) -> list[str]:
    """One row as lines. `layout` has each column's index, its width, and whether it is flush left."""
    order = 1 if from_top else -1
    wrapped = [_wrap(row[index], width)[::order] for index, width, _ in layout]
    lines = []
    for pieces in zip_longest(*wrapped, fillvalue=""):
        padded = []
        for piece, (_, width, flush_left) in zip(pieces, layout, strict=True):
            padding = " " * (width - _width(piece))
            padded.append(piece + padding if flush_left else padding + piece)
        lines.append(_GAP.join(padded).rstrip())
    return lines[::order]
