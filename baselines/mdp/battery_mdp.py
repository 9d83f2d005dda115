"""Average-cost policy iteration for a scalar plant with a few batteries, on a grid of all their levels.

The actions are every configuration with every combination of spends on a grid.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from baselines.gains import known_gains, sampling_margin
from baselines.mdp.grids import spread
from baselines.mdp.policy_evaluation import evaluate_iteratively
from baselines.mdp.store import Store
from baselines.one_step.size import all_configurations
from relay_gym.expectation import decision_losses, next_covariances
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.model.relaying.xor import exact_recovery
from relay_gym.runtime.jit import entry, span
from relay_gym.scenario import Scenario

_GAINS, _RUNS = 512, 16  # each combination of levels meets one run of the gains, so that errors average out
_SMALL_SPENDS = np.array([1 / 16, 1 / 4, 9 / 16, 3 / 2])  # in cells; whole cells are spends too
_MINIMUM_POWER = 1e-9  # in cells: enough to hold a slot on a perfect link
_UNICHAIN_JUMP = 1e-4  # chance of a jump to the best state, which makes the MDP unichain and lowers the mean
_ROUNDS, _TOLERANCE = 12, 2e-3


def _along_batteries(matrices: Iterable[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply a matrix to each of the leading axes."""
    for axis, matrix in enumerate(matrices):
        shape = array.shape
        array = matrix @ array.reshape(math.prod(shape[:axis]), shape[axis], -1)
        array = array.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])
    return array


class BatteryMDP:
    """Values are arrays of (levels, ..., levels, covariances). A step costs the next covariance.

    Args:
        scenario: gives the plant, the network and the slots.
        batteries: one for each transmitter.
        peak: (transmitters,) the most that each may spend in a step.
        grid: (covariances,) rising from the least P. P is held at its top.
        cells: into which each battery is divided.
    """

    def __init__(
        self, scenario: Scenario, batteries: tuple[Store, ...], peak: np.ndarray, grid: np.ndarray, cells: int
    ) -> None:
        net = network(scenario)
        self.grid, self.shape = grid, (*(cells + 1,) * len(batteries), len(grid))
        self.levels = [np.linspace(0, battery.capacity, cells + 1) for battery in batteries]
        self._refills = [each.refilled(at, at) for each, at in zip(batteries, self.levels, strict=True)]
        self._successor = next_covariances(net, grid[:, None, None])[..., 0, 0].T
        self._onto_grid = spread(grid, self._successor)

        in_cells = np.concatenate(
            [np.arange(cells + 1), _SMALL_SPENDS, [_MINIMUM_POWER] * net.limits.slotted]
        )
        spends = [
            np.unique(np.minimum(in_cells * at[1], top)) for at, top in zip(self.levels, peak, strict=True)
        ]
        # For each battery and level: (affordable spends, levels up to it), what each spend leaves.
        self._leaves = [
            [spread(at, level - own[own <= level * (1 + 1e-12)])[:, : k + 1] for k, level in enumerate(at)]
            for at, own in zip(self.levels, spends, strict=True)
        ]
        power = np.array(list(itertools.product(*spends)))
        self._numbers = np.arange(len(power)).reshape([len(own) for own in spends])
        self._allowed = np.count_nonzero(power, axis=1) <= net.limits.slots
        gain = known_gains(scenario, _GAINS, seed=cells, with_peaks=True)
        self._chances = [_chances(scenario, run, power) for run in np.split(gain, min(_RUNS, len(gain)))]

    def _ahead(self, relative: np.ndarray) -> np.ndarray:
        """(leftovers, ..., sets, covariances): the value of going on after each outcome."""
        refilled = _along_batteries(self._refills, relative)
        return (1 - _UNICHAIN_JUMP) * np.tensordot(refilled, self._onto_grid, axes=(-1, -1))

    def _choose(self, cost: np.ndarray, point: tuple[int, ...], run: int) -> np.ndarray:
        """The chance of each leftover and outcome at one combination of levels, shaped like `cost`."""
        leaves = [own[k] for own, k in zip(self._leaves, point, strict=True)]
        by_spend = _along_batteries(leaves, cost)
        numbers = self._numbers[tuple(slice(len(own)) for own in leaves)].flatten()
        chance = self._chances[run % len(self._chances)]
        flow = _cheapest(chance, numbers, self._allowed, by_spend.reshape(-1, *self._successor.shape))
        return _along_batteries([own.T for own in leaves], flow.reshape(by_spend.shape))

    def _greedy(self, relative: np.ndarray) -> Any:
        """A sparse matrix that takes `_ahead` to each state's expectation, under the best decisions."""
        from scipy import sparse

        cost = self._ahead(relative) + self._successor
        columns, size = np.arange(cost.size).reshape(cost.shape), len(self.grid)
        runs, entries = np.random.default_rng(0).permutation(relative.size // size), []
        for number, point in enumerate(np.ndindex(self.shape[:-1])):
            below = tuple(slice(k + 1) for k in point)
            flow = self._choose(cost[below], point, runs[number])
            column = columns[below][flow != 0]
            entries.append((flow[flow != 0], number * size + column % size, column))
        chance, row, column = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((chance, (row, column)), shape=(relative.size, cost.size))

    def _evaluate(self, policy: Any, mean: float, relative: np.ndarray) -> tuple[float, np.ndarray] | None:
        """A policy's mean and values, from a guess at them; None if the equations do not converge."""
        found = evaluate_iteratively(
            lambda values: policy @ self._ahead(values.reshape(self.shape)).ravel(),
            step_cost=policy @ np.tile(self._successor.ravel(), relative.size // len(self.grid)),
            unit=np.broadcast_to(self.grid, self.shape).ravel(),
            reference=relative.size - len(self.grid),  # full batteries and the least P
            guess=(mean, relative),
        )
        return found and (found[0], found[1].reshape(self.shape))

    def optimise(self, relative: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Policy iteration from these values. The mean is less its last fall, as more may be to come."""
        mean = 0.0
        for _ in range(_ROUNDS):
            if (found := self._evaluate(self._greedy(relative), mean, relative)) is None:
                return None
            fall, (mean, relative) = abs(mean - found[0]), found
            if fall < _TOLERANCE * mean:
                return mean - fall, relative
        return None

    def carried_over(self, other: "BatteryMDP", relative: np.ndarray) -> np.ndarray:
        """The values of another grid on this one."""
        return _along_batteries(map(spread, other.levels, self.levels), relative)

    def sampling_error(self, mean: float, relative: np.ndarray) -> float:
        """How far the mean may be off because the gains are a sample, judged with half-full batteries."""
        point = tuple(size // 2 for size in self.shape[:-1])
        cost = (self._ahead(relative) + self._successor)[tuple(slice(k + 1) for k in point)]
        by_run = [
            (self._choose(cost, point, run) * cost).reshape(-1, len(self.grid)).sum(axis=0)
            for run in range(_RUNS)
        ]
        typical = spread(self.grid, np.array([mean]))[0]
        stake = (cost[point][0] - cost[point][-1]) @ typical if len(self._chances) > 1 else 0.0
        return sampling_margin(np.array(by_run) @ typical, one_point=stake / _GAINS)


def _chances(scenario: Scenario, gain: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(powers, gains, configurations, sets): the chance of each recovered set."""
    net = network(scenario)
    known = belief(scenario, gain).take(np.tile(np.arange(len(gain)), len(power)))
    each, chances = np.repeat(power, len(gain), axis=0), []
    for masks in all_configurations(net):
        configuration = np.tile(masks, (len(each), 1))
        chances.append(exact_recovery(net, decision_losses(net, known, configuration, each), configuration))
    return np.stack(chances, axis=1, dtype=np.float32).reshape(len(power), len(gain), len(chances), -1)


@entry
def _cheapest(chance: np.ndarray, numbers: np.ndarray, allowed: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The chance of each spend and outcome, when every point of the gains takes its cheapest decision.

    `cost` and the result are (spends, sets, covariances), and `numbers` finds those spends in `chance`.
    The last set gets what chance the others leave, so that single precision loses none.
    """
    _, gains, configurations, sets = chance.shape
    size, last = cost.shape[2], sets - 1
    best, choice = np.full((gains, size), np.inf), np.zeros((gains, size), np.int64)
    extra, total = np.empty((last, size)), np.empty(size)
    for k in range(len(numbers)):
        if not allowed[numbers[k]]:
            continue
        for s in range(last):
            for i in span(0, size):
                extra[s, i] = cost[k, s, i] - cost[k, last, i]
        for g in range(gains):
            for c in range(configurations):
                for i in span(0, size):
                    total[i] = cost[k, last, i]
                for s in range(last):
                    p = chance[numbers[k], g, c, s]
                    for i in span(0, size):
                        total[i] += p * extra[s, i]
                for i in span(0, size):
                    choice[g, i] = k * configurations + c if total[i] < best[g, i] else choice[g, i]
                    best[g, i] = min(best[g, i], total[i])
    flow = np.zeros(cost.shape)
    for g in range(gains):
        for i in range(size):
            k, c = divmod(choice[g, i], configurations)
            flow[k, last, i] += 1 / gains
            for s in range(last):
                flow[k, s, i] += chance[numbers[k], g, c, s] / gains
                flow[k, last, i] -= chance[numbers[k], g, c, s] / gains
    return flow
