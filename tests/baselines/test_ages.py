"""The optimum, the bound and the index for local estimates, against closed forms and value iteration."""

import math

import numpy as np
import pytest

import baselines
from baselines.ages import prices
from baselines.ages.finite import finite_mean
from baselines.ages.model import read_model
from benchmarks.age_iteration import least_mean, random_case
from relay_gym import Scenario, State, UnsupportedError, evaluate
from relay_gym.model.network import network

BURSTS = {"success": [0.3, 0.95], "transition": [[0.7, 0.3], [0.1, 0.9]]}
TWO_STATES = [
    {"A": [[1.1, 1], [0, 1]], "C": [[2, 0], [0, 1]], "R": 1},
    {"A": [[1, 1], [0, 1.2]], "C": [[1, 0], [0, 1]], "R": 1},
]


def plants(*each, channels=1, **keys):
    """By default a sensor knows its scalar state, and with A = 1 the cost is the age."""
    content = {
        "plants": [{"A": 1, "Q": 1, "C": 1, "R": 0} | plant for plant in each],
        "channels": channels,
        "link": {"sends": "estimate"},
        "cost": {"covariance": "filtered"},
        "channel": {"fading": "markov"},
    }
    return Scenario.load(content, **keys)


def reference_pair():
    return plants(TWO_STATES[0] | {"success": 0.8}, TWO_STATES[1] | {"success": 0.9})


def test_the_optimum_has_the_reference_values():
    assert baselines.make("optimal", reference_pair()).value == pytest.approx(8.660590, abs=1e-5)
    bursty = baselines.make("optimal", plants(*(plant | BURSTS for plant in TWO_STATES)))
    assert bursty.value == pytest.approx(24.944, abs=5e-4)
    assert bursty.error < 1e-4


def test_with_one_chance_of_success_the_index_is_whittles():
    state = State(sensor_gain=[[0.8], [0.9]], age=[[0, 0], [1, 0], [3, 0]])
    indices = baselines.make("index", reference_pair()).indices(state)
    assert indices[:, 0, 0] == pytest.approx([3.552584, 16.114918, 133.020362], abs=1e-6)


def test_the_index_of_the_age_of_information_has_its_closed_form_at_any_age():
    age, p = np.array([0, 7, 5000]), 0.3
    index = baselines.make("index", plants({"success": p}, {"success": p}))
    found = index.indices(State(sensor_gain=[[p], [p]], age=np.column_stack([age, age])))
    assert found[:, 0, 0] == pytest.approx((age + 1) * (p * age + 2) / 2)


@pytest.mark.parametrize(
    ("size", "how"),
    [
        ((2, 1), {}),
        ((2, 1), {"late": True}),
        ((2, 2), {"shared": True}),
        ((2, 2), {"shared": True, "late": True}),
        ((1, 2), {}),
        ((2, 1), {"slots": 1, "shared": True}),
    ],
)
def test_the_optimum_and_the_bound_agree_with_plain_value_iteration(size, how):
    case = random_case(np.random.default_rng(len(how)), *size, **how)
    scenario, true = case.scenario(), least_mean(case, 40)
    optimal = baselines.make("optimal", scenario)
    assert abs(optimal.value - true) <= optimal.error + 2e-7 * true < 1e-5 * true
    assert (0.999 if size[0] == 1 else 0.7) * true < baselines.lower_bound(scenario) <= true * (1 + 2e-7)


def test_the_bound_for_many_channel_states_is_below_the_exact_one(monkeypatch):
    scenario = random_case(np.random.default_rng(0), 4, 3, shared=True).scenario()
    model = read_model(scenario, np.ones(4))
    exact = prices.relax(model).bound
    monkeypatch.setattr(prices, "_MOST_STATES", 4)
    assert 0.7 * exact < prices.relax.__wrapped__(model).bound < exact


@pytest.mark.parametrize(("a", "success"), [(1, 0.08), (0.999, 0.1), (1.2, 0.4)])
def test_the_error_covers_slow_plants_and_rare_successes(a, success):
    true = (1 - success) / (1 - a**2 * (1 - success))
    scenario = plants({"A": a, "success": success})
    optimal = baselines.make("optimal", scenario)
    assert abs(optimal.value - true) <= optimal.error < 1e-3 * true
    assert 0.999 * true < baselines.lower_bound(scenario) <= true * (1 + 1e-9)


def test_a_fast_plant_beside_a_poor_link_has_a_narrow_error():
    optimal = baselines.make("optimal", plants({"A": 2, "success": 0.9}, {"A": 1.05, "success": 0.5}))
    assert optimal.error < 1e-5 * optimal.value


def test_the_policies_reach_the_optimum_with_a_perfect_link_on_a_shared_channel():
    scenario = plants({"gain": "perfect"}, {}, {}, channel=BURSTS | {"shared": True}, horizon=300)
    optimal = baselines.make("optimal", scenario)
    assert baselines.lower_bound(scenario) < optimal.value
    for policy, tolerance in (optimal, 0.015), (baselines.make("index", scenario), 0.03):
        assert evaluate(policy, scenario, 100, warmup=30).mean == pytest.approx(optimal.value, rel=tolerance)


def test_index_is_close_to_the_bound_on_the_preset():
    mean = evaluate(baselines.make("index", "channels"), "channels", 20).mean
    assert 1 < mean / baselines.lower_bound("channels") < 1.05
    with pytest.raises(UnsupportedError, match="use index"):
        baselines.make("optimal", "channels")


@pytest.mark.parametrize("covariance", ["filtered", "predicted"])
def test_the_costs_are_the_estimators_in_any_units(covariance):
    skewed = {"A": [[1.1, 1e6], [0, 0.5]], "Q": [[1e12, 0], [0, 1]], "C": [1e-6, 0], "R": 1}
    walk = {"A": [[1, 1], [0, 1]], "Q": [[0, 0], [0, 1]], "C": [1, 0], "R": 1}
    each = skewed | {"weight": [[1e-12, 0], [0, 1]]}, walk, {"A": 0.9}
    scenario = plants(*each, channel={"success": 0.9}, cost={"covariance": covariance})
    model = read_model(scenario, np.ones(3))
    costs = [model.costs(plant, 19) for plant in range(3)]
    assert np.array(costs) == pytest.approx(network(scenario).estimator.age_costs(20), rel=1e-9)
    assert model.growth == pytest.approx([1.21, 1, 0.81])


def test_the_mean_is_finite_up_to_the_spectral_condition():
    decay = np.abs(np.linalg.eigvals(np.diag([0.7, 0.05]) @ BURSTS["transition"])).max()
    inside, outside = (plants(BURSTS, BURSTS | {"A": share / math.sqrt(decay)}) for share in (0.999, 1.001))
    assert finite_mean(inside).finite is True
    assert finite_mean(outside)[::3] == (False, 1)
    assert baselines.lower_bound(outside) == math.inf
    for name in "optimal", "index":
        with pytest.raises(UnsupportedError, match="no policy keeps the mean finite"):
            baselines.make(name, outside)


def test_a_second_channel_helps_for_certain_only_if_its_state_is_known():
    plant = BURSTS | {"A": 1.5}
    assert finite_mean(plants(plant)).finite is False
    assert finite_mean(plants(plant, channels=2)).finite is True
    assert finite_mean(plants(plant, channels=2, channel={"knowledge": "statistics"})).finite is None
    assert finite_mean(plants(plant | {"R": 1}, channels=2, link={"sends": "measurement"})).finite is None


@pytest.mark.parametrize("keys", [{"operations": ["forward", "blend"]}, {"channels": 1, "relays": []}])
def test_the_bounds_of_the_papers_model_are_withheld_elsewhere(keys):
    assert baselines.best_bound(Scenario.load("paper-one-relay", **keys)).name == "lossless"
