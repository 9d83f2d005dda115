"""What a recovery saves in the long run, by each plant's age and the levels of its links."""

import numpy as np

from baselines.ages.chains import state_places
from baselines.ages.model import AgeModel
from baselines.ages.prices import relax
from relay_gym.model.network import Network
from relay_gym.state import States

_MOST_AGES = 2**16  # of a table of Whittle indices; older plants count as this old


class WhittleSavings:
    """Where each plant has one chance of success: its Whittle index over that chance."""

    def __init__(self, model: AgeModel, success: np.ndarray) -> None:
        self._plants = list(zip(model.rises, success, strict=True))
        self._table = np.empty((model.plants, 0))

    def __call__(self, states: States) -> np.ndarray:
        age = np.minimum(states.age, _MOST_AGES - 1)
        if age.max() >= self._table.shape[1]:
            count = max(2 ** int(age.max()).bit_length(), 64)
            self._table = np.array([rise.whittle_indices(p, count) / (p or 1) for rise, p in self._plants])
        return self._table[np.arange(len(self._table)), age]


class PricedSavings:
    """Those of the Lagrangian relaxation. Beyond its table, a saving grows as the plant's cost does."""

    def __init__(self, model: AgeModel, net: Network) -> None:
        self._model, self._net, tables = model, net, relax(model).savings
        self._ages, self._states = np.transpose([table.shape for table in tables])
        self._first = np.cumsum(self._ages * self._states) - self._ages * self._states
        self._flat = np.concatenate([table.ravel() for table in tables])
        by_level = self._states.max() > 1
        self._places = np.array([state_places(each) for each in model.stationary]) if by_level else None
        self._last_rise = net.estimator.cost_at(self._ages) - model.least

    def __call__(self, states: States) -> np.ndarray:
        entry = self._first + np.minimum(states.age, self._ages - 1) * self._states
        if self._places is not None:
            level = self._model.known_levels(self._net, states.gain)
            entry += self._places[*np.indices(level.shape[1:]), level].sum(axis=2)
        saving, beyond = self._flat[entry], (states.age >= self._ages) & (self._last_rise > 0)
        if beyond.any():
            rise = self._net.estimator.cost_at(states.age + 1) - self._model.least
            saving *= np.divide(rise, self._last_rise, out=np.ones(rise.shape), where=beyond)
        return saving


def long_run_savings(model: AgeModel, net: Network) -> WhittleSavings | PricedSavings:
    """A function from a batch of states to (states, plants) savings."""
    occurs = model.stationary > 0
    highest, lowest = (np.where(occurs, model.believed, end) for end in (0, 1))
    success = highest.max(axis=(1, 2))
    if (success - lowest.min(axis=(1, 2)) < 1e-12).all():
        return WhittleSavings(model, success)
    return PricedSavings(model, net)
