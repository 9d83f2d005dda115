"""Training elsewhere than on the CPU. Torch's meta device, with shapes but no numbers, stands for a GPU."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

import agents
from agents.learners.devices import CPU
from agents.runs.weights import Weights
from relay_gym import InputError, Scenario
from relay_gym.envs.single import RelayKFEnv

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to run .* on the GPU")

SCENARIO = Scenario.load("paper-one-relay", horizon=5)
ON_POLICY = {"n_envs": 4, "n_steps": 2, "net_arch": [4]}
OFF_POLICY = {"n_envs": 4, "learning_starts": 4, "buffer_size": 32, "batch_size": 4, "net_arch": [4]}
OFF_POLICY |= {"train_freq": 2, "gradient_steps": 1}
TINY = {
    "ppo": ON_POLICY | {"batch_size": 8, "n_epochs": 1},
    "a2c": ON_POLICY,
    "sac": OFF_POLICY,
    "td3": OFF_POLICY,
    "dqn": OFF_POLICY,
    "hybrid-ppo": ON_POLICY | {"batch_size": 8, "n_epochs": 1},
    "recurrent-ppo": ON_POLICY | {"batch_size": 8, "n_epochs": 1, "lstm_hidden_size": 2},
    "lookahead": ON_POLICY | {"batch_size": 8, "n_epochs": 1},
    "graph": ON_POLICY | {"batch_size": 8},
}


class LikeAGpu(TorchFunctionMode):
    """Refuses to mix devices, as CUDA does, and makes up a 1 for each number that leaves the meta device."""

    MOVES = ("to", "copy_", "_has_compatible_shallow_copy_type", "__set__")
    READS = ("cpu", "item", "__bool__", "__float__")

    def __init__(self):
        super().__init__()
        self.gradients_on = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        given = [*args, *kwargs.values()]
        given += [item for each in given if isinstance(each, list | tuple) for item in each]
        devices = {each.device.type for each in given if isinstance(each, torch.Tensor) and each.ndim}
        assert len(devices) < 2 or name in self.MOVES, f"{name} mixes devices"
        if name == "backward":
            self.gradients_on.add(args[0].device.type)
        if name == "_sample_dirichlet":  # which CUDA has, and the meta device has not
            return torch.empty_like(args[0])
        if (
            name == "__getitem__"
            and torch.is_tensor(args[1])
            and args[1].is_meta
            and args[1].dtype == torch.bool
        ):
            return args[0]  # a mask of made-up ones
        leaves = name in self.READS or (name == "to" and kwargs.get("device") == CPU)
        if leaves and args[0].is_meta:
            return func(torch.ones(args[0].shape, dtype=args[0].dtype), **kwargs)
        return func(*args, **kwargs)


def train(algo, folder, **more):
    return agents.train(algo, SCENARIO, n_timesteps=8, hyperparams=TINY[algo], out=folder, **more)


def steps(folder):
    return Weights.read(folder / "agent.npz").steps


@pytest.fixture(autouse=True)
def no_curve(monkeypatch):
    """One decision stands for each point of the learning curve, as the meta device is slow."""

    def decide_once(policy, scenario):
        env = RelayKFEnv(scenario)
        env.reset(seed=0)
        return SimpleNamespace(mean=1.0, interval=(0.0, 2.0), mean_power=policy.decide(env.state).power.sum())

    monkeypatch.setattr("agents.runs.training.curve_point", decide_once)


@pytest.mark.parametrize("algo", TINY)
def test_training_stays_on_its_device_and_the_agent_loads_on_the_cpu(algo, tmp_path):
    with LikeAGpu() as gpu:
        train(algo, tmp_path, device="meta")
    assert gpu.gradients_on == {"meta"}
    assert {weight.device.type for weight in agents.load(tmp_path).network.parameters()} == {"cpu"}


@pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")
@pytest.mark.parametrize("algo", ["ppo", "sac", "lookahead", "graph"])
def test_a_run_goes_on_on_another_device(algo, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        train(algo, tmp_path)
    assert steps(agents.resume(tmp_path, n_timesteps=16)) == 16
    with LikeAGpu() as gpu:
        agents.resume(tmp_path, n_timesteps=24, device="meta")
    assert gpu.gradients_on == {"meta"} and steps(tmp_path) == 24


@pytest.mark.parametrize("command", ["train", "sweep"])
@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("gpu", "unknown device 'gpu'"),
        ("cuda:99", "on the device 'cuda:99'"),
        ("meta", "on the device 'meta'"),
    ],
)
def test_an_unknown_or_absent_device_is_refused_before_a_folder_is_made(cli, command, device, message):
    assert message in cli(command, "--device", device, code=2)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("marginal", [False, True])
def test_a_separable_value_learns_on_another_device(tmp_path, marginal):
    given = TINY["lookahead"] | {"separable": True, "marginal": marginal}
    with LikeAGpu() as gpu:
        agents.train("lookahead", SCENARIO, n_timesteps=8, hyperparams=given, out=tmp_path, device="meta")
    assert gpu.gradients_on == {"meta"}


def test_a_refused_device_leaves_a_run_as_it_was(tmp_path):
    run_folder = train("ppo", tmp_path)
    before = (run_folder / "run.json").read_bytes()
    with pytest.raises(InputError, match="cuda:99"):
        agents.resume(run_folder, n_timesteps=10**6, device="cuda:99")
    assert (run_folder / "run.json").read_bytes() == before
