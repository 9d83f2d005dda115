"""What release 0.1.0 stored still opens: a tiny run of each kind of learner, and pickled environment specs.

That release wrote all of `release-0.1.0/`. `expected.json` has what its agents decided, and what its
environments returned for actions of zeros.
"""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents.runs.folder import Run
from agents.runs.weights import Weights
from relay_gym import Scenario, State

STORED = Path(__file__).with_name("release-0.1.0")
EXPECTED = json.loads((STORED / "expected.json").read_text())


def assert_acts_as_released(folder):
    expected = EXPECTED["runs"][folder.name]
    decision = agents.load(folder).decide(State(**expected["state"]))
    assert_array_equal(decision.configuration, expected["configuration"])
    # An optimiser finds lookahead's powers, on a cost that is flat around its minimum.
    assert_allclose(decision.power, expected["power"], atol=1e-2 if folder.name == "lookahead" else 1e-5)


@pytest.mark.parametrize("name", EXPECTED["runs"])
def test_a_released_run_acts_as_it_did_and_resumes(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert_acts_as_released(folder)
    agents.resume(folder)  # it is finished, so this only writes the agent anew from the checkpoint
    assert_acts_as_released(folder)

    before, curve = Weights.read(folder / "agent.npz"), Run.open(folder).progress()
    agents.resume(folder, n_timesteps=192)
    after = Weights.read(folder / "agent.npz")
    assert (before.steps, after.steps) == (128, 192)
    assert any((after.arrays[key] != array).any() for key, array in before.arrays.items())
    assert Run.open(folder).progress()[: len(curve)] == curve


@pytest.mark.parametrize(
    "path",
    ["hybrid_networks.Layout", "power_unit.HiddenBudget", "additive_dqn.AdditivePolicy"],
)
def test_the_classes_that_later_checkpoints_name_are_found(path):
    module, name = path.split(".")
    assert isinstance(pickle.loads(f"cagents.learners.{module}\n{name}\n.".encode()), type)


def test_a_released_replay_buffer_is_kept(tmp_path):
    def stored(folder):
        with zipfile.ZipFile(folder / "model.zip") as archive:
            buffer = pickle.loads(archive.read("replay_buffer.pkl"))
        return buffer.observations[: buffer.pos]

    resumed = stored(agents.resume(shutil.copytree(STORED / "sac", tmp_path / "sac"), n_timesteps=136))
    assert len(resumed) == 17
    assert_array_equal(resumed[:16], stored(STORED / "sac"))


@pytest.mark.parametrize("name", EXPECTED["specs"])
def test_a_released_spec_makes_the_same_episode(name):
    spec = pickle.loads((STORED / "specs.pkl").read_bytes())[name]
    env = gym.make_vec(spec) if name == "vector" else gym.make(spec)
    env.reset(seed=0)
    rewards, truncated = [], False
    while not np.any(truncated):
        _, reward, _, truncated, _ = env.step(np.zeros(env.action_space.shape))
        rewards.append(reward)
    assert len(rewards) == EXPECTED["specs"][name]["steps"]
    assert np.sum(rewards) == pytest.approx(EXPECTED["specs"][name]["return"])


def test_a_released_pickle_of_a_scenario_is_that_scenario():
    scenario = pickle.loads((STORED / "specs.pkl").read_bytes())["scenario"].kwargs["scenario"]
    assert scenario == Scenario.load("tracking", horizon=7, bank={"capacity": 9})
    assert Scenario.load(scenario, horizon=8).horizon == 8
