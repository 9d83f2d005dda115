"""`best-route`, the bound and the stability check, where relays hear relays."""

import itertools

import numpy as np
import pytest

import baselines
from baselines.analysis import recovery_expressions
from baselines.bounds import route_rate
from baselines.bounds.terms import read_terms
from baselines.schedulers.equal_power import Fixed
from relay_gym import Scenario, State, UnsupportedError, expected_covariance
from relay_gym.model.network import network
from tests import reference
from tests.cases import both_needed, started

PLANT = {"A": 0.98, "Q": 1, "C": 1, "R": 1}
ESTIMATES = {"link": {"sends": "estimate"}}


def bound(scenario):
    return route_rate.bound(scenario, read_terms(scenario))


def two_paths(**keys):
    """Sensor 0 can go over relay 0, or over relays 1 and 2. Sensor 1 has only relay 0."""
    relays = [{"listens": [0, 1], "gain": 9}, {"listens": [0], "gain": 0}, {"listens": ["r1"], "gain": 8}]
    content = {"plants": [PLANT | {"gain": 0}] * 2, "channel": {"fading": "constant"}, "power_budget": 20}
    return Scenario.load(content, relays=[relay | {"listen_gain": 9} for relay in relays], **keys)


@pytest.mark.parametrize(
    ("P", "slots", "masks"),
    [([2, 9], None, [2, 1, 8]), ([2, 9], 4, [2, 0, 0]), ([9, 2], 2, [1, 0, 0]), ([9, 2], 1, [0, 0, 0])],
)
def test_the_worthier_sensor_takes_the_likeliest_path_and_the_other_what_is_left(P, slots, masks):
    scenario = two_paths(slots=slots)
    now = started(scenario, 1).state[0]
    decision = baselines.make("best-route", scenario).decide(
        State(np.diag(P), now.sensor_gain, now.relay_gain, now.listen_gain)
    )
    assert decision.configuration.tolist() == masks
    senders = {t for relay, mask in enumerate(masks) if mask for t in (2 + relay, mask.bit_length() - 1)}
    assert set(np.flatnonzero(decision.power)) == senders
    assert decision.power.sum() == pytest.approx(20 * bool(senders))


def test_best_route_is_near_joint_in_the_states_of_chain():
    scenario = Scenario.load("chain")
    envs, policy = started(scenario, 24), baselines.make("best-route", scenario)
    for _ in range(12):
        envs.step(policy.decide(envs.state))
    own, best = (
        np.einsum("saa->s", expected_covariance(scenario, envs.state, each.decide(envs.state)))
        for each in (policy, baselines.make("joint", scenario))
    )
    assert (own >= best * (1 - 1e-4)).all() and own.mean() < 1.03 * best.mean()


@pytest.mark.parametrize(
    "keys", [{"slots": 4}, {"bank": {"capacity": 40}}, {"battery": {"capacity": 8}}, ESTIMATES], ids=str
)
def test_best_route_keeps_to_the_limits_and_stays_above_the_bound(keys):
    scenario = Scenario.load("chain", **keys)
    envs, policy = started(scenario, 32), baselines.make("best-route", scenario)
    costs = [envs.step(policy.decide(envs.state))[4]["cost"] for _ in range(25)]
    assert 1 < np.mean(costs[15:]) / bound(scenario) < 2


def optimum_on_ages(scenario, cap=16):
    """Relative value iteration for two plants with constant gains, over a grid of powers."""
    net, state = network(scenario), started(scenario, 1).state[0]
    shares = [np.array(x) for x in itertools.product(range(4), repeat=net.transmitters) if sum(x) == 3]
    chances = []
    for masks in itertools.product(*(net.links.operations(r).tolist() for r in range(net.relays))):
        for power in shares:
            chances.append(np.zeros(4))
            for chance, delivered in reference.link_fates(
                scenario, state, masks, power * scenario.power_budget / 3
            ):
                chances[-1][reference.received(2, masks, ["xor"] * len(masks), delivered)[0]] += chance
    costs, older = net.estimator.age_costs(cap), np.minimum(np.arange(cap) + 1, cap - 1)
    value = np.zeros((cap, cap))
    for _ in range(300):
        table = costs[0][:, None] + costs[1] + value
        after = np.array([table[np.ix_(older * (1 - s % 2), older * (1 - s // 2))] for s in range(4)])
        change = np.tensordot(chances, after, 1).min(axis=0) - value
        value += change / 2
    return change.min()


@pytest.mark.parametrize(("gain", "within"), [(1e4, 0.999), (8, 0.7)])
def test_the_bound_is_below_the_optimum_and_meets_it_where_one_relay_is_the_only_limit(gain, within):
    relays = [
        {"listens": [0, 1], "gain": 0, "listen_gain": gain},
        {"listens": ["r0"], "gain": gain, "listen_gain": gain},
    ]
    scenario = Scenario.load(two_paths(), relays=relays, power_budget=3, **ESTIMATES)
    truth = optimum_on_ages(scenario)
    assert within * truth < bound(scenario) <= truth


def test_the_bound_is_below_the_optimum_of_one_plant_with_two_sensors():
    relays = [{"listens": [0, 1], "gain": 0.5}, {"listens": [1, "r0"], "gain": 4}]
    scenario = Scenario.load("paper-one-relay", relays=relays, channel={"fading": "constant"}, power_budget=2)
    truth = baselines.make("optimal", scenario).value
    assert 0.7 * truth < bound(scenario) < truth


def test_stability_of_a_fixed_route_against_every_link():
    relays = [{"listens": [0], "gain": 0.2, "failure_probability": 0.1}, {"listens": [1, "r0"], "gain": 3}]
    scenario = both_needed(1.1, relays=relays, channel={"fading": "constant"}, power_budget=8)
    fates = reference.link_fates(scenario, started(scenario, 1).state[0], [1, 6], [2] * 4)
    failure = sum(p for p, links in fates if reference.received(2, [1, 6], ["xor"] * 2, links)[0] != 3)
    fixed, safest = (
        baselines.stability(scenario, Fixed(scenario, [1, 6], [1] * 4)),
        baselines.stability(scenario),
    )
    assert fixed.failure_probability == pytest.approx(failure)
    assert safest.failure_probability <= failure + 1e-12 and safest.guaranteed and safest.least_budget < 8


def test_a_relay_that_all_must_pass_voids_the_theorem():
    relays = [{"listens": [0, 1], "gain": 0}, {"listens": [0, "r0"], "gain": 9}]
    result = baselines.stability(
        Scenario.load(two_paths(), plants=[PLANT | {"A": 1.1, "gain": 0}] * 2, relays=relays)
    )
    assert not result.guaranteed and "only 1 of the 2 measurements" in result.note


def test_the_analysis_refuses_what_it_does_not_cover():
    with pytest.raises(UnsupportedError, match="several hops"):
        recovery_expressions("chain", [1, 4, 8])
    with pytest.raises(UnsupportedError, match="local estimates"):
        baselines.stability(two_paths(**ESTIMATES))
    with pytest.raises(UnsupportedError, match="channels"):
        baselines.make("best-route", "channels")
