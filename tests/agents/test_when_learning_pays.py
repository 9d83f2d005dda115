"""The command wrong-model: its four errors, its table, and going on after a stop."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import agents
import baselines
import relay_gym
from agents.studies import comparison
from agents.studies.beliefs import differences
from agents.studies.sweep import executors
from agents.studies.wrong_model.cases import ERRORS, PRESETS, Case
from relay_gym import Decision, State

WRONG_ABOUT = {
    "reception": "link.reception is bpsk (truly qpsk)",
    "long-packets": "link.bits is 6 (truly 30)",
    "relay-down": "relays[0].failure_probability is 0 (truly 0.5)",
    "late-gains": "channel.knowledge is current (truly delayed)",
}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("error", ERRORS)
def test_a_belief_is_wrong_about_one_thing(preset, error):
    case = Case.of(preset, error)
    assert list(differences(case.believed, case.true)) == [WRONG_ABOUT[error]]


@pytest.mark.parametrize(("error", "snr", "bits"), [("reception", 2, 6), ("long-packets", 4, 30)])
def test_an_error_changes_the_losses_and_not_what_a_packet_tells(error, snr, bits):
    case, decision = Case.of("paper-one-relay", error), Decision([0], power=[4, 0, 0])

    def state(gain):
        return State([[2.0]], sensor_gain=[gain, 0], relay_gain=[0], listen_gain=[[0, 0]])

    chance = relay_gym.recovery_probabilities(case.true, state(1), decision)[1]
    assert chance == pytest.approx(norm.cdf(np.sqrt(snr)) ** bits)
    lossless = [relay_gym.expected_covariance(each, state(1e6), decision) for each in case[2:]]
    assert lossless[0] == pytest.approx(lossless[1], rel=1e-9)


@pytest.mark.usefixtures("short_episodes")
def test_the_table_agrees_with_compare_and_a_second_run_repeats_no_finished_work(cli, monkeypatch):
    trained, played, score = [], [], comparison.score

    def in_this_process(cells, jobs):
        trained.extend(cells)
        yield from ((cell, cell.train()) for cell in cells)

    def spy(named, *arguments, **options):
        played.append(named.kind)
        return score(named, *arguments, **options)

    monkeypatch.setattr(executors, "locally", in_this_process)
    monkeypatch.setattr(comparison, "score", spy)
    words = "wrong-model", "--env", "RelayKF-v0", "--errors", "relay-down", "--episodes", 4, "-n", 1
    cli(*words, "--hyperparams", "n_envs=16", "--seeds", 0)
    shown = cli(*words, "--hyperparams", "n_envs=16", "--seeds", 0, 1)
    assert [cell.settings.seed for cell in trained] == [0, 1] and played.count("scheduler") == 2
    assert max(map(len, shown.splitlines())) <= 80 and "sampled reward" in " ".join(shown.split())
    assert "other settings" in cli(*words, code=2)

    (found,) = json.loads(Path("runs/wrong-model/table-2/wrong-model.json").read_text())["cases"]
    rows, case = {row["name"]: row for row in found["policies"]}, Case.of("paper-one-relay", "relay-down")
    policies = {
        "wrong model": baselines.make(case.best_scheduler(), case.believed),
        "true model": case.best_scheduler(),
        "hybrid-ppo": "runs/wrong-model/runs/*",
    }
    monkeypatch.setattr(comparison, "reference_value", lambda _: {"kind": "optimum", "value": 1, "error": 0})
    for row in agents.compare(policies, case.true, episodes=4).content["policies"]:
        assert rows[row["name"]]["mean"] == pytest.approx(row["mean"])
        assert rows[row["name"]]["gap_to_best"]["mean"] == pytest.approx(row["gap_to_best"]["mean"])
    gap = rows["hybrid-ppo"]["mean"] / rows["wrong model"]["mean"] - 1
    assert rows["hybrid-ppo"]["gap_to_wrong_model"]["mean"] == pytest.approx(gap)
    assert f"{gap:+.1%}" in shown or f"{gap:+.2%}" in shown
