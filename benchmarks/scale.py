"""How time and memory grow with the network and with the episode."""

import functools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

import baselines
from benchmarks.measure import Row, seconds, typical_states
from benchmarks.speed import stepping
from relay_gym import Scenario, evaluate, generate_scenario


def peak_memory(work: Callable[[], Any]) -> int:
    work()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def network_size() -> Iterator[Row]:
    """Against `large`. The filter's arithmetic goes with the sensors, and the draws with the links."""

    def start(scenario: Scenario) -> Any:
        envs = gym.make_vec("RelayKF-v0", 256, scenario=scenario)
        envs.reset(seed=0)
        return envs

    large = Scenario.load("large")
    for sensors, relays in ((64, 64), (64, 160)):
        both = generate_scenario(sensors, relays, 8), large
        time, base_time = seconds(*(stepping(start(scenario), 20) for scenario in both))
        memory, base_memory = (peak_memory(functools.partial(start, scenario)) for scenario in both)
        links = (sensors + 4 * relays) / 96
        yield Row(
            f"a step with {sensors} sensors and {relays} relays ({links:.1f}x the links), over `large`",
            f"{time / base_time:.1f}x time, {memory / base_memory:.1f}x memory",
            "within twice the links' growth",
            max(time / base_time, memory / base_memory) < 2 * links,
        )


def episode_length() -> Iterator[Row]:
    policy = baselines.make("per-relay", "tracking")
    short, long = (
        peak_memory(functools.partial(evaluate, policy, Scenario.load("tracking", horizon=steps), 256))
        for steps in (300, 6000)
    )
    yield Row(
        "peak memory of an episode 20 times as long", f"{long / short:.2f}x", "flat", long < 1.25 * short
    )


def per_relay() -> Iterator[Row]:
    both = [generate_scenario(64, relays, 8) for relays in (160, 16)]
    many, few = seconds(
        *(
            functools.partial(baselines.make("per-relay", each).decide, typical_states(each, 64))
            for each in both
        )
    )
    yield Row("`per-relay` with 10 times the relays", f"{many / few:.1f}x time", "linear", many / few < 12)


BENCHMARKS = (network_size, episode_length, per_relay)
