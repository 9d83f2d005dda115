"""A scenario's steady covariance when nothing is lost."""

from itertools import pairwise

import numpy as np

from relay_gym.model.network import network
from relay_gym.model.riccati import steady_prediction
from relay_gym.scenario import Scenario

_ROUNDS = 64
_LEAST_NOISE = 1e-12  # over the variance that it is added to; it stands in for R = 0


def whitened_rows(scenario: Scenario, P: np.ndarray) -> list[np.ndarray]:
    """Each sensor's C, scaled to unit noise, with the quantiser's noise as it is at the covariance P."""
    plant = network(scenario).plant
    quantised = plant.delta * (
        plant.row_noise.signal + plant.row_noise.innovation * np.sum(plant.C @ P * plant.C, axis=1)
    )
    reached = plant.Q  # within n steps, the process noise reaches every state that it ever will
    growth = max(float(np.linalg.norm(plant.A, 2)), 1) ** 2
    for _ in range(len(P) - 1):
        reached = plant.Q + plant.A @ reached @ plant.A.T / growth
    signal = np.maximum(np.sum(plant.C @ reached * plant.C, axis=1), 0)

    result = []
    firsts = np.cumsum([0, *(len(sensor.rows) for sensor in scenario.sensors)])
    for sensor, (first, last) in zip(scenario.sensors, pairwise(firsts), strict=True):
        noise = sensor.noise + np.diag(quantised[first:last])
        size = np.sqrt(np.maximum(np.diag(noise), _LEAST_NOISE * signal[first:last]))
        size[size == 0] = np.inf  # a row with no signal and no noise tells nothing
        correlation = noise / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        spread, axes = np.linalg.eigh(correlation)
        result.append((axes / np.sqrt(np.maximum(spread, _LEAST_NOISE))).T @ (sensor.rows / size[:, None]))
    return result


def lossless_covariance(scenario: Scenario) -> np.ndarray:
    """The steady P when every measurement is recovered. In the long run no policy has a smaller P."""
    plant = network(scenario).plant
    P = plant.Q
    for _ in range(_ROUNDS if plant.row_noise.innovation else 1):  # that quantiser's noise grows with P
        previous, P = P, steady_prediction(plant.A, plant.Q, np.vstack(whitened_rows(scenario, P)))[0]
        if np.trace(P - previous) <= 1e-10 * np.trace(P) or np.trace(P) > plant.ceiling:
            break
    return P
