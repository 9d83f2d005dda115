"""Evaluation, pictures and a user's wrappers, with local estimates, channels, blends and hops."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agents.policies import ObservationPolicy
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.trial import try_out
from agents.wrapped.user_env import UserEnv
from relay_gym import Decision, Scenario, evaluate
from relay_gym.evaluation import run_episodes, start_for
from relay_gym.evaluation.deciding import FEW_STATES
from relay_gym.evaluation.intervals import HEAVY_TAIL, doubt_about_interval
from relay_gym.evaluation.outages import highest_tail_index
from relay_gym.evaluation.playing import Start
from tests.relay_gym.test_assignment_actions import BURSTS, KINDS, plants

SURE = {"fading": "markov", "success": 1}
WALK = {"A": 1, "Q": 1, "C": 1, "R": 0}  # its filtered cost is its age


def filtered(each, channel, channels=1):
    return plants(0, channel, plants=each, channels=channels, cost={"covariance": "filtered"})


def recorded(policy, scenario, warmup):
    """Of enough episodes for batches to be tried."""
    return run_episodes(policy, scenario, FEW_STATES + 1, 0, Start(warmup), record=True, check_tail=False)


class Oldest:
    """It declares nothing, and takes one state at a time."""

    def decide(self, state):
        return Decision(channel=[0 if i == int(np.argmax(state.age)) else -1 for i in range(len(state.age))])


class First:
    batched = True

    def decide(self, state):
        return Decision(channel=np.where(np.arange(state.age.shape[-1]) == 0, 0, state.age * 0 - 1))


class Counting:
    """It has memory, and does not say so."""

    turn = -1

    def decide(self, state):
        self.turn += 1
        return Decision(channel=np.roll([0, -1, -1], self.turn))


@pytest.mark.parametrize("policy", [Oldest, Counting])
def test_policies_that_declare_nothing_take_turns(policy):
    scenario = Scenario.load(filtered([WALK] * 3, SURE), horizon=5)
    result = recorded(policy(), scenario, warmup=3)
    assert_allclose(result.episode_means, 0 + 1 + 2)
    assert_array_equal(result.steps["age"] == 0, result.steps["channel"] == 0)
    assert result.mean_power == 1


def test_a_policy_may_say_how_to_combine_only_when_it_blends():
    class Sometimes:
        def decide(self, state):
            blends = float(state.sensor_gain[0]) > 1
            return Decision([3], [1, 1, 2], combine="blend" if blends else None)

    class InBatches:
        batched = True

        def decide(self, state):
            return Decision([3], [1, 1, 2], combine=np.where(state.sensor_gain[:, :1] > 1, "blend", "xor"))

    scenario = Scenario.load("paper-one-relay", operations=["forward", "xor", "blend"], horizon=5)
    one, other = (recorded(each(), scenario, warmup=0) for each in (Sometimes, InBatches))
    assert_array_equal(one.episode_means, other.episode_means)
    assert set(one.steps["combine"].ravel()) == {0, 2}


def test_the_warm_up_waits_for_a_slow_plant_that_is_never_served():
    """Its cost falls short of the long-run one by the share A^(2 steps)."""
    start = start_for(First(), filtered([WALK, WALK | {"A": 0.96}], SURE), 2)
    assert start.settled and 0.96 ** (2 * start.warmup) < 1e-6


def test_the_interval_holds_the_mean_age():
    result = evaluate(First(), filtered([WALK], {"fading": "markov", "success": 0.4}), 100, warmup=20)
    assert result.interval[0] < 0.6 / 0.4 < result.interval[1] < 1.6


def test_outages_too_rare_to_be_seen_still_withhold_the_interval():
    """All six links are bad once in 10^8 steps, but then for long enough to make the mean infinite."""
    rare = {"fading": "markov", "success": [0.1, 0.9], "transition": [[0.99, 0.01], [0.0005, 0.9995]]}
    scenario = filtered([WALK | {"A": 1.2}], rare, channels=6)
    assert highest_tail_index(scenario) == pytest.approx(-np.log(0.99**6 * 0.9) / np.log(1.44))
    best_channel = ObservationPolicy(lambda seen: seen[:, 1:] / 2, scenario, vectorized=True)
    result = evaluate(best_channel, scenario, 50, warmup=10)
    assert result.mean < 1
    assert (result.note, result.interval) == (HEAVY_TAIL, (-np.inf, np.inf))
    assert highest_tail_index(Scenario.load("bursty")) > 2.1
    assert highest_tail_index(filtered([WALK], BURSTS)) == np.inf


@pytest.mark.parametrize(("alpha", "note"), [(1.3, HEAVY_TAIL), (6, "")])
def test_the_other_plants_do_not_hide_the_tail_of_one(alpha, note):
    costs = 19 + np.random.default_rng(0).random((250, 200)) ** (-1 / alpha)
    assert (
        doubt_about_interval(Scenario.load("bursty"), costs[:50], costs[:50].mean(1), costs[50:].copy) == note
    )


@pytest.mark.parametrize("kind", ["channels", "blends"])
def test_an_agent_scores_the_same_through_a_wrapper_of_the_reward(kind, monkeypatch):
    scenario = Scenario.load(KINDS[kind](), horizon=5)

    def make(**keys):
        return gym.wrappers.TransformReward(gym.make("RelayKF-v0", **{"scenario": scenario} | keys), np.tanh)

    monkeypatch.setitem(gym.registry, "Wrapped-v0", gym.envs.registration.EnvSpec("Wrapped-v0", make))
    trial = try_out(UserEnv("Wrapped-v0"))
    assert trial.sees_ours and trial.acts_as_ours

    def act(seen):
        return np.sin(seen.sum().round(2) * np.arange(1, trial.action_space.shape[0] + 1))

    policies = WrappedPolicy(act, UserEnv("Wrapped-v0"), scenario), ObservationPolicy(act, scenario)
    assert_allclose(*(evaluate(policy, scenario, 1, warmup=5).mean for policy in policies))


def text_after(scenario, decision, **options):
    env = gym.make("RelayKF-v0", scenario=scenario, render_mode="ansi")
    env.reset(seed=0, options=options)
    env.step(decision)
    return [" ".join(line.split()) for line in env.render().splitlines()]


def test_text_shows_ages_and_assignments():
    each = [WALK | {"success": [[1], [0]]}] * 3
    head, *rows, _ = text_after(filtered(each, SURE, 2), Decision(channel=[1, -1, 0]), age=[4, 5, 6])
    assert head == "step 1 filtered Tr P 11 channels 2 of 2"
    assert rows == [
        "S0 age 4 missing links █▁ -> channel 1 0% lost",
        "S1 age 5 idle links █▁",
        "S2 age 6 recovered links █▁ -> channel 0 100% arrived",
    ]


def test_text_shows_blends_and_relays_of_relays():
    sensors, relay = [{"C": 1, "R": 1, "gain": 0}] * 2, {"listens": [0, 1], "listen_gain": "perfect"}
    keys = {"sensors": sensors, "operations": ["forward", "blend"], "relays": [relay | {"gain": "perfect"}]}
    rows = text_after(Scenario.load("paper-one-relay", **keys), Decision([3], [1, 1, 1], combine="blend"))
    assert "in a blend" in rows[1] and "blend 0,1" in rows[-2]
    relays = [relay | {"gain": 0}, {"listens": ["r0"], "listen_gain": "perfect", "gain": "perfect"}]
    line = Scenario.load("paper-one-relay", sensors=sensors, relays=relays)
    assert text_after(line, Decision([2, 4], [0, 1, 1, 1]))[2:5] == [
        "S1 power 1.00 recovered -> R0 perfect arrived",
        "R0 power 1.00 forward S1 -> R1 perfect arrived",
        "R1 power 1.00 forward R0 -> gateway perfect arrived",
    ]


@pytest.mark.parametrize("kind", ["channels", "chain"])
def test_pictures_follow_the_episode(kind):
    env = gym.make("RelayKF-v0", scenario=KINDS[kind](), render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.zeros(env.action_space.shape))
    assert (env.render() != before).any()
