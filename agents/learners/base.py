"""What every learning algorithm offers the training loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.learners.devices import CPU
from agents.learners.settings import Settings
from relay_gym import InputError, Policy, Scenario


class Learner(ABC):
    """Built from a scenario and settings; a bad setting is refused at once.

    It trains on `self.device`, which is no setting, as a run may go on elsewhere. So a learner
    - moves its network there, with `.to(self.device)`, before it makes the optimiser;
    - makes tensors with `device=`, and reads them with `.cpu()`. Its policy does so too, taking the device
      from the network's weights: it acts during training, and on the CPU once loaded;
    - restores a checkpoint from any device, with `map_location="cpu"`.
    """

    network: torch.nn.Module  # all that the trained agent needs
    steps: int

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        self.scenario, self.settings, self.device = scenario, settings, device

    @classmethod
    @abstractmethod
    def build_network(cls, scenario: Scenario, settings: Settings) -> torch.nn.Module:
        """An untrained `network` on the CPU, to load weights into."""

    @classmethod
    @abstractmethod
    def as_policy(cls, network: Any, scenario: Scenario, settings: Settings, trained_on: Scenario) -> Policy:
        """The agent without exploration, acting on `scenario`, which has the shape of `trained_on`."""

    @abstractmethod
    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        """Go on until `settings.n_timesteps`, calling back whenever it is safe to save or to stop."""

    @abstractmethod
    def save(self, file: IO[bytes]) -> None: ...

    @abstractmethod
    def restore(self, path: Path) -> None: ...

    def fresh_seed(self) -> int:
        """Unrelated between training seeds, and new after a resume, so that no episode comes twice."""
        return int(np.random.SeedSequence([self.settings.seed, self.steps]).generate_state(1)[0] >> 1)


class Schedule:
    """A number, or "lin_X", which falls from X to 0 as the share of training that remains does.

    SB3 asks once a rollout is already counted as done, so the last would be learnt at a rate of 0.
    `rollout`, the share of training that one rollout takes, is added back. Checkpoints name this class.
    """

    rollout = 0.0  # for checkpoints that have none

    def __init__(self, setting: float | str, rollout: float = 0.0) -> None:
        self.rollout = rollout
        self.falling = isinstance(setting, str) and setting.startswith("lin_")
        try:
            self.start = float(str(setting).removeprefix("lin_"))
        except ValueError:
            self.start = math.nan
        if not 0 <= self.start < math.inf:
            raise InputError(f"a schedule is a number from 0 up, or such as lin_3e-4; got {setting!r}")

    def __call__(self, remaining: float) -> float:
        return self.start * (min(max(remaining + self.rollout, 0.0), 1.0) if self.falling else 1.0)


class TorchLearner(Learner):
    """A learner of our own: a seeded network, Adam at the scheduled `learning_rate`, and checkpoints."""

    def __init__(self, scenario: Scenario, settings: Settings, device: torch.device) -> None:
        super().__init__(scenario, settings, device)
        self.learning_rate = Schedule(settings.hyperparams["learning_rate"])
        torch.manual_seed(settings.seed)
        self.network, self.steps = self.build_network(scenario, settings).to(device), 0
        self.trained = self.network  # all that a checkpoint keeps; a subclass may add a critic
        self.optimizer = torch.optim.Adam(self.network.parameters())

    def set_learning_rate(self) -> None:
        self.optimizer.param_groups[0]["lr"] = self.learning_rate(1 - self.steps / self.settings.n_timesteps)

    def save(self, file: IO[bytes]) -> None:
        parts = {"network": self.trained.state_dict(), "optimizer": self.optimizer.state_dict()}
        torch.save(parts | {"steps": self.steps}, file)

    def restore(self, path: Path) -> None:
        saved = torch.load(path, map_location=CPU, weights_only=True)
        self.trained.load_state_dict(saved["network"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.steps = saved["steps"]


def check_fraction(value: Any, name: str) -> float:
    if not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)


def check_keys(algo: str, given: Mapping[str, Any], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            close = get_close_matches(key, known, n=1)
            fix = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(sorted(known))}"
            raise InputError(f"{algo} has no hyperparameter {key!r}; {fix}")
