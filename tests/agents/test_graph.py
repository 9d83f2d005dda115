"""`graph` is the scheduler `message-passing`, with a correction from its weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import agents
import baselines
from agents.learners.graph.policy import GraphNetwork, GraphPolicy, _overlaps
from baselines.one_step.message_passing.search import MessageSearch, SearchTables
from relay_gym import Scenario, suite
from relay_gym.expectation import next_costs
from relay_gym.state import unpack
from tests.baselines.test_message_passing import CONDITIONS, gap, mean_cost
from tests.baselines.test_scheduler_invariance import World
from tests.cases import random_scenario, random_states


@pytest.mark.parametrize("keys", CONDITIONS.values(), ids=CONDITIONS)
def test_untrained_it_is_the_scheduler_and_trained_it_is_close_to_local_search(keys):
    rng = np.random.default_rng(1)
    scenario = Scenario.load(random_scenario(rng, states=3, sensors=4, relays=2), **keys)
    states = random_states(rng, scenario, 100)
    plain = baselines.make("message-passing", scenario).decide(states)
    untrained = GraphPolicy(scenario, GraphNetwork([1])).decide(states)
    assert_array_equal(untrained.configuration, plain.configuration)
    assert_array_equal(untrained.power, plain.power)
    assert gap(scenario, states, agents.pretrained("graph", scenario)) < 0.02


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("preset", ["paper-one-relay", "paper-two-relay"])
def test_it_is_within_half_a_percent_of_joint_on_the_papers_networks(preset, seed):
    scenario = Scenario.load(preset)
    states = random_states(np.random.default_rng(2), scenario, 500)
    assert -1e-4 < gap(scenario, states, agents.pretrained("graph", scenario, seed), "joint") < 0.005


def test_the_shipped_weights_beat_the_scheduler_in_single_steps():
    rng, ratios = np.random.default_rng(3), []
    for scenario in suite("small", "validation")[:12]:
        slotted = Scenario.load(scenario, slots=2)
        for each in (scenario, slotted):
            states = random_states(rng, each, 100)
            policies = agents.pretrained("graph", each), baselines.make("message-passing", each)
            ratios.append(np.divide(*(mean_cost(each, states, policy) for policy in policies)))
    assert np.mean(ratios) < 1


def test_no_feature_has_a_unit_or_depends_on_the_numbering(monkeypatch):
    monkeypatch.setattr("baselines.make", agents.pretrained)
    rng = np.random.default_rng(4)
    world = World(rng, 7, 4, {})
    assert_allclose(world.results("graph", rng), world.results("graph"), rtol=1e-4)


def test_overlaps_match_the_filter():
    rng = np.random.default_rng(5)
    scenario = random_scenario(rng, states=3, sensors=4, cost={"weight": [3, 1, 2]})
    states = unpack(scenario, random_states(rng, scenario, 1))
    search = MessageSearch(SearchTables(scenario), states, optimism=np.ones(1))
    cost, others = next_costs(search.net, states.covariance)[0], 1 << np.arange(1, 4)
    left = (cost[1] - cost[1 | others]) / (cost[0] - cost[others])
    assert_allclose(_overlaps(search)[0, 0, 1:], np.maximum(1 - left, -1), atol=1e-6)
