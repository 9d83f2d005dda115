import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import baselines
from baselines.one_step import size
from relay_gym import Scenario, expected_covariance
from tests import reference
from tests.cases import ONE_RELAY_STATE, random_states


def values(name, scenario, states):
    decision = baselines.make(name, scenario).decide(states)
    assert (decision.power.sum(axis=-1) <= scenario.power_budget * (1 + 1e-9)).all()
    return np.trace(expected_covariance(scenario, states, decision), axis1=-2, axis2=-1)


def test_the_reference_optimum():
    scenario = Scenario.load("paper-one-relay")
    decision = baselines.make("joint", scenario).decide(ONE_RELAY_STATE)
    assert decision.configuration == [0b01]
    assert_allclose(decision.power, [0.910, 1.898, 1.192], atol=2e-3)
    assert values("joint", scenario, ONE_RELAY_STATE) == pytest.approx(1.6030130, abs=1e-7)


PEAKED = {"sensors": [{"C": 1, "R": 1, "peak_power": 1}, {"C": 1, "R": 0.5, "peak_power": 2.5}]}


@pytest.mark.parametrize(
    ("preset", "keys", "count"),
    [
        *(("paper-one-relay", {"power_budget": u}, 15) for u in (1e-3, 0.1, 1, 4, 30, 300, 5000)),
        ("paper-one-relay", PEAKED, 10),
        ("tracking", {"channel": {"knowledge": "current"}}, 10),
        ("paper-two-relay", {}, 2),
    ],
)
def test_joint_against_a_dense_search(preset, keys, count):
    scenario = Scenario.load(preset, **keys)
    states = random_states(np.random.default_rng(0), scenario, count)
    dense = np.array([reference.dense_search(scenario, states[i]) for i in range(count)])
    assert (values("joint", scenario, states) <= dense * (1 + 1e-5)).all()


@pytest.mark.parametrize("name", ["select-then-power", "always-xor-power", "no-relay-power"])
def test_power_control_for_a_held_configuration(name):
    scenario = Scenario.load("paper-one-relay")
    states = random_states(np.random.default_rng(1), scenario, 15)
    selector = {"select-then-power": "per-relay"}.get(name, name.removesuffix("-power"))
    held = baselines.make(selector, scenario).decide(states).configuration
    assert_array_equal(baselines.make(name, scenario).decide(states).configuration, held)
    dense = [reference.dense_search(scenario, states[i], [held[i]]) for i in range(15)]
    assert_allclose(values(name, scenario, states), dense, rtol=1e-5)


def test_fmincon_is_a_local_solve_that_joint_never_loses_to():
    scenario = Scenario.load("paper-one-relay")
    states = random_states(np.random.default_rng(2), scenario, 100)
    joint, fmincon, equal = (values(name, scenario, states) for name in ("joint", "fmincon", "exhaustive"))
    assert (joint <= fmincon * (1 + 1e-9)).all() and (fmincon <= equal).all()
    assert np.median(fmincon / joint) < 1 + 1e-5


def test_local_search_on_the_mesh_exact_and_sampled(monkeypatch):
    scenario = Scenario.load("mesh")
    states = random_states(np.random.default_rng(3), scenario, 24)
    names = "local-search", "select-then-power", "exhaustive", "per-relay"
    searched, selected, exhaustive, per_relay = (values(name, scenario, states) for name in names)
    assert (exhaustive <= per_relay * (1 + 1e-12)).all() and (selected <= per_relay).all()
    assert searched.mean() < selected.mean() < exhaustive.mean()
    monkeypatch.setattr(size, "ROUTINE_EXACT_PACKETS", 0)
    for name, exact in (("local-search", searched), ("select-then-power", selected)):
        assert values(name, scenario, states).mean() == pytest.approx(exact.mean(), rel=0.01)


@pytest.mark.parametrize(("name", "preset", "count"), [("joint", "bank", 100), ("local-search", "large", 4)])
def test_the_number_of_threads_changes_no_decision(monkeypatch, name, preset, count):
    scenario, powers = Scenario.load(preset), []
    for threads in "13":
        monkeypatch.setenv("RELAY_GYM_THREADS", threads)
        states = random_states(np.random.default_rng(0), scenario, count)
        powers.append(baselines.make(name, scenario).decide(states).power)
    assert_array_equal(*powers)


def test_averaging_over_late_gains_beats_trusting_them():
    late, trusted = Scenario.load("tracking"), Scenario.load("tracking", channel={"knowledge": "current"})
    states = random_states(np.random.default_rng(0), late, 50)
    naive = baselines.make("joint-naive", late).decide(states)
    assert_array_equal(naive.power, baselines.make("joint", trusted).decide(states).power)
    assert (values("joint", late, states) < values("joint-naive", late, states) + 1e-9).all()
