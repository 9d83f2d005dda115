"""The environment and the schedulers, beside what a researcher would otherwise use."""

import functools
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

import agents
import baselines
from benchmarks.measure import Row, seconds, typical_states, value
from relay_gym import Decision, Scenario, generate_plants, generate_scenario
from relay_gym.model.network import network
from relay_gym.spaces.assignments import Assignments


def stepping(env: Any, steps: int) -> Callable[[], None]:
    """Steps with actions drawn beforehand, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions, single = [env.action_space.sample() for _ in range(50)], isinstance(env, gym.Env)

    def work() -> None:
        for action in itertools.islice(itertools.cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    return work


def environments() -> Iterator[Row]:
    ids = "RelayKF-v0", "CartPole-v1"
    ours, theirs = seconds(*(stepping(gym.make(name), 10_000) for name in ids), rounds=21)
    ratio = theirs / ours
    yield Row(
        "`gym.make` steps, over CartPole's rate", f"{ratio:.2f}x ({ours * 100:.1f} µs)", "1x", ratio >= 1
    )
    for threads in ("1", ""):
        with mock.patch.dict("os.environ", RELAY_GYM_THREADS=threads):
            ours, theirs = seconds(*(stepping(gym.make_vec(name, 4096), 402) for name in ids), rounds=15)
        yield Row(
            f"4,096 copies on {'one thread' if threads else 'all cores'}, over CartPole's rate",
            f"{theirs / ours:.2f}x ({4096 * 402 / ours / 1e6:.1f} million steps/s)",
            "1x" if threads else "0.4x, aiming at 1x",
            theirs / ours >= (1 if threads else 0.4),
        )


def limited_environments() -> Iterator[Row]:
    """Each beside its own network and plant with none of batteries, slots or sun."""
    for preset in ("battery", "fleet", "solar"):
        both = Scenario.load(preset), Scenario.load(preset, battery=None, slots=None)
        one = seconds(*(stepping(gym.make("RelayKF-v0", scenario=each), 2000) for each in both))
        many = seconds(*(stepping(gym.make_vec("RelayKF-v0", 1024, scenario=each), 50) for each in both))
        ratios = one[1] / one[0], many[1] / many[0]
        yield Row(
            f"`{preset}`, over the rate of the same network with a plain budget",
            "{:.2f}x alone, {:.2f}x as 1,024 copies".format(*ratios),
            "0.5x",
            min(ratios) >= 0.5,
        )


def _rates(name: str, ours: Scenario, theirs: Scenario, target: float) -> Iterator[Row]:
    both = ours, theirs
    one = seconds(*(stepping(gym.make("RelayKF-v0", scenario=each), 2000) for each in both))
    with mock.patch.dict("os.environ", RELAY_GYM_THREADS="1"):
        many = seconds(*(stepping(gym.make_vec("RelayKF-v0", 4096, scenario=each), 10) for each in both))
    ratios = one[1] / one[0], many[1] / many[0]
    yield Row(
        name, "{:.2f}x alone, {:.2f}x as 4,096 copies".format(*ratios), f"{target:g}x", min(ratios) >= target
    )


def channels_and_hops() -> Iterator[Row]:
    yield from _rates(
        "`bursty`, over the rate of `fleet`", Scenario.load("bursty"), Scenario.load("fleet"), 1
    )
    chain = Scenario.load("chain")
    relays = [relay.model_dump() | {"listens": [r, r + 1]} for r, relay in enumerate(chain.relays)]
    one_hop = Scenario.load(chain, relays=relays)
    yield from _rates("`chain`, over the rate of one hop with as many links", chain, one_hop, 0.5)


def matching() -> Iterator[Row]:
    """Scores in which all channels rank the plants alike would make a plain greedy search quadratic."""
    rng, works, sizes = np.random.default_rng(0), [], ((10, 5), (40, 20), (160, 80))
    for plants, channels in sizes:
        assignments = Assignments(network(generate_plants(plants, channels)))
        scores = rng.uniform(size=(50_000 // plants // channels + 1, plants, 1)) / 2
        scores = (scores + rng.uniform(size=(len(scores), 1, channels)) / 2).astype(np.float32)
        works.append((functools.partial(assignments.matched, scores), scores.size))
    each = np.divide(seconds(*(work for work, _ in works)), [links for _, links in works]) * 1e9
    yield Row(
        "reading a flat action of 10 plants on 5 channels, 40 on 20 and 160 on 80",
        "{:.1f}, {:.1f} and {:.1f} ns a link".format(*each),
        "linear",
        each[-1] < 2 * each[0],
    )


def joint() -> Iterator[Row]:
    scenario = Scenario.load("paper-one-relay")
    states = typical_states(scenario, 4096)
    few, ours, theirs = states[:200], baselines.make("joint", scenario), baselines.make("fmincon", scenario)
    fast, slow = seconds(lambda: ours.decide(states), lambda: theirs.decide(few), rounds=3)
    ratio = (slow / 200) / (fast / 4096)
    yield Row(
        "`joint`, over `fmincon`'s rate", f"{ratio:.0f}x ({fast / 4096 * 1e6:.0f} µs)", "100x", ratio >= 100
    )
    excess = (value(scenario, few, ours.decide(few)) / value(scenario, few, theirs.decide(few)) - 1).max()
    yield Row("`joint` above `fmincon`, worst of 200 states", f"{excess:.0e}", "round-off", excess < 1e-9)


def exhaustive() -> Iterator[Row]:
    scenario = generate_scenario(4, 4, 2)
    states, policy = (
        [typical_states(scenario, 3)[i] for i in range(3)],
        baselines.make("exhaustive", scenario),
    )
    every = list(itertools.product(*map(network(scenario).links.operations, range(4))))

    def from_scratch() -> list[float]:
        return [min(float(value(scenario, s, Decision(masks, [1] * 8))) for masks in every) for s in states]

    fast, slow = seconds(lambda: [policy.decide(state) for state in states], from_scratch, rounds=2)
    same = np.allclose([value(scenario, s, policy.decide(s)) for s in states], from_scratch(), rtol=1e-12)
    yield Row(
        "`exhaustive`, one state at a time, over scoring 2,401 configurations from scratch",
        f"{slow / fast:.0f}x, {'same' if same else 'another'} optimum",
        "100x",
        same and slow / fast >= 100,
    )


def training() -> Iterator[Row]:
    from agents.learners.sb3 import StandardRewards

    inside, step_wait = [], StandardRewards.step_wait

    def timed(self: StandardRewards) -> Any:
        start = time.perf_counter()
        result = step_wait(self)
        inside.append(time.perf_counter() - start)
        return result

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(StandardRewards, "step_wait", timed):
        agents.train(n_timesteps=1, out=f"{folder}/warm")
        inside.clear()
        start = time.perf_counter()
        agents.train(n_timesteps=500_000, out=f"{folder}/timed")
        share = sum(inside) / (time.perf_counter() - start)
    yield Row("environment and adapter, as a share of PPO training", f"{share:.1%}", "under 10%", share < 0.1)


def start_up() -> Iterator[Row]:
    """Both start from cached bytecode, as installed packages do."""

    def first_step(env_id: str) -> Callable[[], Any]:
        code = f"import gymnasium as g; e = g.make('{env_id}'); e.reset(); e.step(e.action_space.sample())"
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    with mock.patch.dict("os.environ", PYTHONDONTWRITEBYTECODE=""):
        ours, theirs = seconds(first_step("relay_gym:RelayKF-v0"), first_step("CartPole-v1"))
    yield Row(
        "import, make and first step, beyond CartPole's",
        f"{ours - theirs:.2f} s",
        "1.5 s",
        ours - theirs <= 1.5,
    )


BENCHMARKS = (
    environments,
    limited_environments,
    channels_and_hops,
    matching,
    joint,
    exhaustive,
    training,
    start_up,
)
