"""Markov fading: its chains, and what the gateway believes of them. `test_fading_laws.py` holds the rest."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from relay_gym import Decision, Scenario, State, recovery_probabilities
from relay_gym.model.knowledge import success_chances
from relay_gym.model.network import network
from tests.cases import masks_of, started

BURSTS = np.array([[0.7, 0.3], [0.1, 0.9]])  # with the stationary law (0.25, 0.75)
THREE_STATES = np.array([[0.5, 0.5, 0], [0, 0.6, 0.4], [0.2, 0, 0.8]])


def plants_on(channel, *own, **keys):
    """A scalar plant that sends estimates for each table of own keys."""
    plants = [{"A": 0.9, "Q": 1, "C": 1, "R": 1} | each for each in own]
    content = {"plants": plants, "link": {"sends": "estimate"}, "channel": {"fading": "markov"} | channel}
    return Scenario.load(content, **keys)


def test_each_link_starts_from_its_stationary_law_and_moves_by_its_own_chain():
    own = {"success": [0.9, 0.1, 0.55], "transition": THREE_STATES}
    scenario = plants_on({"success": [0.3, 0.95], "transition": BURSTS}, {}, own, {"success": 0.8})
    envs = started(scenario, 40_000)
    before, info = envs.state.sensor_gain, envs.step(Decision())[4]
    after = envs.state.sensor_gain
    chains = [([0.3, 0.95], BURSTS), ([0.9, 0.1, 0.55], THREE_STATES), ([0.8], np.eye(1))]
    for link, (levels, transition) in enumerate(chains):
        was, now = (
            gains[:, link, None] == levels for gains in (before, after)
        )  # the chances, to the last bit
        stationary = np.linalg.matrix_power(transition, 200)[0]
        assert_allclose(was.T @ (1.0 * now) / len(was), stationary[:, None] * transition, atol=0.008)
        assert_allclose(1.0 * info["recovered"][:, link] @ was / was.sum(axis=0), levels, atol=0.015)
    assert abs(np.corrcoef(after[:, :2].T)[0, 1]) < 0.02


def test_with_shared_each_channel_has_one_chain():
    channel = {"success": [0.3, 0.95], "transition": BURSTS, "shared": True}
    scenario = plants_on(channel, {"gain": "perfect"}, {}, {"success": [0.9, 0.2]}, channels=2)
    envs = started(scenario, 5_000)
    envs.step(Decision(channel=[-1, 0, 1]))
    perfect, first, second = envs.state.sensor_gain.swapaxes(0, 1)
    assert np.isinf(perfect).all()
    assert_array_equal(first == 0.3, second == 0.9)
    assert abs(np.corrcoef(first.T)[0, 1]) < 0.05
    points = network(scenario).fading.law.points(np.random.default_rng(0).random((100, 6)))
    assert_array_equal(points[:, 2:4] < 1, points[:, 4:] > 1)


@pytest.mark.parametrize(
    ("transition", "independent", "coherence_time"),
    [
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], False, 1),  # periodic
        ([[0.2, 0.3, 0.5]] * 3, True, 1),
        ([[0.5, 0.5, 0], [0, 0.4, 0.6], [0, 0.4, 0.6]], True, 1),  # the first state never occurs
        ((1 - 1e-6) * np.eye(3) + 1e-6 / 3, False, 1e6),
    ],
)
def test_a_chain_declares_its_memory(transition, independent, coherence_time):
    fading = network(plants_on({"success": [0.1, 0.5, 0.9], "transition": transition}, {})).fading
    assert fading.markov and fading.independent == independent and not fading.law.period
    assert fading.law.coherence_time == pytest.approx(coherence_time)


def test_a_late_state_of_a_periodic_chain_tells_the_present_one():
    channel = {"success": [0, 1], "transition": [[0, 1], [1, 0]], "knowledge": "delayed", "delay": 3}
    scenario = plants_on(channel, {})
    envs = started(scenario, 50)
    late = envs.state.sensor_gain
    assert_array_equal(success_chances(scenario, late), 1 - late)
    assert_array_equal(envs.step(Decision())[4]["recovered"], late == 0)


@pytest.mark.parametrize("knowledge", [{"knowledge": "delayed", "delay": 2}, {"knowledge": "statistics"}, {}])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("key", ["success", "gains"])
def test_recovery_probabilities_sum_over_the_true_states(key, shared, knowledge):
    transitions = [BURSTS, BURSTS if shared else np.array([[0.4, 0.6], [0.5, 0.5]])]
    channel = {key: [0.95, 0.3], "shared": shared} | knowledge
    power = {"power_budget": 8} if key == "gains" else {}
    scenario = plants_on(channel, *({"transition": each} for each in transitions), **power)
    decision = Decision([], [4, 4] if power else None)

    stationary = np.array([np.linalg.matrix_power(each, 200)[0] for each in transitions])
    levels = np.array([0.95, 0.3]) / (stationary @ [[0.95], [0.3]] if power else np.ones((2, 1)))
    chance = norm.cdf(np.sqrt(4 * levels)) ** 6 if power else levels
    is_blind = knowledge.get("knowledge") == "statistics"
    known = (stationary * levels).sum(axis=1) if is_blind else levels[:, 1]
    later = [np.linalg.matrix_power(each, knowledge.get("delay", 0))[1] for each in transitions]
    laws = stationary if is_blind else later
    joint, expected = np.diag(laws[0]) if shared else np.outer(*laws), np.zeros(4)
    for a, b in itertools.product(range(2), repeat=2):
        expected += joint[a, b] * np.kron([1 - chance[1, b], chance[1, b]], [1 - chance[0, a], chance[0, a]])
    found = recovery_probabilities(scenario, State(sensor_gain=known), decision)
    assert_allclose(found, expected, atol=2e-5 if power else 1e-14)

    envs = started(scenario, 40_000)
    alike = np.isclose(envs.state.sensor_gain, known).all(axis=1)
    sets = masks_of(envs.step(decision)[4]["recovered"][alike])
    assert_allclose(np.bincount(sets, minlength=4) / len(sets), expected, atol=0.015)
