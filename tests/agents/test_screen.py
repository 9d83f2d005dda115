"""Tables within 80 columns, in any encoding, and what a wait shows."""

import io
import subprocess
import sys
import time

import pytest

from agents import display
from agents.cli import main
from agents.terminal import print_table
from relay_gym.runtime.progress import task

LONG = "experiments/second try/runs/hybrid-ppo-paper-two-relay-budget-4-seed-12"


@pytest.mark.parametrize("columns", [2, 5, 12])
def test_a_table_fits_and_breaks_no_name_or_number(columns, capsys):
    names = ["select-then-power", LONG, "joint"]
    cells = [["policy", *(f"gap to rival {i}" for i in range(columns))]]
    cells += [[name, *(f"+{row}.{i:02}% ± 0.11" for i in range(columns))] for row, name in enumerate(names)]
    print_table(cells)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    assert all(cell in output for row in cells[1:] for cell in row)


@pytest.mark.usefixtures("short_episodes")
@pytest.mark.parametrize("encoding", ["utf-8", "cp932", "gbk", "ascii"])
def test_a_comparison_fits_in_any_encoding(encoding, monkeypatch, tmp_path):
    (file := tmp_path / "réglé.py").write_text("def act(observation):\n    return [0] * 6")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    words = "retransmit", "no-relay", "always-xor", f"{file.name}:act"
    assert main(["compare", "--env", "RelayKF-Tracking-v0", "--episodes", "2", "--policies", *words]) == 0
    output = sys.stdout.buffer.getvalue().decode(encoding)
    assert max(map(len, output.splitlines())) <= 80
    assert ("±" if encoding == "utf-8" else "+-") in output and ".py:act" in output


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_long_wait_is_shown(terminal, monkeypatch, capsys):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0.3)
    monkeypatch.setenv("TERM", "xterm")
    errors = io.StringIO()
    errors.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", errors)
    with display.showing_progress():
        with task("blinking", 1):
            pass
        assert not errors.getvalue()
        with task("solving", 4) as advance:
            advance(1)
            deadline = time.monotonic() + 10
            while "left" not in errors.getvalue() and time.monotonic() < deadline:
                time.sleep(0.05)
            print("a result")
    shown = errors.getvalue()
    assert "solving" in shown and "25%" in shown and ("\x1b" in shown) == terminal
    assert capsys.readouterr().out == "a result\n"


def test_flags_are_read_before_numba_is_loaded():
    code = "import sys, agents.cli.train, agents.cli.sweep; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
