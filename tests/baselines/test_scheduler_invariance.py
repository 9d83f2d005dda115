"""A scheduler's result is the same in any units, in any orthogonal coordinates and for any numbering."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import baselines
from relay_gym import Decision, Scenario, State, expected_covariance
from tests.cases import random_covariance

LINKS = {
    "gentle": {},
    "long packets": {"bits": 512},
    "table": {"reception": "table", "table": [[4, 0], [4.4, 0.2], [5, 1]]},
}
ANY_SIZE = [
    "local-search",
    "select-then-power",
    "always-xor-power",
    "no-relay-power",
    "per-relay",
    "half-bits",
]
# Sensors, relays, and the schedulers for that size: global, local and exact, local and sampled.
SIZES = {
    "small": (3, 2, [*ANY_SIZE, "joint", "exhaustive", "random"]),
    "medium": (6, 3, [*ANY_SIZE, "exhaustive"]),
    "large": (11, 5, ANY_SIZE),
}
STATES = 6


class World:
    """A random network and some states, which can be described in many ways."""

    def __init__(self, rng, sensors, relays, link, *, equal_gains=False):
        self.link, self.budget = link, (sensors + relays) * (4.0 if link.get("bits") else 1.0)
        self.A, self.Q = 0.5 * rng.normal(size=(3, 3)), random_covariance(rng, 3)
        self.C, self.R = rng.normal(size=(sensors, 3)), rng.uniform(0.2, 2, sensors)
        self.hears = np.array([rng.permutation(sensors) < 3 for _ in range(relays)])
        self.peak = self.budget * rng.uniform(0.2, 1, sensors + relays)
        self.P = np.array([random_covariance(rng, 3) for _ in range(STATES)])
        shapes = {1.5: (sensors,), 4: (relays,), 5: (relays, sensors)}
        self.gains = [
            mean * (np.ones((STATES, *shape)) if equal_gains else rng.exponential(size=(STATES, *shape)))
            for mean, shape in shapes.items()
        ]

    def results(self, name, rng=None, *, renumber=True, **keys):
        """Each state's expected Tr P'. With `rng`, the scheduler gets a random description of the world."""
        relays, m = self.hears.shape
        power, length, reading, turn = 1.0, 1.0, np.ones(m), np.eye(3)
        sensor_order, relay_order = np.arange(m), np.arange(relays)
        plain = self._describe(power, length * turn, reading, sensor_order, relay_order, keys)
        if rng is not None:
            power, length = 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-6, 6)
            reading, turn = 10 ** rng.uniform(-6, 6, m), ortho_group.rvs(3, random_state=rng)
            if renumber:
                sensor_order, relay_order = rng.permutation(m), rng.permutation(relays)
        scenario, states = self._describe(power, length * turn, reading, sensor_order, relay_order, keys)
        options = {"price": 0.1 * length**2 / power, "decay": 2} if name == "power-price" else {}
        if name == "tuned-rule":
            options = {"numbers": {"price": 0.5, "decay": 3, "burst": 2, "exponent": 0.4}}
        found = baselines.make(name, scenario, **options).decide(states)
        masks, watts = np.zeros((STATES, relays), np.int64), np.zeros(found.power.shape)
        masks[:, relay_order] = (found.configuration[..., None] >> np.arange(m) & 1) @ (1 << sensor_order)
        watts[:, np.append(sensor_order, m + relay_order)] = found.power / power
        return np.trace(expected_covariance(*plain, Decision(masks, watts)), axis1=1, axis2=2)

    def _describe(self, power, T, reading, sensor_order, relay_order, keys):
        """The scenario and states for x' = T x, y' = reading * y and powers times `power`."""
        inverse, m = np.linalg.inv(T), len(sensor_order)

        def moved(covariance):
            product = T @ covariance @ T.T
            return (product + np.swapaxes(product, -1, -2)) / 2

        content = {
            "power_budget": self.budget * power,
            "link": self.link,
            "process": {"A": T @ self.A @ inverse, "Q": moved(self.Q)},
            "sensors": [
                {
                    "C": reading[i] * self.C[i] @ inverse,
                    "R": reading[i] ** 2 * self.R[i],
                    "peak_power": self.peak[i] * power,
                }
                for i in sensor_order
            ],
            "relays": [
                {
                    "listens": np.flatnonzero(self.hears[r, sensor_order]),
                    "peak_power": self.peak[m + r] * power,
                }
                for r in relay_order
            ],
        }
        if keys.get("bank"):
            content["bank"] = {"capacity": 3 * self.budget * power}
        if keys.get("battery"):
            content["battery"] = {"capacity": self.budget * power}
        content["slots"] = keys.get("slots")
        direct, uplink, listen = (gain / power for gain in self.gains)
        states = State(
            moved(self.P),
            direct[:, sensor_order],
            uplink[:, relay_order],
            listen[:, relay_order][..., sensor_order],
        )
        return Scenario.load(content), states


@pytest.mark.parametrize("equal_gains", [False, True], ids=["fading", "equal gains"])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("size", SIZES)
def test_the_description_changes_no_result(size, link, equal_gains):
    sensors, relays, names = SIZES[size]
    rng = np.random.default_rng([sensors, len(link), equal_gains])
    world = World(rng, sensors, relays, LINKS[link], equal_gains=equal_gains)
    for name in names:
        # The draws of `random` go by number, so only its law is the same for any numbering.
        found = world.results(name, rng, renumber=name != "random")
        assert_allclose(found, world.results(name), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("battery", [False, True], ids=["budget", "batteries"])
@pytest.mark.parametrize("link", ["gentle", "table"])
@pytest.mark.parametrize(("size", "slots"), [("small", 2), ("large", 4), ("large", 8)])
def test_the_description_changes_no_scheduled_set(size, slots, link, battery):
    sensors, relays, names = SIZES[size]
    rng = np.random.default_rng([sensors, slots, battery])
    world, keys = World(rng, sensors, relays, LINKS[link]), {"slots": slots, "battery": battery}
    for name in names:
        found = world.results(name, rng, renumber=name != "random", **keys)
        assert_allclose(found, world.results(name, **keys), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("seed", range(3))
def test_fmincon_in_any_units(seed):
    rng = np.random.default_rng(seed)
    world = World(rng, 2, 1, {})
    assert_allclose(world.results("fmincon", rng), world.results("fmincon"), rtol=1e-4)


@pytest.mark.parametrize(("sensors", "relays"), [(2, 1), (6, 3), (11, 5)])
def test_a_planner_in_any_units(sensors, relays):
    rng = np.random.default_rng(sensors)
    world = World(rng, sensors, relays, {})
    assert_allclose(
        world.results("power-price", rng, bank=True), world.results("power-price", bank=True), rtol=1e-5
    )


@pytest.mark.parametrize("keys", [{"bank": True}, {"battery": True, "slots": 2}], ids=["bank", "batteries"])
@pytest.mark.parametrize(("sensors", "relays"), [(3, 2), (11, 5)])
def test_the_tuned_rule_in_any_description(sensors, relays, keys):
    rng = np.random.default_rng(sensors)
    world = World(rng, sensors, relays, {})
    assert_allclose(world.results("tuned-rule", rng, **keys), world.results("tuned-rule", **keys), rtol=1e-5)
