"""Each lower bound against costs that can be reached. A bound above one of them is a fault."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.special import ndtr

import baselines
from baselines.bounds import packet_rate, pooled, priced, recent_losses
from baselines.bounds.best import best_under
from baselines.bounds.terms import read_terms
from baselines.mdp.store import Store
from relay_gym import Scenario, evaluate
from relay_gym.expectation import lossless_covariance
from tests.cases import both_needed, random_scenario, scalar

EXACT = {"quantizer": "none"}
STEEP = {"reception": "table", "table": [[-1.5, 0], [0.5, 1]]}


def terms(scenario, **changes):
    return dataclasses.replace(read_terms(scenario), **changes)


def reached(name, scenario, episodes):
    """The top of the interval of a scheduler's mean."""
    return evaluate(baselines.make(name, scenario), scenario, episodes, warmup=30).interval[1]


def walks(count, **keys):
    sensors = [{"C": row, "R": 10, "gain": "perfect"} for row in np.eye(count)]
    return scalar(process={"A": np.eye(count), "Q": 1}, sensors=sensors, link=EXACT, **keys)


def test_tracking_is_bounded_within_a_fifth_of_the_best_known_policy():
    bound = baselines.best_bound("tracking")
    assert bound.name == "recent-losses"
    assert bound.caveat == "it ignores long runs of lost packets, and how long fades last"
    assert 0.476 / 1.2 < bound.value == baselines.lower_bound("tracking") < 0.475


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"link": STEEP, "A": 1.1, "power_budget": 3},
        {"channel": {"knowledge": "statistics"}, "A": 1.05},
        {"channel": {"fading": "constant"}, "A": 1.1, "R": 0},
        {"process": {"A": 1, "Q": 1e-8}},
    ],
)
def test_every_bound_is_below_the_optimum_and_with_one_sensor_the_priced_one_meets_it(keys):
    scenario = scalar(**keys)
    optimal = baselines.make("optimal", scenario)
    bounds = [each.bound(scenario, read_terms(scenario)) for each in (packet_rate, recent_losses, priced)]
    assert max(bounds) <= optimal.value + optimal.error
    assert bounds[-1] > 0.97 * optimal.value


@pytest.mark.parametrize(
    "channel",
    [
        {},
        {"correlation": 0.8, "knowledge": "statistics"},
        {"correlation": 0.8, "knowledge": "delayed", "delay": 3, "fading": "rician"},
    ],
)
def test_recent_losses_lies_between_the_lossless_filter_and_a_good_scheduler(channel):
    rng = np.random.default_rng(len(channel))
    scenario = random_scenario(rng, states=2, sensors=2, relays=0, channel=channel, horizon=100)
    bound = recent_losses.bound(scenario, read_terms(scenario))
    assert 1.03 * np.trace(lossless_covariance(scenario)) < bound < reached("joint", scenario, 100)


def test_priced_plants_allows_for_a_relay_that_serves_two_sensors_with_one_xor():
    relay = {"listens": [0, 1], "listen_gain": "perfect", "gain": 3}
    scenario = both_needed(1.05, relays=[relay], power_budget=8, horizon=100)
    best = reached("joint", scenario, 60)
    assert 0.9 * best < priced.bound(scenario, read_terms(scenario)) < best


def test_priced_plants_allows_for_two_relays_that_undo_each_others_xor():
    relays = [{"listens": listens, "listen_gain": "perfect", "gain": 3} for listens in ([0, 1], [1])]
    scenario = both_needed(1.05, relays=relays, power_budget=3, horizon=100)
    assert priced.bound(scenario, read_terms(scenario)) < reached("joint", scenario, 40)


def test_on_the_ten_random_walks_index_meets_the_bound():
    # Read every k steps, a walk peaks at the root of P = 10 P / (P + 10) + k.
    k, price = np.arange(1, 60), np.linspace(0, 400, 20_001)[:, None]
    mean = (k + np.sqrt(k * k + 40 * k)) / 2 - (k - 1) / 2
    exact = ((40 * mean + price / k).min(axis=1) + 9 * (mean + price / k).min(axis=1) - price[:, 0]).max()
    scenario = walks(10, slots=1, cost={"weight": [40] + [1] * 9}, horizon=360)
    bound = baselines.best_bound(scenario)
    assert bound.name == "priced-plants"
    assert 353.05 < bound.value <= exact < 353.21
    whittle = evaluate(baselines.make("index", scenario), scenario, 2, warmup=200).mean
    assert whittle == pytest.approx(353.2, abs=0.05)


def test_with_slots_every_bound_is_below_the_best_of_all_short_cycles():
    weight, scenario = np.array([9.0, 2, 1]), walks(3)
    cycles, P = np.array(list(itertools.product(range(3), repeat=8))), np.ones(3)
    total = 0
    for step in range(160):
        P = np.where(cycles[:, step % 8, None] == np.arange(3), 10 * P / (P + 10), P) + 1
        total += P @ weight / 8 * (step >= 152)
    bound = best_under(scenario, terms(scenario, weight=np.diag(weight), slots=1, constant=5)).value - 5
    assert 0.99 * total.min() < bound < total.min()


def test_a_node_cannot_spend_the_harvest_of_another():
    scenario = both_needed(1, relays=[], power_budget=4)
    limits = terms(scenario, harvest=np.array([0.2, 3.8]), peak=np.full(2, 50.0))
    alone = [scalar(1, power_budget=share, bank={"capacity": 50}) for share in limits.harvest]
    expected = sum(priced.bound(each, read_terms(each)) for each in alone)
    assert priced.bound(scenario, limits) == pytest.approx(expected, rel=0.01)
    assert packet_rate.bound(scenario, read_terms(scenario)) < packet_rate.bound(scenario, limits) < expected


def test_the_batteries_bounds_against_value_iteration_on_both_levels():
    # Two noiseless sensors, so P depends on the age alone. Each holds up to 2 units, and spends whole ones.
    sensors, P = [{"C": 1, "R": 0}] * 2, np.cumsum(0.9 ** np.arange(40))
    scenario = scalar(np.sqrt(0.9), sensors=sensors, link=EXACT, channel={"fading": "constant"})
    loss, older = 1 - ndtr(np.sqrt(np.arange(3))) ** 6, np.minimum(np.arange(40) + 1, 39)
    refill, value = np.array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]), np.zeros((40, 3, 3))
    for _ in range(200):
        ahead, best = P[:, None, None] + refill @ value @ refill.T, np.full(value.shape, np.inf)
        for u, v in itertools.product(range(3), repeat=2):
            cost = ahead[0] + loss[u] * loss[v] * (ahead[older] - ahead[0])
            best[:, u:, v:] = np.minimum(best[:, u:, v:], cost[:, : 3 - u, : 3 - v])
        optimum, value = best[0, 0, 0], best - best[0, 0, 0]
    scenario = Scenario.load(scenario, battery={"capacity": 2, "refill": "bernoulli"}, cost={"weight": [3]})
    bound = baselines.best_bound(scenario)
    assert bound.name == "battery-levels" and not bound.caveat
    assert 0.9 * optimum < pooled.bound(scenario, read_terms(scenario)) / 3 < bound.value / 3 < optimum


def test_a_pool_has_the_total_capacity_and_harvest():
    bank = pooled.pool((Store(4, np.array([0.0, 1]), np.array([0.5, 0.5])),) * 3)
    assert bank.capacity == 12
    assert bank.amounts.tolist() == [0, 1, 2, 3] and (8 * bank.chances).tolist() == [1, 3, 3, 1]


def test_coupled_plants_and_correlated_gains_are_not_priced():
    for scenario in (
        Scenario.load("tracking", channel={"correlation": 0}),
        scalar(channel={"correlation": 0.5}),
    ):
        assert priced.bound(scenario, read_terms(scenario)) is None


def test_under_lasting_fades_a_bound_says_that_it_ignores_the_batteries():
    bound = baselines.best_bound(scalar(1.1, battery={"capacity": 4}, channel={"correlation": 0.9}))
    assert "batteries can run low" in bound.caveat and "how long fades last" in bound.caveat
