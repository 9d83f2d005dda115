"""The HTML page. It has no scripts and loads nothing, and every name in it is escaped."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from agents.studies.report.study import Study
from agents.studies.tables import Cells, footnotes, limit_in_words, mean_label, method_in_words, title

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 64rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #888; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #f4f4f4; }
figure { margin: 1.5rem 0; } img { width: 100%; max-width: 50rem; } figcaption { color: #555; }
"""


def _table(cells: Cells) -> str:
    def row(tag: str, line: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) + "</tr>"

    body = "\n".join(row("td", line) for line in cells[1:])
    head = row("th", cells[0])
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>\n'


def _figures(figures: Mapping[str, Path]) -> str:
    return "".join(
        f'<figure><img alt="{escape(caption)}" '
        f'src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>\n"
        for caption, path in figures.items()
    )


def section(study: Study, results: Cells, tails: Cells, figures: Mapping[str, Path]) -> str:
    about = study.comparison
    runs = [["run", "agent", "training seed", "steps", mean_label(about)]]
    runs += [
        [r["run"], r["agent"], str(r["training_seed"]), f"{r['steps']:,}", f"{r['mean']:.4g}"]
        for r in study.run_rows
    ]
    notes = "".join(f"<p>{escape(note)}</p>\n" for note in footnotes(about))
    return (
        f"<h2>{escape(title(about))}</h2>\n"
        f"<p>{method_in_words(about)}; {escape(limit_in_words(about['limit']))}.</p>\n"
        f"{_table(results)}{notes}{_table(tails)}{_figures(figures)}"
        f"<details><summary>The runs</summary>{_table(runs)}</details>\n"
    )


def whole(name: str, sections: Sequence[str], trade_off: Mapping[str, Path], skipped: Sequence[str]) -> str:
    left_out = "".join(f"<p><b>Left out:</b> {escape(problem)}</p>" for problem in skipped)
    heading = "<h2>Power against error</h2>\n" * bool(trade_off)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(name)}: relay-gym report</title><style>{_STYLE}</style></head><body>\n"
        f"<h1>{escape(name)}</h1>\n"
        "<p>Lower is better. All policies meet the same episodes, so gaps between them are paired. ± is a "
        "95% interval over episodes and, for an agent with several training seeds, over those too.</p>\n"
        f"{left_out}{''.join(sections)}{heading}{_figures(trade_off)}</body></html>\n"
    )
