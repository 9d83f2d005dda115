"""Random small networks with halves, blends or several hops, and how far `joint` is from a slow search."""

import numpy as np

import baselines
from baselines.one_step.problem import Request, myopic_problem
from relay_gym import Scenario, expected_covariance
from relay_gym.model.network import network
from relay_gym.state import pack, unpack
from tests.baselines import slow_search
from tests.cases import random_covariance, random_scenario, started

EVERY_OPERATION = ["forward", "xor", "halves", "blend"]
VARIANTS: dict[str, dict] = {
    "the paper's reception": {},
    "12 bits": {"link": {"bits": 12}},
    "a steep table": {"link": {"reception": "table", "table": [[-1.5, 0], [0.5, 1]]}},
    "a table with steps": {"link": {"reception": "table", "table": [[-6, 0], [-5, 0.4], [2, 0.5], [4, 1]]}},
    "slots": {"slots": 3},
    "batteries": {"battery": {"capacity": 20}},
    "late knowledge": {"channel": {"correlation": 0.9, "knowledge": "delayed"}},
}


def _relay(rng, listens, gains):
    heard = {"listens": listens, "listen_gain": rng.uniform(1, 8, len(listens))}
    return heard | {"gain": rng.choice(gains), "failure_probability": rng.choice([0, 0.2])}


def _network(rng, sensors, relays, keys):
    """Some sensors are out of the gateway's reach, and some have a peak power."""
    base = random_scenario(rng, sensors=sensors, relays=0, power_budget=rng.choice([1, 3, 8, 20]))
    nodes = [
        {"C": each.C, "R": each.R, "gain": rng.choice([0, 0.3, 1, 2]), "peak_power": rng.choice([1, 99, 99])}
        for each in base.sensors
    ]
    stable = np.divide(base.process.A, 1.3)
    return Scenario.load(base, process={"A": stable}, sensors=nodes, relays=relays, **keys)


def with_operations(rng, **keys):
    """Three sensors and a relay, or two and two."""
    sensors = int(rng.integers(2, 4))
    relays = [_relay(rng, list(range(sensors)), [1, 4]) for _ in range(4 - sensors)]
    return _network(rng, sensors, relays, {"operations": EVERY_OPERATION} | keys)


def with_hops(rng, **keys):
    """Two or three sensors and two relays, of which the second hears the first."""
    sensors = int(rng.integers(2, 4))
    relays = [_relay(rng, [0, 1], [0, 0.5, 2]), _relay(rng, [*range(1, sensors), "r0"], [1, 4])]
    return _network(rng, sensors, relays, keys)


def scattered_states(rng, scenario, count):
    """The scenario's own gains, with any covariances or ages."""
    states = unpack(scenario, started(scenario, count).state)
    if scenario.sends_estimates:
        return pack(scenario, states._replace(age=rng.integers(6, size=states.age.shape)))
    covariance = [random_covariance(rng, scenario.num_states) for _ in range(count)]
    return pack(scenario, states._replace(covariance=np.array(covariance)))


def cost_of(scenario, states, decision):
    return network(scenario).cost.of(expected_covariance(scenario, states, decision))


def excess(name, scenario, states, power="controlled", **effort):
    """(states,) the share by which a scheduler's expected cost is above that of the slow search."""
    problem = myopic_problem(scenario, unpack(scenario, states))
    least = slow_search.search(network(scenario), problem, Request("test", "global", power), **effort).value
    return cost_of(scenario, states, baselines.make(name, scenario).decide(states)) / least - 1
