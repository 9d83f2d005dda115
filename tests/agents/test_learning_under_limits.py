"""Every learner on batteries, slots, a solar harvest, a control cost and vector sensors."""

import numpy as np
import pytest

import agents
from agents.learners.settings import ALGORITHMS, Settings
from agents.runs.folder import Run
from agents.runs.weights import Weights, shape_of
from relay_gym import InputError, Scenario, evaluate

pytestmark = pytest.mark.usefixtures("no_tail_check")

PLANT = {"A": [[1.0, 0.1], [0.0, 0.9]], "Q": 1.0}
SENSORS = [{"C": [[1, 0], [0, 1]], "R": [[1.0, 0.3], [0.3, 2.0]]}, {"C": [1, 0], "R": 1.0}]
EVERYTHING = Scenario.load(
    "paper-one-relay",
    name="everything",
    horizon=6,
    slots=2,
    process=PLANT,
    sensors=SENSORS,
    control={"B": [[0.0], [1.0]], "state_cost": 1.0, "input_cost": 0.1},
    battery={"refill": "solar", "day": 6, "capacity": 8},
)


def tiny(algo):
    on_policy = algo not in ("sac", "td3", "dqn")
    hyperparams = {"n_envs": 8, "net_arch": [8]} | ({"n_steps": 2} if on_policy else {"buffer_size": 64})
    return hyperparams | ({} if algo == "a2c" else {"batch_size": 16})


@pytest.mark.parametrize(
    ("algo", "choice"),
    [(algo, {}) for algo in ALGORITHMS]
    + [("hybrid-ppo", {key: False}) for key in ("share_weights", "separable")]
    + [("lookahead", choice) for choice in ({"separable": False}, {"marginal": False}, {"net_arch": []})],
)
def test_a_learner_trains_saves_loads_and_resumes(tmp_path, monkeypatch, algo, choice):
    monkeypatch.setattr("agents.runs.training.CURVE_POINTS", 1)
    monkeypatch.setattr("agents.runs.curve._WARMUP", 0)  # any other is a whole day
    agents.train(algo, EVERYTHING, n_timesteps=16, hyperparams=tiny(algo) | choice, out=tmp_path)
    first = Weights.read(tmp_path / "agent.npz").arrays
    second = Weights.read(agents.resume(tmp_path, n_timesteps=17) / "agent.npz").arrays
    assert any((first[name] != second[name]).any() for name in first)
    assert all(np.isfinite(point["mean_trace"]) for point in Run.open(tmp_path).progress())
    assert np.isfinite(evaluate(agents.load(tmp_path), EVERYTHING, 1, warmup=0).mean)


def test_dqn_gives_the_slots_to_the_useful_sensors_among_too_many_choices_to_list(tmp_path):
    """Of 17 sensors only the last three see anything; three slots make 4,913 choices."""
    sensors = [{"C": 0, "R": 1}] * 14 + [{"C": 1, "R": 3, "gain": 100}] * 3
    scenario = Scenario.load("paper-one-relay", sensors=sensors, relays=[], slots=3, horizon=10)
    agents.train(
        "dqn",
        scenario,
        n_timesteps=4000,
        hyperparams={"gamma": 0, "learning_starts": 2000, "n_envs": 8},
        out=tmp_path,
    )
    agent = agents.load(agents.resume(tmp_path, n_timesteps=4100))
    holds = evaluate(agent, scenario, 5, warmup=3, record=True).steps["power"] > 0
    assert holds[..., 14:].mean() > 0.7  # by chance, 3 in 17


def test_a_shape_tells_slots_batteries_and_sunshine_apart(tmp_path):
    sunny = {"capacity": 20, "refill": "solar", "day": 6}
    changes = [{}, {"slots": 1}, {"slots": 2}]
    changes += [{"bank": {"capacity": 20}}, {"battery": {"capacity": 20}}, {"battery": sunny}]
    scenarios = [Scenario.load("paper-one-relay", horizon=5, **change) for change in changes]
    assert len({str(shape_of(scenario)) for scenario in scenarios}) == len(scenarios)
    agents.train("ppo", scenarios[0], n_timesteps=16, hyperparams=tiny("ppo"), out=tmp_path)
    with pytest.raises(InputError, match=r"cannot act on.*slots 1"):
        agents.load(tmp_path, scenarios[1])


@pytest.mark.parametrize("preset", ["battery", "fleet", "solar"])
@pytest.mark.parametrize("algo", ["ppo", "hybrid-ppo", "sac", "td3", "a2c"])
def test_the_default_discount_plans_ahead(algo, preset):
    assert Settings.choose(algo, Scenario.load(preset)).hyperparams["gamma"] >= 0.9
