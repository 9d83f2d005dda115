import shlex

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO

import agents
import baselines
from agents.learners.devices import CPU
from agents.learners.registry import learner_of
from agents.learners.settings import ALGORITHMS, SAMPLED, Settings, parse_pairs
from agents.runs.folder import Run
from agents.runs.loading import SHIPPED, shipped
from agents.runs.weights import Weights
from agents.studies.resolve import resolve
from relay_gym import InputError, Scenario, evaluate
from relay_gym.registry import ENVIRONMENTS
from tests.cases import both_needed, random_states, scalar

pytestmark = pytest.mark.usefixtures("no_tail_check")

ON_POLICY, OFF_POLICY = {"n_envs": 64, "batch_size": 256}, {"n_envs": 16, "learning_starts": 256}
NETWORKS = [{"share_weights": False}, {"share_weights": True}, {"share_weights": True, "separable": True}]


@pytest.mark.parametrize(
    ("algo", "steps", "hyperparams"),
    [
        ("ppo", 12_000, ON_POLICY),
        ("hybrid-ppo", 12_000, ON_POLICY),
        ("a2c", 20_000, {}),
        ("sac", 3000, OFF_POLICY),
        ("td3", 4000, OFF_POLICY),
        ("dqn", 4000, OFF_POLICY),
    ],
)
def test_each_algorithm_learns_to_beat_random_decisions(tmp_path, algo, steps, hyperparams):
    scenario = Scenario.load("paper-one-relay", horizon=30)
    agent = agents.load(
        agents.train(algo, scenario, n_timesteps=steps, hyperparams=hyperparams, out=tmp_path)
    )
    curve = [point["mean_trace"] for point in Run.open(tmp_path).progress()]
    assert curve[-1] < curve[0]
    assert evaluate(agent, scenario).mean < 0.95 * evaluate(baselines.make("random", scenario), scenario).mean
    assert any((tmp_path / "tensorboard").iterdir())


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_rollout_teaches(tmp_path, algo):
    """The first is also the last, and a warm-up of 5,000 steps is far longer than the run."""
    scenario, on_policy = Scenario.load("paper-one-relay", horizon=5), algo not in ("sac", "td3", "dqn")
    hyperparams = {"n_envs": 8, "net_arch": [8]} | ({"n_steps": 2} if on_policy else {"buffer_size": 64})
    hyperparams |= {} if algo == "a2c" else {"batch_size": 16}
    settings = Settings.choose(algo, scenario, 0, 16, hyperparams)
    untrained = learner_of(settings)(scenario, settings, CPU).network
    agents.train(algo, scenario, n_timesteps=16, hyperparams=hyperparams, out=tmp_path)
    first = Weights.read(tmp_path / "agent.npz").arrays
    second = Weights.read(agents.resume(tmp_path, n_timesteps=17) / "agent.npz").arrays
    for before, after in [(untrained.state_dict(), first), (first, second)]:
        changed = [name for name in after if (after[name] != np.asarray(before[name])).any()]
        assert [name for name in changed if "target" not in name]


def test_a_falling_rate_is_that_at_the_start_of_each_rollout(tmp_path):
    hyperparams = {"n_envs": 8, "n_steps": 4, "batch_size": 32, "learning_rate": "lin_0.01"}
    agents.train("ppo", scalar(horizon=5), n_timesteps=100, hyperparams=hyperparams, out=tmp_path)
    last_rate = PPO.load(tmp_path / "model.zip").policy.optimizer.param_groups[0]["lr"]
    assert last_rate == pytest.approx(0.01 * (1 - 96 / 100))


@pytest.mark.parametrize(
    ("algo", "key", "value"),
    [
        *((algo, "n_envs", 10**10) for algo in ALGORITHMS),
        ("ppo", "n_steps", 10**400),
        ("lookahead", "n_steps", 10**9),
        ("sac", "buffer_size", 10**12),
        ("dqn", "batch_size", 10**10),
        ("hybrid-ppo", "net_arch", [10**6, 10**6]),
        ("ppo", "net_arch", {"pi": [10**11], "vf": [8]}),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_absurd_size_is_refused_with_the_limit(tmp_path, algo, key, value):
    with pytest.raises(InputError, match=rf"{key}.*the limit is \d"):
        agents.train(algo, hyperparams={key: value}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(("preset", "slots"), [("bank", None), ("bank", 2), ("battery", 2)])
def test_a_hybrid_policy_moves_whole_to_another_device(preset, slots, network):
    relays = [{"listens": [0, 1], "listen_gain": [2, np.inf]}, {"listens": [1]}]
    scenario = Scenario.load(preset, relays=relays, slots=slots)
    settings = Settings.choose("hybrid-ppo", scenario, hyperparams=network)
    policy = learner_of(settings).build_network(scenario, settings).to("meta")
    loose = [value for module in policy.modules() for value in vars(module).values()]
    assert all(tensor.is_meta for tensor in [*loose, *policy.buffers()] if torch.is_tensor(tensor))
    observation = torch.zeros(5, *policy.observation_space.shape, device="meta")
    actions, *others = policy(observation, deterministic=True)
    assert actions.shape == (5, *policy.action_space.shape)
    assert all(part.is_meta for part in (actions, *others, *policy.evaluate_actions(observation, actions)))


def test_lookahead_learns_to_save_power(tmp_path):
    scenario = scalar(1.1, bank={"capacity": 8}, horizon=60)
    agent = agents.load(agents.train("lookahead", scenario, n_timesteps=40_000, out=tmp_path))
    learned, optimal, joint = (
        evaluate(policy, scenario, 100).mean
        for policy in (agent, baselines.make("optimal", scenario), baselines.make("joint", scenario))
    )
    assert learned < optimal + 0.2 * (joint - optimal)


@pytest.mark.parametrize(
    "scenario", [scalar(horizon=20), Scenario.load("paper-two-relay", bank={"capacity": 9}, horizon=20)]
)
@pytest.mark.parametrize("network", NETWORKS[1:])
def test_shared_weights_train_on_any_network(tmp_path, scenario, network):
    hyperparams = network | {"n_envs": 16, "batch_size": 256}
    agent = agents.load(
        agents.train("hybrid-ppo", scenario, n_timesteps=512, hyperparams=hyperparams, out=tmp_path)
    )
    assert 1 < evaluate(agent, scenario, 2, warmup=5).mean < 10


def test_max_concentration_holds_the_spread_of_a_saved_policy(tmp_path):
    hyperparams = {"max_concentration": [2, 3], "n_envs": 16, "batch_size": 256}
    folder = agents.train("hybrid-ppo", "bank", n_timesteps=512, hyperparams=hyperparams, out=tmp_path)
    policy = PPO.load(folder / "model.zip").policy
    distribution = policy.get_distribution(torch.zeros(1, *policy.observation_space.shape))
    power, spend = distribution.split(), distribution.spend
    assert_allclose(
        [power.concentration.sum().item(), spend.concentration.sum().item()], [3 + 2, 2 + 3], 1e-6
    )


@pytest.mark.parametrize("limits", [20, [20], [20, 0], ["wide", 1]])
def test_a_bad_max_concentration_is_named(tmp_path, limits):
    with pytest.raises(InputError, match="max_concentration must be two positive numbers"):
        agents.train("hybrid-ppo", hyperparams={"max_concentration": limits}, out=tmp_path)


def test_a_run_names_a_command_that_gives_its_settings():
    chosen = {"net_arch": {"pi": [8, 8], "vf": (4,)}, "normalize_advantage": False, "activation": "relu"}
    words = shlex.split(Settings.choose("ppo", Scenario.load("bank"), hyperparams=chosen).command)
    read = parse_pairs(words[words.index("--hyperparams") + 1 :])
    assert read == chosen | {"net_arch": {"pi": [8, 8], "vf": [4]}}


def test_a_seed_repeats_its_run(tmp_path, run_folder):
    again, other = (
        agents.train("ppo", "tracking", n_timesteps=16_000, seed=s, out=tmp_path / str(s)) for s in (0, 1)
    )
    first, second, third = (
        Weights.read(f / "agent.npz").arrays["log_std"] for f in (run_folder, again, other)
    )
    assert_array_equal(first, second)
    assert (first != third).any()


@pytest.mark.parametrize(("env_id", "preset"), [pair for pair in ENVIRONMENTS.items() if shipped(pair[1])])
def test_every_shipped_agent_beats_a_simple_rule(env_id, preset):
    """Where nodes compete for slots, plain `ppo` is only a starting mark, and need only beat taking turns."""
    scenario, files = Scenario.load(preset, horizon=15), shipped(preset)
    large, slotted = len(scenario.nodes) > 7, scenario.slots is not None
    assert files.keys() >= {"hybrid-ppo" if preset in ("mesh", "large") else "ppo", "lookahead"}

    def simple_rule(algo):
        if scenario.several_hops:
            return "exhaustive"
        return "round-robin" if scenario.channels or (slotted and algo == "ppo") else "per-relay"

    def mean(policy):
        return evaluate(policy, scenario, 3 if large else 30, warmup=24 if slotted else 5).mean

    for algo, seeds in files.items():
        assert list(seeds) == [0, 1, 2]
        rule = mean(baselines.make(simple_rule(algo), scenario))
        for seed, path in seeds.items():
            weights = Weights.read(path)
            trained = algo.removesuffix(SAMPLED)
            command, _, pairs = weights.settings.command.partition(" --hyperparams ")
            steps = weights.settings.n_timesteps
            assert command == f"python train.py --algo {trained} --env {env_id} -n {steps} --seed {seed}"
            again = Settings.choose(trained, scenario, hyperparams=parse_pairs(shlex.split(pairs)))
            assert again.hyperparams == weights.settings.hyperparams
            assert weights.settings.seed == seed and weights.steps >= steps
            assert mean(agents.pretrained(algo, scenario, seed)) < rule


@pytest.mark.parametrize("preset", ["paper-one-relay", "bank"])
def test_an_agent_named_sampled_trained_on_the_sampled_reward(preset):
    for name, reward in [("ppo", "expected"), ("ppo-sampled", "trace")]:
        for path in shipped(preset)[name].values():
            assert Weights.read(path).settings.hyperparams.get("reward", "expected") == reward
    named = resolve("pretrained:ppo-sampled:2", Scenario.load(preset))
    stored = Weights.read(shipped(preset)["ppo-sampled"][2]).arrays["log_std"]
    assert named.kind == "model-free"
    assert_array_equal(named.policy.network.log_std.detach(), stored)


def test_the_shipped_agents_fit_in_ten_megabytes():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.rglob("*")) < 10e6


def test_an_agent_acts_in_the_environment_as_in_the_evaluation():
    env, agent = gym.make("RelayKF-Bank-v0").unwrapped, agents.pretrained("ppo", "bank")
    env.reset(seed=0)
    decision = agent.decide(env.state)
    assert_allclose(env.step(env.encode(decision))[4]["power"], decision.power, atol=1e-6)
    states = random_states(np.random.default_rng(0), env.scenario, 4)
    assert_allclose(agent.decide(states).power[2], agent.decide(states[2]).power, atol=1e-5)


def test_a_missing_shipped_agent_is_named():
    with pytest.raises(InputError, match=r"no 'dqn' agent.*there are .*ppo"):
        agents.pretrained("dqn", "bank")
    with pytest.raises(InputError, match="no shipped agent fits"):
        agents.pretrained("ppo", both_needed(0.9, relays=[]))
    with pytest.raises(InputError, match=r"no shipped agent fits.*Train one"):
        agents.pretrained("ppo", Scenario.load("bank", slots=1))
