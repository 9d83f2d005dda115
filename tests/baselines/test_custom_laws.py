"""The optimum, the bounds and the stability check under a user's own fading law."""

import json
import re
import runpy
from pathlib import Path

import pytest
from scipy import stats

import baselines
from agents.cli import main
from baselines.bounds.best import BOUNDS
from baselines.bounds.terms import read_terms
from relay_gym import evaluate
from relay_gym.errors import UnsupportedError
from tests.cases import scalar


def bounds(scenario):
    return {name: BOUNDS[name](scenario, read_terms(scenario)) for name in ("packet-rate", "recent-losses")}


def on_off(A, on, knowledge="current"):
    """A noiseless sensor whose packets arrive just when its link is on, so E P = 1 + (1 - on) A^2 E P."""
    link = {"quantizer": "none", "reception": "table", "table": [[0, 0], [1e-3, 1]], "table_unit": "linear"}
    return scalar(A, R=0, link=link, channel={"fading": stats.bernoulli(on), "knowledge": knowledge})


@pytest.mark.parametrize(
    ("law", "built_in", "knowledge"),
    [
        (stats.expon(scale=7), {}, "current"),
        (stats.gamma(0.6), {"fading": "nakagami", "m": 0.6}, "statistics"),
    ],
)
def test_a_law_that_is_built_in_gives_the_same_results(law, built_in, knowledge):
    own, known = (
        scalar(1.2, power_budget=8, channel=keys | {"knowledge": knowledge})
        for keys in ({"fading": law}, built_in)
    )
    assert baselines.make("optimal", own).value == pytest.approx(baselines.make("optimal", known).value, 3e-4)
    assert bounds(own) == pytest.approx(bounds(known), rel=3e-4)
    found, expected = (baselines.stability(each, samples=2**13) for each in (own, known))
    assert found.failure_probability == pytest.approx(expected.failure_probability, rel=1e-4)
    assert found.least_budget == pytest.approx(expected.least_budget, rel=3e-3)


@pytest.mark.parametrize("knowledge", ["current", "statistics"])
@pytest.mark.parametrize(("A", "on"), [(1.5, 0.7), (0.999, 1e-3), (10, 1 - 1e-5)])
def test_an_on_off_link_has_its_closed_form(A, on, knowledge):
    scenario, mean = on_off(A, on, knowledge), 1 / (1 - (1 - on) * A**2)
    optimal = baselines.make("optimal", scenario)
    assert abs(optimal.value - mean) <= optimal.error
    assert max(bounds(scenario).values()) <= mean
    found = baselines.stability(scenario, samples=2**10)
    assert found.guaranteed and found.failure_probability == pytest.approx(1 - on, abs=found.error + 1e-9)


def test_the_simulation_has_that_closed_form_too():
    scenario = on_off(1.1, 0.7)
    low, high = evaluate(baselines.make("no-relay", scenario), scenario).interval
    assert low < 1 / (1 - 0.3 * 1.1**2) < high


def test_a_peak_too_rare_for_the_points_does_not_raise_the_bound():
    assert baselines.lower_bound(on_off(0.9999, 1e-4)) <= 1 / (1 - (1 - 1e-4) * 0.9999**2)


@pytest.mark.parametrize("points", [8.2, 8.45, 16.3])
def test_an_atom_that_every_run_of_the_points_miscounts_does_not_raise_the_bound(points):
    on = points / 512
    assert baselines.lower_bound(on_off(0.999, on)) <= 1 / (1 - (1 - on) * 0.999**2)


def test_an_outage_too_rare_for_the_points_is_not_called_stable():
    unbounded = on_off(400, 1 - 1e-5)
    assert not baselines.stability(unbounded).guaranteed
    with pytest.raises(UnsupportedError, match="does not settle"):
        _ = baselines.make("optimal", unbounded).value


def test_under_a_heavy_tail_the_optimum_is_what_its_policy_gets():
    scenario = scalar(channel={"fading": stats.lomax(1.1)}, power_budget=20)
    optimal = baselines.make("optimal", scenario)
    low, high = evaluate(optimal, scenario).interval
    assert baselines.lower_bound(scenario) < optimal.value and low < optimal.value < high


def test_check_describes_the_law(tmp_path, capsys):
    scalar(channel={"fading": stats.binom(2, 0.95), "knowledge": "statistics"}).save(tmp_path / "own.toml")
    main(["scenario", "check", str(tmp_path / "own.toml")])
    text = " ".join(capsys.readouterr().out.split())
    assert "mean of 1.9 is scaled" in text and "off with probability 0.0025" in text and "-2.8 dB" in text
    main(["scenario", "check", str(tmp_path / "own.toml"), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["law"] == pytest.approx({"mean": 1.9, "off": 0.0025, "deep_fade": 1 / 1.9})
    assert found["schedulers"] == baselines.names(scalar(channel={"knowledge": "statistics"}))


def test_the_example(capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples" / "my_fading.py")
    rows = re.findall(r"optimum (\S+), per-relay (\S+)", capsys.readouterr().out)
    assert len(rows) == 3 and all(1 < float(best) < float(rule) < 2.5 for best, rule in rows)
