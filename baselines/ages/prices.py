"""The Lagrangian relaxation: a channel's capacity need hold only on average, and a packet pays a price.

    optimum >= sum over plants of min E[cost + price of the channel that it uses] - prices . capacity

That holds at any prices >= 0, and the plants are then solved apart. Where all the links on a channel share
their level, each level has a price of its own. Kelley's cutting planes find the best prices as if levels were
drawn afresh (`fresh.py`). If levels last, each plant is then solved on the joint state of its links
(`lasting.py`), and the prices are scaled to suit. Where those states are too many, the bound instead lets a
plant pick any level of any link whenever it likes, which no law of the levels can beat.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from baselines.ages.chains import ProductChain, count_states
from baselines.ages.fresh import solve_fresh
from baselines.ages.lasting import LastingPlant
from baselines.ages.model import AgeModel
from relay_gym.runtime.progress import task

_FIRST_CAP, _MOST_AGES_TIMES_OFFERS = 8, 2**18
_CAP_TOLERANCE = 1e-4  # a cap on ages is high enough once halving it changes a plant's mean by this share
_ROUNDS, _TOLERANCE = 40, 2e-5
_MOST_PLANES = 40  # that a round adds; with more plants, several share one
_WIDEST_STEP = 0.5  # of a price in one round, over the highest price
_MOST_STATES = 4096  # of one plant's links
_MOST_WORK, _AGE_WORK = 2e7, 1000  # for one pass down all the plants' ages, in states; and an age's overhead
_LITTLE_MEMORY = 0.03
_SCALES = 0.5, 4.0  # that are searched, on the prices for fresh levels


@dataclass(frozen=True, eq=False)
class Relaxation:
    bound: float
    prices: np.ndarray  # (channels, levels)
    # For each plant, (ages, states) what a recovery saves in a step that begins at that age, with the joint
    # state of its links numbered as in `ProductChain`. A single column holds for every state.
    savings: list[np.ndarray]


class _FreshPlant:
    """With `any_level`, every level of every link is on offer in each step."""

    def __init__(self, model: AgeModel, plant: int, *, any_level: bool) -> None:
        self.costs = functools.cache(functools.partial(model.costs, plant))
        self.offered = (model.stationary[plant] > 0) & (model.believed[plant] > 0)
        channel, chance = np.nonzero(self.offered)[0].copy(), model.stationary[plant][self.offered]
        if any_level:
            channel, chance = np.arange(len(channel)), np.ones(len(channel))
        self._offers = channel, model.believed[plant][self.offered], chance
        self.cap, self.mean, self.saving = _FIRST_CAP, float(model.least[plant]), np.empty(0)

    def solve(self, prices: np.ndarray, *, fit_cap: bool = False) -> np.ndarray:
        """Sets `mean` and `saving`, and returns how often a step uses each (channels, levels) offer."""
        arguments = *self._offers, prices[self.offered]
        self.mean, self.saving, used = solve_fresh(self.costs(self.cap), *arguments, self.mean)
        while fit_cap and self.cap * (len(used) + 4) < _MOST_AGES_TIMES_OFFERS:
            halved = solve_fresh(self.costs(self.cap // 2), *arguments, self.mean)[0]
            if self.mean - halved <= _CAP_TOLERANCE * self.mean:
                break
            self.cap *= 2
            self.mean, self.saving, used = solve_fresh(self.costs(self.cap), *arguments, self.mean)
        result = np.zeros(prices.shape)
        result[self.offered] = used
        return result


class _Dual:
    """A resource is a channel, or one level of a shared channel."""

    def __init__(self, model: AgeModel, *, any_level: bool) -> None:
        self.model = model
        self._groups = np.arange(0, model.plants, math.ceil(model.plants / _MOST_PLANES))
        self.plants = [_FreshPlant(model, plant, any_level=any_level) for plant in range(model.plants)]
        levels = model.success.shape[2]
        channel, level = np.indices((model.channels, levels))
        self.resource = channel * levels + level if model.shared else channel
        self.supply = model.capacity * np.bincount(self.resource.ravel(), model.stationary[0].ravel())

    def _demand(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least mean of each group of plants, and its (groups, resources) use."""
        used = [plant.solve(prices[self.resource], fit_cap=True) for plant in self.plants]
        use = [np.bincount(self.resource.ravel(), each.ravel()) for each in used]
        means = [plant.mean for plant in self.plants]
        return np.add.reduceat(means, self._groups), np.add.reduceat(use, self._groups)

    def _first_prices(self) -> np.ndarray:
        """In proportion to each resource's best success, at about the scale at which all are used up."""
        model = self.model
        shape = np.zeros(len(self.supply))
        best = model.believed * (model.stationary > 0)
        np.maximum.at(
            shape, self.resource, (best if model.shared else best.max(axis=2)[..., None]).mean(axis=0)
        )
        turn = math.ceil(model.plants / model.senders)
        scale = float(np.median([np.ptp(plant.costs(turn)) for plant in self.plants])) or 1.0
        factor, last = 8.0, None
        for _ in range(_ROUNDS):
            scarce = (self._demand(scale * shape)[1].sum(axis=0) - self.supply) @ shape > 1e-9
            factor **= 0.5 if last not in (None, scarce) or factor < 8 else 1
            if factor < 1.1:
                break
            scale, last = scale * factor if scarce else scale / factor, scarce
        return scale * shape

    def solve(self) -> Relaxation:
        """Each plant's mean is concave in the prices, with its use of the resources as the slope."""
        from scipy.optimize import linprog

        count, planes, heights = len(self._groups), [], []
        prices = best = self._first_prices() * (self.model.plants > self.model.capacity)
        highest, step = -np.inf, _WIDEST_STEP / 4
        # Prices in units of what the plants cost, as the solver's tolerances are absolute.
        unit = float(self._demand(best)[0].mean()) or 1.0
        for _ in range(_ROUNDS):
            mean, use = self._demand(prices)
            planes.append(np.hstack([np.eye(count), -use]))
            heights.append((mean - use @ prices) / unit)
            if (value := mean.sum() - prices @ self.supply) > highest:
                best, highest, step = prices, value, min(1.5 * step, _WIDEST_STEP)
            else:
                step *= 0.7
            reach = step * max(best.max() / unit, 0.01)
            limits = [(None, None)] * count + [(max(each - reach, 0), each + reach) for each in best / unit]
            objective = np.append(-np.ones(count), self.supply)
            found = linprog(objective, np.vstack(planes), np.concatenate(heights), bounds=limits)
            if not found.success or -found.fun * unit - highest <= _TOLERANCE * abs(highest):
                break
            prices = np.maximum(found.x[count:], 0) * unit
        bound = self._demand(best)[0].sum() - best @ self.supply
        savings = [_trusted(plant.saving[:, None] - plant.saving[0]) for plant in self.plants]
        return Relaxation(float(bound), best[self.resource], savings)


def _trusted(saving: np.ndarray) -> np.ndarray:
    """By the age at which a step begins, and only where the cap is still far off."""
    return np.maximum(saving[1 : len(saving) // 2 + 1], 0)


def can_follow_levels(model: AgeModel) -> bool:
    return model.transition is not None and max(map(count_states, model.stationary)) <= _MOST_STATES


def _with_lasting_levels(dual: _Dual, start: Relaxation) -> Relaxation | None:
    """None if that would take too long."""
    from scipy.optimize import minimize_scalar

    model, caps = dual.model, [plant.cap for plant in dual.plants]
    states = [count_states(each) for each in model.stationary]
    work = [_AGE_WORK + each * (model.channels if model.late else 1) for each in states]
    if model.transition is None or not can_follow_levels(model) or np.dot(caps, work) > _MOST_WORK:
        return None
    plants = [
        LastingPlant(
            ProductChain(model.transition[i], model.stationary[i]), model.success[i], model.late, own.mean
        )
        for i, own in enumerate(dual.plants)
    ]
    revenue = model.capacity * float((start.prices * model.stationary[0]).sum())

    def solve(i: int, scale: float = 1.0) -> float:
        return plants[i].solve(dual.plants[i].costs(caps[i]), scale * start.prices)

    def relaxation(means: list[float], scale: float) -> Relaxation:
        # D(0) is 0 but for a plant that never sends, whose savings all count from it.
        savings = [_trusted(each.saving - each.chain.expect(each.saving[0])) for each in plants]
        return Relaxation(sum(means) - scale * revenue, scale * start.prices, savings)

    means = []
    for i, plant in enumerate(plants):
        mean = solve(i)
        while np.dot(caps, work) + caps[i] * work[i] < _MOST_WORK:
            if plant.gain_from(dual.plants[i].costs(2 * caps[i])) <= _CAP_TOLERANCE * mean:
                break
            caps[i] *= 2
            mean = solve(i)
        means.append(mean)
    best = relaxation(means, 1.0)

    def negative_bound(log_scale: float) -> float:
        nonlocal best
        scale = math.exp(log_scale)
        tried = relaxation([solve(i, scale) for i in range(model.plants)], scale)
        best = max(best, tried, key=lambda each: each.bound)
        return -tried.bound

    # The bound is flat at its best prices, so they need a new scale only if memory has moved it.
    if revenue and abs(best.bound - start.bound) > _LITTLE_MEMORY * start.bound:
        minimize_scalar(negative_bound, bounds=np.log(_SCALES), options={"xatol": 0.15})
    return best


@functools.lru_cache(maxsize=4)  # a comparison needs it for its bound and for `index`
def relax(model: AgeModel) -> Relaxation:
    with task("pricing the channels"):
        dual = _Dual(model, any_level=False)
        as_if_fresh = dual.solve()
        if model.fresh:
            return as_if_fresh
        if lasting := _with_lasting_levels(dual, as_if_fresh):
            return lasting
        return Relaxation(_Dual(model, any_level=True).solve().bound, as_if_fresh.prices, as_if_fresh.savings)
