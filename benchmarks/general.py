"""The general method: its rate beside the paper's recipe, and its distance from other searches."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import baselines
from baselines.one_step.power.direct_search import Effort
from benchmarks.measure import Row, seconds
from relay_gym import Scenario
from tests.baselines.small_networks import VARIANTS, excess, scattered_states, with_hops, with_operations

_DENSE = Effort(points=7**4, starts=10, halvings=np.arange(0.5, 12, 0.5))
_NETWORKS, _STATES = 6, 6  # for each kind of relaying and each variant


def rate() -> Iterator[Row]:
    blends = Scenario.load("paper-one-relay", operations=["forward", "xor", "blend"])
    for name, scenario in (("`chain`", Scenario.load("chain")), ("`paper-one-relay` with blends", blends)):
        joint, fmincon = (baselines.make(each, scenario) for each in ("joint", "fmincon"))
        envs: Any = gym.make_vec("RelayKF-v0", 512, scenario=scenario)
        envs.reset(seed=0)
        for _ in range(10):
            envs.step(joint.decide(envs.state))
        many, few = envs.state, envs.state[:8]
        works = partial(joint.decide, many), partial(joint.decide, few), partial(fmincon.decide, few)
        batch, quick, slow = seconds(*works, rounds=3)
        yield Row(f"`joint` on {name}, 512 states at a time", f"{512 / batch:,.0f} states/s")
        work = f"`joint` over the rate of `fmincon` on {name}, 8 states at a time"
        yield Row(work, f"{slow / quick:.0f}x", "at least 30x", slow >= 30 * quick)


def against_dense_search() -> Iterator[Row]:
    for kind, build in (("halves and blends", with_operations), ("two hops", with_hops)):
        for seed, (variant, keys) in enumerate(VARIANTS.items()):
            rng, worst = np.random.default_rng(seed), -np.inf
            for _ in range(_NETWORKS):
                scenario = build(rng, **keys)
                states = scattered_states(rng, scenario, _STATES)
                worst = max(worst, float(excess("joint", scenario, states, effort=_DENSE).max()))
            work = f"`joint` above a dense search, worst of {_NETWORKS * _STATES} states: {kind}, {variant}"
            yield Row(work, f"{worst:.0e}", "at most 1e-4", worst <= 1e-4)


BENCHMARKS = (rate, against_dense_search)
