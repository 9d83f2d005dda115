"""What every kind of store and harvest must meet, and then each kind, slots and the action modes."""

import itertools
from typing import get_args

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from relay_gym import Decision, InputError, Scenario, State, recovery_probabilities
from relay_gym.model.network import network
from relay_gym.model.spending import HARVESTS, STORES
from relay_gym.spaces.observation import observe
from tests.cases import random_decision, random_scenario, started


def every_supply():
    """A plain budget, and each kind of store with each law of harvest that its section takes."""
    yield pytest.param({}, id="budget")
    for store, law in itertools.product(STORES, HARVESTS):
        section = get_args(Scenario.model_fields[store].annotation)[0]
        if law in get_args(section.model_fields["refill"].annotation):
            yield pytest.param({store: {"capacity": 1e3, "refill": law}}, id=f"{store}-{law}")


def supplied(supply, **keys):
    shares = [{"harvest_share": 2} if "battery" in supply else {}, {}]
    sensors = [{"C": 1, "R": 1} | share for share in shares]
    return Scenario.load("paper-one-relay", sensors=sensors, **supply, **keys)


@pytest.mark.parametrize("supply", list(every_supply()))
@pytest.mark.parametrize("slots", [None, 2])
def test_what_is_allowed_can_be_spent_and_no_more(supply, slots):
    scenario, rng = supplied(supply, slots=slots), np.random.default_rng(0)
    envs, limits = started(scenario, 4), network(scenario).limits
    for _ in range(5):
        level = envs.simulator.level.copy()
        shown = getattr(envs.state, limits.state_field or "power_budget")
        assert_allclose(shown.reshape(level.shape), level)
        power = limits.allowed(level).divided(rng.random((4, 3)))
        with pytest.raises(InputError, match="is available"):
            envs.step(Decision([1], 1.01 * power))
        if slots:
            with pytest.raises(InputError):
                envs.step(Decision([1], limits.allowed(level)._replace(slots=3).divided(np.ones(3))))
        envs.step(Decision([1], power / 2))
        assert (envs.simulator.level >= level - limits.drawn(power / 2) - 1e-12).all()
        assert limits.keeps == (envs.simulator.level != level).any()


@pytest.mark.parametrize("supply", list(every_supply()))
def test_a_harvest_follows_the_law_that_the_planners_use(supply):
    scenario = supplied(supply)
    envs, net = started(scenario, 50_000), network(scenario)
    (values, chances), (clouds, moves) = net.harvest.factors(), net.harvest.clouds()
    assert_allclose([chances.sum(), chances @ values, clouds.mean(), net.harvest.daylight.mean()], 1)
    assert_allclose([moves.sum(axis=0), moves.sum(axis=1)], 1)
    income, sunlight = envs.simulator.level.copy(), envs.simulator.copies.stores.sunlight[:50_000].copy()
    assert_allclose(income.sum(axis=1), scenario.power_budget)
    envs.step(Decision([1], net.limits.allowed(income[:1]).divided(np.ones(3))[0]))
    factor = envs.simulator.level / income / (net.harvest.daylight[0] * sunlight[:, None])
    assert_allclose(factor.mean(axis=0), 1, rtol=0.02)
    independent = (chances @ values**2 - 1) * np.eye(net.limits.stores)
    assert_allclose(np.atleast_2d(np.cov(factor.T)), independent, rtol=0.03, atol=0.02)
    assert net.harvest.varies == (not np.allclose(envs.simulator.level, income))


@pytest.mark.parametrize("refill", ["exponential", "bernoulli"])
def test_the_random_laws_have_variance_one(refill):
    values, chances = network(supplied({"bank": {"capacity": 9, "refill": refill}})).harvest.factors()
    assert chances @ values**2 - 1 == pytest.approx(1, abs=0.005)


def test_the_bank_keeps_what_is_not_spent():
    envs, levels = started("bank", 1), []
    for spend in [0.25, 0, 2.75] + [0] * 11:
        levels.append(envs.state.bank_level.item())
        envs.step(Decision([1], [spend, 0, 0]))
    assert_allclose(levels, [1, 1.75, 2.75, *range(1, 11), 10])


def uneven(**battery):
    sensors = [{"C": 1, "R": 1, "harvest_share": 2, "capacity": 1e3}, {"C": 1, "R": 1, "harvest_share": 0}]
    return Scenario.load("battery", power_budget=3, sensors=sensors, battery=battery)


def test_each_battery_keeps_its_own_account():
    envs = started(uneven(refill="constant", capacity=2.5), 1)
    levels = [envs.state.battery_level[0]]
    for power in ([0.5, 0, 1], [0, 0, 0], [5.5, 0, 0.25], [0, 0, 0]):
        envs.step(Decision([1], power))
        levels.append(envs.state.battery_level[0])
    assert_allclose(levels, [[2, 0, 1], [3.5, 0, 1], [5.5, 0, 2], [2, 0, 2.5], [4, 0, 2.5]])
    with pytest.raises(InputError, match=r"only 2\.5 is available in the battery of transmitter 2"):
        envs.step(Decision([1], [0, 0, 3]))


@pytest.mark.parametrize("day", [7, 48])
def test_the_sun_is_a_half_sine_under_slow_shared_clouds(day):
    envs, harvests, clouds = started(uneven(refill="solar", day=day, capacity=1e3), 3000), [], []
    for step in range(2 * day):
        before = envs.state
        assert (before.step == step).all()
        envs.step(Decision(np.ones((3000, 1), int), before.battery_level))
        harvests.append(envs.state.battery_level)
        clouds.append(before.sunlight)
    harvests, clouds = np.array(harvests), np.array(clouds)
    sine = np.maximum(np.sin(2 * np.pi * (np.arange(2 * day) + 0.5) / day), 0)
    assert_allclose(harvests, (sine[:, None] / sine.mean() * clouds)[..., None] * [2, 0, 1], atol=1e-12)
    assert clouds[[0, -1]].mean(axis=1) == pytest.approx(1, abs=0.03)
    assert np.corrcoef(clouds[0], clouds[day // 2])[0, 1] > 0.6 > np.corrcoef(clouds[0], clouds[-1])[0, 1]


def test_a_node_without_a_slot_delivers_nothing_even_on_perfect_links():
    sensors = [{"C": 1, "R": 1, "gain": gain} for gain in ("perfect", 0)]
    relays = [{"listens": [0, 1], "listen_gain": "perfect", "gain": "perfect"}]
    scenario = Scenario.load("paper-one-relay", slots=2, sensors=sensors, relays=relays, link={"bits": 64})
    envs = started(scenario, 50)
    for power, mask in (([0, 0, 0], 0), ([1e-9, 0, 1], 1), ([0, 1, 1], 2), ([0, 1, 0], 0), ([0, 0, 1], 0)):
        decision = Decision([2], power)
        assert recovery_probabilities(scenario, envs.state[0], decision)[mask] == pytest.approx(1)
        assert (envs.step(decision)[4]["recovered"] @ [1, 2] == mask).all()
    with pytest.raises(InputError, match="3 nodes, but slots is 2"):
        envs.step(Decision([2], [1, 1, 1e-12]))


def test_the_slots_go_to_the_largest_weights():
    env = gym.make("RelayKF-v0", slots=2, power_budget=5)
    for weights, power in (([0, -0.5, 1], [1, 0, 4]), ([-1] * 3, [2.5, 2.5, 0]), ([-1, 0, -1], [0, 5, 0])):
        env.reset()
        assert_allclose(env.step([0, 0, 0, *weights])[4]["power"], power)


SUPPLIES = [
    {},
    {"bank": {"capacity": 20, "refill": "exponential"}},
    {"battery": {"capacity": 9, "refill": "bernoulli"}},
    {"battery": {"capacity": 9, "refill": "solar", "day": 6}},
]
CHANNELS = [{}, {"fading": "rician", "correlation": 0.8, "knowledge": "delayed"}, {"knowledge": "statistics"}]


@pytest.mark.parametrize(("supply", "slots"), list(itertools.product(SUPPLIES, [None, 1, 3])))
@pytest.mark.parametrize("mode", ["flat", "hybrid", "configuration"])
def test_every_action_is_allowed_and_every_allowed_decision_has_one(supply, slots, mode):
    rng = np.random.default_rng([len(str(supply)), slots or 0, len(mode)])
    scenario = random_scenario(rng, sensors=3, slots=slots, channel=rng.choice(CHANNELS), **supply)
    peaked = [scenario.sensors[0].model_dump() | {"peak_power": 0.7}, *scenario.sensors[1:]]
    scenario = Scenario.load(scenario, sensors=peaked) if mode != "configuration" else scenario
    env = gym.make("RelayKF-v0", scenario=scenario, action_mode=mode).unwrapped
    observation, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(15):
        state = env.state
        assert_allclose(observe(scenario, state), observation, atol=1e-6)
        wanted = feasible_decision(rng, scenario, state, equal=mode == "configuration")
        assert env.encode(wanted) in env.action_space
        found = env.decode(env.encode(wanted))
        assert_array_equal(found.configuration, wanted.configuration)
        assert_allclose(found.power, wanted.power, atol=1e-5)

        observation, _, _, _, info = env.step(env.action_space.sample())
        level = state.bank_level if scenario.bank else scenario.power_budget
        spent = info["power"] if scenario.battery else info["power"].sum()
        assert (spent <= (state.battery_level if scenario.battery else level) + 1e-9).all()
        assert np.count_nonzero(info["power"]) <= (slots or 99)
        assert_array_equal(env.state.age, np.where(info["recovered"], 0, state.age + 1))


def feasible_decision(rng, scenario, state, equal):
    """Without a store it spends the whole budget, as actions do."""
    decision, nodes = random_decision(rng, scenario), scenario.num_sensors + scenario.num_relays
    on = np.ones(nodes)
    if scenario.slots:
        on = rng.permutation(np.arange(nodes) < rng.integers(1, scenario.slots + 1))
    if scenario.battery:
        level, harvest = state.battery_level, scenario.power_budget / nodes
        power = on * (np.minimum(level, harvest) if equal else level * rng.random(nodes))
        if equal and not power.any():  # an action cannot tell which empty battery holds the slot
            power = (np.arange(nodes) == level.argmax()) * min(level.max(), harvest)
    else:
        level = state.bank_level if scenario.bank else scenario.power_budget
        total = min(level, scenario.power_budget) if equal else level * (rng.random() if scenario.bank else 1)
        weights = on * (1 if equal else decision.power)
        power = total * weights / weights.sum()
    if not equal and power[0] > 0.7:
        others = power[1:].sum()
        power[1:] *= 1 + (power[0] - 0.7) / others if others and not scenario.battery else 1
        power[0] = 0.7
    return Decision(decision.configuration, power)


def test_a_state_needs_none_of_the_new_fields():
    scenario = Scenario.load("battery", battery={"refill": "solar"})
    bare = State([[1.0]], [1, 1], [4], [[4, 4]])
    full = State([[1.0]], [1, 1], [4], [[4, 4]], age=[0, 0], step=0, battery_level=[0.5] * 3, sunlight=1)
    assert_array_equal(observe(scenario, bare), observe(scenario, full))
    with pytest.raises(InputError, match="step must count whole steps"):
        State([[1.0]], [1, 1], step=0.5)
    with pytest.raises(InputError, match="battery_level has shape"):
        observe(scenario, State([[1.0]], [1, 1], [4], [[4, 4]], battery_level=[1, 1]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bank": {"capacity": 4}}, "keep one"),
        ({"power_budget": 13}, "battery.capacity: raise it"),
        ({"battery": {"day": 10}}, 'day applies only with refill = "solar"'),
        ({"battery": {"capacity": None}}, "battery.capacity: is missing"),
        ({"battery": None, "sensors": [{"C": 1, "R": 1, "capacity": 2}] * 2}, "only with .battery."),
        ({"slots": 0}, "slots"),
    ],
)
def test_limits_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario.load("battery", **keys)


@pytest.mark.parametrize("preset", ["battery", "fleet", "solar"])
def test_the_new_keys_are_saved(preset, tmp_path):
    scenario = Scenario.load(preset, cost={"weight": 2})
    scenario.save(tmp_path / "saved.toml")
    assert Scenario.load(tmp_path / "saved.toml") == scenario
