"""A user's environment around ours, and models with memory, against plain Gymnasium and SB3 loops."""

import contextlib
import csv
import functools
import json
import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
from agents.studies.resolve import resolve
from agents.wrapped.training_env import UserVecEnv
from agents.wrapped.user_env import UserEnv
from relay_gym import InputError, Scenario, evaluate
from relay_gym.evaluation import run_episodes
from relay_gym.evaluation.playing import Start
from relay_gym.runtime.draws import streams

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*so it is scored under", "ignore:.*Overriding environment", "ignore:.*mini-batch size"
)

EXAMPLES, MODULE = Path(__file__).parents[2] / "examples", Path(__file__).with_name("user_envs.py")
WARMUP, HORIZON, EPISODES, SEED = 4, 16, 3, 5
SCENARIO = Scenario.load("paper-one-relay", horizon=HORIZON)
LIMIT = {"kind": "optimum", "value": 1.0, "error": 0.0}
ON_POLICY = {"n_envs": 2, "n_steps": 4, "net_arch": [8]}
PPO = ON_POLICY | {"batch_size": 8, "n_epochs": 1}
OFF_POLICY = {"n_envs": 2, "learning_starts": 4, "buffer_size": 32, "batch_size": 4, "net_arch": [8]}
TINY = {"ppo": PPO, "hybrid-ppo": PPO, "recurrent-ppo": PPO, "a2c": ON_POLICY}
TINY |= dict.fromkeys(["sac", "td3", "dqn"], OFF_POLICY | {"gradient_steps": 1})
FLAGS = ["-n", 8, "--hyperparams", *(f"{key}={value}" for key, value in PPO.items())]


@pytest.fixture(autouse=True)
def short_evaluations(monkeypatch):
    def curve_point(policy, scenario):
        return run_episodes(
            policy, scenario.model_copy(update={"horizon": 2}), 2, 0, Start(1), check_tail=False
        )

    monkeypatch.setattr("agents.runs.training.curve_point", curve_point)
    monkeypatch.setattr("agents.wrapped.training_env._SAMPLES", 16)
    monkeypatch.setattr("agents.wrapped.trial._STEPS", 6)
    monkeypatch.setattr("agents.runs.training.CURVE_POINTS", 1)
    monkeypatch.setattr("agents.studies.default_rows.default_schedulers", lambda _: ["per-relay"])
    monkeypatch.setattr("agents.studies.comparison.reference_value", lambda _: LIMIT)
    monkeypatch.setattr("relay_gym.evaluation.doubt_about_interval", lambda *_: "")


def own(name):
    return f"{MODULE}:{name}-v0"


def make(name, **arguments):
    UserEnv.find(own(name))
    return gym.make(f"{name}-v0", disable_env_checker=True, **arguments)


def train(name, folder, algo="ppo", scenario=SCENARIO):
    return agents.train(algo, scenario, env=own(name), n_timesteps=8, hyperparams=TINY[algo], out=folder)


def lively(model):
    """With weights so large that every input moves the decision, and any slip shows in the cost."""
    torch.manual_seed(0)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight, std=0.7)
    return model


def scores(policy, scenario=SCENARIO, episodes=EPISODES):
    return run_episodes(policy, scenario.for_testing(), episodes, SEED, Start(WARMUP), check_tail=False)


@pytest.fixture
def plain_loop(monkeypatch):
    """Each episode's mean cost in SB3's usual loop, where `seed(k)` begins the evaluation's episode k."""

    def run(model, venv):
        means = []
        with monkeypatch.context() as patch:
            patch.setattr("relay_gym.envs.single.streams", lambda k, _: streams(SEED, 1, family=1, first=k))
            for episode in range(EPISODES):
                venv.seed(episode)
                observation, memory = venv.reset(), None
                costs = venv.get_attr("costs")[0]
                first = len(costs) - venv.get_attr("unwrapped")[0].simulator.time
                while len(costs) < first + WARMUP + HORIZON:
                    action, memory = model.predict(observation, memory, deterministic=True)
                    observation, *_ = venv.step(action)
                means.append(np.mean(costs[first + WARMUP :][:HORIZON]))
        return means

    return run


def endless(name, **arguments):
    return DummyVecEnv([lambda: make(name, horizon=1000, **arguments)])


@pytest.mark.parametrize(
    ("algo", "name", "arguments"),
    [
        ("ppo", "Frames", {}),
        ("a2c", "Hindsight", {}),
        ("sac", "Decides", {}),
        ("td3", "Subclass", {}),
        ("dqn", "Tripled", {"action_mode": "configuration"}),
        ("hybrid-ppo", "Rewarded", {}),
        ("recurrent-ppo", "Frames", {}),
    ],
)
def test_a_run_resumes_and_scores_as_in_a_plain_loop(algo, name, arguments, tmp_path, plain_loop):
    agents.resume(train(name, tmp_path, algo), n_timesteps=16)
    kind = RecurrentPPO if algo == "recurrent-ppo" else getattr(sb3, algo.removeprefix("hybrid-").upper())
    model, agent = kind.load(tmp_path / "model.zip"), agents.load(tmp_path)
    assert model.num_timesteps >= 16
    expected = plain_loop(model, endless(name, **arguments))
    assert_allclose(scores(agent).episode_means, expected, rtol=1e-6)


def stacked(venv):
    return VecFrameStack(venv, 3)


def normalised(venv):
    venv = VecNormalize(venv)
    venv.obs_rms.mean += 0.5
    venv.obs_rms.var *= 0.3
    venv.training = False
    return venv


@pytest.mark.parametrize(
    ("kind", "policy", "name", "layers"),
    [
        (sb3.PPO, "MultiInputPolicy", "Hindsight", []),
        (sb3.PPO, "MlpPolicy", "Repeat", []),
        (sb3.PPO, "MlpPolicy", "Decides", [stacked]),
        (sb3.PPO, "MlpPolicy", None, [normalised, stacked]),
        (sb3.A2C, "MlpPolicy", None, [stacked, normalised]),
        (RecurrentPPO, "MlpLstmPolicy", None, []),
        (RecurrentPPO, "MlpLstmPolicy", "Frames", [normalised]),
        (RecurrentPPO, "MlpLstmPolicy", "Repeat", []),
    ],
)
def test_a_users_model_scores_as_in_a_plain_loop(
    kind, policy, name, layers, tmp_path, plain_loop, monkeypatch
):
    venv = endless(name or "Rewarded")
    if name == "Repeat":  # the loop's environment has no limit, and the evaluated one has one of 7 steps
        module = sys.modules[MODULE.stem]
        venv = DummyVecEnv([lambda: module.Repeat(module.Costs(gym.make("RelayKF-v0", horizon=1000)))])
    venv = functools.reduce(lambda inner, layer: layer(inner), layers, venv)
    sizes = {"lstm_hidden_size": 4, "n_lstm_layers": 2} if kind is RecurrentPPO else {}
    sizes |= {"net_arch": [8], "ortho_init": False}
    arguments = {} if kind is sb3.A2C else {"batch_size": 2, "n_epochs": 1}
    model = lively(kind(policy, venv, n_steps=2, policy_kwargs=sizes, **arguments).learn(2))
    model.save(tmp_path / "mine")
    if normalised in layers:
        with pytest.raises(InputError, match="statistics are not beside it"):
            agents.load_sb3_model(tmp_path / "mine", SCENARIO, name and own(name))
        model.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    agent = agents.load_sb3_model(tmp_path / "mine", SCENARIO, name and own(name))
    expected = plain_loop(model, venv)
    assert_allclose(scores(agent).episode_means, expected, rtol=1e-6)
    monkeypatch.setattr("relay_gym.evaluation.grouping._GROUP", 2)
    monkeypatch.setattr("relay_gym.evaluation.grouping._FOLLOWED_GROUP", 2)
    assert_allclose(scores(agent, episodes=5).episode_means[:EPISODES], expected, rtol=1e-6)


def follow_the_observation(observation):
    return np.sin(3 * np.ravel(observation)[-6:])


def in_env(name, scenario=SCENARIO):
    return resolve(f"{__file__}:follow_the_observation@{own(name)}", scenario).policy


def test_random_wrappers_are_seeded_by_the_episode():
    few, more = (scores(in_env("Noisy"), episodes=count).episode_means for count in (2, 4))
    assert_array_equal(few, more[:2])
    assert (few != scores(in_env("Rewarded"), episodes=2).episode_means).all()


def test_wrappers_that_end_an_episode_are_reset_and_the_network_goes_on():
    steps = run_episodes(in_env("GivesUp"), SCENARIO, 1, SEED, Start(0), record=True, check_tail=False).steps
    seen = []
    spy = in_env("GivesUp")
    spy._act = lambda observation: seen.append(observation[-1]) or follow_the_observation(observation)
    run_episodes(spy, SCENARIO, 1, SEED, Start(0), check_tail=False)
    expected = [0]
    for recovered in steps["recovered"][0, :-1]:
        expected.append(expected[-1] + 1 if recovered.all() else 0)
    assert seen == expected and 0 < sum(expected) < sum(range(HORIZON))


def test_episodes_stay_paired_through_a_lead_in_and_on_a_split_replay(tmp_path):
    gains = np.random.default_rng(0).exponential(size=(400, 5)) * np.repeat([1, 0.1], 200)[:, None]
    np.save(tmp_path / "gains.npy", gains)
    channel = {"fading": "replay", "file": str(tmp_path / "gains.npy"), "split": 0.5}
    replay = Scenario.load(SCENARIO, channel=channel)
    for scenario, start in [(SCENARIO, Start(60, np.array([[9.0]]), lead_in=True)), (replay, Start(2))]:
        plain = agents.ObservationPolicy(follow_the_observation, scenario)
        if not start.lead_in:
            assert scores(plain, scenario).mean > 1.1 * run_episodes(plain, scenario, 3, SEED, start).mean
        found, expected = (
            run_episodes(policy, scenario.for_testing(), 2, SEED, start, check_tail=False).episode_means
            for policy in (in_env("Rewarded", scenario), plain)
        )
        assert_allclose(found, expected, rtol=1e-6)


def test_a_repeated_action_stays_feasible_through_a_lead_in():
    bank = Scenario.load("bank", horizon=4)
    policy = in_env("Repeat", bank)
    policy._act = lambda observation: np.ones(7)
    assert np.isfinite(run_episodes(policy, bank, 8, SEED, Start(59, lead_in=True), check_tail=False).mean)


@pytest.mark.parametrize(
    ("name", "algo", "cause"),
    [
        ("Normalised", "ppo", "NormalizeObservation keeps running statistics"),
        ("OwnNoise", "ppo", "draw random numbers from self.np_random"),
        ("Shared", "ppo", "none in a global or a class attribute"),
        ("Helps", "ppo", "changes the simulation itself"),
        ("Richer", "ppo", "resets with a power_budget of 40"),
        ("Undeclared", "ppo", "must set self.observation_space"),
        ("Faulty", "ppo", r"AttributeError.*user_envs.py, line \d+"),
        ("Stranger", "ppo", "does not wrap a relay-gym environment"),
        ("Frame", "ppo", "did you mean 'Frames-v0'"),
        ("Rewarded", "lookahead", "would never see the rewards"),
        ("Rewarded", "graph", "would never see the rewards"),
        ("Tripled", "hybrid-ppo", "needs our own observations"),
        ("Decides", "dqn", "needs a Discrete action space, not a Box"),
        ("Fixed", "dqn", "cannot be made with action_mode=configuration"),
    ],
)
def test_what_cannot_be_scored_is_refused_with_the_cause_and_no_folder(cli, name, algo, cause):
    assert re.search(
        cause, cli("--env", own(name), "--algo", algo, *FLAGS[:2], "--hyperparams", "n_envs=2", code=2)
    )
    assert not list(Path().iterdir())


def test_another_scenario_is_passed_on_or_refused(tmp_path):
    poorer = Scenario.load(SCENARIO, power_budget=1)
    agent = agents.load(train("Frames", tmp_path / "frames"))
    assert scores(agent, poorer).mean_power == pytest.approx(1)
    with pytest.raises(InputError, match=r"budget of 4.*cannot be put on.*budget of 1.*kwargs"):
        agents.load(train("Fixed", tmp_path / "fixed"), poorer)


def test_only_an_agent_with_our_observations_and_actions_decides_on_a_bare_state(tmp_path):
    env = gym.make("RelayKF-v0").unwrapped
    observation, _ = env.reset(seed=0)
    with pytest.warns(UserWarning, match="leaves out the wrappers"):
        decision = in_env("Rewarded").decide(env.state)
    assert_allclose(decision.power, env.decode(follow_the_observation(observation)).power)
    for name in ("Tripled", "Decides", "Repeat"):
        with pytest.raises(InputError, match="need whole episodes"):
            in_env(name).decide(env.state)


def test_shifting_the_reward_leaves_the_return_of_an_episode_that_terminates_in_order():
    gamma, venv = 0.9, UserVecEnv(UserEnv.find(own("GivesUp")), 1, seed=0, gamma=0.9)
    offsets = {}
    for seed in range(20):
        venv.seed(seed), venv.reset()
        costs, shown, done = venv.get_attr("costs")[0], [], [False]
        while not done[0]:
            _, reward, done, _ = venv.step(np.array([[0, 0, 1, 1, 1, 1]], np.float32))
            shown.append(reward[0])
        discount = gamma ** np.arange(len(shown))
        offsets[len(shown)] = discount @ (venv._scale * np.array(shown) + costs[-len(shown) :])
    assert len(offsets) > 2
    assert_allclose(list(offsets.values()), -venv._centre / (1 - gamma), rtol=1e-5)


def test_a_model_of_another_environment_is_refused_with_the_way_to_name_it(tmp_path):
    sb3.PPO("MlpPolicy", make("Frames"), policy_kwargs={"net_arch": []}).save(tmp_path / "mine")
    with pytest.raises(InputError, match=r"mine.zip@MODULE:ID"):
        resolve(str(tmp_path / "mine.zip"), SCENARIO)
    with pytest.raises(InputError, match="only an SB3"):
        resolve(f"per-relay@{own('Frames')}", SCENARIO)


def test_compare_gives_each_policy_its_environment_and_pools_only_one(cli):
    for seed in range(2):
        lively(sb3.PPO("MlpPolicy", make("Rewarded"), policy_kwargs={"net_arch": [4 + seed]})).save(
            f"m{seed}"
        )
    run = train("Tripled", "run")
    SCENARIO.save("short.toml")
    words = "m0.zip", "m0.zip@RelayKF-v0", f"m0@{own('Tripled')}", f"both=m*.zip@{own('Tripled')}", str(run)
    flags = "compare", "--scenario", "short.toml", "--episodes", 2, "--json", "--policies"
    rows = {row["name"]: row for row in json.loads(cli(*flags, *words, "--env", own("Tripled")))["policies"]}
    theirs, ours, named, pool, trained = (rows[word.partition("=")[0]] for word in words)
    assert theirs["mean"] == named["mean"] == pool["seeds"][0]["mean"] != ours["mean"]
    assert ours["mean"] == evaluate(agents.load_sb3_model("m0", SCENARIO), SCENARIO, 2).mean
    assert trained["mean"] == evaluate(resolve("run/model.zip", SCENARIO).policy, SCENARIO, 2).mean
    assert trained["trained_on"] == f"the reward of {own('Tripled')}"
    for mixed in (f"m0.zip,m1.zip@{own('Tripled')}", f"run,{train('Rewarded', 'other')}"):
        assert "this mixes" in cli(*flags, f"pool={mixed}", code=2)


def test_the_stability_check_refuses_a_memory(cli):
    agents.train("recurrent-ppo", SCENARIO, n_timesteps=8, hyperparams=PPO, out="run")
    for word in ("run", "run/model.zip"):
        assert "remembers" in cli("stability", "--policy", word, code=2)


def test_recurrent_ppo_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "pip install sb3-contrib" in cli("--algo", "recurrent-ppo", code=2)


SCALED = """
import gymnasium as gym
gym.register("Mine-v0", "mine:make")
def make(**kwargs):
    env = gym.wrappers.TransformObservation(gym.make("RelayKF-v0", horizon=5), lambda x: {} * x, None)
    return gym.wrappers.TransformReward(env, lambda reward: {} * reward)
"""


def test_runs_find_their_own_module_from_anywhere_and_notice_a_change(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for folder, scale in [("a", 1), ("b", -1)]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mine.py").write_text(SCALED.format(scale, 1))
        monkeypatch.chdir(tmp_path / folder)
        cli("--env", "mine:Mine-v0", "--no-compare", *FLAGS)
    monkeypatch.chdir(tmp_path)
    cli("--resume", "a/runs/ppo-Mine-v0-1", "--no-compare")
    Path("a/mine.py").write_text(SCALED.format(1, 2))
    del sys.modules["mine"]
    assert "the rewards of" in cli("--resume", "a/runs/ppo-Mine-v0-1", code=2)
    with contextlib.chdir("a"):
        cli("--env", "mine:Mine-v0", "--no-compare", *FLAGS)
    monkeypatch.setattr("agents.studies.report.figures.draw_study", lambda *_: {})
    monkeypatch.setattr("agents.studies.report.figures.draw_trade_offs", lambda *_: {})
    cli("report", ".", "--episodes", 2)
    rows = list(csv.DictReader(Path("report-1/runs.csv").read_text().splitlines()))
    assert len({row["agent"] for row in rows if row["agent"].startswith("ppo on mine:Mine-v0 version=")}) == 3
    assert rows[0]["mean"] != rows[2]["mean"]

    Path("a/mine.py").write_text(SCALED.format(2, 1))
    assert "the observations of" in cli("evaluate", "a/runs/ppo-Mine-v0-1", code=2)
    Path("b/mine.py").rename("mine.py")  # moved: it is then looked for in the current folder
    cli("watch", "b/runs/ppo-Mine-v0-1", "--steps", 1)
    assert Path("episode.gif").stat().st_size


def test_a_sweep_keeps_environments_apart(cli, monkeypatch):
    monkeypatch.setattr(
        "agents.studies.sweep.executors.locally", lambda cells, _: ((c, c.train()) for c in cells)
    )
    words = (
        "sweep",
        "--env",
        own("Rewarded"),
        own("Frames"),
        "RelayKF-v0",
        "--budgets",
        2,
        "--seeds",
        0,
        *FLAGS,
    )
    assert "3 of 3" in cli(*words) and "3 of 3" in cli(*words)
    settings = [json.loads(path.read_text())["settings"] for path in sorted(Path().rglob("run.json"))]
    assert [each["env"] for each in settings] == [None, own("Frames"), own("Rewarded")]


@pytest.mark.parametrize("name", ["Fresh", "Ages", "OneAtATime", "Stacked"])
def test_the_example_environments(cli, name):
    cli("--env", f"{EXAMPLES / 'my_env.py'}:{name}-v0", "--out", "run", "--no-compare", *FLAGS)
    assert 1.3 < evaluate(agents.load("run", SCENARIO), SCENARIO, episodes=1, warmup=0).mean < 4


def test_the_example_of_models_with_memory(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["with_memory", "1"])
    monkeypatch.setattr(
        "relay_gym.evaluate", lambda agent, *_, **__: evaluate(agent, "tracking", 1, warmup=0)
    )
    runpy.run_path(EXAMPLES / "with_memory.py")
    assert (
        np.isfinite([float(mean) for mean in re.findall(r"Tr P (\S+)", capsys.readouterr().out)]).sum() == 2
    )
