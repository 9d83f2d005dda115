"""`message-passing` decides well and feasibly on any scenario, whatever its units and numbering."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import baselines
from baselines.one_step.message_passing import messages
from baselines.one_step.message_passing.information import cost_weight, information_values, measurements_at
from baselines.one_step.xor.exact import ExactObjective
from relay_gym import Scenario, State, evaluate, expected_covariance
from relay_gym.expectation import next_costs
from relay_gym.model.network import network
from tests.baselines.test_scheduler_invariance import LINKS, World
from tests.cases import random_covariance, random_scenario, random_states, scalar

pytestmark = pytest.mark.usefixtures("no_tail_check")

VECTOR_SENSORS = [
    {"C": [[1, 0, 0], [1, 0.2, 0]], "R": [[1, 0.6], [0.6, 2]]},
    {"C": [[0, 1, 0], [0, 0, 1]], "R": 0.5},
    {"C": [1, 1, 1], "R": 1},
    {"C": [0, 0, 1], "R": 0, "peak_power": 0.5},
]
CLIFF = {"reception": "table", "table": [[3, 0], [4, 1]]}
CONDITIONS = {
    "plain": {},
    "steep": {"link": CLIFF, "power_budget": 8},
    "statistics": {"channel": {"knowledge": "statistics"}},
    "late": {"channel": {"knowledge": "delayed", "correlation": 0.9}},
    "vector sensors": {"sensors": VECTOR_SENSORS},
    "weighted": {"cost": {"weight": [40, 1, 0]}},
    "slots": {"slots": 2},
    "bank": {"bank": {"capacity": 30}},
    "batteries": {"battery": {"capacity": 30}},
}


def mean_cost(scenario, states, policy):
    return network(scenario).cost.of(expected_covariance(scenario, states, policy.decide(states))).mean()


def gap(scenario, states, policy, reference="local-search"):
    return (
        mean_cost(scenario, states, policy) / mean_cost(scenario, states, baselines.make(reference, scenario))
        - 1
    )


@pytest.mark.parametrize("keys", [*CONDITIONS.values(), {"relays": 0}], ids=[*CONDITIONS, "no relays"])
def test_it_is_close_to_local_search(keys):
    rng, keys = np.random.default_rng(1), dict(keys)
    scenario = Scenario.load(random_scenario(rng, states=3, sensors=4, relays=keys.pop("relays", 2)), **keys)
    assert (
        gap(scenario, random_states(rng, scenario, 100), baselines.make("message-passing", scenario)) < 0.02
    )


def test_its_weakest_case_is_a_cliff_with_power_for_about_one_link():
    rng = np.random.default_rng(1)
    scenario = random_scenario(rng, states=3, sensors=4, relays=2, link=CLIFF)
    assert (
        gap(scenario, random_states(rng, scenario, 100), baselines.make("message-passing", scenario)) < 0.04
    )


@pytest.mark.parametrize("preset", ["paper-one-relay", "paper-two-relay"])
def test_it_is_within_half_a_percent_of_joint_on_the_papers_networks(preset):
    scenario = Scenario.load(preset)
    states = random_states(np.random.default_rng(2), scenario, 500)
    assert -1e-4 < gap(scenario, states, baselines.make("message-passing", scenario), "joint") < 0.005


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("equal_gains", [False, True])
def test_units_coordinates_and_numbering_change_nothing(link, equal_gains):
    rng = np.random.default_rng(4)
    world = World(rng, 7, 4, LINKS[link], equal_gains=equal_gains)
    assert_allclose(world.results("message-passing", rng), world.results("message-passing"), rtol=1e-4)


@pytest.mark.parametrize("preset", ["bank", "battery", "fleet", "solar", "large"])
def test_it_keeps_to_the_limits(preset):
    """The simulator refuses a decision that overspends a store, or takes a slot too many."""
    scenario = Scenario.load(preset, horizon=20)
    power = evaluate(baselines.make("message-passing", scenario), scenario, 2, warmup=0, record=True).steps[
        "power"
    ]
    assert 0 < power.sum(axis=2).max() <= scenario.power_budget * (1 + 1e-9)


def test_a_relay_may_hear_many_of_64_sensors():
    sensors = [{"C": 0, "R": 1}] * 63 + [{"C": 1, "R": 1, "gain": 0}]
    relays = [{"listens": range(56, 64), "listen_gain": "perfect"}]
    scenario = scalar(sensors=sensors, relays=relays)
    decision = baselines.make("message-passing", scenario).decide(
        State([[2]], [1] * 63 + [0], [1], [[np.inf] * 64])
    )
    assert decision.configuration.tolist() == [1 << 63]
    assert decision.power[-1] == pytest.approx(1)


def test_one_slot_on_perfect_links_goes_to_the_largest_error():
    sensors = [{"C": row, "R": 1, "gain": "perfect"} for row in np.eye(3)]
    scenario = scalar(process={"A": np.eye(3)}, sensors=sensors, slots=1)
    decision = baselines.make("message-passing", scenario).decide(State(np.diag([2, 9, 3]), [np.inf] * 3))
    assert (decision.power > 0).tolist() == [False, True, False]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("P", "gain", "budget"), [(0, 1, 4), (2, 0, 4), (2, 1, 0), (1e12, 1e-20, 4), (2, 1e20, 4)]
)
def test_degenerate_states_get_feasible_decisions(P, gain, budget):
    state = State([[P]], [gain] * 2, [gain], [[gain] * 2], power_budget=budget)
    power = baselines.make("message-passing", "paper-one-relay").decide(state).power
    assert power.min() >= 0 and power.sum() == pytest.approx(budget)


def test_values_match_the_filter_when_arrivals_are_sure():
    rng = np.random.default_rng(5)
    net = network(random_scenario(rng, states=3, sensors=4, cost={"weight": [3, 1, 2]}))
    P, G = random_covariance(rng, 3)[None], cost_weight(net)
    cost, measurements, bits = next_costs(net, P)[0], measurements_at(net, P, G), 1 << np.arange(4)
    assert_allclose(measurements.alone[0], cost[0] - cost[bits])
    value = information_values(measurements, G, np.array([[0.0, 1, 0, 1]]), measurements.snr.copy())
    assert_allclose(value[0], cost[0b0101 & ~bits] - cost[0b0101 | bits])


def test_link_weights_are_exact_derivatives_for_independent_plants_and_one_xor():
    sensors = [{"C": row, "R": 1} for row in np.eye(3)]
    relays = [{"listens": [0, 1, 2], "failure_probability": 0.1}, {"listens": [1, 2]}]
    net = network(scalar(process={"A": 0.9 * np.eye(3)}, sensors=sensors, relays=relays))
    P, masks = np.diag([1.0, 2, 3])[None], np.array([[0b111, 0b010]])
    loss, table = np.random.default_rng(6).random((1, 10)), next_costs(net, P)[0]
    exact = ExactObjective(net, table[None], np.arange(5)[None]).weights(masks, loss)
    value = (table[0] - table[[1, 2, 4]])[None]
    found = messages.link_weights(
        messages.build_adjacency(net), masks, loss, value, messages.allocate_messages(net)
    )
    assert_allclose(found, exact, atol=1e-12)
