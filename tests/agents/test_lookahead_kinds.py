"""`lookahead` with local estimates, several hops and blends."""

import numpy as np
import pytest

import agents
import baselines
from relay_gym import Scenario, evaluate, expected_covariance
from relay_gym.model.network import network
from relay_gym.simulator import Simulator

TINY = {"n_envs": 4, "n_steps": 2, "batch_size": 8, "n_epochs": 1}


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [("chain", {}), ("channels", {}), ("paper-one-relay", {"operations": ["forward", "halves", "blend"]})],
)
def test_with_no_value_learnt_it_is_as_good_as_the_best_step(preset, overrides, tmp_path):
    scenario = Scenario.load(preset, horizon=3, **overrides)
    given = TINY | {"learning_rate": 1e-30, "marginal": False}
    agent = agents.load(agents.train("lookahead", scenario, n_timesteps=8, hyperparams=given, out=tmp_path))
    simulator = Simulator(scenario, 6)
    simulator.seed(np.arange(1, 7))
    simulator.restart()
    state = simulator.state()
    mine, best = (
        network(scenario).cost.of(expected_covariance(scenario, state, policy.decide(state)))
        for policy in (agent, baselines.make("joint", scenario))
    )
    assert mine == pytest.approx(best, rel=1e-3)


def test_it_learns_to_serve_the_plant_that_gains_less_at_once(tmp_path):
    """A walk keeps its error for ever, and a plant with A = 0.1 soon forgets what it was told."""
    plant = {"Q": 1, "C": 1, "R": 0, "success": 1}
    plants = [plant | {"A": 1, "weight": 0.1}, plant | {"A": 0.1, "weight": 1}]
    content = {"channels": 1, "link": {"sends": "estimate"}, "channel": {"fading": "markov"}}
    scenario = Scenario.load(content | {"cost": {"covariance": "filtered"}, "plants": plants})
    given = {"n_envs": 32, "batch_size": 128, "learning_rate": "lin_5e-2", "net_arch": []}
    agent = agents.load(
        agents.train("lookahead", scenario, n_timesteps=8000, hyperparams=given, out=tmp_path)
    )
    # Serving the walk once in k steps costs 0.05 (k - 1) + 1 / k, which is least at 4 and 5.
    assert evaluate(agent, scenario, 2).mean == pytest.approx(0.4, rel=0.05)
