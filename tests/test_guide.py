"""The guide's Python blocks and its quickest commands print what its pages show."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from agents.cli import main

GUIDE = Path(__file__).parents[1] / "docs" / "guide"


def pattern(shown):
    """A line of three dots stands for any lines."""
    return "".join(
        r"(?:.*\n)*" if line == "..." else re.escape(line) + r" *\n" for line in shown.splitlines()
    )


@pytest.mark.parametrize(
    "page",
    [
        "first-episode",
        "your-own-policy",
        "your-own-network",
        "radio-log",
        "shared-channels",
        "more-from-relays",
    ],
)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", None)  # so that the page's module is forgotten afterwards
    del sys.modules["mine"]
    blocks = re.findall(r"```(\w+)\n(.*?)```", (GUIDE / f"{page}.md").read_text(encoding="utf-8"), re.S)
    names, printed, checked = {}, None, 0
    for language, block in blocks:
        if file := re.match(r"# (\w+\.\w+)\n", block):
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "sh" and page == "radio-log":  # the other pages' commands are slow
            assert main(shlex.split(block.removeprefix("python train.py "))) == 0
            printed = capsys.readouterr().out
            assert max(map(len, printed.splitlines())) <= 80
        elif language == "text" and printed is not None:
            assert re.fullmatch(pattern(block), printed.rstrip() + "\n"), printed
            printed, checked = None, checked + 1
    assert checked
