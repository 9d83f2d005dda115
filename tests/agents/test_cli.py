import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from scipy import stats
from stable_baselines3 import A2C

import agents
import baselines
from agents.cli import COMMANDS
from relay_gym import Scenario, evaluate

ROOT = Path(__file__).parents[2]
TRACKING = "--env", "RelayKF-Tracking-v0"


@pytest.fixture(autouse=True)
def brief_fmincon(monkeypatch):
    monkeypatch.setattr("agents.studies.comparison.FMINCON_SECONDS", 0.1)


def rows(output):
    return {row["name"]: row for row in json.loads(output)["policies"]}


@pytest.mark.usefixtures("short_episodes")
def test_training_saves_the_run_and_prints_the_comparison(cli):
    words = (
        *TRACKING,
        "--power-budget",
        6,
        "-n",
        8000,
        "--seed",
        3,
        "--hyperparams",
        "gamma=0.5",
        "--episodes",
        2,
    )
    output, folder = cli(*words), Path("runs", "ppo-tracking-1")
    assert all(
        text in output for text in (str(folder), "gap to", "lower bound", "±", "exhaustive", "fmincon")
    )
    (own,) = (line for line in output.splitlines() if line.startswith(">"))
    assert re.fullmatch(rf"> {re.escape(str(folder))} +your agent +[\d.]+ .*%.*", own)
    assert "Your agent is at most" in output and output.endswith("--algo lookahead --env RelayKF-Bank-v0\n")
    stored = json.loads((folder / "run.json").read_text())
    assert (stored["format_version"], stored["settings"]["seed"]) == (1, 3)
    assert stored["settings"]["hyperparams"]["gamma"] == 0.5 and "torch" in stored["versions"]
    again = rows(cli("evaluate", folder, "--episodes", 2, "--json"))[str(folder)]
    assert again["mean"] == rows((folder / "comparison.json").read_text())[str(folder)]["mean"]
    assert again["mean_power"] == pytest.approx(6)


def test_the_help_leads_with_the_commands(cli, capsys):
    with pytest.raises(SystemExit):
        cli("--help")
    first_screen = capsys.readouterr().out.splitlines()[:15]
    assert {line.split()[0] for line in first_screen if line} >= COMMANDS.keys()


def test_the_gap_is_a_ratio_with_the_delta_methods_interval(cli):
    output = cli(
        "compare", *TRACKING, "--policies", "joint", "per-relay", "--episodes", 8, "--seed", 5, "--json"
    )
    best, other = (evaluate(baselines.make(n, "tracking"), "tracking", 8, 5) for n in ("joint", "per-relay"))
    gradient = np.array([1 / best.mean, -other.mean / best.mean**2])
    error = np.sqrt(gradient @ np.cov(other.episode_means, best.episode_means) @ gradient / 8)
    expected = stats.t.interval(0.95, 7, other.mean / best.mean - 1, error)
    found = rows(output)["per-relay"]
    assert found["gap_to_best"]["interval"] == pytest.approx(expected)
    assert found["gap_to_limit"]["mean"] == pytest.approx(other.mean / baselines.lower_bound("tracking") - 1)


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_a_users_class_function_and_model_join_the_comparison(cli):
    model = A2C("MlpPolicy", gym.make("RelayKF-Tracking-v0"), seed=0)
    model.save("mine")
    own = [f"{ROOT}/examples/my_policy.py:{name}" for name in ("HelpTheWeaker", "always_xor")]
    words = *own, "mine.zip", "always-xor", "pretrained:ppo"
    found = rows(cli("compare", *TRACKING, "--policies", *words, "--episodes", 3, "--json"))
    assert found[own[0]]["mean"] < found[own[1]]["mean"] == pytest.approx(found["always-xor"]["mean"])
    direct = agents.ObservationPolicy(
        lambda x: model.predict(x, deterministic=True)[0], Scenario.load("tracking")
    )
    assert found["mine.zip"]["mean"] == pytest.approx(evaluate(direct, "tracking", 3).mean)
    assert [found[word]["kind"] for word in words] == ["yours"] * 3 + ["scheduler", "model-free"]
    assert "(7,)" in cli("compare", "--policies", "mine.zip", code=2)


def test_a_diverged_policy_is_flagged_in_the_table(cli):
    Scenario.load("tracking", power_budget=0, process={"A": 1.4 * np.eye(2)}, link={"bits": 64}).save(
        "deaf.toml"
    )
    words = "compare", "--scenario", "deaf.toml", "--policies", "no-relay", "--episodes", 2
    assert "diverged in 2" in cli(*words)
    assert rows(cli(*words, "--json"))["no-relay"]["mean"] is None


def test_a_new_scenario_checks(cli):
    cli("scenario", "new", "plant.toml")
    assert "never overwritten" in cli("scenario", "new", "plant.toml", code=2)
    found = json.loads(cli("scenario", "check", "plant.toml", "--json"))
    assert found["size"]["configurations"] == 3 and "joint" in found["schedulers"]
    assert "scalar plant" in found["refused"]["optimal"] and found["stability"]["verdict"] == "guaranteed"


def test_the_templates_batteries_slots_and_control_check(cli):
    cli("scenario", "new", "plant.toml")
    keys = r"slots|\[battery\]|capacity = [48]|refill = \"solar|harvest_share|\[control\]|B =|\w+_cost"
    Path("all.toml").write_text(re.sub(rf"(?m)^# (?={keys})", "", Path("plant.toml").read_text()))
    found = json.loads(cli("scenario", "check", "all.toml", "--json"))
    assert (found["cost"], found["slots"]) == ("LQG cost", 2)
    assert [(each["harvest"], each["capacity"]) for each in found["batteries"]] == [(2, 8), (1, 4), (1, 4)]


def test_stability_never_says_unstable(cli):
    output = cli("stability", "--env", "RelayKF-Bank-v0", "--configuration", "0b11", "--power", 0.1, 0.1, 0.1)
    assert "not guaranteed" in output and "unstable" not in output


def test_watch_saves_a_gif(cli):
    cli("watch", "per-relay", "--steps", 3)
    with Image.open("episode.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_the_paper_with_an_agent_on_top(cli, monkeypatch):
    for module in ("experiments", "claims"):
        monkeypatch.setattr(f"agents.studies.paper.{module}.BUDGETS", (1.0, 4.0, 20.0))
    output = cli("paper", "--episodes", 2, "--agents", "pretrained:ppo", "--out", "figures")
    assert "30-40%" in output and "half-bits" in output
    assert max(map(len, output.splitlines())) <= 80
    for name in ("relay-selection", "power-control", "xor-map"):
        assert Path(f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert Path(f"figures/{name}.png").stat().st_size > 10_000
    points = list(csv.DictReader(Path("figures/power-control.csv").read_text().splitlines()))
    point = next(p for p in points if (p["scheme"], p["power_budget"]) == ("joint", "4.0"))
    direct = evaluate(baselines.make("joint", "paper-one-relay"), "paper-one-relay", 2, warmup=50)
    assert float(point["mean_trace"]) == direct.mean
    assert points[-1]["scheme"] == "pretrained:ppo"


@pytest.mark.usefixtures("no_tail_check", "short_episodes")
def test_the_leaderboard_has_every_scheduler_and_seed(cli):
    output = cli("leaderboard", *TRACKING, "--episodes", 2, "--out", "board")
    assert max(map(len, output.splitlines())) <= 80
    (board,) = json.loads(Path("board/leaderboard.json").read_text())["environments"]
    found = {row["name"]: row for row in board["policies"]}
    assert found.keys() >= {*baselines.names("tracking"), "joint-naive", "ppo", "lookahead"}
    assert found["ppo"]["mean"] == pytest.approx(np.mean([one["mean"] for one in found["ppo"]["seeds"]]))
    assert found["lookahead"]["kind"] == "model-based"
    assert "python train.py --algo ppo" in Path("board/leaderboard.md").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("comapre", "did you mean 'compare'"),
        ("--env RelayKF-v9", "unknown environment"),
        ("--power-budget 1,5", "ambiguous"),
        ("--hyperparams gama=1", "did you mean 'gamma'"),
        ("--hyperparams gamma", "key=value"),
        ("--hyperparams gamma=high", "gamma"),
        ("--hyperparams n_envs=0", "envs"),
        ("--resume nowhere", "no such run folder"),
        ("evaluate nowhere", "no such run folder"),
        ("compare --policies jiont", "did you mean 'joint'"),
        ("compare --policies nowhere:Policy", "no module 'nowhere'"),
        ("compare --env RelayKF-Large-v0 --policies exhaustive", "Use local-search"),
        ("scenario check nowhere.toml", "no such scenario file"),
        ("--episodes 1000000000", "limit of 10,000,000"),
        ("report .", "no run folders"),
    ],
)
def test_bad_input_is_one_message_and_leaves_nothing_behind(cli, words, message):
    assert message in cli(*words.split(), code=2)
    assert not any(Path().iterdir())


def test_a_bad_file_exits_with_2_and_no_traceback(tmp_path):
    (tmp_path / "plant.toml").write_text("power_bugdet = 4")
    done = subprocess.run(
        [sys.executable, ROOT / "train.py", "--scenario", "plant.toml"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert done.stderr == "error: plant.toml: unknown key 'power_bugdet'; did you mean 'power_budget'?\n"
