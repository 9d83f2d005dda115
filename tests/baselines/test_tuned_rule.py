"""`tuned-rule`: its decisions for given numbers, and the tuning of those numbers."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import baselines
from baselines.schedulers.tuned_rule import search
from baselines.schedulers.tuned_rule.rule import Numbers, Rule
from baselines.schedulers.tuned_rule.simulated import simulated_scenario
from baselines.schedulers.tuned_rule.work import work_of_a_step
from relay_gym import Decision, Scenario, State, evaluate, expected_covariance, generate_scenario
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.network import network
from relay_gym.state import unpack


@pytest.fixture
def brief_tuning():
    """These tests keep the usual amount of work, and give an `effort` instead."""


def some_states(scenario, count=6):
    envs = gym.make_vec("RelayKF-v0", count, scenario=scenario)
    envs.reset(seed=0)
    policy = baselines.make("per-relay", scenario)
    for _ in range(5):
        envs.step(policy.decide(envs.state))
    return envs.state


def expected_variances(scenario, states, decision):
    return np.diagonal(expected_covariance(scenario, states, decision), axis1=1, axis2=2)


def plants(**keys):
    """Three unlike plants, of which a relay hears two."""
    content = {
        "power_budget": 3.0,
        "process": {"A": np.diag([1.05, 1.0, 1.1]), "Q": np.diag([9.0, 0.1, 1.0])},
        "sensors": [{"C": row, "R": 1.0, "gain": 1.0 + i} for i, row in enumerate(np.eye(3))],
        "relays": [{"listens": [0, 2], "listen_gain": [4.0, 6.0], "gain": 5.0}],
    }
    return Scenario.load(content, **keys)


@pytest.mark.parametrize(
    ("preset", "plain"), [("bank", "joint"), ("battery", "joint"), ("fleet", "local-search")]
)
def test_with_all_numbers_at_zero_it_is_the_plain_scheduler(preset, plain):
    states = some_states(preset)
    found, wanted = baselines.make("tuned-rule", preset, numbers={}), baselines.make(plain, preset)
    assert_array_equal(found.decide(states).power, wanted.decide(states).power)
    assert_array_equal(found.decide(states).configuration, wanted.decide(states).configuration)


@pytest.mark.parametrize("scenario", [plants(slots=2), Scenario.load("fleet")], ids=["table", "weights"])
def test_the_exponent_weighs_each_plant_by_its_process_noise(scenario):
    states, weight = some_states(scenario), np.diag(scenario.process.Q) ** -0.5
    found = baselines.make("tuned-rule", scenario, numbers={"exponent": 0.5}).decide(states)
    weighted = Scenario.load(scenario, cost={"weight": np.diag(weight)})
    wanted = baselines.make("local-search", weighted).decide(states)
    assert_allclose(found.power, wanted.power, atol=1e-4)
    assert not np.allclose(
        found.power, baselines.make("local-search", scenario).decide(states).power, atol=0.1
    )


@pytest.mark.parametrize("store", ["bank", "battery"])
def test_the_powers_minimise_the_documented_cost(store):
    """Exact sensors leave each of two plants at P = Q = 1, so one lost step adds 2 A^2 = 2.88."""
    solar = {"refill": "solar", "day": 4} if store == "battery" else {}
    scenario = Scenario.load(
        {
            "power_budget": 2.0,
            "process": {"A": 1.2 * np.eye(2), "Q": np.eye(2)},
            "link": {"quantizer": "none"},
            "sensors": [{"C": row, "R": 1e-9} for row in np.eye(2)],
            store: {"capacity": 8.0} | solar,
        }
    )
    numbers = Numbers(price=0.7, decay=3.0, burst=2.0, night=0.8)
    policy, rng = baselines.make("tuned-rule", scenario, numbers=numbers), np.random.default_rng(0)
    stores = 2 if solar else 1
    harvest, swing = 2.0 / stores, np.array([-1, 0, 1, 0]) * bool(solar)  # daylight is 2, 2, 0, 0
    for step in range(12):
        level = rng.uniform(1, 8, stores)
        held = {"battery_level": level} if solar else {"bank_level": level[0]}
        state = State(np.diag(rng.uniform(1, 9, 2)), rng.exponential(3, 2), step=step, **held)
        price = 0.7 * 2.88 / 2.0 * np.exp(3 * (0.5 - (level - 0.8 * swing[step % 4]) / 8))
        cap = np.minimum(level, harvest * (1 + 2 * level / 8))
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 41) ** 2] * 2), axis=-1).reshape(-1, 2) * cap
        power = np.vstack([policy.decide(state).power, grid[grid.sum(axis=1) <= cap.sum()]])
        decisions = Decision(np.zeros((len(power), 0), int), power)
        cost = expected_variances(scenario, state, decisions).sum(axis=1) + (power * price).sum(axis=1)
        assert (power[0].reshape(stores, -1).sum(axis=1) <= cap * (1 + 1e-9)).all()
        assert cost[0] <= cost.min() * 1.005


def test_candidates_in_one_batch_decide_as_each_does_alone():
    scenario = plants(bank={"capacity": 12.0})
    states = some_states(scenario, 4)
    candidates = [Numbers(), Numbers(1, 3, 4, 0, 0.5), Numbers(1e-3, 0, 1, 0, 0.25), Numbers(exponent=0.5)]
    _, power = Rule(scenario).schedule(unpack(scenario, states), np.array(candidates))
    for row, numbers in enumerate(candidates):
        alone = baselines.make("tuned-rule", scenario, numbers=numbers).decide(states[row])
        assert_allclose(power[row], alone.power, rtol=1e-6)


@pytest.mark.usefixtures("no_tail_check")
def test_tuning_finds_a_rule_that_beats_the_plain_scheduler():
    scenario = Scenario.load("bank", slots=2, horizon=100)
    rule = baselines.make("tuned-rule", scenario, effort=0.1)
    tuned, plain = (
        evaluate(policy, scenario, 20, seed=1, warmup=20)
        for policy in (rule, baselines.make("joint", scenario))
    )
    assert tuned.mean < 0.9 * plain.mean
    assert (
        baselines.make("tuned-rule", Scenario.load(scenario, horizon=7), effort=0.1).numbers is rule.numbers
    )


def test_tuning_falls_back_on_the_plain_scheduler_where_the_first_numbers_do_harm(monkeypatch):
    monkeypatch.setattr(search, "_FIRST", Numbers(price=1e6, burst=1.0))
    scenario = Scenario.load("bank", slots=1)
    assert baselines.make("tuned-rule", scenario, effort=0.005).numbers == Numbers()


def replay(order, unit, testing_gain, folder):
    """Three sensors in this order, with one perfect link, and a log whose second half is for testing."""
    log = np.random.default_rng(0).exponential([1, 2, 3, 5, 4], (400, 5))  # 3 sensors, uplink, relay <- 0
    log[200:] *= testing_gain
    np.save(folder / "log.npy", log[:, [*order, 3, 4]] / unit)
    sensors = plants().sensors
    return plants(
        power_budget=3.0 * unit,
        slots=2,
        battery={"capacity": 6.0 * unit},
        sensors=[{"C": sensors[i].C, "R": 1.0} for i in order],
        relays=[{"listens": [order.index(0), order.index(2)], "listen_gain": [1.0, np.inf]}],
        channel={"fading": "replay", "file": folder / "log.npy", "split": 0.5},
    )


def test_tuning_depends_on_neither_units_nor_numbering_nor_the_testing_part(tmp_path, monkeypatch):
    costs, mean_costs = [], search._mean_costs
    monkeypatch.setattr(search, "_mean_costs", lambda *given: costs.append(mean_costs(*given)) or costs[-1])
    one, other = (
        baselines.make("tuned-rule", replay(*description, tmp_path), effort=0.03).numbers
        for description in (([0, 1, 2], 1.0, 1.0), ([2, 0, 1], 1e-7, 50.0))
    )
    assert one == other
    assert_allclose(*np.split(np.concatenate(costs), 2), rtol=1e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario.load("solar", battery={"day": 86_400, "capacity": 30_000}),
        Scenario.load("bank", bank={"refill": "bernoulli", "probability": 1e-4, "capacity": 1e5}),
        generate_scenario(64, 64, 2, bank={"capacity": 1000}),
    ],
    ids=["long days", "rare harvests", "large"],
)
def test_the_planned_work_stays_within_its_allowance(scenario):
    simulated = simulated_scenario(scenario)
    work = work_of_a_step(network(simulated))
    plan = search.design(simulated, work, effort=1.0)
    decisions = plan.episodes * sum(len(each.candidates(Numbers())) for each in plan.rounds)
    least = (plan.warmup + plan.counted) * decisions * min(work.free, work.priced)
    assert 0 < least <= search.MILLISECONDS
    assert plan.warmup + plan.counted <= 144
    assert plan.rounds[-1].name is None


@pytest.mark.parametrize(
    ("preset", "options", "error", "message"),
    [
        ("paper-one-relay", {}, UnsupportedError, "a bank, batteries or slots.*use joint"),
        ("bank", {"numbers": {"prize": 1}}, InputError, "keys among price, decay"),
        ("bank", {"numbers": 3}, InputError, "must be a mapping"),
        ("bank", {"numbers": {"price": -1}}, InputError, "price must be a number from 0"),
        ("bank", {"numbers": {"decay": np.nan}}, InputError, "decay must be a number from 0"),
        ("fleet", {"numbers": {"price": 1}}, InputError, "price needs a bank or batteries"),
        ("bank", {"effort": 0}, InputError, "effort must be a finite number above 0"),
        ("bank", {"effort": 2, "numbers": {}}, InputError, "either its numbers, or an effort"),
    ],
)
def test_refusals(preset, options, error, message):
    with pytest.raises(error, match=message):
        baselines.make("tuned-rule", preset, **options)
