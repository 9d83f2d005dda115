"""What the bounds need to know of a scenario's cost and limits, as plain numbers."""

import functools
from dataclasses import dataclass

import numpy as np

from baselines.mdp.store import Store
from relay_gym.model.network import network
from relay_gym.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Terms:
    """A step costs Tr(weight P') + constant. Powers are in the scenario's unit."""

    weight: np.ndarray  # (n, n) W, positive semi-definite; with local estimates, (plants, n, n)
    supply: float  # the most that all nodes together spend in a step, on average
    burst: float  # the same in any one step
    peak: np.ndarray  # (transmitters,) the most that each spends in any one step
    constant: float = 0.0
    slots: int | None = None  # the most nodes that transmit in a step; the others deliver nothing
    harvest: np.ndarray | None = None  # (transmitters,) the most that each spends on average
    batteries: tuple[Store, ...] = ()  # one for each transmitter


@functools.lru_cache(maxsize=16)  # terms are compared by identity, and other caches are keyed by them
def read_terms(scenario: Scenario) -> Terms:
    """The only place where the bounds read a scenario's cost or limits."""
    net, batteries = network(scenario), Store.batteries(scenario)
    stores = batteries or (Store.of(scenario),)
    capacity = np.array([store.capacity for store in stores])
    capacity = capacity * [store.mean_refill > 0 for store in stores]  # one that gains nothing stays empty
    return Terms(
        weight=net.cost.weight,
        supply=scenario.power_budget,
        burst=float(capacity.sum()),
        peak=np.minimum(net.limits.peak, capacity[net.limits.store]),
        constant=net.cost.constant,
        slots=net.limits.slots if net.limits.slotted else None,
        harvest=net.limits.income(scenario.power_budget) if batteries else None,
        batteries=batteries,
    )
