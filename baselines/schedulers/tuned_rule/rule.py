"""A family of myopic rules, with a price on power, a cap and weights on the plants. Each minimises

    E[Tr(W_e P')] + sum over the stores of (unit price * power taken)

    W_e        = W^1/2 (W^1/2 Q W^1/2)^-exponent W^1/2, with eigenvalues of at least 0.001 of the largest
    unit price = price * stake / (stores * harvest) * exp(decay * (1/2 - (level - night * swing) / full))
    power taken from a store <= harvest * (1 + burst * level / full)

`harvest` is a store's mean gain in a step. `full` is its capacity, but at most 24 mean harvests or, if that
is more, those of two cycles of the harvest. `stake` is what one lost step adds to Tr(W_e P) from the lossless
steady state. `swing` is how far above its daily mean a store would stand now, if it spent at a steady rate.
"""

from typing import NamedTuple

import numpy as np

from baselines.one_step.penalty import PROBES, Penalty
from baselines.one_step.problem import Problem, Request, Solution, WeightedTrace, build_problem
from baselines.one_step.solve import solve
from baselines.schedulers.equal_power import PerRelay
from relay_gym.expectation import lossless_covariance
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, network
from relay_gym.model.plant import square_root
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LEAST_NOISE = 1e-3  # over the largest; a direction with less process noise is weighed as if it had this
FULL_STEPS = 24  # a larger store counts as full with so many mean harvests, or with those of two cycles
_MOST_EXPONENT = 50.0  # of e in a price, against overflow
REQUEST = Request("tuned-rule", "quick")


class Numbers(NamedTuple):
    """A member of the family. None has a unit, and with all at 0 it is the plain one-step scheduler."""

    price: float = 0.0  # of a step's mean harvest at half-full stores, over what one lost step costs
    decay: float = 0.0  # the price falls by the factor exp(decay) from an empty store to a full one
    burst: float = 0.0  # a store may spend 1 + burst * (level / full level) mean harvests in a step
    night: float = 0.0  # the part of the daily swing in the level that the price disregards
    exponent: float = 0.0  # a plant with process noise q has the weight q^-exponent


def noise_spectrum(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of W^1/2 Q W^1/2 over the largest, and W^1/2 times the eigenvectors."""
    root = square_root(net.cost.weight)
    noise, axes = np.linalg.eigh(root @ net.plant.Q @ root)
    return np.maximum(noise / noise[-1], _LEAST_NOISE) if noise[-1] > 0 else np.ones(len(noise)), root @ axes


class Rule:
    """Decides for a batch of states, each by its own `Numbers`, so that one batch can try many."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._net = scenario, network(scenario)
        net, lossless = self._net, lossless_covariance(scenario)
        self._noise, self._axes = noise_spectrum(net)
        # What one lost step adds to the lossless P sets the scale of a price.
        self._rise = net.plant.A @ lossless @ net.plant.A.T + net.plant.Q - lossless
        swing = np.cumsum(net.harvest.daylight - 1)  # in mean harvests
        self._swing = np.roll(swing - swing.mean(), 1)

    def schedule(self, states: States, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks and powers, from (states, numbers) values in the order of `Numbers`."""
        price, decay, burst, night, exponent = numbers.T[:, :, None]  # each is (states, 1)
        net, limits = self._net, self._net.limits
        weight = (self._axes * self._noise ** -exponent[:, None]) @ self._axes.T

        income = limits.income(states.budget)
        full = np.minimum(limits.capacity, income * max(FULL_STEPS, 2 * net.harvest.cycle))
        full[income == 0] = np.inf  # such a store may spend nothing
        cap = np.minimum(states.level, income * (1 + burst * states.level / full))

        reserve = night * self._swing[states.step % net.harvest.day, None] * income
        scarcity = np.exp(np.minimum(decay * (0.5 - (states.level - reserve) / full), _MOST_EXPONENT))
        stake = np.maximum((weight * self._rise).sum(axis=(1, 2)), 0)[:, None]
        unit_price = price * scarcity * stake / (limits.stores * np.where(income > 0, income, np.inf))

        known = belief(self._scenario, states.gain)
        problem = build_problem(known, states.covariance, WeightedTrace(weight), limits.allowed(cap))
        return self._solve(states, problem, unit_price[:, limits.store])[:2]

    def _solve(self, states: States, problem: Problem, unit_price: np.ndarray) -> Solution:
        """The least expected cost plus the powers at their (states, transmitters) prices."""
        found, priced = Solution.unsolved(self._net.links, len(unit_price)), unit_price.any(axis=1)

        def solve_some(rows: np.ndarray, request: Request) -> Solution:
            some = states.take(rows)
            request = request._replace(masks=lambda: PerRelay(self._scenario).schedule(some)[0])
            return solve(self._net, problem.take(rows), request)

        if len(rows := np.flatnonzero(priced)):
            penalty = Penalty(problem.most, PROBES[:, None] * (unit_price * problem.most)[:, None])
            found.adopt(solve_some(rows, REQUEST._replace(power="priced", penalty=penalty.take(rows))), rows)
        # Where the nodes together want more than a bank may give, the cap binds and the price plays no part.
        capped = (found.power.sum(axis=1) > problem.spend) & (self._net.limits.stores == 1)
        if len(rows := np.flatnonzero(~priced | capped)):
            found.configuration[rows], found.power[rows], found.value[rows] = solve_some(rows, REQUEST)
        return found
