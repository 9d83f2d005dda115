"""Remote estimation with smart sensors: each runs its own steady Kalman filter, and sends the estimate.

With Pbar that filter's covariance after its update and h(X) = A X A' + Q, the gateway's covariance of a plant
is h^age(Pbar), where the age is 0 in a step that recovers the estimate. Its prediction is one h further. P is
a stack of whichever of the two the scenario scores, one block a plant, padded with zeros to the largest size.

The true errors are simulated beside P: the sensor's own, e, and the gateway's, d. With process noise w,

    e' = F e + G w + H v,    d' = e' if the estimate is recovered, else A d + w.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.base import Estimator, StepResult
from relay_gym.model.estimators.kalman import Estimate, Measurements, Workspace, add_product, predict
from relay_gym.model.estimators.local_filter import LocalFilter, steady_filter
from relay_gym.model.estimators.open_loop import OpenLoop
from relay_gym.model.plant import ceiling_of, square_root
from relay_gym.model.riccati import total_weight
from relay_gym.runtime.draws import fill_normal
from relay_gym.runtime.jit import Stage, kernel, span, stage
from relay_gym.scenario import MAX_SENSORS, Scenario, modes, separate_plants
from relay_gym.scenario.plants import OwnPlant

_SENSOR, _GATEWAY = 0, 1  # whose error, along the first axis of `Estimate.error`


class ErrorDynamics(NamedTuple):
    """(plants, n, n) stacks. The noises w and v are made from standard normal draws."""

    A: np.ndarray
    Q_root: np.ndarray
    F: np.ndarray
    from_process: np.ndarray  # G Q_root
    from_sensor: np.ndarray  # a factor of H R H', with as few columns as it needs
    first: np.ndarray  # (2 plants + 1,) where the draws of each plant's w begin, then those of its v


def _stack(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Matrices, padded with zeros to squares of the most rows."""
    n = max(map(len, blocks))
    result = np.zeros((len(blocks), n, n))
    for padded, block in zip(result, blocks, strict=True):
        padded[: block.shape[0], : block.shape[1]] = block
    return result


def _error_dynamics(plant: OwnPlant, local: LocalFilter, filtered: bool) -> tuple[np.ndarray, ...]:
    """One plant's blocks of `ErrorDynamics`."""
    A, Q_root, kept = plant.A, square_root(plant.Q), np.eye(len(plant.A)) - local.gain @ plant.C
    F, G, H = (kept @ A, kept @ Q_root, local.gain) if filtered else (A @ kept, Q_root, A @ local.gain)
    return A, Q_root, F, G, np.linalg.qr((H @ square_root(plant.R)).T).R.T


class LocalEstimates(Estimator):
    """`A`, `Q`, `weight`, `steady` (Pbar) and `fresh` (P at age 0) are (plants, n, n) stacks."""

    by_age = True

    def __init__(self, plants: Sequence[OwnPlant], filtered: bool) -> None:
        local = [steady_filter(plant, f"plant {i}") for i, plant in enumerate(plants)]
        self.A, self.Q, self.weight = map(_stack, zip(*((p.A, p.Q, p.weight) for p in plants), strict=True))
        self.steady = _stack([each.covariance for each in local])
        predicted = self.A @ self.steady @ self.A.mT + self.Q
        self.fresh = self.steady if filtered else (predicted + predicted.mT) / 2
        healthy = [
            total_weight(plant.A.T, plant.Q) if modes.decays(plant.A) else P
            for plant, P in zip(plants, predicted, strict=True)
        ]
        ceiling = [ceiling_of(np.trace(Q), np.trace(P)) for Q, P in zip(self.Q, healthy, strict=True)]
        self._open_loop = OpenLoop(self.A, self.Q, self.fresh, np.array(ceiling))
        self.last_age = self._open_loop.last_age
        self.shape, self.cost = self.A.shape, TraceCost(self.weight, 0.0)
        self._held_costs = self._costs(self._open_loop.held)
        self.highest_cost = float(np.linalg.norm(self.weight, 2, axis=(1, 2)) @ ceiling)

        blocks = [_error_dynamics(plant, own, filtered) for plant, own in zip(plants, local, strict=True)]
        draws = [count for *_, from_sensor in blocks for count in from_sensor.shape]
        self._dynamics = ErrorDynamics._make(
            [*map(_stack, zip(*blocks, strict=True)), np.cumsum([0, *draws])]
        )
        self._fresh_root = square_root(self.fresh)

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(separate_plants(scenario), scenario.filtered)

    def _costs(self, covariance: np.ndarray) -> np.ndarray:
        """Each plant's part of the cost of (..., plants, n, n) covariances."""
        return np.einsum("...pab,pab->...p", covariance, self.weight)

    @cached_property
    def _cost_table(self) -> np.ndarray:
        return np.einsum("ptab,pab->pt", self._open_loop.table, self.weight)

    def _looked_up(self, table: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of a (plants, ages, ...) table, and where the (..., plants) ages lie beyond it."""
        last = table.shape[1] - 1
        return table[np.arange(len(table)), np.minimum(age, last)], (age > last) & (self.last_age > last)

    def covariance_at(self, age: np.ndarray) -> np.ndarray:
        """(..., plants, n, n) P at (..., plants) ages."""
        covariance, far = self._looked_up(self._open_loop.table, age)
        if far.any():
            ages = np.broadcast_to(age, far.shape)[far]
            covariance[far] = self._open_loop.beyond_table(np.nonzero(far)[-1], ages)
        return covariance

    def cost_at(self, age: np.ndarray) -> np.ndarray:
        """(..., plants) each plant's cost in a step that ends at these ages."""
        cost, far = self._looked_up(self._cost_table, age)
        if far.any():
            plant, ages = np.nonzero(far)[-1], np.broadcast_to(age, far.shape)[far]
            cost[far] = np.einsum("cab,cab->c", self._open_loop.beyond_table(plant, ages), self.weight[plant])
        return cost

    def age_costs(self, count: int) -> np.ndarray:
        """(plants, count) `cost_at` the ages 0 to count - 1."""
        return np.ascontiguousarray(self.cost_at(np.arange(count)[:, None]).T)

    def allocate(self, copies: int) -> tuple[Estimate, Measurements, Workspace]:
        plants, n, _ = self.shape

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((*shape, copies))

        return (
            Estimate(zeros(plants, n, n), zeros(2, plants, n)),
            Measurements(np.zeros(copies, np.int64), zeros(0), zeros(self._dynamics.first[-1])),
            Workspace(zeros(n), zeros(n), zeros(), zeros(n, n)),
        )

    def covariance(self, estimate: Estimate) -> np.ndarray:
        return estimate.covariance.transpose(3, 0, 1, 2)

    def error(self, estimate: Estimate) -> np.ndarray:
        return estimate.error[_GATEWAY].transpose(2, 0, 1)

    def draw_error(self, estimate: Estimate, stream: np.ndarray) -> Stage:
        return stage(fill_normal, stream, estimate.error.reshape(-1, len(stream)))

    def error_root(self, covariance: np.ndarray) -> np.ndarray:
        """Of d - e, which is independent of e by the orthogonality principle."""
        return square_root(covariance - self.fresh)

    def scale_error(self, estimate: Estimate, root: np.ndarray, copies: slice) -> None:
        own, gateway = estimate.error[..., copies]
        own[...] = np.einsum("pab,pbc->pac", self._fresh_root, own)
        gateway[...] = own + np.einsum("cpab,pbc->pac", root, gateway)

    def sense(self, estimate: Estimate, seen: Measurements, stream: np.ndarray) -> Stage:
        return stage(fill_normal, stream, seen.noise)

    def advance(
        self, estimate: Estimate, seen: Measurements, work: Workspace, result: StepResult
    ) -> list[Stage]:
        P, error = estimate
        last_age, table, held = self.last_age, self._open_loop.table, self._open_loop.held
        return [
            stage(_age, self.A, self.Q, table, held, last_age, P, work.matrix, result),
            stage(_move_errors, self._dynamics, last_age, result.age, seen.noise, error, work),
            stage(_score, self.weight, P, error[_GATEWAY], result),
        ]

    def _lost_costs(self, prior: np.ndarray) -> np.ndarray:
        """(states, plants) each plant's cost after a step without its estimate."""
        grown = np.einsum("spab,pab->sp", prior, self.A.mT @ self.weight @ self.A) + self._costs(self.Q)
        return np.minimum(grown, self._held_costs)

    def look_ahead(self, prior: np.ndarray, outcomes: np.ndarray, as_cost: bool) -> np.ndarray:
        if len(self.A) > MAX_SENSORS:
            raise UnsupportedError(
                f"sets of recovered plants are limited to {MAX_SENSORS} plants, and there are {len(self.A)}; "
                "use expected_covariance"
            )
        recovered = outcomes[..., None] >> np.arange(len(self.A)) & 1 == 1
        if as_cost:
            return np.where(recovered, self._costs(self.fresh), self._lost_costs(prior)[:, None]).sum(axis=2)
        return np.where(recovered[..., None, None], self.fresh, self._open_loop.step(prior)[:, None])

    def mean_after(self, prior: np.ndarray, chance: np.ndarray, as_cost: bool) -> np.ndarray:
        """E[P'], or its (states,) cost, from each plant's (states, plants) chance of being recovered."""
        if as_cost:
            return (chance * self._costs(self.fresh) + (1 - chance) * self._lost_costs(prior)).sum(axis=1)
        chance = chance[..., None, None]
        return chance * self.fresh + (1 - chance) * self._open_loop.step(prior)

    def lossless_covariance(self) -> np.ndarray:
        return self.fresh.copy()

    def steady_covariance(self, rates: np.ndarray) -> np.ndarray | None:
        """The mean of P, exactly, if each step recovers each plant independently with its rate."""
        loops = np.sqrt(1 - np.asarray(rates))[:, None, None] * self.A
        if not all(map(modes.decays, loops)):
            return None
        parts = zip(rates, loops, self.fresh, self.Q, strict=True)
        return np.array([total_weight(loop.T, rate * P + (1 - rate) * Q) for rate, loop, P, Q in parts])


@kernel
def _age(
    A: np.ndarray,
    Q: np.ndarray,
    table: np.ndarray,
    held: np.ndarray,
    last_age: np.ndarray,
    P: np.ndarray,
    room: np.ndarray,
    result: StepResult,
    start: int,
    stop: int,
) -> None:
    """The new ages, and their covariances: from the table, or beyond it by one more prediction."""
    lanes, n, listed = span(start, stop), A.shape[1], table.shape[1]
    for i in range(len(A)):
        age, last = result.age[i], last_age[i]
        for j in lanes:
            age[j] = (age[j] + 1) * (not result.recovered[i, j])
        beyond = False
        for j in lanes:
            result.diverged[j] |= age[j] >= last
            beyond |= age[j] >= listed
        if beyond:
            predict(A[i], Q[i], P[i], room, lanes)
        for a in range(n):
            for b in range(n):
                for j in lanes:
                    if age[j] < listed:
                        P[i, a, b, j] = table[i, np.uint64(age[j]), a, b]
                    elif age[j] >= last:
                        P[i, a, b, j] = held[i, a, b]


@kernel
def _move_errors(
    plants: ErrorDynamics,
    last_age: np.ndarray,
    age: np.ndarray,
    noise: np.ndarray,
    error: np.ndarray,
    work: Workspace,
    start: int,
    stop: int,
) -> None:
    """The true errors of the step that ended at `age`. Where P is held, so is the gateway's error."""
    lanes, next_own, next_gateway = span(start, stop), work.gain, work.vector
    for i in range(len(age)):
        own, gateway, last = error[_SENSOR, i], error[_GATEWAY, i], last_age[i]
        w, v = noise[plants.first[2 * i] :], noise[plants.first[2 * i + 1] :]
        for a in range(len(own)):
            for j in lanes:
                next_own[a, j] = next_gateway[a, j] = 0.0
        add_product(plants.F[i], own, next_own, lanes)
        add_product(plants.from_process[i], w, next_own, lanes)
        add_product(plants.from_sensor[i], v, next_own, lanes)
        add_product(plants.A[i], gateway, next_gateway, lanes)
        add_product(plants.Q_root[i], w, next_gateway, lanes)
        for a in range(len(own)):
            for j in lanes:
                own[a, j] = next_own[a, j]
            for j in lanes:
                sent, moved, kept = next_own[a, j], next_gateway[a, j], gateway[a, j]
                gateway[a, j] = sent if age[i, j] == 0 else (moved if age[i, j] < last else kept)


@kernel
def _score(
    weight: np.ndarray, P: np.ndarray, error: np.ndarray, result: StepResult, start: int, stop: int
) -> None:
    lanes, n = span(start, stop), weight.shape[1]
    for j in lanes:
        result.steps[j] += 1
        result.trace[j] = result.cost[j] = result.squared_error[j] = 0.0
    for i in range(len(weight)):
        for a in range(n):
            for j in lanes:
                result.trace[j] += P[i, a, a, j]
                result.squared_error[j] += error[i, a, j] * error[i, a, j]
            for b in range(n):
                factor = weight[i, a, b]
                if factor != 0:
                    for j in lanes:
                        result.cost[j] += factor * P[i, a, b, j]
