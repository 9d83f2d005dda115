"""What every kind of estimator must meet, and then the filter of measurements against FilterPy."""

import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov

from relay_gym import Decision, Scenario, expected_covariance, recovery_probabilities
from relay_gym.model.estimators import ESTIMATORS
from relay_gym.model.estimators.whitening import uncorrelated_rows, whitened_rows
from relay_gym.model.network import network
from tests import reference
from tests.cases import masks_of, mixed_sensors, random_covariance, random_decision, random_scenario, started

# Of four sensors, each lost, at half the bits, or whole. The first sensor's fate changes slowest.
FATES = np.indices([3] * 4).reshape(4, -1).T
RECOVERED, HALVED = masks_of(FATES > 0), masks_of(FATES == 1)


@pytest.fixture
def estimator():
    return network(mixed_sensors(2, link={"quantizer": "innovation"}, cost={"weight": [3, 1, 2]})).estimator


@pytest.mark.parametrize("scored", ["predicted", "filtered"])
@pytest.mark.parametrize("sends", ESTIMATORS)
def test_a_step_is_the_look_ahead_and_the_true_error_has_the_covariance(sends, scored):
    plants = [
        {"A": [[1.1, 1], [0, 0.7]], "Q": [[1, 0.3], [0.3, 2]], "C": [1, 0.5], "R": 2, "weight": [3, 1]},
        {"A": 0.9, "Q": 1, "C": [[1], [2]], "R": [[1, 0.5], [0.5, 4]]},
    ]
    keys = {"link": {"sends": sends}, "cost": {"covariance": scored}}
    scenario = Scenario.load({"power_budget": 6, "plants": plants} | keys)
    envs, estimator = started(scenario, 20_000), network(scenario).estimator
    simulator = envs.simulator
    for step in range(5):
        if step == 3:
            simulator.redraw()
        error, prior = simulator.error, simulator.covariance.copy()
        sample = np.einsum("c...a,c...b->...ab", error, error) / len(error)
        assert_allclose(sample, prior.mean(axis=0), atol=0.05 * prior.mean(axis=0).max())
        info = envs.step(Decision([], [3, 3]))[4]
        outcomes = masks_of(info["recovered"])[:, None]
        assert_allclose(estimator.look_ahead(prior, outcomes, as_cost=False)[:, 0], simulator.covariance)
        assert_allclose(estimator.look_ahead(prior, outcomes, as_cost=True)[:, 0], info["cost"])
        assert_allclose(estimator.cost.of(simulator.covariance), info["cost"])
        assert_allclose(np.square(simulator.error).reshape(20_000, -1).sum(axis=1), info["squared_error"])
    P = estimator.lossless_covariance()
    assert_allclose(estimator.look_ahead(P[None], np.array([[3]]), as_cost=False)[0, 0], P, atol=1e-8)
    assert_allclose(estimator.steady_covariance(np.ones(2)), P, atol=1e-6)


def test_the_look_ahead_is_the_step_and_no_packet_does_harm(estimator):
    P, outcomes = random_covariance(np.random.default_rng(0), 3), (RECOVERED | HALVED << 4)[None]
    estimate, seen, work = estimator.allocate(81)
    estimate.covariance[:3, :3], seen.recovered[:] = P[..., None], RECOVERED
    estimator.sense(estimate, seen, np.arange(81, dtype=np.uint64))(0, 81)
    estimator.coarsen(estimate, seen, HALVED, work)(0, 81)
    estimator.step(estimate, seen, work)(0, 81)
    ahead = estimator.look_ahead(P[None], outcomes, as_cost=False)[0]
    assert_allclose(ahead, np.moveaxis(estimate.covariance[:3, :3], -1, 0))
    assert_allclose(estimator.look_ahead(P[None], outcomes, as_cost=True)[0], estimator.cost.of(ahead))
    for sensor in range(4):
        gained = -np.diff(ahead.reshape(3, 3, 3, 3, 3, 3), axis=sensor)
        assert np.linalg.eigvalsh(gained).min() > -1e-12 and np.trace(gained, axis1=4, axis2=5).min() > 0


@pytest.mark.parametrize("rate", [1, 0.3])
def test_the_steady_covariances_are_fixed_points(estimator, rate):
    P = estimator.lossless_covariance()
    assert_allclose(estimator.look_ahead(P[None], np.array([[15]]), as_cost=False)[0, 0], P, rtol=1e-8)
    P = estimator.steady_covariance(np.array([rate, 0, 0, 0]))
    lost, recovered = estimator.look_ahead(P[None], np.array([[0, 1]]), as_cost=False)[0]
    assert_allclose(rate * recovered + (1 - rate) * lost, P, rtol=1e-3)


def test_the_steady_covariance_uses_what_a_singular_noise_leaves_exact():
    estimator = network(mixed_sensors(0, link={"quantizer": "none"})).estimator
    P = estimator.steady_covariance(np.ones(4))
    assert_allclose(estimator.look_ahead(P[None], np.array([[15]]), as_cost=False)[0, 0], P, rtol=1e-7)


@pytest.mark.parametrize("whiten", [whitened_rows, uncorrelated_rows])
@pytest.mark.parametrize("quantizer", ["stationary", "innovation"])
def test_whitened_rows_in_unit_noise_give_the_same_step(whiten, quantizer):
    scenario, rng = mixed_sensors(0, link={"quantizer": quantizer, "bits": 3}), np.random.default_rng(0)
    plant, priors = network(scenario).plant, np.array([random_covariance(rng, 3) for _ in range(2)])
    for P, H in zip(priors, whiten(plant, priors, least_noise=1e-12), strict=True):
        found = plant.A @ np.linalg.inv(np.linalg.inv(P) + H.T @ H) @ plant.A.T + plant.Q
        assert_allclose(found, filterpy_step(scenario, P, [True] * 4))


@pytest.mark.parametrize("quantizer", ["auto", "innovation", "none"])
def test_the_filter_is_filterpys_for_every_arrival_pattern(quantizer):
    rng = np.random.default_rng(1)
    scenario = random_scenario(rng, 3, 3, 1, power_budget=12, link={"quantizer": quantizer})
    envs, decision = started(scenario, 200), Decision(random_decision(rng, scenario).configuration, [3] * 4)
    envs.step(decision)
    copies = envs.simulator.copies
    before, errors = envs.state.covariance, copies.estimate.error.T.copy()
    recovered = envs.step(decision)[4]["recovered"]
    assert set(masks_of(recovered)) == set(range(8))
    for j, rows in enumerate(recovered):
        A, Q, C, noise = reference.matrices(scenario, before[j])
        sensor_noise, plant_noise = copies.seen.noise[:3, j], copies.seen.noise[3:, j]
        estimate, P, x = np.zeros(3), before[j], errors[j]  # with a zero estimate, the state is the error
        if rows.any():
            y = C @ x + np.sqrt(noise) * sensor_noise
            estimate, P = kalman.update(estimate, P, y[rows], np.diag(noise[rows]), C[rows])
        estimate, P = kalman.predict(estimate, P, A, Q)
        spread, axes = np.linalg.eigh(Q)
        x = A @ x + (axes * np.sqrt(spread)) @ axes.T @ plant_noise
        assert_allclose(envs.simulator.covariance[j], P, rtol=1e-8, atol=1e-10)
        assert_allclose(copies.estimate.error[:, j], x - estimate, rtol=1e-7, atol=1e-9)


def filterpy_step(scenario, P, recovered):
    A, Q, link = np.array(scenario.process.A), scenario.process.covariance("Q"), scenario.link
    sensors = [sensor for sensor, arrived in zip(scenario.sensors, recovered, strict=True) if arrived]
    if sensors:
        C, R = np.vstack([s.rows for s in sensors]), block_diag(*(s.noise for s in sensors))
        signal = P if link.quantizer == "innovation" else solve_discrete_lyapunov(A, Q)
        delta = 4 * link.bits * np.log(2) / (3 * 4**link.bits) * (link.quantizer != "none")
        R = R + delta * np.diag(np.diag(C @ signal @ C.T + R))
        P = kalman.update(np.zeros(3), P, np.zeros(len(C)), R, C)[1]
    return kalman.predict(np.zeros(3), P, A, Q)[1]


@pytest.mark.parametrize("quantizer", ["none", "stationary", "innovation"])
def test_with_several_outputs_the_step_and_its_expectation_are_filterpys(quantizer):
    scenario = mixed_sensors(0, link={"quantizer": quantizer, "bits": 3})
    envs = started(scenario, 150)
    decision = Decision([1 << scenario.relays[0].listens[0]], [2] * 5)
    envs.step(decision)
    before, recovered = envs.state, envs.step(decision)[4]["recovered"]
    assert len(np.unique(recovered, axis=0)) > 12
    for P, arrived, found in zip(before.covariance, recovered, envs.state.covariance, strict=True):
        assert_allclose(found, filterpy_step(scenario, P, arrived), rtol=1e-7, atol=1e-9)
    chances = recovery_probabilities(scenario, before[0], decision)
    outcomes = [filterpy_step(scenario, before.covariance[0], s >> np.arange(4) & 1) for s in range(16)]
    expected = np.tensordot(chances, outcomes, 1)
    assert_allclose(expected_covariance(scenario, before[0], decision), expected, rtol=1e-7)


def test_the_filtered_cost_of_measurements_is_that_of_filterpys_update():
    rng, weight = np.random.default_rng(2), np.diag([3.0, 1])
    scenario = random_scenario(rng, 2, 2, 0, cost={"covariance": "filtered", "weight": weight})
    envs, decision = started(scenario, 30), random_decision(rng, scenario)
    envs.step(decision)
    before, info = envs.state.covariance, envs.step(decision)[4]
    assert len(np.unique(info["recovered"], axis=0)) > 2
    for P, rows, cost in zip(before, info["recovered"], info["cost"], strict=True):
        _, _, C, noise = reference.matrices(scenario, P)
        if rows.any():
            P = kalman.update(np.zeros(2), P, np.zeros(rows.sum()), np.diag(noise[rows]), C[rows])[1]
        assert cost == pytest.approx(np.trace(weight @ P))
