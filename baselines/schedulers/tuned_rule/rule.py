"""A family of simple rules: the one-step optimiser with a price on power, a cap, and weights on plants."""

import copy
from typing import NamedTuple

import numpy as np

from baselines.bounds.riccati import lossless_covariance
from baselines.optimiser.charges import PROBES, Charges
from baselines.optimiser.local import one_step_problem
from baselines.optimiser.problem import Problem, Solution, build_problem
from baselines.schedulers.one_step import OneStep, Start
from relay_gym.expectation import next_costs
from relay_gym.model.cost import Cost
from relay_gym.model.harvest import BERNOULLI
from relay_gym.model.network import Network, network
from relay_gym.model.plant import square_root
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LEAST_NOISE = 1e-3  # over the largest; a direction with less process noise is weighed as if it had this
FULL_STEPS = 24  # a larger store counts as full with so many mean harvests, or with those of two cycles
_MOST_EXPONENT = 50.0  # of e in a price, against overflow


class Numbers(NamedTuple):
    """A member of the family. None has a unit, and with all at 0 it is the plain one-step scheduler."""

    price: float = 0.0  # of a step's mean harvest at half-full stores, over what one lost step costs
    decay: float = 0.0  # the price falls by the factor exp(decay) from an empty store to a full one
    burst: float = 0.0  # a store may spend 1 + burst * (level / full level) mean harvests in a step
    night: float = 0.0  # the part of the daily swing in the level that the price disregards
    exponent: float = 0.0  # a plant with process noise q has the weight q^-exponent


def harvest_cycle(net: Network) -> float:
    """The mean number of steps from one harvest, or one sunrise, to the next."""
    return 1 / net.harvest.probability if net.harvest.law == BERNOULLI else net.harvest.day


def noise_spectrum(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of W^1/2 Q W^1/2 over the largest, and W^1/2 times the eigenvectors."""
    root = square_root(net.cost.weight)
    noise, axes = np.linalg.eigh(root @ net.plant.Q @ root)
    return np.maximum(noise / noise[-1], _LEAST_NOISE) if noise[-1] > 0 else np.ones(len(noise)), root @ axes


class Rule:
    """Decides for a batch of states, each by its own `Numbers`, so that one batch can try many."""

    def __init__(self, scenario: Scenario, one_step: OneStep) -> None:
        self._scenario, self._net, self._one_step = scenario, network(scenario), one_step
        net, lossless = self._net, lossless_covariance(scenario)
        self._noise, self._axes = noise_spectrum(net)
        # What one lost step adds to the lossless P sets the scale of a price.
        self._rise = net.plant.A @ lossless @ net.plant.A.T + net.plant.Q - lossless
        # In mean harvests, how far above its daily mean a store stands that spends the same at every step.
        swing = np.cumsum(net.harvest.daylight - 1)
        self._swing = np.roll(swing - swing.mean(), 1)

    def schedule(self, states: States, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks and powers, from (states, numbers) values in the order of `Numbers`."""
        price, decay, burst, night, exponent = numbers.T[:, :, None]  # each is (states, 1)
        net, limits = self._net, self._net.limits
        weight = (self._axes * self._noise ** -exponent[:, None]) @ self._axes.T

        income = limits.income(states.budget)
        full = np.minimum(limits.capacity, income * max(FULL_STEPS, 2 * harvest_cycle(net)))
        full[income == 0] = np.inf  # such a store may spend nothing
        cap = np.minimum(states.level, income * (1 + burst * states.level / full))

        reserve = night * self._swing[states.step % net.harvest.day, None] * income
        scarcity = np.exp(np.minimum(decay * (0.5 - (states.level - reserve) / full), _MOST_EXPONENT))
        stake = np.maximum((weight * self._rise).sum(axis=(1, 2)), 0)[:, None]
        unit_price = price * scarcity * stake / (limits.stores * np.where(income > 0, income, np.inf))

        plain = one_step_problem(self._scenario, states)
        cost = weight if plain.cost.ndim == 3 else self._reweighted(plain, weight, exponent[:, 0])
        problem = build_problem(plain.belief, states.covariance, cost, limits.allowed(cap))
        return self._solve(states, problem, unit_price[:, limits.store])[:2]

    def _reweighted(self, plain: Problem, weight: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        """The table of costs over the recovered sets, with the (states, n, n) weights in place of W."""
        table = plain.cost.copy()
        for value in np.unique(exponent[exponent != 0]):
            rows, weighted = np.flatnonzero(exponent == value), copy.copy(self._net)
            weighted.cost = Cost(weight[rows[0]], 0.0)
            table[rows] = next_costs(weighted, plain.covariance[rows])
        return table

    def _solve(self, states: States, problem: Problem, unit_price: np.ndarray) -> Solution:
        """The least expected cost plus the powers at their (states, transmitters) prices."""
        found, priced = Solution.unsolved(self._net, len(unit_price)), unit_price.any(axis=1)

        def start(rows: np.ndarray) -> Start:
            return lambda: self._one_step.start(States._make([*(part[rows] for part in states[:-1]), True]))

        if len(rows := np.flatnonzero(priced)):
            charges = Charges(problem.most, PROBES[:, None] * (unit_price * problem.most)[:, None])
            found.adopt(self._one_step.buy(problem.take(rows), charges.take(rows), start(rows)), rows)
        # Where the nodes together want more than a bank may give, the cap binds and the price plays no part.
        capped = (found.power.sum(axis=1) > problem.spend) & (self._net.limits.stores == 1)
        if len(rows := np.flatnonzero(~priced | capped)):
            spent = self._one_step.spend(problem.take(rows), start(rows))
            found.configuration[rows], found.power[rows], found.value[rows] = spent
        return found
