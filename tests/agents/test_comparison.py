"""What a comparison says about its policies, its intervals and itself."""

import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
import baselines
from agents.runs.curve import curve_point
from agents.runs.storage import write_csv
from agents.studies import comparison, tables
from agents.studies.default_rows import default_schedulers
from agents.studies.latex import latex
from agents.studies.pooling import load_entry
from agents.studies.resolve import resolve
from baselines.bounds.best import Bound
from relay_gym import InputError, Scenario, State, evaluate
from tests.cases import Always, scalar

TRACKING = "--env", "RelayKF-Tracking-v0"
POLICY = """
from relay_gym import Decision
import settings

class Mine:
    def decide(self, state):
        return Decision([1], [settings.POWER, {second}, 1])
"""


def entries(scenario, *names):
    return [load_entry(name, [name], scenario) for name in names]


def rows(output):
    return {row["name"]: row for row in json.loads(output)["policies"]}


def write_policy(folder, power=1, second=1):
    Path(folder).mkdir()
    Path(folder, "settings.py").write_text(f"POWER = {power}")
    Path(folder, "policy.py").write_text(POLICY.format(second=second))
    return f"{folder}/policy.py:Mine"


def test_two_files_of_one_name_are_two_policies_with_their_own_imports(cli):
    words = write_policy("old"), write_policy("new", second=1.5), write_policy("newer", power=2)
    found = rows(cli("compare", *TRACKING, "--policies", *words, "--episodes", 1, "--json"))
    assert [found[word]["mean_power"] for word in words] == pytest.approx([3, 3.5, 4])


@pytest.mark.parametrize(
    ("second", "message"), [(9, "spends 11"), ("1 / 0", "policy.py, line 7"), ("(", "SyntaxError")]
)
def test_a_failing_policy_is_named(cli, second, message):
    word = write_policy("mine", second=second)
    error = cli("compare", *TRACKING, "--policies", "no-relay", word, "--episodes", 2, code=2)
    assert f"error: {word}: " in error and message in error


def test_a_heavy_tail_is_said_in_every_format(tmp_path):
    bank = Scenario.load("bank", channel={"correlation": 0.1})
    result = comparison.compare(bank, entries(bank, "always-xor", "no-relay"), 20, 0)
    cells = tables.comparison_cells(result)
    for text in (tables.markdown(cells), latex(cells, tables.footnotes(result))):
        assert text.count("heavy tail") == 2 and "±" not in text and r"\pm" not in text
    write_csv(tmp_path / "rows.csv", tables.flat_rows(result))
    for row in csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()):
        assert "too heavy" in row["note"]
        assert row["mean_low"] == row["gap_to_best_high"] == row["gap_to_limit_low"] == ""


def test_beating_the_bound_raises_an_alarm(cli, monkeypatch):
    words = "compare", *TRACKING, "--policies", "per-relay", "half-bits", "--episodes", 50
    assert "wrong" not in cli(*words)
    monkeypatch.setattr(baselines, "best_bound", lambda scenario: Bound(0.6, "too-high"))
    output = cli(*words)
    assert "Something is wrong: per-relay" in output and output.count("wrong") == 1


def test_fmincon_runs_the_first_episodes_that_its_time_allows(cli, monkeypatch):
    monkeypatch.setattr(comparison, "FMINCON_SECONDS", 0.01)
    scenario = Scenario.load("tracking", horizon=5)
    result = comparison.compare(scenario, entries(scenario, "per-relay"), 9, 0, with_fmincon=True)
    row = next(row for row in result["policies"] if row["name"] == "fmincon")
    own, rival = (evaluate(baselines.make(n, scenario), scenario, 1).mean for n in ("fmincon", "per-relay"))
    assert row["episodes"] == 1 and row["gap_to_best"]["mean"] == pytest.approx(own / rival - 1)
    assert "fmincon (1 ep.)" in tables.markdown(tables.comparison_cells(result))


def test_fmincon_is_left_out_where_an_episode_would_take_minutes():
    mesh = Scenario.load("mesh", horizon=5)
    result = comparison.compare(mesh, entries(mesh, "no-relay"), 2, 0, with_fmincon=True)
    assert any(note.startswith("fmincon is left out") for note in tables.footnotes(result))


@pytest.mark.parametrize(("kind", "options"), [(A2C, {}), (SAC, {"buffer_size": 100})])
def test_vecnormalize_statistics_are_found_or_refused(kind, options, tmp_path):
    scenario, state = Scenario.load("paper-one-relay"), State([[2.0]], [0.3, 1.5], [2.0], [[4.0, 0.8]])

    def train(folder, wrap, **saving):
        env = wrap(DummyVecEnv([lambda: gym.make("RelayKF-v0")]))
        saver = CheckpointCallback(20, str(tmp_path / folder), **saving)
        kind("MlpPolicy", env, seed=0, **options).learn(20, saver)
        return tmp_path / folder / "rl_model_20_steps.zip", env

    def check(path, normalise):
        model = kind.load(path)
        direct = agents.ObservationPolicy(
            lambda x: model.predict(normalise(x), deterministic=True)[0], scenario
        )
        found = resolve(str(path), scenario).policy.decide(state)
        assert found.power == pytest.approx(direct.decide(state).power)

    path, env = train("checkpoints", VecNormalize, save_vecnormalize=True)
    check(path, env.normalize_obs)

    zoo = tmp_path / "zoo"
    (zoo / "RelayKF-v0").mkdir(parents=True)
    path = path.rename(zoo / "best_model.zip")
    with pytest.raises(InputError, match="trained under VecNormalize"):
        resolve(str(path), scenario)
    env.save(zoo / "RelayKF-v0" / "vecnormalize.pkl")
    check(path, env.normalize_obs)

    check(train("rewards", lambda env: VecNormalize(env, norm_obs=False))[0], np.copy)
    plain, _ = train("plain", lambda env: env)
    env.save(plain.with_name("vecnormalize.pkl"))  # another model's
    check(plain, np.copy)


def test_the_default_rivals_fit_the_limits():
    assert {"index", "max-age", "round-robin"} <= set(default_schedulers(Scenario.load("fleet")))
    battery = default_schedulers(Scenario.load("battery"))
    assert battery[:3] == ["power-price", "tuned-rule", "joint"]
    assert "round-robin" not in default_schedulers(Scenario.load("bank"))


@pytest.mark.usefixtures("no_tail_check")
@pytest.mark.parametrize(
    ("gains", "keys", "expected"),
    [
        ([1], {}, {"joint"}),
        ([1, 4], {}, {"joint", "equal-power", "random"}),
        ([1, 4], {"slots": 1}, {"joint", "max-age", "round-robin", "random"}),
        ([1, 4], {"channel": {"knowledge": "statistics"}}, {"joint", "joint-naive", "equal-power", "random"}),
    ],
)
def test_without_relays_each_distinct_policy_is_listed_once(gains, keys, expected):
    sensors = [{"C": 1, "R": 1, "gain": gain} for gain in gains]
    scenario = scalar(sensors=sensors, power_budget=6, horizon=20, **keys)
    names = default_schedulers(scenario)

    def mean(name):
        return evaluate(baselines.make(name, scenario), scenario, 2, warmup=5).mean

    means = sorted(map(mean, names))
    assert set(names) == expected and (np.diff(means) > 1e-6).all()
    for left_out in ("select-then-power", "no-relay-power", "exhaustive", "per-relay", "always-xor"):
        assert np.isclose(mean(left_out), means, rtol=1e-5).any()


@pytest.mark.usefixtures("short_episodes")
def test_a_model_based_agent_says_which_model_it_was_given():
    def trained_on(word, **changes):
        return load_entry(word, [word], Scenario.load("bank", **changes)).trained_on

    assert trained_on("pretrained:lookahead", horizon=7, name="mine") == "the model"
    assert trained_on("pretrained:lookahead", process={"A": 1.1}) == (
        "the model of bank, but given this scenario's model (changed: process)"
    )
    assert trained_on("pretrained:ppo", process={"A": 1.1}) == "expected reward"


def test_a_table_names_the_cost_and_the_bound(capsys):
    scenario = Scenario.load("tracking", cost={"weight": [3, 1]}, horizon=5)
    tables.print_comparison(comparison.compare(scenario, entries(scenario, "random"), 1, 0))
    output = capsys.readouterr().out
    assert "Tr WP" in output and "Tr P" not in output
    assert f"({baselines.best_bound(scenario).name})" in output


def test_a_learning_curve_never_plays_the_testing_part(tmp_path):
    np.save(tmp_path / "gains.npy", np.repeat([[1e6], [1e-6]], 50, axis=0))
    channel = {"fading": "replay", "file": tmp_path / "gains.npy", "split": 0.5}
    scenario = scalar(A=0.5, R=0, link={"quantizer": "none"}, channel=channel)
    for given in (scenario, scenario.for_testing()):
        assert curve_point(Always([], [1]), given).mean == pytest.approx(1)
    assert evaluate(Always([], [1]), scenario, 2).mean > 1.3
