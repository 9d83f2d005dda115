"""Only gain times power matters, so no agent, and no training run, may depend on the unit of power."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO

import agents
from agents.learners.hybrid.layout import layout_of
from agents.learners.power_unit import budget_column, power_ratio
from agents.runs.loading import shipped
from agents.runs.weights import Weights
from relay_gym import Scenario, State
from relay_gym.registry import ENVIRONMENTS
from relay_gym.spaces.observation import observe
from tests.cases import random_scenario, random_states, scalar

POWERED = [preset for preset in ENVIRONMENTS.values() if preset not in ("channels", "bursty")]
SHIPPED = [(preset, algo) for preset in POWERED for algo in shipped(preset)]
TINY = {"n_envs": 8, "n_steps": 8, "batch_size": 32, "net_arch": [8]}


def in_unit(scenario, scale):
    """The same scenario with every power times `scale`, and every gain over it."""
    key = "plants" if scenario.plants else "sensors"
    sensors = [s.model_dump(exclude_unset=True) | {"gain": s.gain / scale} for s in getattr(scenario, key)]
    names = [*range(scenario.num_sensors), *(f"r{r}" for r in range(scenario.num_relays))]
    relays = [
        {
            "listens": [names[node] for node, _ in r.heard],
            "listen_gain": [gain / scale for _, gain in r.heard],
            "gain": r.gain / scale,
            "failure_probability": r.failure_probability,
        }
        for r in scenario.relays
    ]
    stores = {
        name: store.model_dump(exclude_unset=True) | {"capacity": store.capacity * scale}
        for name, store in [("bank", scenario.bank), ("battery", scenario.battery)]
        if store
    }
    budget = scenario.power_budget * scale
    return Scenario.load(scenario, relays=relays, power_budget=budget, **{key: sensors}, **stores)


def assert_same_decisions(agent, scaled_agent, scenario, scale, rng):
    drawn = random_states(rng, scenario, 3)
    gains = drawn.sensor_gain, drawn.relay_gain, drawn.listen_gain
    if scenario.plants:  # which are independent
        drawn = State(drawn.covariance * np.eye(scenario.num_states), *gains)
    name, level = "bank_level", rng.uniform(0, scenario.bank.capacity, 3) if scenario.bank else np.zeros(3)
    if scenario.battery:
        name, level = "battery_level", rng.uniform(0, scenario.battery.capacity, (3, len(scenario.nodes)))
    expected = agent.decide(State(drawn.covariance, *gains, **{name: level}))
    scaled_gains = (gain / scale for gain in gains)
    found = scaled_agent.decide(State(drawn.covariance, *scaled_gains, **{name: level * scale}))
    assert_array_equal(found.configuration, expected.configuration)
    assert_allclose(found.power / scale, expected.power, atol=1e-4 * scenario.power_budget)


@pytest.mark.parametrize(("preset", "algo"), SHIPPED)
def test_a_shipped_agent_acts_alike_in_any_unit(preset, algo):
    rng = np.random.default_rng(SHIPPED.index((preset, algo)))
    scenario = Scenario.load(preset, power_budget=Scenario.load(preset).power_budget * rng.uniform(0.5, 2))
    agent = agents.pretrained(algo, scenario)
    for scale in (1e-12, 10 ** rng.uniform(-12, 12), 1e12):
        assert_same_decisions(agent, agents.pretrained(algo, in_unit(scenario, scale)), scenario, scale, rng)


@pytest.mark.parametrize(
    ("algo", "hyperparams"),
    [
        ("ppo", TINY),
        ("hybrid-ppo", TINY),
        ("hybrid-ppo", TINY | {"share_weights": True}),
        ("sac", {"n_envs": 16, "buffer_size": 128, "batch_size": 16, "net_arch": [8]}),
        ("lookahead", TINY),
    ],
)
def test_training_gives_the_same_agent_in_any_unit(tmp_path, algo, hyperparams):
    rng = np.random.default_rng(len(algo))
    scenario = random_scenario(rng, states=2, sensors=2, relays=1, horizon=5)
    scales = 1, 10 ** rng.uniform(-12, -6), 10 ** rng.uniform(6, 12)
    plain, *scaled = (
        agents.train(
            algo, in_unit(scenario, s), n_timesteps=128, hyperparams=hyperparams, out=tmp_path / str(s)
        )
        for s in scales
    )
    for folder, scale in zip(scaled, scales[1:], strict=True):
        for name, array in Weights.read(plain / "agent.npz").arrays.items():
            assert_allclose(Weights.read(folder / "agent.npz").arrays[name], array, atol=1e-4)
        assert_same_decisions(agents.load(plain), agents.load(folder), scenario, scale, rng)
        moved = agents.load(plain, in_unit(scenario, scale))
        assert_same_decisions(agents.load(plain), moved, scenario, scale, rng)


def test_sb3s_own_checkpoint_acts_on_the_environments_observation(tmp_path):
    scenario = in_unit(Scenario.load("paper-one-relay", horizon=5), 1e9)
    folder = agents.train("ppo", scenario, n_timesteps=64, hyperparams=TINY, out=tmp_path)
    env = gym.make("RelayKF-v0", scenario=scenario)
    action, _ = PPO.load(folder / "model.zip").predict(env.reset(seed=0)[0], deterministic=True)
    assert_allclose(env.decode(action).power, agents.load(folder).decide(env.state).power, rtol=1e-5)


@pytest.mark.parametrize("preset", POWERED)
def test_another_budget_is_no_change_of_unit(preset):
    scenario = Scenario.load(preset, power_budget=0.5)
    assert power_ratio(scenario, Scenario.load(preset)) == 1
    state = random_states(np.random.default_rng(0), scenario, 1)[0]
    assert observe(scenario, state)[budget_column(scenario)] == pytest.approx(np.log(1.5) / 2)


def test_nor_is_a_change_to_one_link():
    sensors = [{"C": 1, "R": 1, "gain": 50}, {"C": 1, "R": 1}]
    assert power_ratio(Scenario.load("bank", sensors=sensors), Scenario.load("bank")) == 1


def test_with_only_perfect_links_the_budget_sets_the_unit():
    assert power_ratio(scalar(gain=np.inf, power_budget=8), scalar(gain=np.inf)) == 1 / 8


def test_the_shared_network_sees_the_mean_gains_that_it_was_tuned_on():
    mesh = Scenario.load("mesh")
    assert layout_of(mesh).mean_gain[:8] == [sensor.gain for sensor in mesh.sensors]
