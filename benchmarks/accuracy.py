"""What local search and sampling cost, where the exact answer can be had too. One-step expected Tr P."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

import baselines
from baselines.one_step import size
from benchmarks.measure import Row, typical_states, value
from relay_gym import Scenario, State, generate_scenario


def _values(name: str, scenario: Scenario, states: State) -> np.ndarray:
    return value(scenario, states, baselines.make(name, scenario).decide(states))


def _excess(found: np.ndarray, exact: np.ndarray) -> str:
    excess = found / exact - 1
    return f"mean {excess.mean():+.2%}, worst {excess.max():+.2%} of {len(excess)} states"


def local_search() -> Iterator[Row]:
    for name, scenario in (
        ("`paper-two-relay`", Scenario.load("paper-two-relay")),
        ("4 sensors and 2 relays", generate_scenario(4, 2, 2)),
    ):
        states = typical_states(scenario, 200)
        found, exact = (_values(each, scenario, states) for each in ("local-search", "joint"))
        yield Row(f"`local-search` above `joint`, {name}", _excess(found, exact))


def sampled_search() -> Iterator[Row]:
    mesh = Scenario.load("mesh")
    states = typical_states(mesh, 200)
    for name in ("local-search", "select-then-power"):
        exact = _values(name, mesh, states)
        with mock.patch.object(size, "ROUTINE_EXACT_PACKETS", 0):
            yield Row(
                f"`{name}` sampled, above itself exact, `mesh`", _excess(_values(name, mesh, states), exact)
            )


def sampled_reward() -> Iterator[Row]:
    scenario = Scenario.load("large", channel={"fading": "constant"})
    envs: Any = gym.make_vec("RelayKF-v0", 2000, scenario=scenario, reward="expected")
    envs.reset(seed=0, options={"covariance": 1.25})
    _, reward, _, _, info = envs.step(baselines.make("per-relay", scenario).decide(envs.state[0]))
    expected, trace = (np.std(each) / info["trace"].mean() for each in (reward, info["trace"]))
    yield Row(
        "standard deviation of the `expected` reward, `large`", f"{expected:.2%} (`trace`: {trace:.2%})"
    )


BENCHMARKS = (local_search, sampled_search, sampled_reward)
