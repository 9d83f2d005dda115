"""State aggregation: any scenario with a store of power, reduced to an MDP that is small enough to solve.

Its state is the `trace`, Tr(W P), and the level. Each trace stands for the covariance that a run of lost
steps leads to. A step recovers everything or nothing, with the chance that gives the same mean cost as the
one-step optimiser reaches with that spend. Gains are taken as independent in time. For a scalar plant with
one sensor and such gains it is exact, but for its grids.
"""

import numpy as np

from baselines.gains import known_gains
from baselines.mdp.actions import ActionTable, tabulate_actions
from baselines.mdp.grid_mdp import GridMDP, Values
from baselines.mdp.grids import REACH, covariance_grid, follow_law, spread
from baselines.mdp.store import Store
from baselines.one_step.size import count_starts
from baselines.schedulers.planner import Planner
from relay_gym.expectation import lossless_covariance, next_covariances
from relay_gym.model.links import as_masks
from relay_gym.model.network import Network, network
from relay_gym.runtime.progress import task
from relay_gym.scenario import Scenario
from relay_gym.state import States

_COVARIANCES, _LEVELS, _SPENDS, _REGRIDS = 32, 17, 18, 3
_BANDS = ((0, 1.5), (3, 6), (20, 100))  # where each starts and where it is measured, over the lossless trace
_WORK = 5000  # starts of the optimiser for each spend; it sets how many points the gains get
_FEWEST_GAINS, _MOST_GAINS = 16, 256


def weighted_trace(net: Network, covariance: np.ndarray) -> np.ndarray:
    """Tr(W P) of (..., n, n) covariances: the part of the scenario's cost that a policy can change."""
    return np.einsum("...ab,ab->...", covariance, net.cost.weight)


class _OneStep(Planner):
    """Minimises E Tr(W P'), and reports it."""

    def cost(self, states: States, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        return weighted_trace(self.net, covariance)[:, None, :]


class _LossRun:
    """The covariances that 0, 1, 3, 7, ... steps without a packet make of the lossless one."""

    def __init__(self, net: Network, lossless: np.ndarray) -> None:
        self.net, A, Q, path = net, net.plant.A, net.plant.Q, [lossless]
        top = REACH * weighted_trace(net, lossless)
        while len(path) < 100 and weighted_trace(net, path[-1]) < top and np.abs(A).max() < 1e60:
            path.append(A @ path[-1] @ A.T + Q)
            A, Q = A @ A, A @ Q @ A.T + Q
        path.append(1.001 * path[-1])
        self.traces, first = np.unique(weighted_trace(net, np.array(path)), return_index=True)
        self.path = np.array(path)[first]
        self.low, self.high = self.traces[0], min(self.traces[-1], REACH * self.traces[0])

    def covariance(self, trace: np.ndarray) -> np.ndarray:
        return np.einsum("ik,kab->iab", spread(self.traces, trace), self.path)

    def successor(self, trace: np.ndarray) -> np.ndarray:
        """(traces, 2): the next trace when nothing is recovered, and when everything is."""
        ends = as_masks([0, 2**self.net.sensors - 1])
        return weighted_trace(self.net, next_covariances(self.net, self.covariance(trace), ends))


def _actions(optimiser: _OneStep, losses: _LossRun, trace: float, store: Store, seed: int) -> ActionTable:
    """The measured benefit of power at one trace."""
    count = min(max(_WORK // count_starts(optimiser.net), _FEWEST_GAINS), _MOST_GAINS)
    gain = known_gains(optimiser.scenario, count, seed)
    covariance = np.repeat(losses.covariance(np.array([trace])), len(gain), axis=0)
    tables = losses.successor(np.array([trace]))
    nothing, everything = tables[0]

    def outcomes(spend: np.ndarray) -> np.ndarray:
        states = States.at_start(optimiser.scenario, covariance, gain, spend)
        expected = optimiser.plan(states).value[:, 0]
        success = np.clip((nothing - expected) / (nothing - everything or 1.0), 0, 1)
        return np.column_stack([1 - success, success])

    return tabulate_actions(outcomes, tables, store, len(gain), _SPENDS)


def aggregate(scenario: Scenario, store: Store) -> tuple[GridMDP, Values] | None:
    """The MDP and its optimal values; None if the lossless cost is zero or unbounded."""
    net, lossless = network(scenario), lossless_covariance(scenario)
    if not (weighted_trace(net, lossless) > 0 and np.trace(lossless) < net.plant.ceiling):
        return None
    losses, optimiser = _LossRun(net, lossless), _OneStep(scenario.model_copy(update={"bank": None}))
    ranges = [band for band in losses.low * np.array(_BANDS) if band[0] < losses.high]
    bands = []
    with task("measuring the benefit of power", len(ranges)) as advance:
        for seed, (least, typical) in enumerate(ranges):
            bands.append((least, _actions(optimiser, losses, min(typical, losses.high), store, seed)))
            advance(1)

    grid = covariance_grid(losses.low, losses.high, _COVARIANCES)
    for _ in range(1 + _REGRIDS):
        mdp = GridMDP(grid, losses.successor, store, _LEVELS, bands)
        values = mdp.optimise()
        grid = follow_law(grid, values.law.sum(axis=1), _COVARIANCES)
    return mdp, values
