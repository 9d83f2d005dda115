import copy
import dataclasses
import functools
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from pettingzoo.test import parallel_api_test, parallel_seed_test, state_test
from pettingzoo.utils import parallel_to_aec

import baselines
from agents.studies.resolve import resolve
from relay_gym import Decision, InputError, Scenario, State, Team, UnsupportedError, evaluate, parallel_env
from relay_gym.evaluation import playing
from relay_gym.registry import ENVIRONMENTS
from tests.cases import random_state, scalar

EXAMPLE = Path(__file__).parents[2] / "examples" / "many_agents.py"
MODES = ["flat", "hybrid"]
PEAKED = [{"C": 1, "R": 1, "peak_power": 1}, {"C": 1, "R": 1}]
LIMITED = {
    "budget": Scenario.load("paper-two-relay"),
    "peaks": Scenario.load("bank", sensors=PEAKED),
    "slots": Scenario.load("paper-one-relay", slots=2, sensors=PEAKED),
    "batteries": Scenario.load("battery", slots=2),
    "tiny units": Scenario.load("paper-one-relay", power_budget=4e-12, slots=2),
    "no power": Scenario.load("paper-one-relay", power_budget=0, slots=1),
    "no relay": scalar(),
}


def started(scenario="paper-one-relay", seed=0, **arguments):
    env = parallel_env(scenario, **arguments)
    env.reset(seed=seed)
    for number, agent in enumerate(env.agents):
        env.action_space(agent).seed(number)
    return env


def sampled(env):
    return {agent: env.action_space(agent).sample() for agent in env.agents}


def stores(scenario, state):
    """(nodes, what they may spend together) for each store."""
    nodes = np.arange(len(scenario.nodes))
    if scenario.battery:
        return [([node], state.battery_level[node]) for node in nodes]
    return [(nodes, state.bank_level if scenario.bank else scenario.power_budget)]


def peaks(scenario):
    return np.array([node.peak_power or np.inf for node in scenario.nodes])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("preset", ENVIRONMENTS.values())
def test_pettingzoos_tests_pass_without_a_warning(preset, mode):
    make = functools.partial(parallel_env, Scenario.load(preset, horizon=4), action_mode=mode)
    parallel_api_test(make(), num_cycles=10)
    parallel_seed_test(make)
    state_test(parallel_to_aec(make()), make(), num_cycles=2)


@pytest.mark.parametrize("reward", ["trace", "expected"])
@pytest.mark.parametrize("preset", ["paper-two-relay", "tracking", "bank", "solar"])
def test_equal_decisions_give_the_single_environments_episodes(preset, reward):
    env = started(preset, reward=reward, horizon=6)
    single = gym.make("RelayKF-v0", scenario=preset, reward=reward, horizon=6)
    for start in ({"seed": 3}, {"options": {"covariance": 5, "power_budget": 0.5}}):
        env.reset(**start)
        assert_array_equal(single.reset(**start)[0], env.state())
        while env.agents:
            actions = sampled(env)
            whole, *outcome = single.step(env.decode(actions))
            observations, *outcomes = env.step(actions)
            assert_array_equal(env.state(), whole)
            for agent in env.possible_agents:
                assert observations[agent] in env.observation_space(agent)
                assert data_equivalence([each[agent] for each in outcomes], outcome, exact=True)
        assert outcome[2]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scenario", LIMITED.values(), ids=LIMITED)
def test_every_joint_action_is_feasible(scenario, mode):
    env = started(scenario, action_mode=mode)
    for _ in range(20):
        state, power = env.gateway_state, env.step(sampled(env))[4]["sensor_0"]["power"]
        assert all(power[nodes].sum() <= level * (1 + 1e-12) for nodes, level in stores(scenario, state))
        assert ((power >= 0) & (power <= peaks(scenario))).all()
        assert np.count_nonzero(power) <= (scenario.slots or len(power))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scenario", LIMITED.values(), ids=LIMITED)
def test_every_feasible_decision_has_a_joint_action(scenario, mode):
    env, rng, count = started(scenario, action_mode=mode), np.random.default_rng(0), len(scenario.nodes)
    for _ in range(20):
        power = np.zeros(count)
        for nodes, level in stores(scenario, env.gateway_state):
            power[nodes] = level * rng.choice([1e-9, 0.4, 1]) * rng.dirichlet(np.ones(len(nodes)))
        holders = rng.permutation(count) < rng.integers((scenario.slots or count) + 1)
        decision = Decision(
            rng.integers(4, size=scenario.num_relays), np.minimum(power, peaks(scenario)) * holders
        )
        actions = env.encode(decision)
        assert all(actions[agent] in env.action_space(agent) for agent in env.agents)
        info = env.step(actions)[4]["sensor_0"]
        assert_array_equal(info["configuration"], decision.configuration)
        assert_array_equal(info["power"] > 0, decision.power > 0)
        assert_allclose(
            info["power"], decision.power, rtol=1e-6, atol=1e-7 * decision.power.max() + 1e-11 * level
        )


@pytest.mark.parametrize(
    ("keys", "actions", "granted"),
    [
        ({}, [[0], [-1], [0]], [1, 0, 1]),
        ({}, [[1], [0], [7]], [16 / 9, 4 / 9, 16 / 9]),
        ({"sensors": PEAKED}, [[1], [0], [0]], [1, 1, 1]),
        ({"sensors": PEAKED}, [[1], [1], [1]], [4 / 9, 16 / 9, 16 / 9]),
        ({"slots": 1}, [[1, 0.2], [0, 0.3], [-1, 1]], [0, 1, 0]),
        ({"slots": 2}, [[1, -1], [1, -1], [1, -1]], [2, 2, 0]),
        ({"battery": {"capacity": 9}, "slots": 2}, [[1, 0], [1, -1], [0, 1]], [4 / 3, 0, 1 / 3]),
    ],
)
def test_requests_are_granted_as_the_manual_says(keys, actions, granted):
    env = started(**keys)
    joint = dict(zip(env.agents, [*actions[:2], actions[2] + [0, 0, 1, 0]], strict=True))
    assert_allclose(env.decode(joint).power, granted)


def test_a_relays_options_are_the_single_environments_and_then_silence():
    sensors, relays = [{"C": 1, "R": 1}] * 64, [{"listens": [63, 5]}]
    team = functools.partial(Team, scenario=scalar(sensors=sensors, relays=relays), action_mode="hybrid")
    state = State([[1]], np.ones(64), [1], np.ones((1, 64)))
    for option, mask in enumerate([2**5, 2**63, 2**63 + 2**5, 0]):
        policies = {f"sensor_{i}": lambda _: {"power": 0} for i in range(64)}
        policies["relay_0"] = lambda _, option=option: {"power": 0, "operation": option}
        assert team(policies).decide(state).configuration.tolist() == [mask]


def seen_in(scenario, state):
    """What each policy of a team is shown."""
    env, seen = started(scenario), {}

    def note(agent, observation):
        seen[agent] = observation
        return np.zeros(env.action_space(agent).shape)

    Team({agent: functools.partial(note, agent) for agent in env.agents}, scenario).decide(state)
    return seen


def test_a_link_shows_only_at_its_ends_and_a_battery_only_at_its_node():
    scenario = Scenario.load("mesh", battery={"capacity": 4})
    names = parallel_env(scenario).possible_agents
    state = dataclasses.replace(random_state(np.random.default_rng(0), scenario), battery_level=np.ones(14))
    owners = {("battery_level", t): {name} for t, name in enumerate(names)}
    owners |= {("sensor_gain", i): {f"sensor_{i}"} for i in range(8)}
    for r, relay in enumerate(scenario.relays):
        owners["relay_gain", r] = {f"relay_{r}"}
        owners |= {("listen_gain", (r, i)): {f"relay_{r}", f"sensor_{i}"} for i in relay.listens}
    owners["covariance", (0, 0)] = set(names)
    before = seen_in(scenario, state)
    for (field, place), expected in owners.items():
        changed = copy.deepcopy(state)
        getattr(changed, field)[place] *= 2
        after = seen_in(scenario, changed)
        assert {name for name in names if (after[name] != before[name]).any()} == expected


def test_observations_are_laid_out_as_the_manual_says():
    relays = [{"listens": [1, 0], "listen_gain": ["perfect", 2], "gain": 3}]
    scenario = Scenario.load("battery", relays=relays, battery={"refill": "solar", "day": 8})
    state = State(
        [[np.e]], [16, 81], [3 / 16], [[2 * 256, np.inf]], battery_level=[1, 2, 3], step=2, sunlight=1.5
    )
    seen, broadcast = seen_in(scenario, state), [1, np.log(2.5) / 2, 1, 0, 0.5]
    assert_allclose(seen["sensor_0"], [4.4, -0.5, *broadcast, 12.4], atol=1e-6)
    assert_allclose(seen["sensor_1"], [8.4, 0, *broadcast, 0.4], atol=1e-6)
    assert_allclose(seen["relay_0"], [-1.6, 0.5, *broadcast, 12.4, 0.4], atol=1e-6)


def test_nodes_know_their_links_no_better_than_the_scenario_allows():
    def uplink(**knowledge):
        env = started(channel={"correlation": 0.9} | knowledge)
        return [env.step(sampled(env))[0]["relay_0"][0] for _ in range(8)]

    late = started("tracking")
    for _ in range(3):
        fade = late._single.simulator.gains()[0, 0] / late.scenario.sensors[0].gain
        assert late.step(sampled(late))[0]["sensor_0"][0] == pytest.approx(4 * fade**0.25 - 3.6, abs=1e-5)
    assert_allclose(uplink(knowledge="statistics"), 0.4, atol=1e-6)
    assert np.ptp(uplink()) > 0.1


class Echo:
    """A local policy that uses all that it sees and, with `keeps`, all that it has seen."""

    def __init__(self, env, agent, keeps):
        shape = env.observation_space(agent).shape + env.action_space(agent).shape
        self.weights = np.random.default_rng(env.possible_agents.index(agent)).normal(size=shape) / shape[0]
        self.keeps, self.memory = keeps, 0.0

    def __call__(self, observation):
        drive = self.keeps * self.memory + observation @ self.weights
        if self.keeps:
            self.memory = drive
        return np.tanh(drive)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("keeps", [0, 0.5])
@pytest.mark.parametrize(
    "keys",
    [
        {"channel": {"correlation": 0.5, "knowledge": "delayed"}},
        {"battery": {"capacity": 4}, "slots": 2, "sensors": [{"C": 1, "R": 1, "gain": g} for g in (1, 0)]},
    ],
    ids=["late", "batteries, slots and a dead link"],
)
def test_a_team_costs_in_evaluate_what_it_costs_in_pettingzoos_loop(keys, keeps, vectorized, monkeypatch):
    monkeypatch.setattr(playing, "_EVALUATION", 0)  # the environments' family of streams
    env = parallel_env(process={"A": 0.2}, horizon=5, **keys)
    policies = {agent: Echo(env, agent, keeps) for agent in env.possible_agents}
    team = Team(policies, env.scenario, vectorized=vectorized)
    steps = evaluate(team, env.scenario, episodes=17, seed=7, warmup=0, record=True).steps
    for episode in (0, 1, 16):
        fresh, observations = copy.deepcopy(policies), env.reset(seed=7 + episode)[0]
        for cost, power in zip(steps["cost"][episode], steps["power"][episode], strict=True):
            actions = {agent: fresh[agent](observations[agent]) for agent in env.agents}
            observations, rewards, _, _, infos = env.step(actions)
            assert rewards["sensor_0"] == pytest.approx(-cost, rel=1e-12)
            assert_allclose(infos["sensor_0"]["power"], power, rtol=1e-9)


def test_each_policy_is_reset_once_and_gets_a_seed_of_its_own():
    calls = []

    class Member:
        def reset(self):
            calls.append("reset")

        def reseed(self, seed):
            calls.append(seed)

        def act(self, observation):
            return [0]

    shared, plain = Member(), dict.fromkeys(["sensor_0", "sensor_1", "relay_0"], np.tanh)
    team = Team({"sensor_0": shared.act, "sensor_1": shared.act, "relay_0": Member().act}, "bank")
    team.reset(), team.reseed(0), team.reseed(1), team.reseed(0)
    assert calls[:2] == ["reset"] * 2 and len(set(calls[2:6])) == 4 and calls[6:] == calls[2:4]
    assert not hasattr(Team(plain, "bank"), "reset")


@pytest.mark.parametrize(
    ("mode", "change", "message"),
    [
        ("flat", {"relay_0": ...}, "actions has nothing for relay_0"),
        ("flat", {"relay_1": [0]}, "'relay_1', but the agents are sensor_0 to relay_0"),
        ("flat", {"sensor_1": None}, "action of sensor_1 must hold real numbers"),
        ("flat", {"sensor_1": [np.nan]}, "action of sensor_1 contains NaN"),
        ("flat", {"relay_0": [0, 0, 0]}, r"action of relay_0 has shape \(3,\), but must have shape \(5,\)"),
        ("hybrid", {"relay_0": {"power": 0}}, "relay_0 must be a dict with the keys power, operation"),
        ("hybrid", {"relay_0": {"power": 0, "operation": 4}}, "'operation' in the action of relay_0 must"),
        ("hybrid", {"relay_0": {"power": 0, "operation": 0.5}}, "whole numbers"),
    ],
)
def test_a_bad_joint_action_is_named_and_changes_nothing(mode, change, message):
    env = started("bank", action_mode=mode)
    twin, good = pickle.loads(pickle.dumps(env)), sampled(env)
    with pytest.raises(InputError, match=message):
        env.step({agent: action for agent, action in (good | change).items() if action is not ...})
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


def test_other_mistakes_are_named():
    env = parallel_env(horizon=1, render_mode="ansi")
    for call in (env.state, lambda: env.step({}), lambda: env.decode({})):
        with pytest.raises(ResetNeeded):
            call()
    with pytest.raises(InputError, match="unknown reset option 'budget'"):
        env.reset(options={"budget": 2})
    env.reset()
    with pytest.raises(InputError, match="must be a dict by agent"):
        env.step(np.zeros(6))
    with pytest.raises(InputError, match="only 4 is available"):
        env.encode(Decision([1], [2, 2, 2]))
    env.step(Decision([3], [1, 1, 1], "half-bits"))
    assert "halves 0,1" in env.render()
    with pytest.raises(ResetNeeded):
        env.step({})
    with pytest.raises(InputError, match="use flat or hybrid"):
        parallel_env(action_mode="configuration")
    with pytest.raises(UnsupportedError, match='use action_mode="hybrid"'):
        parallel_env(sensors=[{"C": 1, "R": 1}] * 11, relays=[{"listens": list(range(11))}])
    with pytest.raises(InputError, match="policies has nothing for sensor_1, relay_0"):
        Team({"sensor_0": np.tanh}, "bank")
    with pytest.raises(InputError, match="policy of sensor_0 must be a function"):
        Team({"sensor_0": Echo}, scalar())


def test_without_pettingzoo_all_imports_and_the_environment_names_the_extra():
    code = (
        "import sys; sys.modules['pettingzoo'] = None; from relay_gym import *; print(Team); parallel_env()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Team" in done.stdout
    assert done.stderr.endswith('pip install ".[multi-agent]"\n')


def test_the_example_runs_and_its_team_lies_between_the_schedulers(capsys):
    runpy.run_path(EXAMPLE, run_name="__main__")
    assert 1.55 < float(capsys.readouterr().out.split()[-1]) < 1.8
    scenario = Scenario.load("paper-one-relay", horizon=60)
    team = resolve(f"{EXAMPLE}:LocalRelays", scenario).policy
    policies = baselines.make("per-relay", scenario), team, baselines.make("no-relay", scenario)
    central, local, alone = (evaluate(policy, scenario, episodes=16, warmup=5).mean for policy in policies)
    assert central < local < alone
