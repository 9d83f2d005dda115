"""The observation: what the gateway knows, compressed to order one.

In order: ln(P_aa / Q_aa) for each state; the correlations of P below the diagonal, row by row;
`fade_feature` of each link that is not perfect; ln(1 + power_budget) / 2; 2 level / capacity - 1
for the bank or each battery; and with a solar harvest, the sine and cosine of the time of day, and the
cloud factor less 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.model.network import network
from relay_gym.model.spending.harvest import Stores
from relay_gym.runtime.draws import log
from relay_gym.runtime.jit import kernel, span
from relay_gym.scenario import Scenario
from relay_gym.state import State, unpack

BOUND = 30.0
_FADE_SLOPE, _FADE_OFFSET = 4.0, 3.6  # with these, the feature of a Rayleigh fade is nearly standard normal


def fade_feature(fade: Any) -> Any:
    """How the observation shows a gain over its mean; for arrays or tensors."""
    return _FADE_SLOPE * fade**0.25 - _FADE_OFFSET


def fade_root(feature: Any) -> Any:
    """The fourth root of the fade that a `fade_feature` stands for."""
    return (feature + _FADE_OFFSET) / _FADE_SLOPE


class ObservationLayout(NamedTuple):
    inverse_scale: np.ndarray  # (n,) 1 / Q_aa
    links: np.ndarray  # the links that are not perfect
    blind: bool  # the gateway knows only the statistics
    capacity: np.ndarray  # of each store that keeps power
    clock: np.ndarray  # (2, day) sine and cosine of the time of day; (0, 1) unless the harvest is solar


class Known(NamedTuple):
    covariance: np.ndarray  # (n, n, copies)
    fade: np.ndarray  # (links, copies)
    stores: Stores
    steps: np.ndarray  # (copies,)


def observation_layout(scenario: Scenario) -> ObservationLayout:
    net = network(scenario)
    noise = np.diag(net.plant.Q)
    scale = np.where(noise > 0, noise, noise.max() or 1.0)
    blind = scenario.channel.knowledge == "statistics"
    capacity = net.limits.capacity if net.limits.keeps else np.zeros(0)
    angle = 2 * np.pi * np.arange(net.harvest.day) / net.harvest.day
    clock = np.array([np.sin(angle), np.cos(angle)]) if net.harvest.has_weather else np.zeros((0, 1))
    return ObservationLayout(1 / scale, np.flatnonzero(np.isfinite(net.fading.mean)), blind, capacity, clock)


def covariance_features(scenario: Scenario) -> int:
    return scenario.num_states * (scenario.num_states + 1) // 2


def observation_size(scenario: Scenario) -> int:
    layout = observation_layout(scenario)
    weather = len(layout.clock) + 1 if len(layout.clock) else 0
    return covariance_features(scenario) + len(layout.links) + 1 + len(layout.capacity) + weather


def observation_space(scenario: Scenario) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (observation_size(scenario),), np.float32)


@kernel
def write_observation(
    layout: ObservationLayout, known: Known, out: np.ndarray, start: int, stop: int
) -> None:
    """Fill `out`, which is (features, copies)."""
    P, n, lanes = known.covariance, len(layout.inverse_scale), span(start, stop)
    for a in range(n):
        inverse = layout.inverse_scale[a]
        for j in lanes:
            out[a, j] = min(max(log(max(P[a, a, j] * inverse, 1e-300)), -BOUND), BOUND)
    row = n
    for a in range(n):
        for b in range(a):
            for j in lanes:
                out[row, j] = min(
                    max(P[a, b, j] / math.sqrt(max(P[a, a, j] * P[b, b, j], 1e-300)), -1.0), 1.0
                )
            row += 1
    for k in layout.links:
        for j in lanes:
            fade = np.float32(1.0 if layout.blind else known.fade[k, j])
            out[row, j] = min(
                np.float32(_FADE_SLOPE) * np.sqrt(np.sqrt(fade)) - np.float32(_FADE_OFFSET), np.float32(BOUND)
            )
        row += 1
    for j in lanes:
        out[row, j] = min(log(1 + known.stores.budget[j]) / 2, BOUND)
    for k in range(len(layout.capacity)):
        row += 1
        for j in lanes:
            out[row, j] = min(2 * known.stores.level[k, j] / layout.capacity[k] - 1, BOUND)
    for j in lanes if len(layout.clock) else span(0, 0):
        time = known.steps[j] % layout.clock.shape[1]
        out[row + 1, j], out[row + 2, j] = layout.clock[0, time], layout.clock[1, time]
        out[row + 3, j] = min(known.stores.sunlight[j] - 1, BOUND)


def observe(scenario: Scenario, state: State) -> np.ndarray:
    """The observation that the environment gives in this state, or a batch of them."""
    states = unpack(scenario, state)
    fade = network(scenario).fade(states.gain)
    stores = Stores(states.budget, states.level.T.copy(), states.sunlight)
    known = Known(np.moveaxis(states.covariance, 0, -1).copy(), fade.T.copy(), stores, states.step)
    out = np.empty((observation_size(scenario), len(fade)), dtype=np.float32)
    write_observation(observation_layout(scenario), known, out, 0, len(fade))
    return out.T.copy() if states.batched else out[:, 0]
