"""Actions and observations with channels, without power, and with more that a relay can do."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env, data_equivalence
from numpy.testing import assert_allclose, assert_array_equal
from pettingzoo.test import parallel_api_test
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from relay_gym import Decision, InputError, Scenario, State, Team, evaluate, parallel_env
from relay_gym.spaces.actions import MODES
from relay_gym.spaces.observation import observe
from tests.cases import started

BURSTS = {"fading": "markov", "success": [0.3, 0.95], "transition": [[0.7, 0.3], [0.1, 0.9]]}
ALL_OPERATIONS = ["forward", "xor", "halves", "blend"]


def plants(count, channel=BURSTS, sends="estimate", A=0.9, **keys):
    each = [{"A": A, "Q": 1 + i, "C": 1, "R": 1} for i in range(count)]
    return Scenario.load({"plants": each, "link": {"sends": sends}, "channel": channel} | keys)


KINDS = {
    "channels": lambda: plants(4, channels=2),
    "more channels than plants": lambda: plants(2, channels=3),
    "too many to list": lambda: plants(9, channels=5),
    "channels with power": lambda: plants(3, {}, channels=2, power_budget=3),
    "channels with batteries": lambda: plants(3, {}, channels=2, power_budget=3, battery={"capacity": 4}),
    "measurements on channels": lambda: plants(3, sends="measurement", channels=2),
    "slots without power": lambda: plants(3, slots=2, relays=[{"listens": [0, 1]}]),
    "only relays to choose": lambda: plants(2, relays=[{"listens": [0, 1]}]),
    "nothing to choose": lambda: plants(2),
    "blends": lambda: Scenario.load("paper-two-relay", operations=ALL_OPERATIONS),
    "chain": lambda: Scenario.load("chain"),
}


def same(one, other):
    for name in ("configuration", "channel", "combine"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    if one.power is not None:
        assert_allclose(one.power, other.power, rtol=1e-4, atol=1e-6)


def single(scenario, mode="flat"):
    env = gym.make("RelayKF-v0", scenario=scenario, action_mode=mode).unwrapped
    env.reset(seed=0), env.action_space.seed(0)
    return env


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_an_action_and_its_decision_take_the_same_step(kind, mode):
    by_action, by_decision = (started(KINDS[kind](), 5, action_mode=mode) for _ in range(2))
    by_action.action_space.seed(0)
    for _ in range(4):
        action = by_action.action_space.sample()
        decision = by_action.decode(action)
        assert by_action.encode(decision) in by_action.action_space
        same(by_action.decode(by_action.encode(decision)), decision)
        result = by_action.step(action)
        assert data_equivalence(result, by_decision.step(decision))
        assert_allclose(result[0], observe(by_action.scenario, by_action.state), atol=1e-5)


@pytest.mark.parametrize(("count", "channels", "actions"), [(6, 3, 120), (2, 3, 6), (3, 3, 6), (1, 1, 1)])
def test_a_discrete_action_lists_each_full_assignment_once(count, channels, actions):
    envs = started(plants(count, channels=channels), actions, action_mode="configuration")
    assert envs.single_action_space == spaces.Discrete(actions)
    decision = envs.decode(np.arange(actions))
    idle = [-1] * max(count - channels, 0)
    assert set(map(tuple, decision.channel)) == set(itertools.permutations([*range(channels), *idle], count))
    assert_array_equal(envs.encode(decision), np.arange(actions))


@pytest.mark.parametrize(("count", "channels"), [(7, 3), (3, 7), (5, 5), (1, 2)])
def test_scores_are_matched_as_by_sorting_them(count, channels):
    scores = np.random.default_rng(0).normal(size=(200, count * channels)).astype(np.float32)
    scores[::2] = scores[::2].round()  # ties, and many at or beyond the ends of the Box
    expected = np.full((len(scores), count), -1)
    for own, row in zip(expected, scores.clip(-1, 1), strict=True):
        for link in np.argsort(-row, kind="stable"):
            plant, channel = divmod(link, channels)
            if row[link] > -1 and own[plant] < 0 and channel not in own:
                own[plant] = channel
    assert_array_equal(
        started(plants(count, channels=channels), len(scores)).decode(scores).channel, expected
    )


def test_a_plant_that_is_taken_gives_way_to_the_next():
    assert single(plants(4, channels=3), "hybrid").decode({"configuration": [3, 3, 0]}).channel.tolist() == [
        1,
        2,
        -1,
        0,
    ]


@pytest.mark.parametrize("mode", MODES)
def test_only_scores_leave_a_channel_idle(mode):
    env = single(plants(4, channels=3), mode)
    played = env.decode(env.encode(Decision(channel=[-1, 2, -1, -1]))).channel.tolist()
    assert played == ([-1, 2, -1, -1] if mode == "flat" else [0, 2, 1, -1])


def test_power_goes_only_to_plants_with_a_channel():
    decision = single(KINDS["channels with power"]()).decode([1, 0, 0, 0, 0, 1, 1, 1, 0])
    assert decision.channel.tolist() == [0, -1, 1]
    assert_allclose(decision.power, [2.4, 0, 0.6])


def test_without_power_an_action_has_none():
    slotted = single(KINDS["slots without power"](), "hybrid")
    assert set(slotted.action_space) == {"configuration", "priority"}
    assert slotted.decode({"configuration": [0], "priority": [0, -1, 0.2, 0.1]}).power.tolist() == [
        0,
        0,
        1,
        1,
    ]
    assert single(KINDS["only relays to choose"]()).action_space.shape == (3,)
    for mode, idle in itertools.product(MODES, (plants(2), plants(2, slots=2))):
        assert single(idle, mode).action_space == spaces.Discrete(1)


def test_halves_and_blends_follow_the_papers_operations():
    envs = started(
        Scenario.load("paper-one-relay", operations=ALL_OPERATIONS), 5, action_mode="configuration"
    )
    decision = envs.decode(np.arange(5))
    same(
        decision,
        Decision(
            [[1], [2], [3], [3], [3]], np.full((5, 3), 4 / 3), combine=[["xor"]] * 3 + [["halves"], ["blend"]]
        ),
    )


def test_a_long_line_of_relays_has_a_discrete_action():
    relays = [{"listens": [0, 1]}] + [{"listens": [f"r{min(r, 50)}"]} for r in range(80)]
    env = single(Scenario.load("paper-one-relay", relays=relays), "configuration")
    assert env.action_space == spaces.Discrete(3)
    assert env.encode(env.decode(2)) == 2
    assert env.step(2)[4]["configuration"][:3].tolist() == [3, 1 << 2, 1 << 3]


def test_the_observation_is_the_ages_and_the_links_states():
    scenario = plants(2, channels=2)
    state = State(sensor_gain=[[0.3, 0.95], [0.95, 0.95]], age=[0, 3])
    assert_allclose(observe(scenario, state), [0, np.log(4), -1, 1, 1, 1], atol=1e-6)
    old = observe(scenario, State(sensor_gain=state.sensor_gain, age=[10**6, 2**61]))
    assert old in single(scenario).observation_space


ONE_STATE = [{"A": 0.9, "Q": 1, "C": 1, "R": 1, "success": 0.8}, {"A": 0.9, "Q": 1, "C": 1, "R": 1}]
TWO_STATES = [{"A": [[0.9, 0.3], [0, 0.8]], "Q": 1, "C": [1, 1], "R": 1}] * 3


@pytest.mark.parametrize(
    ("scenario", "size"),
    [
        (lambda: Scenario.load("channels"), 6 + 18),
        (lambda: plants(3, BURSTS | {"shared": True}, channels=2), 3 + 2),
        (lambda: plants(3, BURSTS | {"knowledge": "statistics"}, channels=2), 3),
        (lambda: plants(3, BURSTS | {"knowledge": "delayed"}, channels=2), 3 + 6),
        (lambda: plants(0, plants=ONE_STATE, channels=1), 2 + 1),
        (lambda: plants(0, sends="measurement", plants=TWO_STATES, channels=2), 3 * 3 + 6),
    ],
)
def test_every_entry_of_the_observation_tells_something_of_its_own(scenario, size):
    envs = started(scenario(), 100)
    envs.action_space.seed(0)
    for _ in range(5):
        seen = envs.step(envs.action_space.sample())[0]
    assert seen.shape == (100, size)
    assert seen.std(axis=0).min() > 0
    assert len(np.unique(seen, axis=1).T) == size


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["RelayKF-Channels-v0", "RelayKF-Bursty-v0", "RelayKF-Chain-v0"])
def test_both_checkers_pass_and_copies_go_on_alike(name, mode):
    env = gym.make(name, action_mode=mode).unwrapped
    check_env(env, skip_render_check=True)
    check_for_sb3(env)
    action, twins = env.action_space.sample(), [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    result = env.step(action)
    assert all(data_equivalence(result, twin.step(action), exact=True) for twin in twins)


@pytest.mark.parametrize("autoreset", list(gym.vector.AutoresetMode))
@pytest.mark.parametrize("kind", ["channels", "blends"])
def test_the_vector_environment_is_as_gymnasiums(kind, autoreset):
    arguments = {"scenario": KINDS[kind](), "horizon": 3}
    ours = gym.make_vec("RelayKF-v0", 3, autoreset_mode=autoreset, **arguments)
    theirs = gym.make_vec("RelayKF-v0", 3, "sync", {"autoreset_mode": autoreset}, **arguments)
    assert data_equivalence(ours.reset(seed=1), theirs.reset(seed=1))
    for _ in range(8):
        action = ours.action_space.sample()
        result = ours.step(action)
        assert data_equivalence(result, theirs.step(action))
        if autoreset is gym.vector.AutoresetMode.DISABLED and result[3].any():
            assert data_equivalence(
                *(each.reset(options={"reset_mask": result[3]}) for each in (ours, theirs))
            )


def test_info_has_the_ages_that_the_observation_shows():
    env, ages = single("bursty"), np.zeros(20, int)
    for _ in range(10):
        observation, *_, info = env.step(env.action_space.sample())
        ages = np.where(info["recovered"], 0, ages + 1)
        assert_array_equal(info["age"], ages)
        assert_allclose(np.expm1(observation[:20]), ages, rtol=1e-5)
        assert (info["channel"][info["recovered"]] >= 0).all()


@pytest.mark.parametrize("mode", ["flat", "hybrid"])
@pytest.mark.parametrize("kind", KINDS)
def test_many_agents_can_make_any_decision_of_the_single_one(kind, mode):
    scenario = KINDS[kind]()
    many, one = parallel_env(scenario, action_mode=mode, horizon=4), single(scenario)
    parallel_api_test(many, num_cycles=5)
    many.reset(seed=0)
    for _ in range(3):
        decision = one.decode(one.action_space.sample())
        actions = many.encode(decision)
        assert all(action in many.action_space(agent) for agent, action in actions.items())
        same(many.decode(actions), decision)
        seen, rewards, *_ = many.step(actions)
        assert rewards["sensor_0"] == pytest.approx(one.step(decision)[1])
        assert all(own in many.observation_space(agent) for agent, own in seen.items())


def test_a_node_sees_its_own_links_and_the_ages_that_it_can_lower():
    many = parallel_env(plants(3, channels=2))
    seen, _ = many.reset(seed=0, options={"age": [4, 5, 6]})
    assert_array_equal(seen["sensor_1"], many.state()[[5, 6, 1]])
    many = parallel_env(
        plants(3, {"fading": "markov", "success": 0.8}, relays=[{"listens": [0]}, {"listens": [2, "r0"]}])
    )
    seen, _ = many.reset(seed=0, options={"age": [4, 5, 6]})
    assert_allclose(np.expm1(seen["relay_1"]), [4, 6], rtol=1e-5)
    with pytest.raises(InputError, match="sensor_0"):
        many.step({agent: many.action_space(agent).sample() for agent in many.agents} | {"sensor_0": 1})


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_team_that_bids_its_ages_takes_turns(vectorized):
    """Over perfect links the ages are then 0, 1 and 2, in some order."""
    sure = {"fading": "markov", "success": 1}
    scenario = plants(
        0,
        sure,
        plants=[{"A": 1, "Q": 1, "C": 1, "R": 0}] * 3,
        channels=1,
        horizon=6,
        cost={"covariance": "filtered"},
    )
    team = Team({f"sensor_{i}": np.tanh for i in range(3)}, scenario, vectorized=vectorized)
    assert evaluate(team, scenario, 1, warmup=3).mean == pytest.approx(3)
