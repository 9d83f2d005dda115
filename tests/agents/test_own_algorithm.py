"""`agents.compare` and its outputs, and checkpoints through the user's loader."""

import json
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import agents
import baselines
from agents.policies import FunctionPolicy
from agents.studies import comparison, leaderboard, pooling
from agents.studies.latex import latex
from relay_gym import InputError, Scenario, evaluate

pytestmark = pytest.mark.usefixtures("no_tail_check")

SHORT = Scenario.load("paper-one-relay", horizon=5)
ALGO = """import pickle
import numpy as np

class Linear:
    def __init__(self, weights):
        self.weights = weights

    def __call__(self, observation):
        return np.tanh(observation @ self.weights)

def load(path):
    return Linear(np.load(path))

def unpickle(path, scenario):
    assert scenario.horizon == 5
    with open(path, "rb") as file:
        return pickle.load(file)

def raises(path):
    return np.load(path)["weights"]

def returns_weights(path):
    return {"weights": np.load(path)}

def acts_wrongly(path):
    return lambda observation: observation[..., :2]
"""


@pytest.fixture(autouse=True)
def no_optimum(monkeypatch):
    bound = {"kind": "lower bound", "name": "made-up", "value": 1.0, "error": 0.0}
    monkeypatch.setattr(comparison, "reference_value", lambda _: bound)


@pytest.fixture
def weights(cli):
    """Writes algo.py, short.toml and two checkpoints, and returns their weights."""
    Path("algo.py").write_text(ALGO)
    SHORT.save("short.toml")
    drawn = np.random.default_rng(0).normal(0, 0.3, (2, 7, 6))
    for seed, each in enumerate(drawn):
        Path(f"ckpt/lr=1,seed{seed}").mkdir(parents=True)
        np.save(f"ckpt/lr=1,seed{seed}/final.npy", each)
    return drawn


def row_by_row(act, episodes):
    return evaluate(agents.ObservationPolicy(act, SHORT), SHORT, episodes).episode_means


def test_python_and_the_command_line_give_one_table_in_every_format(cli, weights):
    seeds = [lambda observation, each=each: np.tanh(observation @ each) for each in weights]
    table = agents.compare({"paper": baselines.make("per-relay", SHORT), "my_algo": seeds}, SHORT, 2)
    words = "paper=per-relay", "my_algo=algo.py:load(ckpt/*/final.npy)"
    cli("compare", "--scenario", "short.toml", "--policies", *words, "--episodes", 2, "--out", "out")
    frame, stored = table.to_frame(), json.loads(Path("out/comparison.json").read_text())
    assert frame.loc["my_algo", "mean"] == pytest.approx(np.mean([row_by_row(act, 2) for act in seeds]))
    assert {row["name"]: row["mean"] for row in stored["policies"]} == pytest.approx(dict(frame["mean"]))
    assert list(frame["kind"]) == ["scheduler", "yours"] and stored["format_version"] == 1
    assert "each relay picks alone" in str(table) and r"\textbf{my\_algo}" in table.to_latex()
    assert Path("out/comparison.tex").read_text() == table.to_latex()
    assert {path.suffix for path in Path("out").iterdir()} == {".json", ".csv", ".md", ".tex", ".pdf", ".png"}
    assert [text.get_text().split(",")[0] for text in table.plot().legends[0].texts] == ["scheduler", "yours"]
    with pytest.raises(InputError, match="never overwritten"):
        table.save("out")


def test_how_checkpoints_are_written(weights):
    both = [f"algo.py:load(ckpt/lr=1,seed{seed}/final.npy)" for seed in range(2)]
    words = ["algo.py:load(ckpt/*/final.npy)", f"one={both[0]}", "two=a:f(x,y@z)@bank,a:Net.load('w')"]
    assert list(pooling.rows_in(words).values()) == [
        both,
        both[:1],
        ["a:f(x)@bank", "a:f(y@z)@bank", "a:Net.load(w)"],
    ]


def test_a_copied_checkpoint_is_left_out_and_a_scripts_pickle_opens(weights):
    stored = runpy.run_path("algo.py")["Linear"](weights[0])
    state = pickle.dumps(vars(stored), protocol=0)[:-1]
    for name in ("a.pkl", "a-copy.pkl"):  # as `python algo.py` pickles it
        Path(name).write_bytes(b"c__main__\nLinear\n)\x81" + state + b"b.")
    with pytest.warns(UserWarning, match="a-copy.pkl is a copy of a.pkl"):
        entry = pooling.load_entry("mine", pooling.policies_in(["algo.py:unpickle(*.pkl)"]), SHORT)
    assert entry.words == ["algo.py:unpickle(a.pkl)"]


@pytest.mark.parametrize(
    ("act", "in_batches"),
    [
        (lambda x: np.tanh(x[..., :6]), True),
        (lambda x: np.tanh(x[:, :6]), True),  # takes only batches
        (lambda x: [x[1], x[2], 0, 0, 0, 0], False),
        (lambda x: np.tanh(x[..., :6] - x.mean()), False),
        (lambda x: np.tanh(x[:, :6] - x.mean(axis=0)[:6] / 2), False),  # as batch normalisation in training
        (lambda x: np.tanh(x[..., :6]) * (1 - 2 * (x[..., 0].max() > 1)), False),  # only in rare states
    ],
)
def test_a_function_gets_batches_only_where_they_change_nothing(act, in_batches):
    def alone(x):
        try:
            return act(x)
        except IndexError:
            return act(x[None])[0]

    sizes = []
    spied = FunctionPolicy(lambda x: sizes.append(len(np.atleast_2d(x))) or act(x), SHORT, "flat")
    found = evaluate(spied, SHORT, 17, warmup=0).episode_means
    expected = evaluate(agents.ObservationPolicy(alone, SHORT), SHORT, 17, warmup=0).episode_means
    assert found == pytest.approx(expected)
    assert not in_batches or sizes.count(17) == SHORT.horizon


@pytest.mark.parametrize(
    ("loader", "message", "line"),
    [
        ("raises", "IndexError", '["weights"]'),
        ("returns_weights", "returned an object of type dict", "def returns_weights"),
        ("acts_wrongly", "must have shape (6,)", "def acts_wrongly"),
    ],
)
def test_a_bad_loader_is_named_with_its_line_and_the_other_rows_are_kept(weights, loader, message, line):
    number = next(number for number, text in enumerate(ALGO.splitlines(), 1) if line in text)
    rows = {"bad": f"algo.py:{loader}(ckpt/*0/final.npy)", "off": "no-relay"}
    with pytest.warns(UserWarning, match=re.escape(f"algo.py, line {number})")):
        table = agents.compare(rows, SHORT, 2)
    assert message in table.failed["bad"] and "seed0/final.npy" in table.failed["bad"]
    assert list(table.to_frame()["name"]) == ["off"] and "bad failed" in table.to_latex()
    with pytest.raises(InputError, match=re.escape(message)):
        agents.compare({"bad": rows["bad"]}, SHORT, 2)


def test_the_leaderboard_keeps_the_rows_that_finish(cli, weights, monkeypatch):
    monkeypatch.setattr(leaderboard, "_write_figure", lambda *_: None)
    added = [f"{name}=algo.py:{name}(ckpt/*0/final.npy)" for name in ("raises", "acts_wrongly")]
    error = cli(
        "leaderboard", "--add", *added, "off=no-relay@short.toml", "--episodes", 2, "--out", "out", code=2
    )
    assert error.count("algo.py, line") == 2
    assert "off believes short.toml, which is the true model" in Path("out/leaderboard.tex").read_text()


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (["ckpt/lr=1,seed0/final.npy"], "'NAME=algo.py:load(ckpt/lr=1,seed0/final.npy)'"),
        (["mine=ckpt/*"], "'NAME=algo.py:load(ckpt/lr=1,seed0)'"),
        (["algo.py"], "algo.py:NAME"),
        (["algo.py:load(nowhere.pt)"], "no such checkpoint"),
        (["algo.py:laod(short.toml)"], "no class or function 'laod'"),
        ({"mine": []}, "is empty"),
        ({"mine": 3}, "mine: expected a policy"),
        ({"mine": [np.tanh, np.tanh]}, "are the same policy"),
        ([np.tanh], "give each row a name"),
    ],
)
def test_bad_rows_are_refused(weights, policies, message):
    with pytest.raises(InputError, match=re.escape(message)):
        agents.compare(policies, SHORT)


def test_latex_has_only_what_pdflatex_reads_and_lets_long_names_wrap():
    text = latex([["policy", "gap"], ["λ=é中--50%", "-1% ± 2"], ["runs/" * 9, "-"]])
    assert text.isascii() and r"$\lambda$=\'{e}{[}U+4E2D]-{}-50\% & $-$1\% $\pm$ 2" in text
    assert text.count(r"runs/\allowbreak") == 8 and r"p{\dimexpr\linewidth" in text
