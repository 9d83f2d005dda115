"""The long-run optimum, by relative value iteration on all the plants' ages and all the links' levels.

    g + V(ages, s) = min over assignments of E[cost(new ages) + V(new ages, s')]

Each age is held at a cap, and the true optimum is then enclosed:

- Costs rise with age, so the capped problem's optimum is a lower limit.
- Its policy can run on the true ages, so that policy's true mean is an upper limit. It exceeds the capped
  mean by the sum over k of Prob(age >= cap + k) times the k-th rise in cost beyond the cap.

Both limits allow for the Bellman residual. The caps grow until the limits meet or the work runs out.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from baselines.ages.chains import ProductChain, count_states
from baselines.ages.finite import rates
from baselines.ages.growth import LARGEST
from baselines.ages.model import AgeModel
from relay_gym.runtime.progress import task

MAX_MOVES = 6_000_000  # states times assignments times patterns of lost packets
_WORK, _CALL_WORK = 1e9, 10_000  # moves over all iterations, and an iteration's overhead
_TOLERANCE = 1e-6  # of the mean
_DAMPING = 0.8  # below 1, so that a periodic schedule converges too
_FIRST_TAIL = 1e-2  # the share of a plant's cost that the first caps may leave out
_TAIL_STEPS, _BONUS = 64, 10.0


def first_caps(model: AgeModel) -> list[int]:
    """The ages that a plant reaches by waiting for its turn, and then by bad luck."""
    turn = math.ceil(model.plants / model.senders)
    rate = np.clip(rates(model).high, 1e-3, 0.999)
    return _within_range(
        model, [turn + 1 + math.ceil(math.log(_FIRST_TAIL) / math.log(each)) for each in rate]
    )


def _within_range(model: AgeModel, caps: list[int]) -> list[int]:
    """Lowered to where the costs, and those of some ages more, are still below their limit."""
    pairs = zip(model.rises, caps, strict=True)
    return [max(int(np.count_nonzero(rise.steps(cap) < 1e-40 * LARGEST)), 1) for rise, cap in pairs]


def _chains(model: AgeModel) -> tuple[np.ndarray, np.ndarray]:
    """A link for each chain, and the (plants, channels) chain that each link follows."""
    plant, channel = np.indices((model.plants, model.channels))
    follows: np.ndarray = channel if model.shared else plant * model.channels + channel
    return np.unique(follows), follows


def count_moves(model: AgeModel, caps: list[int]) -> int:
    if model.capacity > 1:
        assignments = math.comb(model.plants, model.senders)
    else:
        assignments = math.perm(max(model.plants, model.channels), model.senders)
    stationary = model.stationary.reshape(model.plants * model.channels, -1)[_chains(model)[0]]
    return math.prod(cap + 1 for cap in caps) * count_states(stationary) * assignments * 2**model.senders


def _assignments(model: AgeModel) -> np.ndarray:
    """(assignments, plants) channels, or -1. A packet never does harm, so each assignment is full."""
    rows = []
    for plants in itertools.combinations(range(model.plants), model.senders):
        channels = itertools.permutations(range(model.channels), model.senders)
        for chosen in [0] if model.capacity > 1 else channels:
            rows.append(np.full(model.plants, -1))
            rows[-1][list(plants)] = chosen
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class AgeOptimum:
    mean: float
    error: float
    assignments: np.ndarray  # (assignments, plants)
    policy: np.ndarray  # (joint levels, ages of plant 0, ages of plant 1, ...) the number of the assignment
    places: np.ndarray  # (chains, levels), as in `ProductChain`
    links: np.ndarray  # (chains,) the link that shows each chain

    def decide(self, age: np.ndarray, level: np.ndarray) -> np.ndarray:
        """(states, plants) channels, from those ages and the (states, plants, channels) known levels."""
        joint = self.places[np.arange(len(self.links)), level.reshape(len(age), -1)[:, self.links]].sum(
            axis=1
        )
        return self.assignments[self.policy[joint, *np.minimum(age, np.array(self.policy.shape[1:]) - 1).T]]


class _CappedMDP:
    """Arrays over its states are (joint levels, joint ages)."""

    def __init__(self, model: AgeModel, caps: list[int]) -> None:
        from scipy import sparse

        assert model.transition is not None
        self.model, self.caps, self.assignments = model, np.array(caps), _assignments(model)
        self.links, follows = _chains(model)
        by_link = (
            each.reshape(follows.size, *each.shape[2:]) for each in (model.transition, model.stationary)
        )
        self.chain = ProductChain(*(each[self.links] for each in by_link))
        self.ages = np.indices(self.caps + 1).reshape(model.plants, -1)
        self.cost = sum(model.costs(i, cap)[self.ages[i]] for i, cap in enumerate(caps))
        self.shape = len(self.chain.law), self.ages.shape[1]

        # (assignments, plants, joint levels) each plant's chance of recovery
        success = np.take_along_axis(model.success, self.chain.levels[follows], axis=2)
        self.chance = success[np.arange(model.plants), self.assignments] * (self.assignments >= 0)[..., None]
        strides = np.cumprod(np.append(1, self.caps[:0:-1] + 1))[::-1]
        older = np.minimum(self.ages + 1, self.caps[:, None]) * strides[:, None]
        arrives = np.array(list(itertools.product((0, 1), repeat=model.senders)))
        columns, entries = np.empty((2, len(self.assignments), *self.shape, len(arrives)))
        for k, channel in enumerate(self.assignments):
            sends = channel >= 0
            own = self.chance[k, sends].T[:, None]
            entries[k] = np.where(arrives, own, 1 - own).prod(axis=2)[:, None]
            columns[k] = (older.sum(axis=0) - arrives @ older[sends]).T
        columns += np.arange(self.shape[0])[:, None, None] * self.shape[1]
        starts = np.arange(0, entries.size + 1, len(arrives), dtype=np.int32)
        # From an assignment and a state to the new ages, at the same levels.
        self.moves = sparse.csr_array(
            (entries.ravel(), columns.astype(np.int32).ravel(), starts),
            (len(starts) - 1, math.prod(self.shape)),
        )
        self.work = 0.0

    def backup(self, values: np.ndarray) -> np.ndarray:
        """(assignments, joint levels, joint ages) the expected cost and value after a step."""
        self.work += self.moves.nnz + _CALL_WORK
        ahead = self.cost + (values if self.model.late else self.chain.expect(values))
        each = (self.moves @ ahead.ravel()).reshape(-1, *self.shape)
        return np.array([self.chain.expect(one) for one in each]) if self.model.late else each

    def advance(self, mass: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Next step's probabilities, where (assignments, joint levels, joint ages) flags give the policy."""
        self.work += self.moves.nnz + _CALL_WORK
        each = (
            np.array([self.chain.advance(mass * one) for one in chosen]) if self.model.late else mass * chosen
        )
        moved = (each.ravel() @ self.moves).reshape(self.shape)
        return moved if self.model.late else self.chain.advance(moved)

    def iterate(self, values: np.ndarray, work: float) -> tuple[float, float, np.ndarray]:
        """The mean, the largest residual over (cost + g), and the values.

        Each recurrent class of the levels has its own g. An episode stays in the one that it starts in.
        """
        law, classes = self.chain.law, self.chain.classes()
        within_class = law / np.bincount(classes, law)[classes]
        while True:
            change = self.backup(values).min(axis=0) - values
            g = np.bincount(classes, within_class * change[:, 0])[classes, None]
            residual = float((np.abs(change - g) / (self.cost + g + 1e-300)).max())
            if residual < _TOLERANCE / 20 or self.work > work:
                return float(law @ change[:, 0]), residual, values
            values = values + _DAMPING * (change - g)

    def policy(self, values: np.ndarray, mean: float) -> tuple[np.ndarray, np.ndarray]:
        """Each state's assignment, and what it loses against the best.

        The capped problem may leave a plant at its cap, where the true cost goes on rising. So a recovery
        from there earns a bonus if that cost has no limit, and the faster it grows the higher the bonus.
        """
        model, bonus = self.model, np.zeros(self.model.plants)
        for plant in np.argsort(model.growth):
            if model.growth[plant] > 1 - 1e-6:
                bonus[plant] = _BONUS * (bonus.max() + model.costs(plant, self.caps[plant])[-1] + mean)
        chance = self.chain.expect(self.chance.T.copy()).T if model.late else self.chance
        each = self.backup(values)
        policy = (each - (chance.mT * bonus) @ (self.ages == self.caps[:, None])).argmin(axis=0)
        return policy, np.take_along_axis(each, policy[None], axis=0)[0] - each.min(axis=0)

    def law(self, chosen: np.ndarray, work: float) -> np.ndarray | None:
        """The long-run law from ages of 0, until even the caps' probabilities have settled; else None."""
        mass, before = np.zeros(self.shape), np.full(self.model.plants, np.inf)
        mass[:, 0] = self.chain.law
        for round_ in itertools.count(1):
            for _ in range(round_ * (int(self.caps.max()) + 8)):
                mass += _DAMPING * (self.advance(mass, chosen) - mass)
            at_caps = (self.ages == self.caps[:, None]) @ mass.sum(axis=0)
            if np.allclose(at_caps, before, rtol=0.01, atol=1e-300):
                return mass
            if self.work > work:
                break
            before = at_caps
        return None

    def excess(self, plant: int, mass: np.ndarray, chosen: np.ndarray) -> float:
        """What a plant's ages beyond its cap add to the mean."""
        cap, rise = self.caps[plant], self.model.rises[plant]
        steps = rise.steps(cap + _TAIL_STEPS + 1)[cap:]
        steps, stays, beyond = steps[steps < 1e-10 * LARGEST], self.ages[plant] == cap, []
        if len(steps) < 2:
            return math.inf
        for _ in steps:
            mass = self.advance(mass * stays, chosen) * stays
            beyond.append(mass.sum())
        total, half = float(steps[:-1] @ beyond[:-1]), len(steps) // 2
        if not beyond[-1]:
            return total
        # From here on, the probabilities are taken to fall geometrically.
        decay = min((beyond[-1] / beyond[-1 - half]) ** (1 / half), 1.0)
        if decay * rise.growth >= 1 - 1e-9:
            return math.inf
        return total + beyond[-1] * rise.steps(cap + len(steps), decay)[-1]


@functools.lru_cache(maxsize=4)
def solve_ages(model: AgeModel) -> AgeOptimum | None:
    """The narrowest enclosure that the work allows, or None if there is none. `first_caps` must fit."""
    caps, work, best = first_caps(model), _WORK, None
    values = np.zeros([1] * (1 + model.plants))
    with task("solving optimal"):
        while work > 0:
            mdp = _CappedMDP(model, caps)
            shape = (mdp.shape[0], *mdp.caps + 1)
            values = np.pad(
                values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)], "edge"
            )
            mean, residual, values = mdp.iterate(values.reshape(mdp.shape), work / 2)
            policy, regret = mdp.policy(values, mean)
            chosen = policy == np.arange(len(mdp.assignments))[:, None, None]
            if residual >= 1 or (mass := mdp.law(chosen, work)) is None:
                break
            at_cap = mdp.ages == mdp.caps[:, None]
            excess = np.array([mdp.excess(plant, mass, chosen) for plant in range(model.plants)])
            lost = (mass * regret).sum(axis=0)
            low = mean * (1 - residual) / (1 + residual)
            # A tenth more covers what the law and the tails may still be off by.
            high = (mean * (1 + residual) + 1.1 * (excess.sum() + lost.sum())) / (1 - residual)
            if best is None or high - low < 2 * best.error:
                places = mdp.chain.places
                best = AgeOptimum(
                    (low + high) / 2,
                    (high - low) / 2,
                    mdp.assignments,
                    policy.reshape(shape),
                    places,
                    mdp.links,
                )
            if high - low <= _TOLERANCE * mean or residual > _TOLERANCE:
                break
            blame = excess + at_cap @ lost
            wider = [
                math.ceil(1.6 * cap) if each >= 0.01 * blame.max() else cap
                for cap, each in zip(caps, blame, strict=True)
            ]
            wider = _within_range(model, wider)
            while count_moves(model, wider) > MAX_MOVES:
                wider = [(old + new) // 2 for old, new in zip(caps, wider, strict=True)]
            if wider == caps:
                break
            caps, values, work = wider, values.reshape(shape), work - mdp.work
    return best if best and math.isfinite(best.error) else None
