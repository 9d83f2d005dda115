"""Sensors that send their own estimates: against reference values, SciPy, and a plain simulation."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from relay_gym import Decision, InputError, Scenario, State, expected_covariance
from relay_gym.model.network import network
from tests.cases import started

TWO_PLANTS = [
    {"A": [[1.1, 1], [0, 1]], "Q": 1, "C": [[2, 0], [0, 1]], "R": 1},
    {"A": [[1, 1], [0, 1.2]], "Q": 1, "C": [[1, 0], [0, 1]], "R": 1},
]
SUCCESS, BURSTS = np.array([0.3, 0.95]), np.array([[0.7, 0.3], [0.1, 0.9]])


def sending_estimates(plants, scored="filtered", **keys):
    channel = {"fading": "markov", "success": SUCCESS, "transition": BURSTS}
    content = {"link": {"sends": "estimate"}, "cost": {"covariance": scored}, "channel": channel}
    return Scenario.load(content | {"plants": plants}, **keys)


def estimator_of(*plants):
    return network(sending_estimates([{"Q": 1, "C": 1, "R": 1} | plant for plant in plants])).estimator


def steady(A, Q, C, R):
    P = solve_discrete_are(A.T, C.T, Q, R)
    return P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)


def test_the_steady_covariances_are_the_reference_values():
    assert_allclose(estimator_of(*TWO_PLANTS).cost_at(np.zeros(2, int)), [0.803873, 1.320513], atol=1e-6)


@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[1.1, 1], [0, 1]], "Q": np.diag([0.0, 1]), "C": [[1, 0]], "R": [[0]]},
        {
            "A": [[1.2, 0], [1, 0.5]],
            "Q": np.diag([0.0, 1]),
            "C": [[0, 1]],
            "R": [[2]],
        },  # no noise on the growth
        {"A": [[0.9, 1], [0, 1]], "Q": np.eye(2), "C": np.eye(2), "R": [[1, 2], [2, 4]]},
        {"A": [[0, 1], [0, 0]], "Q": np.eye(2), "C": [[1, 1], [1, 0], [0, 3]], "R": np.eye(3)},
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_local_filter_is_scipys_with_singular_matrices_and_in_any_units(plant, unit):
    A, Q, C, R = (np.array(plant[key], float) for key in "AQCR")
    T, back = np.diag([1, unit]), np.diag([1, 1 / unit])
    found = estimator_of({"A": T @ A @ back, "Q": T @ Q @ T, "C": 1e4 * C @ back, "R": 1e8 * R}).steady[0]
    assert_allclose(back @ found @ back, steady(A, Q, C, R), atol=1e-7)


def test_a_random_walk_that_is_measured_exactly_costs_its_age_of_information():
    envs = started(sending_estimates([{"A": 1, "Q": 1, "C": 1, "R": 0, "weight": w} for w in (1, 3)]), 20)
    for _ in range(10):
        info = envs.step(Decision())[4]
        assert_array_equal(info["cost"], info["age"] @ [1, 3])
    assert info["age"].max() > 1
    assert_array_equal(network(envs.scenario).estimator.cost_at(np.array([10**11 + 1, 5])), [10**11 + 1, 15])


def test_the_cost_at_any_age_is_that_of_predicting_step_by_step():
    turning = {"A": 0.9995 * np.array([[0.6, -0.8], [0.8, 0.6]]), "Q": np.diag([1, 0.0]), "C": [1, 0]}
    estimator = estimator_of(turning | {"weight": [2, 1]}, {"A": 1.001}, {"A": 1.5})
    P, costs = estimator.steady[:2], []
    for _ in range(3000):
        costs.append(np.trace(estimator.weight[:2] @ P, axis1=1, axis2=2))
        P = estimator.A[:2] @ P @ estimator.A[:2].mT + estimator.Q[:2]
    table = estimator.age_costs(3000)
    assert_allclose(table[:2].T, costs, rtol=1e-10)
    assert (np.diff(table) >= 0).all()
    oldest = estimator.covariance_at(np.full(3, 2**62 - 1))
    assert_allclose(oldest[0], solve_discrete_lyapunov(turning["A"], turning["Q"]), rtol=1e-9)
    assert_allclose(oldest[1:, 0, 0], 1e12)


def test_a_plant_at_its_ceiling_is_held_there_and_the_others_go_on():
    scenario = sending_estimates([{"A": A, "Q": 1, "C": 1, "R": 1} for A in (30, 0.5)], slots=1)
    envs, estimator = started(scenario, 2, horizon=400), network(scenario).estimator
    for step in range(1, 300):
        info = envs.step(Decision(power=[0, 1]))[4]
        assert (info["diverged"] == (step >= 5)).all()  # 900^4 < 1e12 < 900^5
        assert_allclose(envs.state.covariance, estimator.covariance_at(info["age"]))
    assert_allclose(info["trace"], 1e12)
    assert np.isfinite(info["squared_error"]).all()


def test_the_simulator_goes_on_at_ages_of_any_size():
    scenario = sending_estimates([{"A": 1, "Q": 1, "C": 1, "R": 0}], slots=1)
    envs = started(scenario, 3)
    envs.reset(options={"age": [[1021], [10**9], [10**15]]})
    for step in range(1, 5):
        info = envs.step(Decision(power=[0]))[4]
        assert_array_equal(info["cost"], [1021 + step, 10**9 + step, 1e12])
    assert info["diverged"].tolist() == [False, False, True]


def plain_errors(rng, plants, steps):
    """One episode's mean squared error without a relay and with one, which sends the XOR of both estimates.

    It has real states, and a FilterPy filter at each sensor.
    """
    filters, states = [], []
    for matrices, covariance in plants:
        own = KalmanFilter(2, 2)
        (own.F, own.Q, own.H, own.R), own.P, own.x = matrices, covariance, np.zeros(2)
        filters.append(own)
        states.append(np.linalg.cholesky(covariance) @ rng.normal(size=2))
    good, held, errors = rng.random(5) < 0.75, np.zeros((2, 2, 2)), np.zeros(2)
    for _ in range(steps):
        arrived = rng.random(5) < SUCCESS[good * 1]  # from both sensors, from the relay, and to the relay
        for i, own in enumerate(filters):
            states[i] = own.F @ states[i] + rng.normal(size=2)
            own.predict()
            own.update(own.H @ states[i] + rng.normal(size=2))
            decoded = arrived[1 - i] and arrived[2:].all()
            held[i] = np.where([[arrived[i]], [arrived[i] or decoded]], own.x, held[i] @ own.F.T)
            errors += np.square(states[i] - held[i]).sum(axis=1)
        good = rng.random(5) < BURSTS[good * 1, 1]
    return errors / steps


def test_the_cost_is_the_squared_error_of_a_plain_simulation_with_a_relay_and_without():
    matrices = [(np.array(plant["A"]), np.eye(2), np.array(plant["C"]), np.eye(2)) for plant in TWO_PLANTS]
    plants, rng, costs = [(each, steady(*each)) for each in matrices], np.random.default_rng(0), []
    plain = np.array([plain_errors(rng, plants, 3) for _ in range(1200)])
    for relays in (0, 1):
        envs = started(sending_estimates(TWO_PLANTS, relays=[{"listens": [0, 1]}] * relays), 30_000)
        infos = [envs.step(Decision([3] * relays))[4] for _ in range(3)]
        cost, squared_error = (np.mean([info[key] for info in infos]) for key in ("cost", "squared_error"))
        assert squared_error == pytest.approx(cost, rel=0.025)
        costs.append(cost)
    for weights in ([1, 0], [0, 1], [1, -1]):  # the last is what the relay saves
        sample, expected = plain @ weights, np.dot(costs, weights)
        assert abs(sample.mean() - expected) < 2.6 * sample.std() / np.sqrt(len(sample)) < 0.5 * expected


def test_the_predicted_cost_is_one_step_further():
    filtered, predicted = (network(sending_estimates(TWO_PLANTS, key)) for key in ("filtered", "predicted"))
    assert_allclose(predicted.estimator.age_costs(5), filtered.estimator.age_costs(6)[:, 1:])


def test_estimates_go_over_relays_of_relays_under_slots():
    relays = [{"listens": [0, 1], "gain": 0, "failure_probability": 0.2}, {"listens": ["r0"]}]
    scenario = sending_estimates(TWO_PLANTS, relays=relays, slots=4, channel={"knowledge": "current"})
    envs, decision = started(scenario, 30_000, reward="expected"), Decision([3, 4], [1, 1, 1, 1])
    envs.reset(seed=0, options={"age": [2, 1]})
    state = envs.state
    assert state.listen_gain.shape == (30_000, 2, 4)
    _, reward, _, _, info = envs.step(decision)
    expected = np.einsum("spaa->s", expected_covariance(scenario, state, decision))
    assert_allclose(-reward, expected)
    assert info["cost"].mean() == pytest.approx(expected.mean(), rel=0.025)
    s0, s1 = state.sensor_gain.T
    coded = 0.8 * state.listen_gain[:, [0, 0, 1], [0, 1, 2]].prod(axis=1) * state.relay_gain[:, 1]
    assert info["recovered"][:, 0].mean() == pytest.approx((s0 + (1 - s0) * s1 * coded).mean(), abs=0.008)


def test_ages_are_the_state():
    scenario = sending_estimates(TWO_PLANTS)
    envs = started(scenario, 20_000)
    envs.reset(seed=0, options={"age": [3, 0]})
    simulator, P = envs.simulator, network(scenario).estimator.covariance_at(np.array([3, 0]))
    assert_array_equal(envs.state.age[0], [3, 0])
    assert_allclose(envs.state.covariance[0], P)
    assert_allclose(
        np.einsum("cpa,cpb->pab", simulator.error, simulator.error) / 20_000, P, rtol=0.04, atol=0.02
    )
    assert_allclose(expected_covariance(scenario, State(sensor_gain=[0, 0], age=[2, 0]), Decision())[0], P[0])
    with pytest.raises(InputError, match="a covariance but no age"):
        expected_covariance(scenario, State(P, [0.3, 0.3]), Decision())
    for options in ({"covariance": 1}, {"power_budget": 1}, {"age": [1, 2, 3]}, {"age": -1}):
        with pytest.raises(InputError, match="age"):
            envs.reset(options=options)
