"""Training and scoring across a suite, and fine-tuning, from the command line."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import agents
import baselines
from agents.runs.folder import Run
from agents.runs.loading import shipped
from agents.runs.weights import Weights
from agents.studies.across_suite import compare_across, print_across
from relay_gym import Scenario, evaluate, generate_plants, suite
from tests.cases import both_needed, scalar

TINY = "-n", 64, "--hyperparams", "n_envs=8", "batch_size=32"


@pytest.fixture
def few(monkeypatch):
    """Three short networks stand in for a suite."""
    gentle = [each for each in suite("small", "validation") if each.link.bits <= 6]
    networks = [Scenario.load(each, horizon=5) for each in gentle[:3]]
    monkeypatch.setattr("agents.cli.compare.suite", lambda *_: networks)
    monkeypatch.setattr("agents.runs.training.CURVE_POINTS", 1)
    return networks


def test_gaps_are_paired_and_their_interval_is_over_networks(cli, few):
    found = json.loads(cli("compare", "--suite", "small", "--policies", "no-relay", "--seed", 1, "--json"))

    def mean(name, number):
        return evaluate(baselines.make(name, few[number]), few[number], 2, 3 + number, warmup=50).mean

    gaps = np.array([mean("no-relay", k) / mean("local-search", k) - 1 for k in range(3)])
    reference, row = found["policies"]
    assert (reference["name"], reference["gap"]["mean"]) == ("local-search", 0)
    assert row["gap"]["interval"] == pytest.approx(list(stats.ttest_1samp(gaps, 0).confidence_interval()))
    assert row["worst"] == {"network": few[gaps.argmax()].name, "gap": pytest.approx(gaps.max())}


def test_a_policy_that_diverges_on_one_network_has_no_mean(capsys):
    sensors = [{"C": 1, "R": 1, "gain": 0}]
    relays = [{"listens": [0], "listen_gain": "perfect", "gain": 1e4}]
    networks = [
        scalar(A, name=f"a{A}", sensors=sensors, relays=relays, link={"bits": 32}) for A in (0.5, 1.5)
    ]
    found = compare_across(networks, ["no-relay"], episodes=1, seed=0)
    assert found["policies"][-1]["gap"]["mean"] == math.inf
    print_across(found | {"suite": "two", "split": "test"})
    assert "diverged on 1" in capsys.readouterr().out


@pytest.mark.usefixtures("short_episodes")
def test_a_run_across_a_suite_resumes_and_acts_anywhere(cli, few):
    assert "validation networks" in cli("--suite", "small", "--out", "run", *TINY)
    assert "--algo graph --suite small -n 64" in Run.open("run").settings.command
    first = Weights.read(Run.open("run").folder / "agent.npz").arrays
    second = Weights.read(agents.resume("run", n_timesteps=96) / "agent.npz").arrays
    assert any((first[name] != second[name]).any() for name in first)
    mesh = Scenario.load("mesh", horizon=2)
    assert math.isfinite(evaluate(agents.load("run", mesh), mesh, 1, warmup=0).mean)


def test_fine_tuning_starts_from_the_shipped_weights(cli, few):
    cli(
        "--algo", "graph", "--init", "pretrained", "--out", "run", "--no-compare", *TINY, "learning_rate=1e-4"
    )
    start, tuned = (
        Weights.read(path).arrays
        for path in (shipped("any")["graph"][0], Run.open("run").folder / "agent.npz")
    )
    assert 0 < max(np.abs(start[name] - tuned[name]).max() for name in start) < 1e-3


@pytest.mark.usefixtures("short_episodes")
def test_the_default_comparison_includes_message_passing_on_a_scenario_of_ones_own(cli, monkeypatch):
    monkeypatch.setattr("agents.studies.comparison.FMINCON_SECONDS", 0.01)
    monkeypatch.setattr("agents.studies.default_rows.default_schedulers", lambda _: ["no-relay"])
    both_needed(0.9, horizon=5).save("mine.toml")
    assert "message-passing" in cli("compare", "--scenario", "mine.toml", "--episodes", 2)
    assert "message-passing" not in cli("compare", "--env", "RelayKF-Mesh-v0", "--episodes", 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--algo ppo --suite small", "needs --algo graph"),
        ("--algo ppo --init pretrained", "needs --algo graph"),
        ("--init nowhere", "or a run folder"),
        ("--init pretrained --hyperparams net_arch=[3]", "need net_arch"),
        ("--suite small --power-budget 2", "drop --power-budget"),
        ("compare --split test", "add --suite"),
        ("compare --suite medium --policies joint", "on medium-test-00"),
    ],
)
def test_bad_input_is_refused(cli, tmp_path, words, message):
    assert message in cli(*words.split(), code=2)
    assert not (tmp_path / "runs").exists()


def test_the_channels_suite_has_index_as_its_reference_and_its_gap_to_the_bound(cli, monkeypatch):
    networks = [generate_plants(3, 1, seed, horizon=5, name=f"n{seed}") for seed in range(2)]
    monkeypatch.setattr("agents.cli.compare.suite", lambda *_: networks)
    found = json.loads(cli("compare", "--suite", "channels", "--policies", "joint", "--json", "--out", "out"))
    row = next(row for row in found["policies"] if row["name"] == found["reference"] == "index")
    above = [row["networks"][each.name]["mean"] / baselines.lower_bound(each) - 1 for each in networks]
    assert row["gap_to_bound"]["mean"] == pytest.approx(np.mean(above))
    assert "to the lower bound" in Path("out/comparison.tex").read_text()
