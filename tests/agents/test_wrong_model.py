"""POLICY@SCENARIO: what the policy sees, what its row says, and which pairs are refused."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import agents
import baselines
from agents.studies import comparison, pooling
from agents.studies.beliefs import Believing
from relay_gym import InputError, Scenario, evaluate
from relay_gym.runtime.draws import streams
from relay_gym.simulator import Simulator
from tests.cases import scalar

pytestmark = pytest.mark.usefixtures("no_tail_check")

RELAY = {"listens": [0, 1], "listen_gain": 4, "gain": 4}
ERRORS = {
    "link.reception is bpsk (truly qpsk)": {"link": {"reception": "qpsk"}},
    "link.bits is 6 (truly 30)": {"link": {"bits": 30}},
    "relays[0].failure_probability is 0 (truly 0.5)": {"relays": [RELAY | {"failure_probability": 0.5}]},
    "channel.knowledge is current (truly delayed)": {"channel": {"knowledge": "delayed", "correlation": 0.5}},
}


@pytest.fixture(autouse=True)
def no_optimum(monkeypatch):
    bound = {"kind": "lower bound", "name": "made-up", "value": 1.0, "error": 0.0}
    monkeypatch.setattr(comparison, "reference_value", lambda _: bound)


class Echo:
    def decide(self, state):
        return state


def first_states(scenario):
    simulator = Simulator(scenario, 20)
    simulator.seed(streams(0, 20))
    simulator.restart()
    return simulator.state()


@pytest.mark.parametrize(("says", "changes"), ERRORS.items())
def test_a_row_plays_the_policy_of_the_believed_scenario_and_says_so(says, changes):
    true = Scenario.load("paper-one-relay", horizon=5, **changes)
    made = baselines.make("per-relay", "paper-one-relay")
    table = agents.compare({"word": "per-relay@paper-one-relay", "object": made, "true": "no-relay"}, true, 2)
    frame, expected = table.to_frame(), evaluate(made, true, 2).mean
    for name in ("word", "object"):
        assert (frame.loc[name, "mean"], frame.loc[name, "believes"]) == (expected, "paper-one-relay")
        assert frame.loc[name, "wrong_about"].removeprefix("channel.correlation is 0 (truly 0.5), ") == says
    assert table.content["best"] == "true"
    for text in (str(table), table.to_markdown(), table.to_latex().replace(r"\allowbreak{}", "")):
        assert "believe paper-one-relay, where" in " ".join(text.split())


def with_gain(gain, **keys):
    return scalar(sensors=[{"C": 1, "R": 1, "gain": gain}], **keys)


def with_chain(levels):
    channel = {"fading": "markov", "success": levels, "probabilities": [1 / len(levels)] * len(levels)}
    return Scenario.load({"plants": [{"A": 0.9, "Q": 1, "C": 1, "R": 1}] * 2, "slots": 1, "channel": channel})


STATISTICS = {"channel": {"knowledge": "statistics"}}


@pytest.mark.parametrize(
    ("believed", "true"),
    [
        (with_gain(4, **STATISTICS), with_gain(1, **STATISTICS)),
        (with_gain(4, **STATISTICS), with_gain(4)),
        (with_gain("perfect"), with_gain(4)),
        (with_gain(1, radio={"noise": "-10 dBm"}), with_gain(1, radio={"noise": "-7 dBm"})),
        (with_chain([0.5, 0.9]), with_chain([0.1, 0.4])),
    ],
)
def test_a_believer_sees_the_gains_that_its_own_scenario_would_show(believed, true):
    seen = Believing(Echo(), believed, true).decide(first_states(true))
    assert seen.sensor_gain == pytest.approx(first_states(believed).sensor_gain)


def test_measured_gains_and_the_budget_are_the_true_ones(cli):
    with_gain(4, power_budget=9).save("a=b.toml")
    true = with_gain(1, power_budget=2, horizon=5)
    true.save("true.toml")
    assert np.array_equal(
        Believing(Echo(), with_gain(4), true).decide(first_states(true)).sensor_gain,
        first_states(true).sensor_gain,
    )
    output = cli(
        "compare", "--scenario", "true.toml", "--policies", "no-relay@a=b.toml", "--episodes", 2, "--json"
    )
    (row,) = json.loads(output)["policies"]
    assert row["mean_power"] == pytest.approx(2)
    assert row["wrong_about"] == "sensors[0].gain is 4 (truly 1); it still measures the true gains"


def test_a_shipped_planner_keeps_its_own_model():
    true = Scenario.load("bank", process={"A": 1.1}, horizon=5)
    entry = pooling.load_entry("mine", ["pretrained:lookahead@bank"], true)
    assert (entry.trained_on, entry.wrong_about) == ("the model", "process.A is 1.2 (truly 1.1)")


@pytest.mark.parametrize(
    ("believed", "true", "message"),
    [
        (Scenario.load("bank"), Scenario.load("battery"), "bank: yes, against none; batteries: none"),
        (Scenario.load("paper-two-relay"), Scenario.load("paper-one-relay"), "listens: "),
        (with_gain(1), with_gain(1, radio={"noise": "1 mW"}), "unit of power: none, against mW"),
        (with_gain(1), scalar(sensors=[{"C": 1, "R": 1, "peak_power": 1}]), "peak_power of transmitter 0"),
        (with_chain([0.5, 0.9]), with_chain([0.1, 0.4, 0.8]), "states of the Markov channel: 2, against 3"),
    ],
)
def test_scenarios_that_do_not_fit_are_refused(cli, believed, true, message):
    believed.save("believed.toml")
    for given in ("random@believed.toml", baselines.make("random", believed)):
        with pytest.raises(InputError, match=re.escape(message)):
            agents.compare({"wrong": given}, true)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compare --policies joint@", "after the @"),
        ("compare --policies joint@bnak", "did you mean 'bank'"),
        ("compare --policies no-relay@RelayKF-v0", "write no-relay@paper-one-relay"),
        ("compare --suite small --policies joint@bank", "all the networks of a suite"),
        ("leaderboard --add joint@bank", "does not fit"),
    ],
)
def test_bad_input_is_refused(cli, words, message):
    assert message in cli(*words.split(), code=2)
    assert not any(Path().iterdir())


def test_a_class_on_the_command_line_may_hold_any_scenario(tmp_path):
    code = "import relay_gym as r\nclass Mine:\n    scenario = r.Scenario.load('mesh')\n    decide = print"
    (tmp_path / "held.py").write_text(code, encoding="utf-8")
    assert not pooling.load_entry("mine", [f"{tmp_path}/held.py:Mine"], Scenario.load("bank")).believes


def test_a_scheduler_for_estimates_is_a_scheduler_as_an_object_too():
    scenario = Scenario.load("channels")
    assert pooling.load_entry("mine", [baselines.make("index", scenario)], scenario).scheduler == "index"
