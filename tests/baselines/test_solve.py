"""`solve`: the methods against a slow search and against brute force, and refusals."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.one_step.penalty import PROBES, Penalty
from baselines.one_step.problem import CostTable, Request, WeightedTrace, myopic_problem
from baselines.one_step.solve import can_solve_globally, choose_method, solve
from relay_gym import Scenario, UnsupportedError
from relay_gym.expectation import next_covariances
from relay_gym.model.knowledge import link_losses
from relay_gym.model.network import network
from relay_gym.model.relaying import relaying_of
from relay_gym.state import unpack
from tests.baselines import slow_search
from tests.cases import random_scenario, random_states

STEEP = {"link": {"reception": "table", "table": [[-3, 0], [3, 1]]}}


def posed(scenario, count):
    states = random_states(np.random.default_rng(0), scenario, count)
    return network(scenario), myopic_problem(scenario, unpack(scenario, states))


def achieved(net, problem, request, found):
    """The expected cost of the decisions, by the objective of the slow search."""
    costs = [
        slow_search.expected_cost(net, problem.take([s]), request.scheme, masks)(
            found.power[[s], None]
        ).item()
        for s, masks in enumerate(found.configuration)
    ]
    return costs + (
        request.penalty.at(found.power[:, None]).sum(axis=(1, 2)) if request.penalty else np.zeros(1)
    )


@pytest.mark.parametrize(
    ("method", "search", "power", "keys", "above", "below"),
    [
        ("branch and bound", "global", "equal", {}, 1e-9, 1e-9),
        ("multi-start BFGS", "global", "controlled", {}, 1e-6, 1e-5),
        ("multi-start BFGS", "global", "controlled", STEEP, 1e-4, 1e-4),
        ("enumeration of scheduled sets", "global", "equal", {"slots": 3}, 1e-8, 1e-8),
        ("enumeration of scheduled sets", "global", "controlled", {"slots": 3}, 1e-6, 1e-5),
        ("alternating optimisation", "local", "controlled", {}, 1e-6, 1e-5),
        ("best-response iteration", "local", "priced", {}, 2e-3, 1e-5),
        ("local search over scheduled sets", "local", "controlled", {"slots": 2}, 1e-6, 1e-5),
        ("local search over scheduled sets", "local", "priced", {"slots": 2}, 1e-3, 1e-5),
    ],
)
def test_a_fast_method_against_the_slow_search(method, search, power, keys, above, below):
    scenario = random_scenario(np.random.default_rng(1), sensors=3, relays=1, hears=3, **keys)
    net, problem = posed(scenario, 6)
    penalty = (
        Penalty(problem.most, 0.1 * PROBES[:, None] * problem.most[:, None]) if power == "priced" else None
    )
    request = Request("test", search, power, penalty)
    assert choose_method(net, request).name == method
    best = slow_search.search(net, problem, request)
    assert_allclose(achieved(net, problem, request, best), best.value, rtol=1e-12)
    excess = achieved(net, problem, request, solve(net, problem, request)) / best.value - 1
    assert -below < excess.min() and excess.max() < above


def test_backward_elimination_against_the_slow_search():
    scenario = random_scenario(np.random.default_rng(2), sensors=7, relays=1, hears=2, slots=7)
    (net, problem), request = posed(scenario, 4), Request("test", "local", "equal")
    assert choose_method(net, request).name == "greedy backward elimination"
    excess = (
        achieved(net, problem, request, solve(net, problem, request))
        / slow_search.search(net, problem, request).value
        - 1
    )
    assert excess.min() > -1e-9 and excess.mean() < 0.01


def test_another_kind_of_relaying_falls_to_the_general_method():
    """Half-bits, on random costs. Bit i of an outcome says that sensor i came, and bit 2 + i only in half."""
    net, problem = posed(Scenario.load("paper-one-relay"), 3)
    full, half = np.random.default_rng(3).uniform([[[0.5]], [[0.1]]], [[[1.0]], [[0.5]]], (2, 3, 2))
    bits = np.arange(16) >> np.arange(4)[:, None] & 1
    table = 3 - (bits[:2] * np.where(bits[2:], half[:, :, None], full[:, :, None])).sum(axis=1)
    listed = CostTable(table[:, relaying_of(net, "half-bits").outcome_list(net)])
    problem, request = problem._replace(cost=listed), Request("test", "global", scheme="half-bits")

    def by_hand(s, mask, power):
        """A relay with one input forwards it. With two, it sends half of each that it heard."""
        loss, total = link_losses(problem.belief.take([s] * len(power)), net.links.sender, power), 0
        for fates in itertools.product((0, 1), repeat=5):
            direct, heard = fates[0] | fates[1] << 1, (fates[3] | fates[4] << 1) & mask * fates[2]
            outcome = direct | heard | ((heard & ~direct) << 2 if mask == 0b11 else 0)
            total += table[s, outcome] * np.where(fates, 1 - loss, loss).prod(axis=1)
        return total

    assert choose_method(net, request).name == "general"
    masks, power, value = solve(net, problem, request)
    shares = np.random.default_rng(4).dirichlet([0.5] * 3, 4000)
    for s, spend in enumerate(problem.spend):
        assert power[s].sum() <= spend * (1 + 1e-12)
        assert_allclose(by_hand(s, masks[s, 0], power[[s]]), value[s], rtol=1e-12)
        assert value[s] <= min(by_hand(s, mask, spend * shares).min() for mask in (1, 2, 3)) + 1e-9


def test_a_weighted_trace_follows_each_states_own_weight():
    net, problem = posed(Scenario.load("tracking"), 4)
    weight = np.array([np.eye(2), [[2, 1], [1, 3]], [[2, 1], [1, 3]], np.diag([0, 5])])
    expected = np.einsum("sab,skab->sk", weight, next_covariances(net, problem.covariance))
    assert_allclose(WeightedTrace(weight).of(net, problem.covariance), expected, rtol=1e-12)


def test_what_nothing_serves_is_refused_by_name():
    small, large = (network(Scenario.load(name)) for name in ("paper-one-relay", "large"))
    assert can_solve_globally(small) and not can_solve_globally(large)
    with pytest.raises(UnsupportedError, match=r"^mine .*general method.*limit.*Use per-relay"):
        choose_method(large, Request("mine", "local", scheme="half-bits"))
