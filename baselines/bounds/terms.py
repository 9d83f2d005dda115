"""What the bounds need to know of a scenario's cost and limits, as plain numbers."""

from dataclasses import dataclass

import numpy as np

from baselines.long_run.store import Store
from relay_gym.model.network import network
from relay_gym.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Terms:
    """A step costs Tr(weight P') + constant. Powers are in the scenario's unit."""

    weight: np.ndarray  # (n, n) W, positive semi-definite
    supply: float  # the most that all nodes together spend in a step, on average
    burst: float  # the same in any one step
    peak: np.ndarray  # (transmitters,) the most that each spends in any one step
    constant: float = 0.0
    slots: int | None = None  # the most nodes that transmit in a step; the others deliver nothing
    harvest: np.ndarray | None = None  # (transmitters,) the most that each spends on average
    batteries: tuple[Store, ...] = ()  # one for each transmitter, if refills are independent in time


def read_terms(scenario: Scenario) -> Terms:
    """The only place where the bounds read a scenario's cost or limits."""
    burst = Store.of(scenario).capacity
    return Terms(
        weight=np.eye(scenario.num_states),
        supply=scenario.power_budget,
        burst=burst,
        peak=np.minimum(network(scenario).limits.peak, burst),
    )
