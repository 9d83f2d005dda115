"""`scenario import --relays auto` on small logs, and `scenario check` on the kinds beyond the paper's."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from agents.cli import main
from relay_gym import InputError, Scenario
from relay_gym.scenario import link_gains

# A link's level in dBm, and in how many of every 10 steps it is heard.
LINE = {"far,a": (-70, 10), "a,b": (-72, 10), "gw,b": (-74, 10), "a,gw": (-85, 3), "near,gw": (-76, 10)}
AUTO = "scenario import site.csv --gateway gw --relays auto --sensors"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, links=LINE, code=0):
        rows = [f"{t},{ends},{level}" for t in range(20) for ends, (level, n) in links.items() if t % 10 < n]
        Path("site.csv").write_text("\n".join(["time,src,dst,rssi", *rows]))
        assert main(command.split()) == code
        printed = capsys.readouterr()
        return " ".join((printed.err if code else printed.out).split())

    return run


def test_relays_are_chosen_ordered_and_replayed(run):
    printed = run(f"{AUTO} far near")
    assert "far a -> b -> gw 3 100%" in printed and "in which they send: a, b" in printed
    scenario = Scenario.load("site.toml")
    assert [(relay.node, relay.listens) for relay in scenario.relays] == [("a", (0,)), ("b", ("r0",))]
    snr = 10 ** (np.array([-np.inf, 24, 15, 26, 30, 28]) / 10)
    assert_allclose(scenario.channel.file.gains[0] / scenario.radio.noise, snr)
    scenario.save("saved.toml")
    assert Scenario.load("saved.toml") == scenario
    with pytest.raises(InputError, match="channels: a replay"):
        Scenario.load(scenario, channels=2, relays=[])


def test_a_fit_gives_each_link_of_a_route_its_mean(run, monkeypatch):
    monkeypatch.setattr("agents.studies.fading_plot.plot_fit", lambda *_: None)  # which takes seconds
    run(f"{AUTO} far near --fit -o fit.toml")
    assert_allclose(
        link_gains(Scenario.load("fit.toml")), 10 ** (np.array([-np.inf, 24, 15, 26, 30, 28]) / 10)
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_path_is_better_than_the_route(run, seed):
    rng, relays = np.random.default_rng(seed), "abcd"
    pairs = [pair for pair in itertools.permutations(["s", *relays, "gw"], 2) if set(pair) != {"s", "gw"}]
    links = {",".join(pair): (rng.integers(-104, -88), rng.integers(3, 11)) for pair in pairs}
    links |= {f"{node},idle": (-60, 10) for node in ["s", *relays, "gw"]} | {"idle,gw": (-140, 1)}
    links |= {f"idle,{node}": (-140, 1) for node in relays}

    def worth(path):
        heard = [links[",".join(hop)] for hop in itertools.pairwise(path)]
        chance = math.prod(n / 10 * norm.cdf(10 ** ((level + 100) / 20)) ** 6 for level, n in heard)
        return chance * math.exp(-0.05 * len(heard)), chance

    paths = [["s", *via, "gw"] for count in range(1, 5) for via in itertools.permutations(relays, count)]
    (route,) = json.loads(run(f"{AUTO} s --json", links))["routes"]
    assert route == {"nodes": (best := max(paths, key=worth)), "chance": pytest.approx(worth(best)[1])}


def test_a_sensor_relays_only_where_nothing_else_can(run):
    assert json.loads(run(f"{AUTO} far b --json"))["relays"] == ["a"]
    assert "node a is both a sensor and a relay" in run(f"{AUTO} far a -o both.toml")
    assert [relay.listens for relay in Scenario.load("both.toml").relays] == [(0,), (1, "r0")]


def test_a_sensor_near_the_gateway_needs_no_relay(run):
    assert "none is needed" in run(f"{AUTO} near") and not Scenario.load("site.toml").relays


@pytest.mark.parametrize(
    ("flags", "message"),
    [("far x", "no route leads to the gateway gw from 'x', heard by 'y'"), ("far --relays b", "either auto")],
)
def test_a_refusal_names_the_nodes_and_writes_nothing(run, flags, message):
    assert message in run(f"{AUTO} {flags}", LINE | {"x,y": (-60, 10)}, code=2)
    assert not Path("site.toml").exists()


@pytest.mark.parametrize(("success", "finite"), [(0.6, True), (0.5, False)])
def test_check_says_whether_the_mean_can_be_finite(run, monkeypatch, success, finite):
    """One plant on one link needs A^2 (1 - success) < 1."""
    monkeypatch.setattr("baselines.schedulers.registry.refusals", lambda _: {"index": None})
    plant = {"A": 1.5, "Q": 1, "C": 1, "R": 1, "P0": 9, "success": success}
    content = {"channels": 1, "link": {"sends": "estimate"}, "channel": {"fading": "markov"}}
    Path("one.json").write_text(json.dumps(content | {"plants": [plant]}))
    found = json.loads(run("scenario check one.json --json"))
    assert found["finite_mean"]["finite"] is finite and found["stability"] is None
    assert found["finite_mean"]["rate"] == pytest.approx(2.25 * (1 - success))
    assert found["chains"]["mean_success"] == [success] and found["plants"]["radii"] == [1.5]
    printed = run("scenario check one.json")
    assert f"{'some' if finite else 'no'} policy keeps the mean finite" in printed
    assert "power: none" in printed and "P0 has no effect" in printed
