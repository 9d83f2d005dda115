"""`optimal` and the bounds where the best decision depends on P. The benchmark has many more cases."""

import numpy as np
import pytest
from scipy.special import ndtr

import baselines
from benchmarks.optimum import FAMILIES, bounds, two_plants
from benchmarks.value_iteration import Case, optimum
from relay_gym import Scenario, evaluate
from tests.cases import scalar

THRESHOLD_RULES = [
    (Case(1.3, (0.1, 2), (2.6, 27), fading="unknown"), 2.960),
    (Case(1.3, (0.4, 2), (2, 12)), 2.968),
    (Case(1.3, (0.1, 2), (2.4, 11)), 2.195),
]


@pytest.mark.parametrize(("case", "expected"), THRESHOLD_RULES)
def test_optimal_changes_sensor_when_the_covariance_is_large(case, expected):
    scenario, truth = Scenario.load(case.scenario()), optimum(case)
    optimal = baselines.make("optimal", scenario)
    assert truth == pytest.approx(expected, abs=5e-4)
    assert abs(optimal.value - truth) <= optimal.error < 2e-4 * truth
    assert evaluate(optimal, scenario, 1000).mean == pytest.approx(truth, rel=0.01)


def test_the_bounds_are_below_such_a_rule_on_batteries():
    case = Case(1.3, (0.9, 6), (2.1, 11), budget=2, bits=8, battery=1)
    found = bounds(Scenario.load(case.scenario()))
    assert 5.1 < max(found.values()) <= optimum(case) < 5.1745


@pytest.mark.parametrize(
    ("family", "count"),
    [
        ("two sensors, one slot", 4),
        ("three sensors, one slot", 2),
        ("one slot, known fades", 1),
        ("shared power", 1),
        ("a bank, one slot", 1),
    ],
)
def test_the_optimum_is_within_its_error_and_above_every_bound(family, count):
    draw, _, quanta = FAMILIES[family]
    for seed in range(count):
        case = draw(np.random.default_rng(seed))
        scenario, truth = Scenario.load(case.scenario()), optimum(case, quanta)
        optimal = baselines.make("optimal", scenario)
        assert abs(optimal.value - truth) <= optimal.error < 0.01 * truth
        assert max(bounds(scenario).values()) <= truth


def test_the_bounds_are_below_the_optimum_of_two_plants_on_one_slot():
    scenario, truth = two_plants(np.random.default_rng(0))
    assert 0.9 * truth < bounds(scenario)["priced-plants"] <= baselines.lower_bound(scenario) <= truth


def test_on_a_smooth_table_with_constant_gains_the_optimum_is_that_of_the_best_split():
    # Noiseless sensors: any packet resets P to 1, so E P = 1 / (1 - a^2 loss) at the least joint loss.
    snr = np.geomspace(0.01, 100, 30)
    table = np.column_stack([snr, ndtr(np.sqrt(snr)) ** 6])
    link = {"quantizer": "none", "reception": "table", "table": table, "table_unit": "linear"}
    sensors = [{"C": 1, "R": 0, "gain": gain} for gain in (1, 1.1)]
    scenario = scalar(1.2, sensors=sensors, link=link, channel={"fading": "constant"}, power_budget=3)
    first = np.linspace(0, 3, 300_001)
    lost = [1 - np.interp(each, *np.vstack([[0, 0], table]).T) for each in (first, 1.1 * (3 - first))]
    optimal = baselines.make("optimal", scenario)
    assert optimal.value == pytest.approx(1 / (1 - 1.44 * (lost[0] * lost[1]).min()), abs=optimal.error)
