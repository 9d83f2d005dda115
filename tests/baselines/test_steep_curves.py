"""Power control where reception is flat almost everywhere, against a search that knows the thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import baselines
from baselines.one_step.descent.bfgs import descend_from
from baselines.one_step.descent.exchange import exchange_power
from baselines.one_step.power.breakpoints import find_breakpoints
from baselines.one_step.problem import CostTable, Solution, myopic_problem
from relay_gym import Decision, Scenario, State, evaluate, expected_covariance, generate_scenario
from relay_gym.model.network import network
from relay_gym.state import unpack
from tests import reference
from tests.baselines import dense_search
from tests.cases import random_scenario, random_states

# Block errors in 1,500 trials from -1.5 dB in steps of 0.1 dB; data of UniVe-NeDS-Lab/fivegchannel.
ERRORS = [
    1500,
    1486,
    1473,
    1459,
    1446,
    1432,
    1149,
    921,
    738,
    592,
    475,
    292,
    179,
    110,
    68,
    42,
    22,
    11,
    6,
    3,
    2,
    0,
]


def table(rows):
    return {"reception": "table", "table": rows}


# Each law, and about the SNR that it needs.
LAWS = {
    "1 bit": ({"bits": 1}, 1),
    "6 bits": ({"bits": 6}, 3),
    "24 bits": ({"bits": 24}, 6),
    "4,096 bits": ({"bits": 4096}, 15),
    "short block": ({"reception": "finite-blocklength"}, 1),
    "long block": ({"reception": "finite-blocklength", "bits": 1024}, 1),
    "waterfall": (table([[-0.5, 0], [0.5, 1]]), 1),
    "steps": (table([[-6, 0], [-5, 0.3], [0, 0.3], [1, 0.7], [6, 0.72], [7, 0.98]]), 1),
    "noisy": (table([[0.1 * row - 1.5, 1 - errors / 1500] for row, errors in enumerate(ERRORS)]), 1),
}


def unquantised(law):
    return LAWS[law][0] | {"quantizer": "none"}


def values(scenario, states, decision):
    assert (decision.power.sum(axis=-1) <= scenario.power_budget * (1 + 1e-9)).all()
    return np.trace(expected_covariance(scenario, states, decision), axis1=-2, axis2=-1)


def achieved(name, scenario, states):
    return values(scenario, states, baselines.make(name, scenario).decide(states))


def with_peaks(rng, scenario):
    def capped(nodes):
        peaks = scenario.power_budget * rng.uniform(0.15, 0.7, len(nodes))
        return [
            node.model_dump(exclude_none=True) | {"peak_power": peak}
            for node, peak in zip(nodes, peaks, strict=True)
        ]

    return Scenario.load(scenario, sensors=capped(scenario.sensors), relays=capped(scenario.relays))


@pytest.mark.parametrize(
    ("link", "budget", "gains", "most"),
    [
        ({"bits": 1016}, 25, ([0.53, 0.28], [16.08], [[0.41, 3.84]]), 1.499),
        (table([[-1.5, 0], [0.5, 1]]), 2, ([0.31, 0.13], [0.65], [[3.8, 7.63]]), 1.602),
    ],
)
@pytest.mark.parametrize("name", ["joint", "local-search"])
def test_decisions_picked_by_hand_are_matched(name, link, budget, gains, most):
    scenario = Scenario.load("paper-one-relay", power_budget=budget, link=link | {"quantizer": "none"})
    assert achieved(name, scenario, State([[2.0]], *gains)) <= most + 5e-4


@pytest.mark.parametrize("law", LAWS)
def test_joint_against_a_dense_search_on_random_networks(law):
    rng = np.random.default_rng(list(LAWS).index(law))
    for case, (sensors, relays) in enumerate([(2, 1), (2, 1), (3, 1), (2, 2), (3, 0)]):
        keys = {"link": unquantised(law), "power_budget": LAWS[law][1] * np.exp(rng.uniform(-1, 1.5))}
        scenario = random_scenario(rng, sensors=sensors, relays=relays, hears=2, **keys)
        scenario = with_peaks(rng, scenario) if case % 2 else scenario
        states = random_states(rng, scenario, 2)
        found = baselines.make("joint", scenario).decide(states)
        peaks = np.array([node.peak_power or np.inf for node in (*scenario.sensors, *scenario.relays)])
        assert (found.power <= peaks * (1 + 1e-9)).all()
        for i, predicted in enumerate(values(scenario, states, found)):
            exact = dense_search.objective(scenario, states[i], found.configuration[i])(found.power[i])
            assert predicted == pytest.approx(exact, rel=1e-7)
            assert exact <= dense_search.least_value(scenario, states[i], points=5000) * (1 + 1e-4)


@pytest.mark.parametrize("law", ["6 bits", "4,096 bits", "waterfall", "steps", "noisy"])
def test_no_random_start_beats_joint_in_many_states(law):
    """About one state in a hundred has its optimum in a narrow valley, with two links part of the way up."""
    rng, count, tries = np.random.default_rng(5), 300, 30
    scenario = Scenario.load("paper-one-relay", link=unquantised(law))
    budget = LAWS[law][1] * np.exp(rng.uniform(-1.5, 1.5, count))
    states = State(**vars(random_states(rng, scenario, count)) | {"power_budget": budget})
    found = np.trace(
        expected_covariance(scenario, states, baselines.make("joint", scenario).decide(states)),
        axis1=1,
        axis2=2,
    )

    net, size = network(scenario), count * tries
    problem = myopic_problem(scenario, unpack(scenario, states)).take(np.arange(size) // tries)
    problem = problem._replace(cost=CostTable(problem.cost.of(net, problem.covariance)))
    power = problem.spend[:, None] * rng.dirichlet([0.7] * 3, size)
    rivals = Solution(rng.integers(1, 4, (size, 1)), power, np.zeros(size))
    descend_from(net.links, problem, rivals)
    exchange_power(net.links, problem, rivals)
    assert (found <= rivals.value.reshape(count, tries).min(axis=1) * (1 + 1e-4)).all()


DECIBELS = np.arange(-10.0, 20)
SMOOTH = ndtr(10 ** (DECIBELS / 20)) ** 6  # the paper's law
COUNTED = np.maximum.accumulate(np.random.default_rng(0).binomial(1000, SMOOTH) / 1000)
SNRS = np.linspace(0, 20, 30)


@pytest.mark.parametrize(
    ("link", "smooth"),
    [
        (table(np.column_stack([DECIBELS, SMOOTH])), True),
        (table(np.column_stack([DECIBELS, SMOOTH.round(3)])), True),
        (table(np.column_stack([SNRS, ndtr(np.sqrt(SNRS)) ** 6])) | {"table_unit": "linear"}, True),
        (table(np.column_stack([DECIBELS, COUNTED])), False),
        (table(np.column_stack([DECIBELS, 0.97 * SMOOTH + 0.03 * (DECIBELS > 10)])), False),
        (table(np.column_stack([DECIBELS, 0.93 * SMOOTH + 0.07 * (DECIBELS > 2)])), False),
        *((link, False) for link, _ in LAWS.values()),
    ],
)
def test_only_a_table_without_steps_or_noise_takes_the_quick_search(link, smooth):
    assert (
        find_breakpoints(network(Scenario.load("paper-one-relay", link=link)).curves).smooth_table == smooth
    )


def test_joint_against_a_dense_search_on_a_smooth_table():
    rng, link = np.random.default_rng(6), table(np.column_stack([DECIBELS, SMOOTH])) | {"quantizer": "none"}
    for case in range(4):
        scenario = random_scenario(rng, sensors=2, relays=1, hears=2, link=link)
        scenario = with_peaks(rng, scenario) if case % 2 else scenario
        states = random_states(rng, scenario, 4)
        for i, found in enumerate(achieved("joint", scenario, states)):
            assert found <= dense_search.least_value(scenario, states[i], points=5000) * (1 + 1e-4)


@pytest.mark.parametrize("name", ["joint", "local-search"])
def test_power_control_with_links_in_outage(name):
    rng = np.random.default_rng(7)
    scenario = Scenario.load("paper-one-relay", link={"bits": 2})
    states = random_states(rng, scenario, 8)
    gains = states.sensor_gain, states.relay_gain, states.listen_gain
    states = State(states.covariance, *(gain * (rng.random(gain.shape) < 0.7) for gain in gains))
    found = baselines.make(name, scenario).decide(states)
    for i, value in enumerate(values(scenario, states, found)):
        held = None if name == "joint" else [found.configuration[i]]
        assert value == pytest.approx(reference.dense_search(scenario, states[i], held), rel=1e-6)


@pytest.mark.parametrize("name", ["select-then-power", "always-xor-power", "no-relay-power"])
def test_power_control_for_a_held_configuration(name):
    scenario = Scenario.load("paper-one-relay", power_budget=2, link=unquantised("noisy"))
    states = random_states(np.random.default_rng(1), scenario, 10)
    found = baselines.make(name, scenario).decide(states)
    dense = [dense_search.least_value(scenario, states[i], [found.configuration[i]]) for i in range(10)]
    assert_allclose(values(scenario, states, found), dense, rtol=1e-4)


@pytest.mark.parametrize(
    "channel", [{"knowledge": "delayed", "correlation": 0.99}, {"knowledge": "statistics"}]
)
def test_no_grid_beats_joint_on_an_averaged_curve(channel):
    scenario = Scenario.load(
        "paper-one-relay", power_budget=2, link=unquantised("waterfall"), channel=channel
    )
    states = random_states(np.random.default_rng(2), scenario, 6)
    shares = np.array([(a, b, 40 - a - b) for a in range(41) for b in range(41 - a)]) / 40
    for i, found in enumerate(achieved("joint", scenario, states)):
        assert (
            found
            <= min(values(scenario, states[i], Decision([mask], 2 * shares)).min() for mask in (1, 2, 3))
            + 1e-9
        )


@pytest.mark.parametrize("law", ["4,096 bits", "noisy"])
def test_local_search_comes_near_joint_exact_and_sampled(monkeypatch, law):
    scenario = generate_scenario(6, 2, 3, link=unquantised(law), power_budget=3 * LAWS[law][1])
    states = random_states(np.random.default_rng(3), scenario, 16)
    best = achieved("joint", scenario, states)
    assert (achieved("exhaustive", scenario, states) / best).mean() > 1.2
    for limit in (14, 0):
        monkeypatch.setattr("baselines.one_step.size.ROUTINE_EXACT_PACKETS", limit)
        excess = achieved("local-search", scenario, states) / best - 1
        assert excess.min() > -1e-4 and excess.mean() < 0.02


def test_a_planner_spends_no_more_than_its_links_need():
    """At one price for all power, the best decision is the best of `joint`'s at every budget."""
    link, price = unquantised("waterfall"), 0.15
    plain = Scenario.load("paper-one-relay", power_budget=8, link=link)
    banked = Scenario.load(plain, power_budget=1e-3, bank={"capacity": 10})
    states = random_states(np.random.default_rng(4), plain, 20)
    planner = baselines.make("power-price", banked, price=price, decay=0)
    found = planner.decide(State(**vars(states) | {"bank_level": 8}))
    paid = values(plain, states, found) + price * found.power.sum(axis=1)
    budgets = 8 * np.linspace(0, 1, 101) ** 2
    each = [
        achieved("joint", plain, State(**vars(states) | {"power_budget": b})) + price * b for b in budgets
    ]
    excess = paid / np.min(each, axis=0) - 1
    assert excess.mean() < 1e-3 and excess.max() < 0.02


class CoarseGrid:
    """The best of 3 operations and 45 splits of the budget, on the one-relay network."""

    batched = True

    def __init__(self, scenario):
        self.scenario = scenario
        shares = np.array([(a, b, 8 - a - b) for a in range(9) for b in range(9 - a)]) / 8
        self.masks = np.repeat([1, 2, 3], len(shares))[:, None]
        self.power = np.tile(scenario.power_budget * shares, (3, 1))

    def decide(self, states):
        rows, options = np.divmod(np.arange(len(states.covariance) * len(self.masks)), len(self.masks))
        each = values(self.scenario, states[rows], Decision(self.masks[options], self.power[options]))
        best = each.reshape(-1, len(self.masks)).argmin(axis=1)
        return Decision(self.masks[best], self.power[best])


def test_a_grid_of_powers_does_not_beat_the_optimum_on_a_noisy_curve():
    scenario = Scenario.load("paper-one-relay", power_budget=2, link=unquantised("noisy"))
    optimal = baselines.make("optimal", scenario)
    played, rival = (evaluate(policy, scenario, 20) for policy in (optimal, CoarseGrid(scenario)))
    assert max(optimal.value, played.mean) < rival.mean
    assert played.mean == pytest.approx(optimal.value, rel=0.02)
