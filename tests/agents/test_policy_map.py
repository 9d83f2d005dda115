import csv
from pathlib import Path

import numpy as np
import pytest

import baselines
from agents.studies.policy_map import MapOptions, map_policies
from relay_gym import Decision, InputError, Scenario, UnsupportedError


class Threshold:
    """XORs where P is above 2, and gives sensor 1 half of the bank."""

    def decide(self, state):
        return Decision(
            [3 if state.covariance[0, 0] > 2 else 1], [0, state.bank_level / 2, state.bank_level / 4]
        )


def test_a_map_shows_a_known_rule():
    scenario = Scenario.load("bank")
    (drawn,) = map_policies({"rule": Threshold()}, scenario, MapOptions(x_range=(1, 5))).values()
    P, level = np.meshgrid(drawn.axes["P"], drawn.axes["bank_level"])
    assert (P.min(), P.max(), level.min(), level.max()) == (1, 5, 0, scenario.bank.capacity)
    wanted = np.where(level == 0, "silent", np.where(P > 2, "xor of s0, s1", "forward s0"))
    assert (drawn.panels["operation of r0"] == wanted).all()
    assert drawn.panels["power of s1"] == pytest.approx(level / 2)
    assert drawn.panels["total power"] == pytest.approx(0.75 * level)


def test_the_map_of_max_age_over_two_ages_is_split_by_the_diagonal(cli):
    plant = {"A": 0.9, "Q": 1, "C": 1, "R": 1, "success": 0.7}
    content = {"channels": 1, "link": {"sends": "estimate"}, "channel": {"fading": "markov"}}
    Scenario.load(content | {"plants": [plant, plant]}).save("two.toml")
    cli("map", "max-age", "--scenario", "two.toml", "--out", "out")
    rows = list(csv.DictReader(Path("out/map.csv").read_text(encoding="utf-8").splitlines()))
    assert len(rows) >= 64 and Path("out/map.pdf").is_file()
    for row in rows:
        if older := float(row["age[0]"]) - float(row["age[1]"]):
            assert row["who of s0, s1 transmits"] == ("s0" if older > 0 else "s1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "bank_level"}, "not a part of this scenario's state; choose from P, age"),
        ({"x": "age:2"}, r"write age\[0\], up to age\[1\]"),
        ({"x": "P", "y": "P:0"}, "cannot be set apart"),
        ({"x": "P", "x_range": (3, 1)}, "LOW < HIGH"),
        ({"nodes": ["r1"]}, "no such node"),
    ],
)
def test_a_bad_choice_is_refused(options, message):
    scenario = Scenario.load("paper-one-relay")
    with pytest.raises(InputError, match=message):
        map_policies({"rule": baselines.make("always-xor", scenario)}, scenario, MapOptions(**options))


def test_a_policy_with_memory_is_refused():
    policy = Threshold()
    policy.reset = lambda: None
    with pytest.raises(UnsupportedError, match="no map"):
        map_policies({"rule": policy}, Scenario.load("bank"), MapOptions())


def test_a_policy_that_spends_its_income_at_once_has_a_map_over_the_bank():
    policies = {"rule": baselines.make("always-xor", "bank")}
    assert list(map_policies(policies, Scenario.load("bank"), MapOptions())["rule"].axes) == [
        "P",
        "bank_level",
    ]


def test_the_sample_meets_each_turn_of_a_round_robin():
    scenario = Scenario.load(
        {"plants": [{"A": 0.9, "Q": 1, "C": 1, "R": 1}] * 3, "slots": 1, "power_budget": 3}
    )
    (drawn,) = map_policies(
        {"rule": baselines.make("round-robin", scenario)}, scenario, MapOptions()
    ).values()
    assert drawn.panels["power of s0"] == pytest.approx(1, abs=0.15)


def test_the_links_of_a_shared_chain_move_together():
    channel = {"fading": "markov", "success": [0.3, 0.9], "probabilities": [0.5, 0.5], "shared": True}
    plants = [{"A": 0.9, "Q": 1, "C": 1, "R": 1}] * 2
    scenario = Scenario.load(
        {"channels": 1, "link": {"sends": "estimate"}, "channel": channel, "plants": plants}
    )

    class ByFirstLink:
        def decide(self, state):
            return Decision(channel=[0, -1] if state.sensor_gain[0, 0] > 0.5 else [-1, 0])

    (drawn,) = map_policies({"rule": ByFirstLink()}, scenario, MapOptions(x="sensor_gain:1,0")).values()
    assert (drawn.panels["who of s0, s1 transmits"] == ["s1", "s0"]).all()
    with pytest.raises(InputError, match="cannot be set apart"):
        map_policies({"rule": ByFirstLink()}, scenario, MapOptions("sensor_gain:0,0", "sensor_gain:1,0"))


def test_a_column_is_named_as_a_row_is(cli):
    cli("map", "mine=always-xor", "--nodes", "s0", "--out", "out")
    assert Path("out/map.csv").read_text(encoding="utf-8").splitlines()[1].startswith("mine,")


def test_a_near_tie_names_both_operations():
    """The network is symmetric, so over P and the level either sensor is forwarded as often."""
    scenario = Scenario.load("bank")
    (drawn,) = map_policies({"rule": baselines.make("per-relay", scenario)}, scenario, MapOptions()).values()
    assert (drawn.panels["operation of r0"][1:] == "forward s0, or forward s1").mean() > 0.8
