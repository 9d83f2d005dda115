"""The observation: what the gateway knows, compressed to order one.

In order, as far as the scenario has them:

- errors: with local estimates, ln(1 + age) of each plant. Otherwise ln(P_aa / Q_aa) for each state, and the
  correlations of P below the diagonal, row by row; of independent plants, only those within each.
- links: `fade_feature` of each link that is shown; or its chance of success, with `chance_range` as [-1, 1].
- budget: ln(1 + power_budget) / 2.
- levels: 2 level / capacity - 1 for the bank or each battery.
- weather: with a solar harvest, the sine and cosine of the time of day, and the cloud factor less 1.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_gym.model.network import Network, network
from relay_gym.model.spending.harvest import Stores
from relay_gym.runtime.draws import log
from relay_gym.runtime.jit import Stage, kernel, span, stage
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
    inverse_scale: np.ndarray  # (n,) 1 / Q_aa; empty with local estimates
    first: np.ndarray  # (n,) the first state that each can be correlated with
    links: np.ndarray  # the links that are shown
    blind: bool  # the gateway knows only the statistics
    powered: bool
    capacity: np.ndarray  # of each store that keeps power
    clock: np.ndarray  # (2, day) sine and cosine of the time of day; (0, 1) unless the harvest is solar


class Known(NamedTuple):
    covariance: Any  # (n, n, copies); not read with local estimates
    fade: np.ndarray  # (links, copies)
    stores: Stores
    steps: np.ndarray  # (copies,)
    age: Any = None  # (sensors, copies); read only with local estimates


def shows_every_link(scenario: Scenario) -> bool:
    """The paper's model keeps a place for each link that is not perfect, even if it tells nothing.

    Its agents can then move between scenarios that differ in the fading or in what is known of it.
    """
    net = network(scenario)
    return scenario.has_power and not (scenario.plants or net.channels or net.estimator.by_age)


def _stand_ins(scenario: Scenario) -> np.ndarray:
    """(links,) the link that is shown for each, or -1. On a shared chain it is the one with most levels."""
    fading = network(scenario).fading
    told = np.isfinite(fading.mean)
    if not shows_every_link(scenario):
        told &= (fading.mean > 0) & fading.law.varies & (scenario.channel.knowledge != "statistics")
    if (chains := fading.law.chains) is None:
        return np.where(told, np.arange(len(told)), -1)
    occur = chains.stationary > 0
    levels = np.array([len(set(own[occurs])) for own, occurs in zip(chains.levels, occur, strict=True)])
    levels = np.where(told & (levels > 1), levels, 0)
    ranked = np.argsort(-levels, kind="stable")
    _, first = np.unique(chains.leader[ranked], return_index=True)
    stand_ins = np.empty(len(told), np.int64)
    stand_ins[chains.leader[ranked[first]]] = ranked[first]
    return np.where(levels > 0, stand_ins[chains.leader], -1)


def link_columns(scenario: Scenario) -> np.ndarray:
    """(links,) the entry of the observation that shows each link, or -1."""
    stand_ins = _stand_ins(scenario)
    places = np.searchsorted(observation_layout(scenario).links, stand_ins)
    return np.where(stand_ins >= 0, covariance_features(scenario) + places, -1)


def chance_range(scenario: Scenario) -> tuple[float, float]:
    """The chances of success that are shown as -1 and 1: the lowest and the highest on any shown link."""
    chains, links = network(scenario).fading.law.chains, observation_layout(scenario).links
    assert chains is not None
    levels = chains.levels[links][chains.stationary[links] > 0]
    return (float(levels.min()), float(levels.max())) if len(levels) else (0.0, 1.0)


def _states_shown(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """`inverse_scale` and `first` of the layout."""
    net = network(scenario)
    if net.estimator.by_age:
        return np.zeros(0), np.zeros(0, np.int64)
    noise = np.diag(net.plant.Q)
    apart = scenario.plants and "blend" not in scenario.operations  # a blend correlates the plants' errors
    sizes = np.array([len(plant.A) for plant in scenario.plants] if apart else [net.states])
    return 1 / np.where(noise > 0, noise, noise.max() or 1.0), np.repeat(sizes.cumsum() - sizes, sizes)


_layouts: weakref.WeakKeyDictionary[Network, ObservationLayout] = weakref.WeakKeyDictionary()


def observation_layout(scenario: Scenario) -> ObservationLayout:
    """Built once, since `observe` needs it for every decision of an agent."""
    if (net := network(scenario)) not in _layouts:
        _layouts[net] = _build_layout(scenario)
    return _layouts[net]


def _build_layout(scenario: Scenario) -> ObservationLayout:
    net, stand_ins = network(scenario), _stand_ins(scenario)
    angle = 2 * np.pi * np.arange(net.harvest.day) / net.harvest.day
    return ObservationLayout(
        *_states_shown(scenario),
        links=np.unique(stand_ins[stand_ins >= 0]),
        blind=scenario.channel.knowledge == "statistics",
        powered=scenario.has_power,
        capacity=net.limits.capacity if net.limits.keeps else np.zeros(0),
        clock=np.array([np.sin(angle), np.cos(angle)]) if net.harvest.has_weather else np.zeros((0, 1)),
    )


def covariance_features(scenario: Scenario) -> int:
    """How many entries show the errors: of P, or with local estimates, the ages."""
    if network(scenario).estimator.by_age:
        return scenario.num_sensors
    first = observation_layout(scenario).first
    return int((np.arange(len(first)) - first + 1).sum())


def observation_columns(scenario: Scenario) -> dict[str, slice]:
    """Where each part stands. A part that the scenario does not have is empty."""
    layout = observation_layout(scenario)
    sizes = {
        "errors": covariance_features(scenario),
        "links": len(layout.links),
        "budget": int(layout.powered),
        "levels": len(layout.capacity),
        "weather": len(layout.clock) + 1 if len(layout.clock) else 0,
    }
    edges = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*ends) for name, ends in zip(sizes, edges, strict=True)}


def observation_size(scenario: Scenario) -> int:
    return observation_columns(scenario)["weather"].stop


def observation_space(scenario: Scenario) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (observation_size(scenario),), np.float32)


def observing(scenario: Scenario, known: Known, out: np.ndarray, tie: Callable[..., Stage] = stage) -> Stage:
    """The stage that fills `out`, which is (features, copies). For `tie`, see `ActionCodec.reading`."""
    net, layout, stages = network(scenario), observation_layout(scenario), []
    rest, age = out, known.age
    known = known._replace(age=None)
    if net.estimator.by_age:
        stages.append(tie(_write_ages, age, out))
        rest, known = out[len(age) :], known._replace(covariance=np.zeros((0, 0, 0)))
    if layout.powered or not net.estimator.by_age:
        stages.append(tie(_write_covariance_and_power, layout, known, rest))
    if not layout.powered and len(layout.links):
        low, high = chance_range(scenario)
        slope, offset = 2 * net.fading.mean / (high - low), (low + high) / (low - high)
        stages.append(tie(_write_chances, layout.links, slope, offset, known.fade, out[-len(layout.links) :]))
    return stages[0] if len(stages) == 1 else functools.partial(_run_both, stages[0], stages[1])


def _run_both(first: Stage, second: Stage, start: int, stop: int) -> None:
    first(start, stop)
    second(start, stop)


@kernel
def _write_ages(age: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(age)):
        for j in span(start, stop):
            out[i, j] = min(log(1.0 + age[i, j]), BOUND)


@kernel
def _write_chances(
    links: np.ndarray,
    slope: np.ndarray,
    offset: float,
    fade: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for row, k in enumerate(links):
        factor = slope[k]
        for j in span(start, stop):
            out[row, j] = min(max(factor * fade[k, j] + offset, -BOUND), BOUND)


@kernel
def _write_covariance_and_power(
    layout: ObservationLayout, known: Known, out: np.ndarray, start: int, stop: int
) -> None:
    """P and, if there is power, all that follows it. One kernel, as each call slows a single step."""
    P, n, lanes = known.covariance, len(layout.inverse_scale), span(start, stop)
    for a in range(n):
        inverse = layout.inverse_scale[a]
        for j in lanes:
            out[a, j] = min(max(log(max(P[a, a, j] * inverse, 1e-300)), -BOUND), BOUND)
    row = n
    for a in range(n):
        for b in range(layout.first[a], a):
            for j in lanes:
                out[row, j] = min(
                    max(P[a, b, j] / math.sqrt(max(P[a, a, j] * P[b, b, j], 1e-300)), -1.0), 1.0
                )
            row += 1
    if not layout.powered:
        return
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
    covariance = None if network(scenario).estimator.by_age else np.moveaxis(states.covariance, 0, -1).copy()
    known = Known(covariance, fade.T.copy(), stores, states.step, states.age.T.copy())
    out = np.empty((observation_size(scenario), len(fade)), dtype=np.float32)
    observing(scenario, known, out, functools.partial)(0, len(fade))
    return out.T.copy() if states.batched else out[:, 0]
