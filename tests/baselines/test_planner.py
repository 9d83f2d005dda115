"""A planner's search over scheduled sets and each battery's spend, for costs of its user's choosing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import baselines
from baselines.schedulers.planner import Planner
from relay_gym import Scenario, State, generate_scenario
from relay_gym.state import unpack
from tests.baselines.set_search import TOKEN, OneStep
from tests.cases import random_states

WATERFALL = {"reception": "table", "table": [[-0.5, 0], [0.5, 1]]}


class Valuing(Planner):
    """Its cost is of_covariance(P') * factor(leftover) + charge(leftover)."""

    def __init__(self, scenario, of_covariance, charge, factor=lambda leftover: np.ones(leftover.shape[:-1])):
        super().__init__(scenario)
        self.of_covariance, self.charge, self.factor = of_covariance, charge, factor

    def cost(self, states, covariance, leftover):
        assert leftover.shape[::2] == states.level.shape
        value = self.of_covariance(covariance)[:, None] * self.factor(leftover)[:, :, None]
        return value + self.charge(leftover)[:, :, None]

    def objective(self, state, members, configuration):
        """The same expected cost, by brute force, as a function of (members, points) powers."""
        expected = OneStep(self.scenario, state, self.of_covariance).objective(members, configuration)

        def value(power):
            leftover = np.tile(state.battery_level, (power.shape[1], 1))
            leftover[:, members] -= power.T
            return expected(power) * self.factor(leftover) + self.charge(leftover)

        return value

    def checked_values(self, states):
        """What its plans cost, which must be feasible and cost what it says."""
        masks, power, claimed = self.plan(unpack(self.scenario, states))
        self.net.limits.check(power, states.battery_level)
        found = []
        for s in range(len(power)):
            members = np.flatnonzero((power[s] > 0) | (self.scenario.slots is None)).tolist()
            found.append(self.objective(states[s], members, masks[s])(power[s, members, None])[0])
        assert_allclose(claimed[:, 0], found, rtol=5e-3)
        return np.array(found)

    def least(self, state, levels):
        """The best point of a grid of amplitudes, for every scheduled set and configuration."""
        best = np.inf
        for members, masks in OneStep(self.scenario, state).choices():
            shares = np.array(np.meshgrid(*[np.linspace(0, 1, levels) ** 2] * len(members)))
            power = np.maximum(shares.reshape(len(members), -1), TOKEN) * state.battery_level[members, None]
            best = min(best, self.objective(state, members, masks)(power).min())
        return best


def trace(P):
    return np.trace(P, axis1=-2, axis2=-1)


def curved(P):
    """A sum of convex functions of each plant's variance."""
    return (np.diagonal(P, axis1=-2, axis2=-1) ** 2).sum(axis=-1) / 10


def scarcity(leftover):
    return 3 * np.exp(-leftover / 3).sum(axis=-1)


def charged_states(scenario, count, variances=None):
    rng, size = np.random.default_rng(0), scenario.num_sensors + scenario.num_relays
    level = scenario.battery.capacity * rng.random((count, size)) * (rng.random((count, size)) < 0.9)
    states = vars(random_states(rng, scenario, count)) | {"battery_level": level}
    if variances:
        states["covariance"] = rng.uniform(*variances, (count, 1, scenario.num_states)) * np.eye(
            scenario.num_states
        )
    return State(**states)


@pytest.mark.parametrize("slots", [None, 2])
@pytest.mark.parametrize("link", [{}, WATERFALL], ids=["gentle", "steep"])
def test_a_few_batteries_under_a_cost_that_couples_them_all(link, slots):
    scenario = Scenario.load("battery", link=link, slots=slots)
    planner = Valuing(
        scenario,
        lambda P: trace(P) ** 1.2,
        charge=lambda leftover: 4 / (1 + leftover[..., :2].max(axis=-1) + leftover.prod(axis=-1) / 4),
        factor=lambda leftover: 1 + np.exp(-leftover.sum(axis=-1) / 2),
    )
    states = charged_states(scenario, 12, variances=(1, 8))
    least = np.array([planner.least(states[s], levels=25) for s in range(12)])
    assert (planner.checked_values(states) <= least * (1 + 1e-3)).all()


@pytest.mark.parametrize("link", [{}, WATERFALL], ids=["gentle", "steep"])
def test_many_batteries_with_slots_and_a_curved_value_of_each_plant(link):
    scenario = Scenario.load("solar", link=link, slots=3)
    planner, states = Valuing(scenario, curved, scarcity), charged_states(scenario, 8, variances=(1, 20))
    assert planner.checked_values(states)[0] <= planner.least(states[0], levels=10) * (1 + 1e-4)


@pytest.mark.parametrize("slots", [None, 7])
def test_many_batteries_that_may_nearly_all_transmit(slots):
    """No solver that starts from the plan, or from equal power, does much better."""
    scenario = Scenario.load(generate_scenario(6, 2, seed=0), battery={"capacity": 8}, slots=slots)
    planner, states = (
        Valuing(scenario, trace, lambda leftover: scarcity(leftover) / 10),
        charged_states(scenario, 2),
    )
    found, decision = planner.checked_values(states), planner.decide(states)
    for s, (masks, power) in enumerate(zip(decision.configuration, decision.power, strict=True)):
        members = np.flatnonzero((power > 0) | (slots is None)).tolist()
        value, most = planner.objective(states[s], members, masks), states.battery_level[s, members]
        for start in (power[members], most / 4):
            solved = minimize(
                lambda a, f=value: f(a[:, None] ** 2)[0],
                start**0.5,
                bounds=[(0, top) for top in most**0.5],
                tol=1e-4,
            )
            assert found[s] < 1.005 * solved.fun


def test_a_curved_value_of_each_plant_is_exact_without_a_store():
    scenario, rng = Scenario.load("fleet"), np.random.default_rng(1)
    states = State(
        **vars(random_states(rng, scenario, 2)) | {"covariance": rng.uniform(1, 20, (2, 1, 12)) * np.eye(12)}
    )
    masks, power, value = Valuing(scenario, curved, lambda leftover: leftover[..., 0]).plan(
        unpack(scenario, states)
    )
    assert_allclose(power.sum(axis=1), scenario.power_budget)
    for s in range(2):
        problem = OneStep(scenario, states[s], curved)
        assert_allclose([problem.value(masks[s], power[s]), problem.least()], value[s, 0], rtol=1e-5)


@pytest.mark.parametrize("preset", ["battery", "solar"])
def test_free_power_is_spent_at_least_as_well_as_by_joint(preset):
    scenario = Scenario.load(preset)
    states = charged_states(scenario, 4, variances=(1, 9))
    steady = np.minimum(states.battery_level, scenario.power_budget / states.battery_level.shape[1])
    states = State(**vars(states) | {"battery_level": steady})
    planned = Valuing(scenario, trace, lambda leftover: 0 * leftover[..., 0]).checked_values(states)
    found = baselines.make("joint", scenario).decide(states)
    best = [OneStep(scenario, states[s]).value(found.configuration[s], found.power[s]) for s in range(4)]
    assert_allclose(planned, best, rtol=1e-6)


@pytest.mark.parametrize("store", ["bank", "battery"])
def test_a_perfect_link_is_bought_for_next_to_nothing(store):
    sensors = [{"C": 1, "R": R, "gain": np.inf} for R in (2, 1)]
    content = {
        "power_budget": 1,
        "slots": 1,
        "process": {"A": 1, "Q": 1},
        "sensors": sensors,
        store: {"capacity": 4},
    }
    power = Valuing(Scenario.load(content), trace, scarcity).decide(State([[2.0]], [np.inf] * 2)).power
    assert power[0] == 0 < power[1] < 1e-8
