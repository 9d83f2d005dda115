"""Channels as a kind of relaying, and the parts of a Decision that a scenario has or lacks."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from relay_gym import Decision, InputError, Scenario, State, expected_covariance, recovery_probabilities
from relay_gym.runtime.draws import streams
from relay_gym.simulator import Simulator
from relay_gym.state import pack_decision, unpack_decision
from tests.cases import ONE_RELAY_STATE, started

BURSTS = {"fading": "markov", "success": [0.3, 0.95], "transition": [[0.7, 0.3], [0.1, 0.9]]}
RAYLEIGH = {"power_budget": 8, "channel": {"correlation": 0.5}}


def on_channels(plants=3, channels=2, sends="estimate", **keys):
    own = [{"A": 1 + 0.2 * i / plants, "Q": 1, "C": 1, "R": 1} for i in range(plants)]
    return Scenario.load(
        {"plants": own, "channels": channels, "link": {"sends": sends}, "channel": BURSTS} | keys
    )


def simulator_of(scenario, count):
    simulator = Simulator(scenario, count)
    simulator.seed(streams(0, count))
    simulator.restart()
    return simulator


@pytest.mark.parametrize("sends", ["estimate", "measurement"])
@pytest.mark.parametrize("keys", [{}, RAYLEIGH], ids=["success", "power"])
def test_a_packet_meets_the_state_of_its_own_channel(keys, sends):
    scenario = on_channels(sends=sends, **keys)
    envs = started(scenario, 20_000, reward="expected")
    state, decision = envs.state, Decision(power=[5, 0, 3] if keys else None, channel=[1, -1, 0])
    gain = state.sensor_gain[:, [0, 2], [1, 0]]
    chance = norm.cdf(np.sqrt(gain * [5, 3])) ** 6 if keys else gain
    _, reward, _, _, info = envs.step(decision)
    assert_array_equal(info["channel"][0], [1, -1, 0])
    assert not info["recovered"][:, 1].any() and (info["age"] == ~info["recovered"]).all()
    for half in (chance > 0.6, chance <= 0.6):
        assert info["recovered"][:, [0, 2]][half].mean() == pytest.approx(chance[half].mean(), abs=0.012)
    sets = recovery_probabilities(scenario, state[:50], decision)
    assert_allclose(sets[:, 0b101], chance[:50].prod(axis=1), atol=1e-8)
    expected = expected_covariance(scenario, state[:50], decision)
    assert_allclose(np.trace(expected, axis1=-2, axis2=-1).reshape(50, -1).sum(axis=1), -reward[:50])
    assert info["cost"].mean() == pytest.approx(-reward.mean(), rel=0.01)


def test_luck_depends_on_neither_the_decisions_nor_the_batch():
    scenario = on_channels()
    alone, many = simulator_of(scenario, 1), simulator_of(scenario, 300)
    for _ in range(20):
        alone.step(Decision(channel=[0, -1, -1]), ())
        many.step(Decision(channel=[0, 1, -1]), ())
        assert_array_equal(alone.gains()[0], many.gains()[0])
        assert alone.age[0, 0] == many.age[0, 0] and alone.error[0, 0] == many.error[0, 0]


def test_a_pickled_simulator_goes_on_alike_and_restarts_at_its_ages():
    simulator, decision = simulator_of(on_channels(), 4), Decision(channel=[0, -1, 1])
    simulator.configure({"age": 2})
    simulator.step(decision, ())
    twin = pickle.loads(pickle.dumps(simulator))
    for each in (simulator, twin):
        each.step(decision, ())
        each.restart(np.array([True, False, False, False]))
        each.step(decision, ())
    assert_array_equal(twin.age[:, 1], [3, 3, 3, 3])
    assert_array_equal(twin.observation, simulator.observation)
    for key, value in simulator.info.items():
        assert_array_equal(twin.info[key], value)


def test_more_plants_than_a_mask_has_bits():
    scenario, channel = on_channels(70, 3, channel={"fading": "markov", "success": 1}), np.full(70, -1)
    channel[[0, 64, 69]] = 2, 0, 1
    _, reward, _, _, info = started(scenario, 2, reward="expected").step(Decision(channel=channel))
    assert_array_equal(info["recovered"][0], channel >= 0)
    assert_allclose(-reward, info["cost"])


@pytest.mark.parametrize(
    ("keys", "decision", "message"),
    [
        ({}, Decision(channel=[1, 0, 1]), "1 is given twice, to sensors 0 and 2.*another channel, or -1"),
        ({}, Decision(channel=[2, 0, 1]), "no channel 2; they count from 0 to 1"),
        ({}, Decision(channel=[0, 1]), r"channel has shape \(2,\)"),
        ({}, Decision([0, 1, 0]), r"Decision\(channel="),
        ({}, Decision(channel=[0, 1, -1], power=[2, 1, 0]), "with success there is no power"),
        (RAYLEIGH, Decision(channel=[0, 1, -1]), "has no power; give each of the 3 nodes its power"),
        (RAYLEIGH, Decision(channel=[0, 1, -1], power=[1, 1, 1]), "sensor 2 has power but no channel"),
        ({"channels": None}, Decision(channel=[0, 1, -1]), "has no channels"),
        ({"channels": None, "slots": 2}, Decision(), "1 if it gets one of the slots"),
        ({"channels": None, "slots": 2}, Decision(power=[1, 1, 1]), "slots is 2"),
    ],
)
def test_a_bad_decision_is_refused_with_the_fix(keys, decision, message):
    with pytest.raises(InputError, match=message):
        simulator_of(on_channels(**keys), 1).step(decision, ())


def test_combine_goes_through_the_words_and_the_info_and_back():
    scenario = Scenario.load("paper-two-relay", operations=["forward", "xor", "blend"])
    decision = Decision([[3, 3], [3, 1]], [1, 1, 1, 1], combine=["blend", "xor"])
    back = pack_decision(scenario, *unpack_decision(scenario, decision, None))
    assert back.combine.tolist() == [["blend", "xor"]] * 2 and back[1].configuration.tolist() == [3, 1]
    assert Decision([3, 3], [1] * 4, combine=np.array([2, 0])).combine.tolist() == ["blend", "xor"]
    with pytest.raises(InputError, match="one of xor, halves, blend"):
        Decision([3, 3], [1] * 4, combine=["mean", "xor"])


def test_a_decision_that_was_pickled_without_the_new_fields_still_serves():
    scenario, decision = Scenario.load("paper-one-relay"), Decision([3], [1, 1, 1])
    expected = expected_covariance(scenario, ONE_RELAY_STATE, decision)
    del vars(decision)["channel"], vars(decision)["combine"]
    for old in (pickle.loads(pickle.dumps(decision)), dataclasses.replace(decision)):
        assert_array_equal(expected_covariance(scenario, ONE_RELAY_STATE, old), expected)


def test_a_state_is_checked_against_the_channels():
    scenario, decision = on_channels(), Decision(channel=[0, 1, -1])
    with pytest.raises(InputError, match=r"sensor_gain has shape \(3,\); this scenario needs \(3, 2\)"):
        expected_covariance(scenario, State(sensor_gain=[0.3] * 3), decision)
    with pytest.raises(InputError, match="chances; give them from 0 to 1"):
        expected_covariance(scenario, State(sensor_gain=np.full((3, 2), 30)), decision)
