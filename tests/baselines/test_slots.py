"""The one-step schedulers under slots, batteries and cost weights, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import baselines
from baselines.schedulers.equal_power import Fixed
from relay_gym import Scenario, State, UnsupportedError, evaluate, generate_scenario
from relay_gym.expectation import expected_covariance
from tests.baselines.set_search import OneStep
from tests.cases import random_covariance, random_scenario, random_states

LINKS = {
    "gentle": {},
    "long packets": {"bits": 256},
    "waterfall": {"reception": "table", "table": [[-0.5, 0], [0.5, 1]]},
}
LIMITS = {
    "1 slot": {"slots": 1},
    "2 slots": {"slots": 2},
    "3 slots": {"slots": 3},
    "batteries": {"battery": {"capacity": 30}},
    "batteries and slots": {"battery": {"capacity": 30}, "slots": 3},
}
ONE_STEP = [
    "local-search",
    "select-then-power",
    "always-xor-power",
    "no-relay-power",
    "per-relay",
    "half-bits",
    "always-xor",
    "no-relay",
    "round-robin",
    "max-age",
    "random",
]


def random_walks(**keys):
    """The ten of Dance and Silander (JMLR 20(35), section 4.4), with perfect links and one slot."""
    content = {
        "power_budget": 1,
        "slots": 1,
        "process": {"A": np.eye(10), "Q": np.eye(10)},
        "link": {"quantizer": "none"},
        "cost": {"weight": [40] + [1] * 9},
        "sensors": [{"C": row, "R": 10, "gain": np.inf} for row in np.eye(10)],
    }
    return Scenario.load(content, **keys)


def some_states(rng, scenario, count):
    """With some perfect links, and some batteries that are low or empty."""
    states = vars(random_states(rng, scenario, count))
    for name in ("sensor_gain", "relay_gain", "listen_gain"):
        states[name][rng.random(states[name].shape) < 0.1] = np.inf
    if scenario.battery:
        size = scenario.num_sensors + scenario.num_relays
        shares = rng.choice([0, 0.3, 1, 3], (count, size), p=[0.15, 0.25, 0.3, 0.3])
        states["battery_level"] = shares * scenario.power_budget / size
    return State(**states)


def values(name, scenario, states):
    """Each state's problem, and what the scheduler's decision costs in it."""
    found = baselines.make(name, scenario).decide(states)
    problems = [OneStep(scenario, states[s]) for s in range(len(found.power))]
    for problem, power in zip(problems, found.power, strict=True):
        problem.check(power)
    decisions = zip(problems, found.configuration, found.power, strict=True)
    return problems, np.array([problem.value(masks, power) for problem, masks, power in decisions])


def weighted(rng, sensors, relays, **keys):
    return random_scenario(rng, 3, sensors, relays, cost={"weight": random_covariance(rng, 3)}, **keys)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("link", LINKS)
def test_joint_is_as_good_as_brute_force(link, limits):
    rng = np.random.default_rng([len(link), len(limits), LIMITS[limits].get("slots", 0)])
    scenario = weighted(
        rng, 3, 2, link=LINKS[link], power_budget=4 if link != "long packets" else 16, **LIMITS[limits]
    )
    problems, found = values("joint", scenario, some_states(rng, scenario, 3))
    least = np.array([problem.least() for problem in problems])
    assert (found <= least * (1 + 1e-4)).all()
    assert_allclose(found, least, rtol=5e-3)


@pytest.mark.parametrize("slots", [None, 2, 3])
@pytest.mark.parametrize("sensors", [3, 7], ids=["from a table", "from the weight"])
def test_joint_and_exhaustive_with_packets_of_several_lengths(sensors, slots):
    rng = np.random.default_rng(sensors)
    sensors = sensors if slots else 2
    noises = [random_covariance(rng, 2), 0.5, np.diag([1, 2, 3.0]), 1, random_covariance(rng, 3), 2, 1]
    readings = [{"C": rng.normal(size=(len(np.atleast_2d(R)), 3)), "R": R} for R in noises[:sensors]]
    scenario = Scenario.load(
        weighted(rng, sensors, 1, hears=2, power_budget=9), sensors=readings, slots=slots
    )
    states = some_states(rng, scenario, 3)
    problems, found = values("joint", scenario, states)
    assert_allclose(found, [problem.least() for problem in problems], rtol=1e-4)
    problems, found = values("exhaustive", scenario, states)
    assert_allclose(found, [problem.least_at_equal_power() for problem in problems], rtol=1e-6)


@pytest.mark.parametrize("limits", ["2 slots", "3 slots", "batteries and slots"])
def test_each_scheduler_chooses_the_nodes_that_suit_it(limits):
    rng = np.random.default_rng(len(limits))
    scenario = weighted(rng, 4, 2, **LIMITS[limits])
    states = some_states(rng, scenario, 3)
    for name, operations in {"exhaustive": "any", "always-xor": "xor", "no-relay": "none"}.items():
        problems, found = values(name, scenario, states)
        assert_allclose(found, [problem.least_at_equal_power(operations) for problem in problems], rtol=1e-6)
    for name, operations in {"fmincon": "any", "always-xor-power": "xor", "no-relay-power": "none"}.items():
        problems, found = values(name, scenario, states)
        assert_allclose(found, [problem.least(operations) for problem in problems], rtol=1e-3, err_msg=name)
    selected, controlled = (values(name, scenario, states)[1] for name in ("per-relay", "select-then-power"))
    assert (controlled <= selected * (1 + 1e-9)).all()


@pytest.mark.parametrize(("preset", "slots"), [("fleet", 3), ("fleet", 4), ("solar", 4)])
def test_local_search_finds_the_best_nodes_of_the_presets(preset, slots):
    scenario, rng = Scenario.load(preset, slots=slots), np.random.default_rng(0)
    states = vars(random_states(rng, scenario, 64))
    variances = np.diag(scenario.process.Q) * rng.uniform(1, 10, (64, 12))
    states = State(**states | {"covariance": variances[:, None] * np.eye(12)})
    problems, best = values("joint", scenario, states)
    assert_allclose(best[0], problems[0].least(), rtol=1e-5)
    found = values("local-search", scenario, states)[1]
    assert_allclose(found, best, rtol=1e-4)


@pytest.mark.parametrize("knowledge", ["delayed", "statistics"])
def test_nodes_are_chosen_on_what_the_gateway_knows(knowledge):
    rng = np.random.default_rng(0)
    channel = {"knowledge": knowledge, "correlation": 0.6}
    scenario = random_scenario(rng, 2, 3, 1, slots=2, channel=channel)
    states = random_states(rng, scenario, 20)

    def expected(name):
        decision = baselines.make(name, scenario).decide(states)
        return np.trace(expected_covariance(scenario, states, decision), axis1=1, axis2=2)

    best = expected("joint")
    assert all(
        (best <= expected(name) * (1 + 1e-7)).all() for name in ("joint-naive", "exhaustive", "random")
    )


@pytest.mark.parametrize(("sensors", "relays", "slots"), [(7, 3, 7), (12, 4, 9), (12, 4, 16), (32, 16, 3)])
def test_every_scheduler_keeps_to_the_limits_of_a_larger_network(sensors, relays, slots):
    network = generate_scenario(sensors, relays, seed=0)
    scenario = Scenario.load(network, slots=slots, battery={"capacity": 30})
    states = some_states(np.random.default_rng(0), scenario, 2)
    for policy in (baselines.make(name, scenario) for name in ONE_STEP):
        for s, power in enumerate(policy.decide(states).power):
            OneStep(scenario, states[s]).check(power)
            assert power.any()
        assert policy.decide(states[:0]).power.shape == (0, sensors + relays)


def test_many_slots_are_filled_nearly_as_well_as_by_joint():
    scenario = Scenario.load(generate_scenario(7, 2, seed=0), slots=7)
    states = random_states(np.random.default_rng(0), scenario, 6)
    best, found = (values(name, scenario, states)[1] for name in ("joint", "local-search"))
    assert best.mean() <= found.mean() < 1.005 * best.mean()


@pytest.mark.parametrize(
    ("name", "mean"),
    [("joint", 439.06), ("round-robin", 572.34), ("max-age", 572.34)],
)
def test_the_ten_random_walks(name, mean):
    scenario = random_walks(horizon=700)
    policy = baselines.make(name, scenario)
    assert evaluate(policy, scenario, episodes=2, warmup=100).mean == pytest.approx(mean, rel=5e-4)


def test_a_perfect_link_spares_its_battery():
    scenario = random_walks(battery={"capacity": 1})
    power = baselines.make("joint", scenario).decide(State(np.eye(10), [np.inf] * 10)).power
    assert 0 < power[0] < 1e-9
    assert not power[1:].any()


def test_turns_pass_over_an_empty_battery():
    scenario = random_walks(slots=2, battery={"capacity": 1})
    level = np.where(np.arange(10) == 7, 0, 0.1)
    state = State(np.eye(10), [np.inf] * 10, step=3, age=[0, 5, 0, 0, 4, 0, 0, 9, 1, 0], battery_level=level)
    assert np.flatnonzero(baselines.make("round-robin", scenario).decide(state).power).tolist() == [6, 8]
    assert np.flatnonzero(baselines.make("max-age", scenario).decide(state).power).tolist() == [1, 4]


def test_without_slots_relays_forward_the_sensor_whose_turn_it_is():
    scenario = Scenario.load("paper-one-relay")
    state = State([[2.0]], [1, 1], [1], [[1, 1]], step=[0, 1, 2], age=[[0, 1], [0, 1], [3, 1]])
    assert baselines.make("round-robin", scenario).decide(state).configuration.ravel().tolist() == [1, 2, 1]
    assert baselines.make("max-age", scenario).decide(state).configuration.ravel().tolist() == [2, 2, 1]
    assert_allclose(baselines.make("max-age", scenario).decide(state).power, scenario.power_budget / 3)


def test_fixed_gives_its_slots_to_the_best_nodes_or_the_largest_weights():
    scenario = Scenario.load("paper-one-relay", slots=2, power_budget=4)
    state = State([[2.0]], [0.01, 0.01], [9], [[9, 9]])
    assert_allclose(Fixed(scenario, [0b10]).decide(state).power, [0, 2, 2])
    assert_allclose(Fixed(scenario, [0b10], [3, 1, 0.5]).decide(state).power, [3, 1, 0])


def test_exhaustive_sees_plants_that_only_the_weight_couples():
    """Each relay hears the two sensors of one plant, and neither plant's error counts without the other's."""
    rng = np.random.default_rng(0)
    content = {
        "power_budget": 4,
        "process": {"A": 0.9 * np.eye(2), "Q": np.eye(2)},
        "sensors": [{"C": np.eye(2)[i // 2], "R": 1 + i} for i in range(4)],
        "relays": [
            {"listens": [0, 1], "gain": 4, "listen_gain": 4},
            {"listens": [2, 3], "gain": 4, "listen_gain": 4},
        ],
    }
    scenario = Scenario.load(content, cost={"weight": [[1, -0.9], [-0.9, 1]]})
    problems, found = values("exhaustive", scenario, random_states(rng, scenario, 5))
    assert_allclose(found, [problem.least_at_equal_power() for problem in problems], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "keys", "reason"),
    [
        ("retransmit", {"slots": 2}, "outside the slots"),
        ("retransmit", {"battery": {"capacity": 9}}, "batteries do not allow"),
        ("joint", {"slots": 6}, "ways to fill 6 slots.*local-search"),
        ("exhaustive", {"slots": 12}, "ways to fill 12 slots.*per-relay"),
    ],
)
def test_refusals(name, keys, reason):
    with pytest.raises(UnsupportedError, match=reason):
        baselines.make(name, Scenario.load(generate_scenario(20, 5, seed=0), **keys))
