"""Scenarios, states and decisions for the tests to work on."""

import gymnasium as gym
import numpy as np

from relay_gym import Decision, Scenario, State

ONE_RELAY_STATE = State([[2.0]], [0.3, 1.5], [2.0], [[4.0, 0.8]])


def scalar(A=0.95, R=1.0, gain=1.0, **keys):
    """One sensor and no relay."""
    content = {"power_budget": 1, "process": {"A": A, "Q": 1}, "sensors": [{"C": 1, "R": R, "gain": gain}]}
    return Scenario.load(content, **keys)


def both_needed(A, **keys):
    """The one-relay network, with a state of its own for each sensor."""
    sensors = [{"C": [1, 0], "R": 1}, {"C": [0, 1], "R": 1}]
    return Scenario.load("paper-one-relay", process={"A": A * np.eye(2)}, sensors=sensors, **keys)


def random_covariance(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + 0.1 * np.eye(n)


def random_scenario(rng, states=None, sensors=None, relays=None, hears=None, **keys):
    n, m = states or rng.integers(1, 4), sensors or rng.integers(1, 5)
    A = rng.normal(size=(n, n))

    def relay():
        listens = rng.permutation(m)[: hears or rng.integers(1, m + 1)]
        gains = {"gain": rng.uniform(1, 5), "listen_gain": rng.uniform(1, 5, len(listens))}
        return gains | {"listens": listens, "failure_probability": rng.choice([0, 0.2])}

    content = {
        "power_budget": rng.uniform(2, 8),
        "process": {
            "A": A * rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max(),
            "Q": random_covariance(rng, n),
        },
        "sensors": [{"C": rng.normal(size=n), "R": rng.uniform(0.2, 2)} for _ in range(m)],
        "relays": [relay() for _ in range(rng.integers(0, 4) if relays is None else relays)],
    }
    return Scenario.load(content, **keys)


def random_states(rng, scenario, count):
    """A batch, with Rayleigh gains."""
    listen = np.zeros(
        (scenario.num_relays, scenario.num_sensors + scenario.several_hops * scenario.num_relays)
    )
    for r, relay in enumerate(scenario.relays):
        for i, gain in relay.heard:
            listen[r, i] = gain
    means = np.array([s.gain for s in scenario.sensors]), np.array([r.gain for r in scenario.relays]), listen
    return State(
        [random_covariance(rng, scenario.num_states) + np.eye(scenario.num_states) for _ in range(count)],
        *(mean * rng.exponential(size=(count, *mean.shape)) for mean in means),
    )


def random_state(rng, scenario):
    return random_states(rng, scenario, 1)[0]


def random_decision(rng, scenario):
    """It spends the budget, and no relay is silent."""
    masks = [
        sum(1 << int(i) for i in rng.permutation(r.listens)[: rng.integers(1, len(r.listens) + 1)])
        for r in scenario.relays
    ]
    size = scenario.num_sensors + scenario.num_relays
    return Decision(masks, scenario.power_budget * rng.dirichlet(np.ones(size)))


def started(scenario, count, **arguments):
    envs = gym.make_vec("RelayKF-v0", count, scenario=scenario, **arguments)
    envs.reset(seed=0)
    return envs


def masks_of(recovered):
    return recovered @ (1 << np.arange(recovered.shape[1]))


def mixed_sensors(seed, **keys):
    """A dense R, a scalar sensor, a diagonal R, and a dense R that is singular."""
    rng = np.random.default_rng(seed)
    noises = random_covariance(rng, 3), 0.5, np.diag([1, 2.0]), np.array([[1, 2], [2, 4.0]])
    sensors = [{"C": rng.normal(size=(len(np.atleast_2d(R)), 3)), "R": R, "gain": 2} for R in noises]
    base = random_scenario(rng, 3, 4, 1, power_budget=10)
    A = 0.9 * np.divide(base.process.A, np.abs(np.linalg.eigvals(base.process.A)).max())
    return Scenario.load(base, sensors=sensors, process={"A": A}, **keys)


class Always:
    """A policy that gives one decision, whatever the state."""

    batched = True

    def __init__(self, configuration, power, scheme="coded"):
        self.decision = Decision(configuration, power, scheme)

    def decide(self, state):
        return self.decision
