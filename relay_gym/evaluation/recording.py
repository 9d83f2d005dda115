"""The per-step arrays of scored episodes, and the room that they take."""

from collections.abc import Mapping

import numpy as np

from relay_gym.errors import InputError
from relay_gym.evaluation.playing import Step, whole_days
from relay_gym.model.network import network
from relay_gym.runtime.memory import check_memory
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator

MAX_RECORD_BYTES = 2**31


def _recorded(
    scenario: Scenario, info: Mapping[str, np.ndarray], age: np.ndarray, level: np.ndarray
) -> dict[str, np.ndarray]:
    """What is kept of one step, with a row for each episode."""
    stores = {"level": level} if network(scenario).limits.keeps else {}
    return {**info, "age": age, **stores}


def check_record(scenario: Scenario, episodes: int) -> int:
    """The bytes in one policy's record. One that is too large is refused."""
    one = Simulator(scenario, 1)
    parts = _recorded(scenario, one.info, one.age, one.level).values()
    each = whole_days(scenario, scenario.horizon) * sum(part.nbytes for part in parts)
    if episodes * each > MAX_RECORD_BYTES:
        most = MAX_RECORD_BYTES // each
        raise InputError(
            f"a policy's record would take {episodes * each / 2**30:.3g} GB of memory, above the limit of "
            f"{MAX_RECORD_BYTES // 2**30} GB; "
            + (f"ask for at most {most:,} episodes" if most else "shorten the scenario's horizon")
        )
    check_memory("the number of recorded episodes", episodes, 2 * each)  # joining groups makes a copy
    return episodes * each


class Recorder:
    """Collects the counted steps of a group's first `episodes`. It takes no room until it is given one."""

    def __init__(self, scenario: Scenario, episodes: int, steps: int) -> None:
        self._scenario, self._shape = scenario, (episodes, steps)
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, step: Step) -> None:
        for key, values in _recorded(self._scenario, step.info, step.age, step.level).items():
            if key not in self.arrays:
                self.arrays[key] = np.empty(self._shape + values.shape[1:], values.dtype)
            self.arrays[key][:, step.number] = values[: self._shape[0]]
