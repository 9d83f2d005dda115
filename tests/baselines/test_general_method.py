"""The schedulers on halves, blends, several hops and local estimates, against slow searches and tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import baselines
from baselines.one_step.penalty import PROBES, Penalty
from baselines.one_step.problem import Request, myopic_problem
from baselines.one_step.solve import solve
from baselines.schedulers.planner import Planner
from relay_gym import Scenario, State, UnsupportedError
from relay_gym.model.network import network
from relay_gym.state import pack_decision, unpack
from tests.baselines import slow_search
from tests.baselines.small_networks import (
    EVERY_OPERATION,
    VARIANTS,
    cost_of,
    excess,
    scattered_states,
    with_hops,
    with_operations,
)
from tests.cases import ONE_RELAY_STATE, started

BY_SUCCESS = {"fading": "markov", "success": [0.3, 0.9], "transition": [[0.7, 0.3], [0.1, 0.9]]}
BY_GAIN = {"fading": "markov", "gains": [0.2, 1.5], "transition": [[0.7, 0.3], [0.1, 0.9]]}


def estimates(count, relays=1, **keys):
    """Plants of one state and of two, and a relay for each of the first pairs."""
    small, large = {"A": 1.1, "C": 1}, {"A": [[1.05, 1], [0, 0.9]], "C": [1, 0]}
    plants = [(large if i % 2 else small) | {"Q": 1 + i, "R": 1} for i in range(count)]
    listening = [{"listens": [2 * r, 2 * r + 1], "listen_gain": [1, 1]} for r in range(relays)]
    return Scenario.load({"plants": plants, "relays": listening, "link": {"sends": "estimate"}} | keys)


def states_of(scenario, count=3):
    return scattered_states(np.random.default_rng(0), scenario, count)


class Charged(Planner):
    """The step's own cost, and a price on what leaves the stores."""

    price = 0.0

    def cost(self, states, covariance, leftover):
        drawn = (states.level[:, None] - leftover).sum(axis=2, keepdims=True)
        return self.net.cost.of(covariance)[:, None] + self.price * drawn


@pytest.mark.parametrize(
    ("build", "variant"),
    [
        (with_operations, "the paper's reception"),
        (with_operations, "slots"),
        (with_hops, "a steep table"),
        (with_hops, "late knowledge"),
    ],
)
def test_joint_and_exhaustive_against_the_slow_search(build, variant):
    scenario = build(np.random.default_rng(3), **VARIANTS[variant])
    states = states_of(scenario, 2)
    assert excess("joint", scenario, states).max() < 1e-6
    assert_allclose(excess("exhaustive", scenario, states, "equal"), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("count", "keys", "power"),
    [
        (3, {"power_budget": 4}, "controlled"),
        (7, {"power_budget": 4, "slots": 2}, "equal"),  # too many sensors for a table of every set
        (3, {"power_budget": 4, "channel": BY_GAIN | {"knowledge": "delayed"}}, "controlled"),
        (3, {"channel": BY_SUCCESS}, "equal"),
        (3, {"channel": BY_SUCCESS, "slots": 3}, "equal"),
    ],
)
def test_local_estimates_with_a_relay(count, keys, power):
    scenario = estimates(count, **keys)
    name = "exhaustive" if power == "equal" and scenario.has_power else "joint"
    assert_allclose(excess(name, scenario, states_of(scenario), power), 0, atol=1e-5)


def test_a_link_that_the_scenario_lacks_is_used_if_a_state_has_it():
    chain = Scenario.load("chain")
    joint, usual = baselines.make("joint", chain), states_of(chain, 1)[0]
    near = State(usual.covariance, [50, 50, 50, 50], usual.relay_gain, usual.listen_gain)
    joint.decide(usual)
    assert (joint.decide(near).power[:4] > 0.1).all()


def test_on_the_chain_joint_is_never_behind_the_papers_recipe():
    chain = Scenario.load("chain")
    states = states_of(chain, 2)
    joint, fmincon, equal = (
        cost_of(chain, states, baselines.make(name, chain).decide(states))
        for name in ("joint", "fmincon", "exhaustive")
    )
    assert (joint <= fmincon * (1 + 1e-9)).all() and (fmincon < equal).all()
    assert_allclose(fmincon, joint, rtol=1e-3)


def test_per_relay_is_exhaustive_where_relays_share_nothing():
    """Each relay has a pair of sensors, and each pair a plant."""
    sensors = [{"C": np.eye(2)[i // 2], "R": 1 + i} for i in range(4)]
    relays = [{"listens": pair, "listen_gain": [3, 2]} for pair in ([0, 1], [2, 3])]
    content = {"process": {"A": np.diag([0.9, 0.95]), "Q": 1}, "sensors": sensors, "relays": relays}
    scenario = Scenario.load(content, power_budget=8, operations=EVERY_OPERATION)
    states = started(scenario, 40).state
    alone, together = (baselines.make(name, scenario).decide(states) for name in ("per-relay", "exhaustive"))
    assert_allclose(cost_of(scenario, states, alone), cost_of(scenario, states, together), rtol=1e-9)
    assert "blend" in np.ravel(alone.combine)


@pytest.mark.parametrize("keys", [{}, {"slots": 3}])
@pytest.mark.parametrize("name", ["always-xor-power", "no-relay-power"])
def test_a_rule_for_the_relays_ignores_further_operations(name, keys):
    plain = Scenario.load("paper-two-relay", **keys)
    states = states_of(plain)
    few, many = (
        cost_of(each, states, baselines.make(name, each).decide(states))
        for each in (plain, Scenario.load(plain, operations=EVERY_OPERATION))
    )
    assert_allclose(many, few, rtol=1e-7)


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: Scenario.load("chain"),
        lambda: Scenario.load("paper-two-relay", operations=EVERY_OPERATION, slots=2),
        lambda: Scenario.load("battery", operations=EVERY_OPERATION),
        lambda: Scenario.load("channels"),
        lambda: estimates(3, channel=BY_SUCCESS),
    ],
)
def test_a_planner_with_the_steps_own_cost_is_joint(scenario):
    scenario = scenario()
    states, planner = states_of(scenario), Charged(scenario)
    reached = cost_of(scenario, states, planner.decide(states))
    assert_allclose(planner.plan(unpack(scenario, states)).value[:, 0], reached, rtol=1e-9)
    best = cost_of(scenario, states, baselines.make("joint", scenario).decide(states))
    assert_allclose(reached, best, rtol=1e-8)


def test_priced_power_against_the_slow_search():
    scenario = with_hops(np.random.default_rng(1), battery={"capacity": 20})
    net, states = network(scenario), states_of(scenario)
    problem = myopic_problem(scenario, unpack(scenario, states))
    penalty = Penalty(problem.most, 0.1 * PROBES[:, None] * problem.most[:, None])
    request = Request("test", "local", "priced", penalty)
    configuration, power, value = solve(net, problem, request)
    decision = pack_decision(scenario, configuration, power, "coded")
    assert_allclose(cost_of(scenario, states, decision) + 0.1 * power.sum(axis=1), value, rtol=1e-9)
    assert_allclose(value, slow_search.search(net, problem, request).value, rtol=1e-4)


def test_a_planner_with_a_bank_finds_the_best_spend_with_blends():
    scenario = Scenario.load("bank", operations=EVERY_OPERATION)
    planner, spends = Charged(scenario), np.linspace(0, 10, 101)
    planner.price = 0.05
    known = {name: getattr(ONE_RELAY_STATE, name) for name in ("sensor_gain", "relay_gain", "listen_gain")}
    planned = planner.plan(unpack(scenario, State([[2.0]], **known, bank_level=10))).value.item()
    plain, each = Scenario.load(scenario, bank=None), State([[2.0]], **known, power_budget=spends)
    costs = cost_of(plain, each, baselines.make("joint", plain).decide(each))
    assert planned == pytest.approx((costs + 0.05 * spends).min(), rel=1e-4)


def test_the_optimum_covers_blends():
    """The reference value is for a coarse grid of powers, and so up to 0.3% high."""
    optimal = baselines.make(
        "optimal", Scenario.load("paper-one-relay", operations=["forward", "xor", "blend"])
    )
    assert 0.996 * 1.496 < optimal.value < 1.496 and optimal.error < 1e-3


def long_chain():
    relays = [{"listens": [0]}, *({"listens": [f"r{r}"]} for r in range(9))]
    return Scenario.load("paper-one-relay", relays=relays)


REFUSALS = [
    (
        long_chain,
        ["joint", "fmincon", "exhaustive", "local-search"],
        "limit is 10 transmitters.*Use best-route",
    ),
    (lambda: Scenario.load("mesh", operations=EVERY_OPERATION), ["joint"], "halves or blends.*Use per-relay"),
    (
        lambda: Scenario.load("chain"),
        ["per-relay", "select-then-power", "message-passing"],
        "use .*(joint|exhaustive)",
    ),
    (
        lambda: Scenario.load("paper-one-relay", operations=["forward"]),
        ["message-passing", "always-xor-power"],
        "XOR",
    ),
    (lambda: estimates(3, channel=BY_SUCCESS), ["fmincon", "no-relay-power"], "needs transmit power"),
    (
        lambda: estimates(3, power_budget=1, bank={"capacity": 9}),
        ["message-passing", "power-price"],
        "measurements",
    ),
    (lambda: estimates(14, power_budget=9), ["joint", "local-search"], "limit.*max-age"),
]


@pytest.mark.parametrize(("scenario", "names", "message"), REFUSALS)
def test_what_a_method_does_not_model_is_refused_at_once(scenario, names, message):
    scenario = scenario()
    for name in names:
        with pytest.raises(UnsupportedError, match=f"^{name} .*{message}"):
            baselines.make(name, scenario)


@pytest.mark.parametrize("keys", [{}, {"slots": 3}, VARIANTS["a steep table"]])
@pytest.mark.parametrize(("gain", "budget"), [(0, 4), (np.inf, 4), (1e12, 4), (1, 0)])
def test_extreme_gains_and_no_budget(gain, budget, keys):
    scenario = Scenario.load("chain", **keys)
    state = State(np.eye(4), [0, 0, 0, gain], [0, gain, gain], np.full((3, 7), gain), power_budget=budget)
    joint, equal = (baselines.make(name, scenario).decide(state) for name in ("joint", "exhaustive"))
    assert joint.power.sum() <= budget * (1 + 1e-12)
    assert cost_of(scenario, state, joint) <= cost_of(scenario, state, equal) * (1 + 1e-9)
