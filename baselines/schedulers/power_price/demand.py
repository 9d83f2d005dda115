"""How much power each node would buy at each price, measured in a trial run of the one-step optimiser."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.gains import known_gains
from baselines.schedulers.planner import Planner
from relay_gym.expectation import decision_losses, next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.relaying import relaying_of
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario
from relay_gym.state import States

# From (states, outcomes, n, n) covariances and (states, spends) charges for power, a planner's cost table.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FACTORS = 3.0 ** np.arange(-2, 4)  # the prices that are tried, over those at which nodes spend their harvest
# Copies of the network for each factor. Where more nodes transmit, a decision takes longer and tells more.
_FEWEST_COPIES, _MOST_COPIES, _TRANSMISSIONS = 2, 16, 64
_SEARCH_STEPS, _SETTLING_STEPS, _MEASURED_STEPS = 10, 2, 16
_STEPS = _SEARCH_STEPS + _SETTLING_STEPS + _MEASURED_STEPS
_KINDS = 16
_SATIETY = 2  # what a step would take for free, over what it buys at the lowest price
_MOST_REFILLS = 24  # that a node may spend in one step
_WIDEST_STEP = 2.5  # the factor by which a price may change in one step of the search


@dataclass(frozen=True, eq=False)
class Demand:
    """One node's. Its steps are sorted by how much it spends in them, into equally likely kinds."""

    price: np.ndarray  # (prices,) falling
    spend: np.ndarray  # (kinds, prices) rising with each

    @property
    def most(self) -> float:
        """Beyond this, no step has a use for power."""
        return _SATIETY * float(self.spend.max())

    def benefit(self, spend: np.ndarray) -> np.ndarray:
        """(kinds, ...) what these spends are worth: the area under each kind's price, which falls to 0."""
        benefits = []
        for bought in self.spend:
            amounts = np.concatenate([[0], bought, [_SATIETY * bought[-1]]])
            prices = np.concatenate([self.price[:1], self.price, [0]])
            places = np.linspace(0, len(amounts) - 1, 8 * len(amounts) - 7)
            amounts, prices = (np.interp(places, np.arange(len(each)), each) for each in (amounts, prices))
            area = np.append(0, np.cumsum(np.diff(amounts) * (prices[1:] + prices[:-1]) / 2))
            benefits.append(np.interp(spend, amounts, area))
        return np.array(benefits)

    def clearing_price(self, harvest: float) -> float:
        """At which the mean spend is the harvest."""
        return float(np.exp(np.interp(harvest, self.spend.mean(axis=0), np.log(self.price))))


class _Trial(Planner):
    """Copies of the network, in which batteries never run low and each has a (copies, nodes) `price`."""

    price: np.ndarray

    def __init__(self, scenario: Scenario, objective: Objective, covariance: np.ndarray) -> None:
        super().__init__(scenario)
        limits = self.net.limits
        self.copies_of_a_factor = min(max(_TRANSMISSIONS // limits.slots, _FEWEST_COPIES), _MOST_COPIES)
        copies = self.copies_of_a_factor * len(_FACTORS)
        self._objective, self._rng = objective, np.random.default_rng(0)
        self._covariance = np.tile(covariance, (copies, 1, 1))
        most = np.minimum(limits.capacity, _MOST_REFILLS * limits.income(scenario.power_budget))
        self._level = np.tile(most, (copies, 1))
        gain = known_gains(scenario, copies * (_STEPS), seed=0)
        self._gains = iter(np.resize(gain, (_STEPS, copies, gain.shape[1])))

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        return self._objective(
            covariance, np.einsum("suk,sk->su", states.level[:, None] - leftover, self.price)
        )

    def step(self, price: np.ndarray) -> np.ndarray:
        """Decide at these prices, draw what is recovered, and return the (copies, nodes) powers."""
        net, gain = self.net, next(self._gains)
        self.price = np.broadcast_to(price, self._level.shape)
        states = States.at_start(self.scenario, self._covariance, gain)._replace(level=self._level)
        configuration, power = self.schedule(states)
        loss = decision_losses(net, belief(self.scenario, gain), configuration, power)
        succeeded = self._rng.random((*loss.shape, 1)) > loss[..., None]
        outcome = relaying_of(net).outcomes(net, configuration, succeeded)
        following = next_covariances(net, self._covariance, outcome)[:, 0]
        diverged = np.trace(following, axis1=1, axis2=2) > net.plant.ceiling
        self._covariance = np.where(diverged[:, None, None], self._covariance, following)
        return power


def measure_demand(
    scenario: Scenario, objective: Objective, covariance: np.ndarray, price: np.ndarray
) -> list[Demand]:
    """Each node's demand for power.

    1. Move each node's price until it spends about its harvest.
    2. Try multiples of those prices. Under one sky, nodes run short together and for long. So a copy keeps
       one multiple for them all, and its starved plants grow more urgent. Otherwise the multiples are
       shuffled at every step, and one node may stand in for another.

    Args:
        scenario: with batteries.
        objective: what the optimiser minimises.
        covariance: (n, n) where P starts.
        price: (nodes,) a first guess, above 0.
    """
    trial = _Trial(scenario, objective, covariance)
    harvest = trial.net.limits.income(scenario.power_budget)
    with task("measuring the demand for power", _STEPS) as advance:
        for _ in range(_SEARCH_STEPS):
            spent = trial.step(price).mean(axis=0)
            excess = np.divide(spent, harvest, out=np.ones(len(spent)), where=harvest > 0)
            price = price * np.clip(excess**0.7, 1 / _WIDEST_STEP, _WIDEST_STEP)
            advance(1)

        of_a_copy = np.repeat(_FACTORS, trial.copies_of_a_factor)
        factors = np.tile(of_a_copy[:, None], (_STEPS - _SEARCH_STEPS, 1, len(price)))
        if not trial.net.harvest.has_weather:
            factors = np.random.default_rng(0).permuted(factors, axis=1)
        powers = []
        for factor in factors:
            powers.append(trial.step(price * factor))
            advance(1)

    demands, measured, factors = [], np.array(powers[_SETTLING_STEPS:]), factors[_SETTLING_STEPS:]
    for node, own in enumerate(price):
        spends = [np.sort(measured[factors[..., node] == each, node]) for each in _FACTORS[::-1]]
        by_kind = np.reshape(spends, (len(_FACTORS), _KINDS, -1)).mean(axis=2).T
        demands.append(Demand(own * _FACTORS[::-1], np.sort(by_kind, axis=1)))
    return demands
