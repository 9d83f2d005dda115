"""Halves and blends as each relay's choice, against plain models that share no code with the filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from relay_gym import (
    Decision,
    InputError,
    Scenario,
    State,
    evaluate,
    expected_covariance,
    recovery_probabilities,
)
from relay_gym.expectation import lossless_covariance
from relay_gym.model.network import network
from tests import reference
from tests.cases import masks_of, random_scenario, started

ALL = ["forward", "xor", "halves", "blend"]
INF = np.inf
DECISIONS = [
    ([7, 7], ["blend", "blend"]),
    ([7, 3], ["blend", "halves"]),
    ([3, 6], ["blend", "blend"]),
    ([5, 6], ["blend", "xor"]),
    ([3, 6], ["halves", "xor"]),
    ([1, 7], ["blend", "blend"]),
]


def mixed(seed, quantizer="auto", **keys):
    """Two states, three sensors and two relays that hear them all. With 2 bits, quantising matters."""
    keys = {"link": {"bits": 2, "quantizer": quantizer}, "channel": {"fading": "constant"}} | keys
    base = random_scenario(np.random.default_rng(seed), 2, 3, 2, hears=3, operations=ALL, power_budget=5)
    A = 0.9 * np.divide(base.process.A, np.abs(np.linalg.eigvals(base.process.A)).max())
    return Scenario.load(base, process={"A": A}, **keys)


def weights_of(scenario):
    net = network(scenario)
    return dict(zip(net.links.blends.tolist(), net.estimator.weights, strict=True))


class Repeat:
    batched = True

    def __init__(self, decision):
        self.decide = lambda state: decision


@pytest.mark.parametrize(
    ("direct", "heard", "expected"),
    [
        ([0, 0], [INF, 0], 1.60774829),
        ([0, 0], [INF, INF], 1.37370524),
        ([INF, 0], [INF, INF], 1.37347443),
        ([INF, INF], [INF, INF], 1.36538764),
    ],
)
def test_reference_values(direct, heard, expected):
    scenario, state = Scenario.load("paper-one-relay", operations=ALL), State([[2.0]], direct, [INF], [heard])
    found = expected_covariance(scenario, state, Decision([3], [1] * 3, combine=["blend"]))
    assert found.item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("case", range(len(DECISIONS)))
def test_the_expectation_and_the_simulation_follow_every_link(case):
    scenario, (masks, combine) = mixed(case, ["stationary", "innovation", "none"][case % 3]), DECISIONS[case]
    envs, decision = started(scenario, 20_000), Decision(masks, [1] * 5, combine=combine)
    state, chances = envs.state[0], {}
    for chance, delivered in reference.link_fates(scenario, state, masks, decision.power):
        whole, halves, blends = reference.received(3, masks, combine, delivered)
        chances[whole, halves, tuple(blends)] = chances.get((whole, halves, tuple(blends)), 0) + chance
    mean, recovery = 0, np.zeros(8)
    for packets, chance in chances.items():
        model = reference.packet_model(scenario, state.covariance, *packets, weights_of(scenario))
        mean += chance * reference.gain_and_next(scenario, state.covariance, *model)[1]
        recovery[packets[0] | packets[1]] += chance

    assert_allclose(expected_covariance(scenario, state, decision), mean, atol=1e-8)
    assert_allclose(recovery_probabilities(scenario, state, decision), recovery, atol=1e-9)
    assert_allclose(-started(scenario, 2, reward="expected").step(decision)[1], np.trace(mean), rtol=1e-8)
    info = envs.step(decision)[4]
    assert info["trace"].mean() == pytest.approx(np.trace(mean), rel=0.005)
    assert_allclose(np.bincount(masks_of(info["recovered"]), minlength=8) / 20_000, recovery, atol=0.012)


@pytest.mark.parametrize(("quantizer", "case"), [("stationary", 0), ("innovation", 1), ("none", 2)])
def test_the_simulated_error_agrees_with_the_covariance(quantizer, case):
    masks, combine = DECISIONS[case]
    policy = Repeat(Decision(masks, [0.1, 0.1, 0.1, 2, 2], combine=combine))
    result = evaluate(policy, mixed(case, quantizer, horizon=50), episodes=1500, warmup=5)
    assert result.squared_error == pytest.approx(result.mean, rel=0.015)


def test_packets_formed_from_real_measurements_and_rounded_have_the_error_of_the_covariance():
    # Sensor 0 arrives, a blend of all three, and a blend of the last two. Each quantiser really rounds.
    scenario, rng, count = mixed(0, link={"bits": 3}), np.random.default_rng(0), 40_000
    P, weights, listen = scenario.process.covariance("P0"), weights_of(scenario), np.full((2, 3), INF)
    A, Q, C, noise = reference.matrices(scenario, P)
    R = np.array([sensor.R for sensor in scenario.sensors])
    sure = [{"listens": [0, 1, 2]}] * 2
    scenario, decision = (
        Scenario.load(scenario, relays=sure),
        Decision([7, 6], [1] * 5, combine=["blend"] * 2),
    )

    def rounded(value, variance):
        step = np.sqrt(12 * variance)
        return step * np.round(value / step)

    x, estimate = rng.multivariate_normal([0, 0], P, count), np.zeros((count, 2))
    for _ in range(8):
        mixing, extra = reference.packet_model(scenario, P, 1, 0, [7, 6], weights)
        y = rounded(x @ C.T + np.sqrt(R) * rng.normal(size=(count, 3)), noise - R)
        packets = np.column_stack([y[:, 0], rounded(y @ mixing[1:].T, extra[1:])])
        K = reference.gain_and_next(scenario, P, mixing, extra)[0]
        estimate = (estimate + (packets - estimate @ (mixing @ C).T) @ K.T) @ A.T
        x = x @ A.T + rng.multivariate_normal([0, 0], Q, count)
        P = expected_covariance(scenario, State(P, [INF, 0, 0], [INF, INF], listen), decision)
    assert_allclose(np.cov((x - estimate).T), P, atol=0.015 * np.trace(P))


@pytest.mark.parametrize("quantizer", ["stationary", "innovation"])
def test_no_other_weights_take_more_off_the_cost(quantizer):
    W = np.array([[3, 1], [1, 0.5]])
    scenario = mixed(3, quantizer, cost={"weight": W})
    P = lossless_covariance(scenario)

    def cost(weights):
        model = reference.packet_model(scenario, P, 0, 0, [7], {7: weights})
        return np.sum(W * reference.gain_and_next(scenario, P, *model)[1])

    best = min(minimize(cost, start).fun for start in np.eye(3)[:2])
    assert cost(weights_of(scenario)[7]) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("tied", [False, True])
def test_no_unit_or_sign_of_a_measurement_changes_the_covariance(tied):
    scenario, decision = mixed(1), Decision([3, 7], [1] * 5, combine=["blend"] * 2)
    if tied:  # with like plants that are independent, all weights are equally good
        sensors = [{"C": row, "R": 1} for row in np.eye(3)]
        scenario = Scenario.load(scenario, process={"A": 0.9 * np.eye(3), "Q": 1}, sensors=sensors)
    sensors = [
        {"C": np.multiply(sensor.C, unit), "R": sensor.R * unit**2}
        for sensor, unit in zip(scenario.sensors, (-1e-5, 1, -3e6), strict=True)
    ]
    state = State(np.eye(scenario.num_states), [1] * 3, [3] * 2, np.full((2, 3), 4))
    first, second = (
        expected_covariance(each, state, decision)
        for each in (scenario, Scenario.load(scenario, sensors=sensors))
    )
    assert_allclose(first, second, atol=1e-8)


def test_listing_more_operations_changes_no_episode_that_does_not_use_them():
    policy = Repeat(Decision([3, 1], [1] * 4))
    plain, more = (evaluate(policy, Scenario.load("paper-two-relay", operations=ALL[:n]), 4) for n in (2, 4))
    assert_allclose(more.episode_means, plain.episode_means, rtol=1e-10)


@pytest.mark.parametrize(
    ("operations", "mask", "combine", "message"),
    [
        (["forward", "xor"], 3, "blend", 'add "blend"'),
        (["forward"], 3, "xor", '"xor" of 0b11'),
        (["forward", "blend"], 3, "xor", '"xor" of 0b11'),
        (ALL, 7, "halves", "halves take two sensors"),
    ],
)
def test_an_operation_that_is_not_listed_is_refused(operations, mask, combine, message):
    with pytest.raises(InputError, match=message):
        started(mixed(0, operations=operations), 1).step(
            Decision([mask, 1], [1] * 5, combine=[combine, "xor"])
        )
