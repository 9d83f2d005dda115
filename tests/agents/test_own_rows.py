"""A researcher's policy in our tables: pooled seeds, what a row trained on, records, and the leaderboard."""

import functools
import json
import re
import runpy
import shlex
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import baselines
from agents.learners.settings import Settings
from agents.runs.folder import Run
from agents.studies import board, comparison, leaderboard, pooling, provenance
from relay_gym import InputError, Scenario, evaluate
from relay_gym.evaluation import playing
from relay_gym.registry import ENVIRONMENTS

ROOT = Path(__file__).parents[2]
TRACKING = "--env", "RelayKF-Tracking-v0"
LIMIT = functools.cache(comparison.reference_value)
POLICY = """
from relay_gym import Decision

class Mine:
    batched = True

    def decide(self, state):
        return Decision([[1]] * len(state.covariance), [[{share}, 2 - {share}, 2]] * len(state.covariance))
"""


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    """Drawing takes longer than all the rest here, and test_cli.py draws."""
    monkeypatch.setattr(leaderboard, "_write_figure", lambda *_: None)


@pytest.fixture
def seeds(cli):
    """Writes policies in files, and returns the (seeds, episodes) means of each on its own."""

    def write(name, shares, episodes=20):
        means = []
        for seed, share in enumerate(shares):
            Path(f"{name}{seed}.py").write_text(POLICY.format(share=share))
            policy = runpy.run_path(f"{name}{seed}.py")["Mine"]()
            means.append(evaluate(policy, "paper-one-relay", episodes).episode_means)
        return np.array(means)

    return write


@pytest.fixture
def small(cli, monkeypatch, short_episodes):
    """A board of two schedulers and three episodes in the folder `small`, and a list of what is played."""
    played, score = [], comparison.score

    def spy(named, *arguments, **options):
        played.append(named.name)
        return score(named, *arguments, **options)

    monkeypatch.setattr(
        leaderboard, "playable_rows", lambda _: {name: [name] for name in ("no-relay", "per-relay")}
    )
    monkeypatch.setattr(comparison, "score", spy)
    monkeypatch.setattr(comparison, "reference_value", LIMIT)
    cli("leaderboard", *TRACKING, "--episodes", 3, "--out", "small")
    played.clear()
    return played


def rows(table):
    return {row["name"]: row for row in table["policies"]}


def stored_rows(folder):
    return rows(json.loads(Path(folder, "leaderboard.json").read_text())["environments"][0])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).iterdir()}


def half_width(samples):
    return stats.sem(samples) * stats.t.ppf(0.975, len(samples) - 1)


def gap_and_half_width(row):
    return row["gap_to_best"]["mean"], np.ptp(row["gap_to_best"]["interval"]) / 2


def expected_gap(means, base):
    ratio = means.mean() / base.mean()
    over_episodes, over_seeds = half_width(means.mean(axis=0) - ratio * base), half_width(means.mean(axis=1))
    return ratio - 1, np.hypot(over_episodes, over_seeds) / base.mean()


def test_a_pools_interval_covers_episodes_and_seeds(cli, seeds):
    means = seeds("seed", [0.8, 1.0, 1.3])
    words = "compare", "--policies", "per-relay", "mine=seed*.py:Mine", "--episodes", 20
    row = rows(json.loads(cli(*words, "--json")))["mine"]
    base = evaluate(baselines.make("per-relay", "paper-one-relay"), "paper-one-relay", 20).episode_means
    assert gap_and_half_width(row) == pytest.approx(expected_gap(means, base))
    spread = np.hypot(half_width(means.mean(axis=0)), half_width(means.mean(axis=1)))
    assert row["interval"] == pytest.approx([means.mean() - spread, means.mean() + spread])
    assert [one["policy"] for one in row["seeds"]] == [f"seed{seed}.py:Mine" for seed in range(3)]
    assert row["trained_on"] == "unknown"


def test_a_gap_to_a_pool_covers_that_pools_seeds_too(cli, seeds):
    good, (bad,) = seeds("good", [0.8, 1.0, 1.3]), seeds("bad", [0.1])
    words = "good=good*.py:Mine", "bad0.py:Mine", "--trained-on", "sampled reward", "nothing"
    found = rows(json.loads(cli("compare", "--policies", *words, "--episodes", 20, "--json")))
    over_episodes = half_width(bad - bad.mean() / good.mean() * good.mean(axis=0)) / good.mean()
    spread = np.hypot(over_episodes, half_width(bad.mean() / good.mean(1)))
    assert gap_and_half_width(found["bad0.py:Mine"]) == pytest.approx((bad.mean() / good.mean() - 1, spread))
    assert [row["trained_on"] for row in found.values()] == [
        "sampled reward (as stated)",
        "nothing (as stated)",
    ]


def test_how_pools_are_written(cli):
    Path("gamma=0.5,lr=1").mkdir()
    words = ["gamma=0.5,lr=1", "a=x.zip,y.zip", "runs/k=1", "a=z:Mine", "b=gamma=0.5,lr=1", "c=gam*"]
    assert pooling.rows_in(words) == {
        "gamma=0.5,lr=1": ["gamma=0.5,lr=1"],
        "a": ["x.zip", "y.zip", "z:Mine"],
        "runs/k=1": ["runs/k=1"],
        "b": ["gamma=0.5,lr=1"],
        "c": ["gamma=0.5,lr=1"],
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compare --policies a=m.py:Mine,./m.py:Mine", "are the same policy"),
        ("compare --policies a=pretrained:ppo,pretrained:ppo:0", "both have the training seed 0"),
        ("compare --policies a=pretrained:ppo,pretrained:sac:1", "mixes: ppo; sac"),
        ("compare --policies a=no-relay,m.py:Mine", "is a scheduler"),
        ("compare --policies joint=m.py:Mine", "name of another policy"),
        ("compare --policies a=m.py:Mine,", "NAME=POLICY,POLICY"),
        ("compare --policies a=runs/*", "nothing matches runs/*"),
        ("compare --policies m.py:Mine --trained-on sampled reward", "one quoted text"),
        ("compare --policies no-relay --trained-on nothing", "is for outside policies"),
        ("compare --policies no-relay --episodes 1e6 --record", "above the limit of 2 GB; ask for at most"),
        ("compare --suite small --record", "--record is for one scenario"),
        ("leaderboard --add ppo=m.py:Mine", "has a row 'ppo'"),
        ("leaderboard --add m.py:Mine --seed 1", "for the seed 0, not 1"),
        ("leaderboard --add m.py:Mine --update .", "use one"),
        ("leaderboard --add m.py:Mine --out .", "never overwritten"),
        ("leaderboard --rows joint", "--update DIR"),
        ("leaderboard --stored nowhere", "holds no leaderboard"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, words, message):
    Path("m.py").write_text(POLICY.format(share=1))
    assert message in cli(*words.split(), code=2)
    assert {path.name for path in Path().iterdir()} <= {"m.py", "__pycache__"}


@pytest.mark.parametrize(
    ("algo", "options", "expected"),
    [
        ("ppo", {}, "expected reward"),
        ("ppo", {"hyperparams": {"reward": "trace"}}, "sampled reward"),
        ("lookahead", {}, "the model"),
        ("graph", {"suites": ["small"]}, "generated networks"),
        ("graph", {"init": "pretrained"}, "generated networks, then the model"),
    ],
)
def test_what_a_run_trained_on(algo, options, expected, tmp_path):
    scenario = Scenario.load("tracking")
    run = Run.create(tmp_path, scenario, Settings.choose(algo, scenario, **options))
    assert provenance.trained_on(provenance.settings_of(str(run.folder), scenario)) == expected


def test_a_record_holds_the_scored_episodes_of_each_policy(cli, seeds):
    means = seeds("seed", [0.8, 1.3], episodes=3)
    cli("compare", "--policies", "mine=seed*.py:Mine", "no-relay", "--episodes", 3, "--record", "steps")
    index = json.loads(Path("steps/record.json").read_text())
    assert [each["row"] for each in index["policies"]] == ["mine", "mine", "no-relay"]
    for each, expected in zip(index["policies"], means, strict=False):
        with np.load(Path("steps", each["file"])) as steps:
            assert steps["cost"].mean(axis=1) == pytest.approx(expected)
            assert (steps["age"].shape, steps["format_version"], each["warmup"]) == ((3, 200, 2), 1, 50)
    assert Scenario.load("steps/scenario.toml") == Scenario.load("paper-one-relay")


def test_a_record_that_the_disk_cannot_hold_is_refused(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    assert "the disk has" in cli("compare", "--policies", "no-relay", "--record", code=2)


def test_an_added_row_is_paired_with_the_official_ones_and_changes_none(cli, seeds, monkeypatch):
    means, before = seeds("seed", [0.8, 1.0, 1.3]), contents(board.OFFICIAL)
    monkeypatch.setattr(comparison, "reference_value", None)
    output = cli("leaderboard", "--add", "mine=seed*.py:Mine", "--episodes", 20, "--out", "out")
    assert max(map(len, output.splitlines())) <= 80 and contents(board.OFFICIAL) == before
    found, official = stored_rows("out"), board.Board.read(board.OFFICIAL / "paper-one-relay.npz")
    base = evaluate(baselines.make("joint", "paper-one-relay"), "paper-one-relay", 20).episode_means
    assert gap_and_half_width(found.pop("mine")) == pytest.approx(expected_gap(means, base), rel=1e-5)
    assert list(found) == list(official.rows)
    for name, row in official.rows.items():
        assert found[name]["mean"] == row["mean"]
        assert found[name]["gap_to_best"]["mean"] == pytest.approx(row["gap_to_best"]["mean"], abs=1e-6)


@pytest.mark.parametrize("preset", ENVIRONMENTS.values())
def test_the_official_results_are_for_todays_scenarios_and_in_the_manual(preset):
    official = board.Board.read(board.OFFICIAL / f"{preset}.npz")
    assert Scenario.load(json.loads(official.played["scenario"])) == Scenario.load(preset)
    assert len(official.results[official.table["best"]][0].episode_means) == leaderboard.EPISODES[preset]
    assert provenance.UNKNOWN not in {row["trained_on"] for row in official.rows.values()}
    section = leaderboard.as_markdown([official.table]).partition("\n## ")[2]
    assert section in (ROOT / "docs" / "leaderboard.md").read_text(encoding="utf-8")


def test_nothing_is_paired_with_other_episodes(cli, small, monkeypatch):
    stored = board.Board.read(Path("small/tracking.npz"))
    assert stored.mismatch(0) == ""
    longer = json.dumps(json.loads(stored.played["scenario"]) | {"horizon": 300})
    assert "horizon changed" in replace(stored, played=stored.played | {"scenario": longer}).mismatch(0)
    monkeypatch.setattr(playing, "_EVALUATION", 2)
    for words in (["--stored", "small", "--add", "pretrained:ppo"], ["--update", "small"]):
        assert "random draws" in cli("leaderboard", *TRACKING, *words, code=2)
    assert small == []


def test_an_update_plays_what_is_missing_or_named_and_survives_a_stop(cli, small, monkeypatch):
    names = "no-relay", "per-relay", "always-xor", "random"
    monkeypatch.setattr(leaderboard, "playable_rows", lambda _: {name: [name] for name in names})
    update, load_entry = ("leaderboard", *TRACKING, "--update", "small"), leaderboard.load_entry

    def stop_at_random(name, *arguments):
        if name == "random":
            raise KeyboardInterrupt
        return load_entry(name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(leaderboard, "load_entry", stop_at_random)
        cli(*update, code=130)
    cli(*update)
    cli(*update, "--rows", "no-relay")
    assert small == ["always-xor", "random", "no-relay"]
    at_once = rows(json.loads(cli("compare", *TRACKING, "--policies", *names, "--episodes", 3, "--json")))
    for name, row in stored_rows("small").items():
        assert row["gap_to_best"]["mean"] == pytest.approx(at_once[name]["gap_to_best"]["mean"], abs=1e-6)
    assert "no official row is called 'jiont'" in cli(*update, "--rows", "jiont", code=2)


def test_no_update_drops_a_row_of_ones_own(cli, small, monkeypatch):
    Path("m.py").write_text(POLICY.format(share=1))
    cli("leaderboard", *TRACKING, "--stored", "small", "--add", "mine=m.py:Mine", "--out", "own")
    update, before = ("leaderboard", *TRACKING, "--update", "own"), contents("own")
    for words in (["--episodes", 4], ["--episodes", 3, "--seed", 1], []):
        assert "(mine) cannot be paired" in cli(*update, "--rows", "all", *words, code=2)
    assert contents("own") == before
    cli(*update, "--rows", "all", "--episodes", 3)
    assert "mine" in stored_rows("own")
    monkeypatch.setattr(leaderboard, "playable_rows", lambda _: {"mine": ["pretrained:ppo"]})
    assert "your own row 'mine'" in cli(*update, "--rows", "mine", code=2)


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_a_graph_row_of_an_earlier_release_stays_and_is_no_longer_asked_for(tmp_path):
    old = leaderboard.begin("paper-one-relay", 0, 2)
    assert "graph" not in leaderboard.outdated(old)
    leaderboard.measure(old, ["no-relay", "graph"], tmp_path)
    (stored,) = board.read_boards(tmp_path).values()
    assert stored.rows.keys() == {"no-relay", "graph"} and leaderboard.own_rows(stored) == []
    assert "message-passing" in leaderboard.outdated(stored)


def test_an_update_goes_on_from_no_row_and_from_a_cut_table(cli, small):
    Path("killed").mkdir()
    for left_behind in (".relay-gym.lock", ".tracking.npz.partial"):
        Path("killed", left_behind).touch()
    update, table = (
        ("leaderboard", *TRACKING, "--episodes", 3, "--update", "killed"),
        "killed/leaderboard.json",
    )
    cli(*update)
    Path(table).write_bytes(Path(table).read_bytes()[:200])
    cli(*update)
    assert small == ["no-relay", "per-relay"] and not list(Path("killed").glob(".*"))
    for name, row in stored_rows("small").items():
        assert stored_rows("killed")[name]["mean"] == row["mean"]
    Path(table).write_text('{"format_version": 2}')
    assert "upgrade" in cli(*update, code=2)


def test_an_update_works_out_gaps_and_the_limit_anew_and_plays_nothing(cli, small):
    expected, stored = stored_rows("small"), board.Board.read(Path("small/tracking.npz"))
    stored.limit["value"] *= 2
    stored.refresh()
    stored.rows["no-relay"]["gap_to_best"]["interval"] = [0, 0]
    stored.save(Path("small"))
    cli("leaderboard", *TRACKING, "--update", "small")
    assert small == []
    for key in ("gap_to_best", "gap_to_limit"):
        found, wanted = stored_rows("small")["no-relay"][key], expected["no-relay"][key]
        assert found["mean"] == pytest.approx(wanted["mean"], abs=1e-5)
        assert found["interval"] == pytest.approx(wanted["interval"], abs=1e-5)


def test_a_row_known_by_its_summary_loses_its_interval_when_the_best_changes(small):
    stored = board.Board.read(Path("small/tracking.npz"))
    del stored.entries["no-relay"], stored.results["no-relay"]
    entry = pooling.load_entry("half-bits", ["half-bits"], Scenario.load("tracking"))
    stored.put(entry, leaderboard.play(stored, entry))
    row, best = stored.rows["no-relay"], stored.rows["half-bits"]
    assert row["gap_to_best"]["mean"] == pytest.approx(row["mean"] / best["mean"] - 1)
    assert np.isnan(row["gap_to_best"]["interval"]).all()


def test_a_damaged_board_is_named(small):
    path = Path("small/tracking.npz")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"tracking\.npz is cut short"):
        board.read_boards(path.parent)


def test_a_leaderboard_of_the_first_release_opens(cli):
    released = Path(__file__).with_name("release-0.1.0") / "leaderboard"
    assert "hybrid-ppo" in cli("leaderboard", "--stored", released, "--out", "out")
    then, now = stored_rows(released), stored_rows("out")
    assert {name: {key: now[name][key] for key in row} for name, row in then.items()} == then
    words = "--env", "RelayKF-Bank-v0", "--stored", released, "--add", "pretrained:ppo"
    assert "without their episodes' means" in cli("leaderboard", *words, code=2)


def test_the_manuals_examples_run(cli, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    page = (ROOT / "docs" / "comparing.md").read_text(encoding="utf-8")
    commands = re.findall(
        r"(?m)^python train\.py (.*(?:--add|--record) .*examples/.*|.*examples/.*--record.*)", page
    )
    added, _ = (cli(*shlex.split(command, comments=True), "--episodes", 3) for command in commands)
    assert "yours, trained on nothing (as stated): mine" in added
    exec(re.search(r"```python\n(import json.*?)```", page, re.S)[1], {})
    ages = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert 0 < float(ages["per-relay"]) < float(ages["no-relay"])
