"""What a table shows and withholds, in every format. The results are made up, so nothing is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from markdown_it import MarkdownIt

import baselines
from agents.studies import comparison, plotting, tables
from agents.studies.conclusion import conclusion
from agents.studies.descriptions import describe
from agents.studies.latex import latex
from agents.studies.pooling import Entry
from agents.studies.resolve import SCHEDULER
from baselines.bounds.best import Bound
from baselines.schedulers.registry import lookup
from relay_gym import Result, Scenario
from relay_gym.evaluation.intervals import NO_INTERVAL, UNCHECKED, UNSETTLED, mean_interval

OPTIMUM = {"kind": "optimum", "value": 2.0, "error": 0.001}
BOUND = {"kind": "lower bound", "name": "packet-rate", "value": 2.0, "error": 0.0}
MARKUP = ["<b>x", "$x^$", "_x_ *y* `z`", "[a](b) &amp; ~~c~~", "a|b\\", "1. x", "# x", "[bold]x"]


def result(means, **changes):
    means = np.array(means, float)
    found = Result(means.mean(), mean_interval(means), 1.0, 1.0, 0, 1e-6, means, means)
    return replace(found, **changes)


def around(mean, **changes):
    return result(mean + np.array([-0.01, 0.01, 0.02, -0.02]), **changes)


def table(found, limit=OPTIMUM, preset="paper-one-relay"):
    results = {name: [each] for name, each in found.items()}
    best = comparison.best_of({name: each for name, each in found.items() if lookup(name)})
    entries = [
        Entry(name, SCHEDULER if lookup(name) else "model-free", "nothing", [name], [None]) for name in found
    ]
    rows = [comparison.summarise_entry(each, results[each.name], results[best], limit) for each in entries]
    comparison.pair_with_joint(rows, results)
    return comparison.tabulate(Scenario.load(preset), 0, best, limit, rows)


@pytest.fixture
def formats(capsys):
    """A table as the terminal, Markdown and LaTeX have it."""

    def render(found):
        tables.print_comparison(found)
        cells, notes = tables.comparison_cells(found), tables.footnotes(found)
        written = tables.markdown(cells) + "\n".join(notes), latex(cells, notes), tables.as_latex(found)
        return [capsys.readouterr().out, *written]

    return render


def csv_row(found, name):
    return next(row for row in tables.flat_rows(found) if row["name"] == name)


def test_every_scheduler_has_plain_words_of_its_own_on_one_line(capsys):
    names = [*baselines.names(), "equal-power", "joint-naive"]
    words = [describe({"name": name, "kind": SCHEDULER}) for name in names]
    assert SCHEDULER not in words and len(set(words)) == len(names)
    found = {name: around(3.0) for name in names} | {"mine": around(3.25, note=UNCHECKED)}
    tables.print_comparison(table(found), details=False)
    lines = capsys.readouterr().out.splitlines()
    for name, about in zip(names, words, strict=True):
        assert any(line.startswith(f"  {name}") and about in line and "3.000" in line for line in lines)


@pytest.mark.parametrize("name", ["runs/ppo-paper-one-relay-1", "experiments/" * 9 + "seed-12"])
def test_the_users_agent_stands_out_on_one_line_beside_one_gap(name, capsys):
    found = table({"optimal": around(2.0), "select-then-power": around(2.5), name: around(2.2)})
    tables.print_comparison(found, details=False)
    output = capsys.readouterr().out
    (own,) = (line for line in output.splitlines() if line.startswith(">"))
    assert len(own) <= 80 and all(part in own for part in (name[-7:], "your agent", "2.200", "+10.0%"))
    assert output.count("gap to") == 1 and name in output
    assert "gap to optimum" not in tables.comparison_cells(found)[0]


@pytest.mark.parametrize(
    ("mine", "limit", "expected"),
    [
        (around(2.2), OPTIMUM, "is 10.0% ± 1.5 above the best possible"),
        (around(2.2), BOUND, "is at most 10.0% ± 1.5 above"),
        (around(2.2, interval=NO_INTERVAL, note=UNCHECKED), OPTIMUM, "is about 10.0% above"),
        (around(1.99), OPTIMUM, "is level with the best possible"),
        (around(1.0), OPTIMUM, "cannot be measured"),
        (around(2.2), BOUND | {"value": 0.0}, "cannot be measured"),
        (around(1.9, settled=False, note=UNSETTLED), OPTIMUM, "has not settled"),
    ],
)
def test_the_closing_sentence(mine, limit, expected):
    found = table({"joint": around(2.1), "mine": mine, "pretrained:ppo": around(2.05)}, limit)
    assert conclusion(found, "python train.py").startswith(f"Your agent {expected}")


def test_a_mean_below_the_optimum_is_explained(formats):
    assert all("sampling error" in text for text in formats(table({"joint": around(1.99)})))
    assert not any("sampling error" in text for text in formats(table({"joint": around(2.01)})))


def test_an_infinite_bound_is_explained_and_raises_no_alarm(formats):
    found = table({"joint": around(2.0)}, BOUND | {"value": np.inf, "caveat": "it ignores fading"})
    for text in formats(found):
        assert "No policy keeps" in text
        assert not any(words in text for words in ("sampling error", "out of reach", "Something is wrong"))


def test_a_bounds_caveat_is_in_every_format(formats, monkeypatch):
    monkeypatch.setattr(baselines, "best_bound", lambda _: Bound(2.0, "packet-rate", "it ignores fading"))
    found = table({"joint": around(3)}, comparison.reference_value(Scenario.load("tracking")))
    assert all("it ignores fading" in text for text in formats(found))
    assert csv_row(found, "joint")["limit_caveat"] == "it ignores fading"
    assert csv_row(table({"joint": around(3)}, BOUND), "joint")["limit_caveat"] == ""


def test_fmincon_on_an_unlucky_episode_shows_only_its_gap_to_joint(formats):
    found = {"power-price": result([3, 3, 3, 3]), "joint": result([7.77, 4, 4, 4.23])}
    found = table(found | {"fmincon": result([7.77], note=UNCHECKED)}, BOUND)
    for text in formats(found):
        assert "+0.00% to joint" in text.replace("\\", "")
        assert not any(part in text for part in ("7.77", "+159", "+288", "unchecked", "no interval"))
    row = csv_row(found, "fmincon")
    assert (row["gap_to_joint"], row["mean"], row["gap_to_best"], row["gap_to_limit"]) == (
        0,
        None,
        None,
        None,
    )
    row = next(row for row in found["policies"] if row["name"] == "fmincon")
    assert (row["gap_to_best"]["mean"], row["gap_to_limit"]["mean"]) == pytest.approx((5 / 3 - 1, 5 / 2 - 1))


def test_any_row_on_fewer_episodes_shows_only_its_paired_gap(formats):
    found = table({"joint": result([7, 7, 2, 2]), "mine": result([7.77, 7.77])})
    assert all("+11.0" in text and "7.77" not in text and "+288" not in text for text in formats(found))
    assert csv_row(found, "mine")["mean"] is None


def test_a_row_that_has_not_settled_is_marked_and_not_ranked(formats):
    drained = around(1.5, settled=False, note="it drains its bank")
    found = table({"power-price": drained, "joint": around(3), "random": around(4)})
    assert found["best"] == "joint"
    assert [row["name"] for row in found["policies"]] == ["joint", "random", "power-price"]
    for text in formats(found):
        assert all(part in text for part in ("1.5 not settled", "not ranked", "it drains its bank"))
        assert "-50" not in text and "-25" not in text
    assert csv_row(found, "power-price")["gap_to_best"] is None
    assert tables.ranked_rows(table({"power-price": drained, "mine": around(3)})) == []


@pytest.mark.parametrize("name", MARKUP)
def test_a_name_is_text_in_markdown(name):
    source = f"{tables.markdown([['policy'], [name]])}\n{tables.markdown_text(name)}"
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(source)
    shown = [(part.type, part.content) for token in tokens for part in token.children or ()]
    assert shown == [("text", "policy"), ("text", name), ("text", name)]


def test_a_name_is_text_on_the_screen_in_latex_and_in_a_figure(formats, tmp_path):
    screen, _, _, tex = formats(table({"joint": around(3)} | dict.fromkeys([*MARKUP, "\x1b[2J"], around(4))))
    assert all(f"> {name} " in screen for name in MARKUP) and "\x1b" not in screen + tex
    assert r"\textless{}b\textgreater{}x" in tex and r"\$x\textasciicircum{}\$" in tex
    with plotting.figure(tmp_path / "names", 3, 3) as drawn:
        axes = drawn.subplots()
        for name in MARKUP:
            axes.plot([], label=plotting.legend_label(name))
        assert [text.get_text().strip() for text in axes.legend().texts] == MARKUP


def test_without_power_no_format_shows_one(formats):
    found = table({"index": around(3), "max-error": around(4)}, BOUND, preset="channels")
    assert not any("power" in text or "budget" in text for text in formats(found))
    assert csv_row(found, "index")["mean_power"] is csv_row(found, "index")["power_budget"] is None
