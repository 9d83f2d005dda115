"""Model-free learners on channels, local estimates, blends and relays of relays."""

import numpy as np
import pytest
import torch

import agents
from agents.learners.sb3 import SB3Learner
from agents.learners.settings import Settings
from agents.runs.weights import Weights, shape_of
from relay_gym import InputError, Scenario, evaluate, generate_plants
from relay_gym.envs.single import RelayKFEnv

pytestmark = pytest.mark.usefixtures("no_tail_check")

OPERATIONS = ["forward", "xor", "halves", "blend"]
PLANTS = [{"A": 1.05, "Q": 1, "C": 1, "R": 1}] * 3
SURE = {"fading": "markov", "success": [0.9]}
KINDS = {
    "channels": lambda: Scenario.load("channels"),
    "bursty": lambda: Scenario.load("bursty"),
    "chain": lambda: Scenario.load("chain"),
    "blends": lambda: Scenario.load("paper-one-relay", operations=OPERATIONS),
    "powered channels": lambda: Scenario.load(
        {"plants": PLANTS, "channels": 2, "power_budget": 4, "battery": {"capacity": 4}}
    ),
    "estimates in slots": lambda: Scenario.load(
        {"plants": PLANTS, "link": {"sends": "estimate"}, "channel": SURE, "slots": 2}
        | {"relays": [{"listens": [0, 1]}]}
    ),
}


def tiny(algo):
    batches = {"n_envs": 8, "net_arch": [8], "batch_size": 16}
    return batches | ({"n_steps": 2} if algo.endswith("ppo") else {"buffer_size": 64})


@pytest.mark.parametrize(
    ("algo", "kind"),
    [
        *(("hybrid-ppo", kind) for kind in KINDS),
        *(("dqn", kind) for kind in ("channels", "bursty", "blends")),
        *(("ppo", kind) for kind in ("channels", "chain")),
        ("sac", "estimates in slots"),
    ],
)
def test_a_learner_trains_saves_loads_and_resumes(tmp_path, monkeypatch, algo, kind):
    monkeypatch.setattr("agents.runs.training._Trainer._measure", lambda self: None)
    scenario = Scenario.load(KINDS[kind](), horizon=4)
    agents.train(algo, scenario, n_timesteps=16, hyperparams=tiny(algo), out=tmp_path)
    first = Weights.read(tmp_path / "agent.npz").arrays
    second = Weights.read(agents.resume(tmp_path, n_timesteps=17) / "agent.npz").arrays
    assert any((first[name] != second[name]).any() for name in first)
    assert np.isfinite(evaluate(agents.load(tmp_path), scenario, 1, warmup=0).mean)


@pytest.mark.parametrize(("plants", "channels"), [(9, 5), (5, 9)])
def test_dqn_values_an_assignment_as_the_environment_reads_it(plants, channels):
    scenario, rng = generate_plants(plants, channels), np.random.default_rng(0)
    policy = SB3Learner.build_network(scenario, Settings.choose("dqn", scenario))
    env = RelayKFEnv(scenario, action_mode="configuration")
    env.reset(seed=0)
    terms, actions = torch.tensor(rng.normal(size=(1, 45))), rng.integers(9, size=(50, 5))
    table = terms.numpy().reshape(5, 9) if plants < channels else terms.numpy().reshape(5, 9).T
    assigned = [env.decode(action).channel for action in actions]
    expected = [table[np.flatnonzero(each >= 0), each[each >= 0]].sum() for each in assigned]
    assert policy.value(terms.expand(50, -1), torch.tensor(actions))[:, 0].tolist() == pytest.approx(expected)
    assert policy.value(terms, policy.best(terms)).item() >= max(expected)


def test_a_shape_tells_the_kinds_apart():
    plain = {"plants": PLANTS, "power_budget": 4, "relays": [{"listens": [0, 1]}]}
    changes = [{}, {"link": {"sends": "estimate"}}, {"operations": OPERATIONS}, {"operations": ["forward"]}]
    changes += [{"relays": [], "channels": count} for count in (1, 2)]
    changes += [{"channel": {"knowledge": "statistics"}}]
    assert len({str(shape_of(Scenario.load(plain | change))) for change in changes}) == len(changes)


@pytest.mark.parametrize(
    ("algo", "arguments", "message"),
    [
        *(("graph", {"scenario": name}, "train hybrid-ppo instead") for name in ("channels", "chain")),
        ("hybrid-ppo", {"scenario": "chain", "hyperparams": {"branches": 1}}, "use its default settings"),
        ("ppo", {"scenario": {"plants": PLANTS, "channel": SURE}}, "nothing to decide"),
    ],
)
def test_what_cannot_train_is_refused_before_a_folder_is_made(tmp_path, algo, arguments, message):
    with pytest.raises(InputError, match=message):
        agents.train(algo, **arguments, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
