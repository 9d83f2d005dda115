"""Tables for LaTeX. They need only booktabs, and compile under pdflatex whatever a row is called."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from agents.terminal import spell_controls

# Widths are in em. A column of a two-column paper has 27 to 31 at the footnote size, and more at the next.
_MOST_AT_FOOTNOTE_SIZE, _MOST_BESIDE_NAMES = 21.0, 26.0
_COLUMN_GAP = 1.0
_WIDTHS = dict.fromkeys(" .,:()fijlrt", 0.38) | dict.fromkeys("±+-<>%mw", 0.86)
_USUAL_WIDTH, _CAPITAL_WIDTH = 0.55, 0.8

_TEXT_COMMANDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
_SPECIAL = (
    {mark: rf"\text{name}{{}}" for mark, name in _TEXT_COMMANDS.items()}
    | {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"±": r"$\pm$", "µ": r"$\mu$", "[": "{[}", "*": "{*}", '"': r'\texttt{"}', "`": r"\`{}"}
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = re.compile(
    r"GREEK (?:SMALL LETTER (?!OMICRON)(\w+)|CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|PI|SIGMA|OMEGA))"
)


def _character(character: str) -> str:
    if character.isascii() or character in _SPECIAL:
        return _SPECIAL.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return rf"\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[1].lower() if greek[1] else greek[2].capitalize()
        return f"$\\{name.replace('amda', 'ambda')}$"
    return f"{{[}}U+{ord(character):04X}]"  # pdflatex would stop at it


def _escaped(text: str) -> str:
    """A long word, such as a path, may break after a separator, or failing that, anywhere."""
    pieces = re.findall(r"\S{12,}|.", spell_controls(text))
    parts = (re.findall(r"[^/_:@(=,-]{0,9}.", piece) for piece in pieces)
    joined = "".join(r"\allowbreak{}".join("".join(map(_character, part)) for part in each) for each in parts)
    return re.sub(r"-(?=-)", "-{}", joined)


def _figure(text: str) -> str:
    """With true minus signs, and a dash for a figure that is withheld."""
    plain = "".join(map(_character, spell_controls(text)))
    return "--" if text == "-" else re.sub(r"(?<!\w)-(?=\d)", "$-$", plain)


def _width(text: str) -> float:
    return sum(_WIDTHS.get(each, _CAPITAL_WIDTH if each.isupper() else _USUAL_WIDTH) for each in text)


def _title_lines(title: str, column: Sequence[str]) -> list[str]:
    """On two lines, if on one it would widen its column."""
    words = title.split()
    splits = [[" ".join(words[:cut]), " ".join(words[cut:])] for cut in range(1, len(words))]
    if not splits or _width(title) <= max(map(_width, column), default=0) + _COLUMN_GAP:
        return [title]
    return min(splits, key=lambda lines: max(map(_width, lines)))


def latex(cells: Sequence[Sequence[str]], notes: Sequence[str] = (), bold: Collection[int] = ()) -> str:
    """A header and rows, each a name and figures, with `notes` below. The rows numbered in `bold` stand out.

    It fills the width of the line, and long names wrap. A table with too many figures for one column of a
    two-column paper keeps its natural width.
    """
    (corner, *names), *columns = zip(*cells, strict=True)
    titles = [_title_lines(title, column) for title, *column in columns]
    taken = sum(
        _COLUMN_GAP + max(map(_width, [*lines, *column[1:]]))
        for lines, column in zip(titles, columns, strict=True)
    )
    fits = taken <= _MOST_BESIDE_NAMES
    first, ragged = (rf"p{{\dimexpr\linewidth-{taken:.1f}em\relax}}", r"\raggedright ") if fits else ("l", "")

    size = "scriptsize" if fits and taken > _MOST_AT_FOOTNOTE_SIZE else "footnotesize"

    def title(lines: Sequence[str]) -> str:
        stacked = r" \\ ".join(map(_figure, lines))
        return rf"\shortstack[r]{{{stacked}}}" if len(lines) > 1 else stacked

    def row(index: int) -> str:
        name = _escaped(names[index])
        name = rf"\textbf{{{name}}}" if index in bold else name
        return " & ".join([ragged + name, *(_figure(column[1 + index]) for column in columns)]) + r" \\"

    below = rf"\multicolumn{{{len(cells[0])}}}{{@{{}}p{{\linewidth}}@{{}}}}"
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}. It fits a " + ("table" if fits else "table*") + " environment.",
            rf"{{\{size}\setlength{{\tabcolsep}}{{{_COLUMN_GAP / 2}em}}\noindent",
            rf"\begin{{tabular}}{{@{{}}{first}{'r' * len(columns)}@{{}}}}",
            r"\toprule",
            " & ".join([_escaped(corner), *map(title, titles)]) + r" \\",
            r"\midrule",
            *map(row, range(len(names))),
            r"\bottomrule" + r"\addlinespace[2pt]" * bool(notes),
            *(rf"{below}{{\raggedright {_escaped(note)}}} \\" for note in notes),
            "\\end{tabular}}\n",
        ]
    )
