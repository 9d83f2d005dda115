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
