"""One plant that pays a price for each packet, on links whose levels are Markov chains.

The savings D of `fresh.py` now depend on the joint state s of the plant's links, whose transition is T:

    D(a, s) = c(a) - y(s) + min(T D(a + 1), min over links of (1 - success(s)) T D(a + 1) + price(s))

If the state is known a step late, the packet meets the next state, and the term is T ((1 - success) D).
Take any y, pass down the ages, and sum this equation along a run of any policy. The D cancel, but for age 0:

    mean of cost and charges >= E y(s) + E min(D(0, s), 0),    with s from its stationary law.

So every y gives a lower bound, and the y with D(0, s) = 0 gives the least mean. The cap on ages is as in
`fresh.py`, which here needs y <= c(L).
"""

import numpy as np

from baselines.ages.chains import ProductChain

_ITERATIONS, _TOLERANCE = 40, 1e-4
_NUDGE = 1e-3  # of the mean, for a slope


class LastingPlant:
    """Holds the latest `saving`, as (ages, states), and starts each solution from the one before."""

    def __init__(self, chain: ProductChain, success: np.ndarray, late: bool, mean: float) -> None:
        """`success` is (channels, levels), and `mean` a guess at the least mean."""
        self.chain, self._late = chain, late
        self._loss = 1 - chain.in_each_state(success)
        self._chance = 1 - chain.expect(self._loss.T).T if late else 1 - self._loss
        self._charged = np.full(len(chain.law), mean)  # y
        self.saving, self._price = np.empty((2, 0, len(chain.law)))

    def _pass_down(self, cost: np.ndarray, price: np.ndarray, charged: np.ndarray) -> np.ndarray:
        """(ages, states) T D(a), but D(0) itself in the first row."""
        expect, result = self.chain.expect, np.empty((len(cost), len(charged)))
        useful = self._chance > 0
        later = np.full(
            len(charged), (price[useful] / self._chance[useful]).min(initial=len(cost) * cost[-1])
        )
        waiting = later
        for age in range(len(cost) - 1, -1, -1):
            sending = expect((self._loss * later).T).T if self._late else self._loss * waiting
            sending += price
            later = np.minimum(waiting, sending.min(axis=0)) + (cost[age] - charged)
            waiting = result[age] = expect(later) if age else later
        return result

    def gain_from(self, cost: np.ndarray) -> float:
        """At most what these costs, with a higher cap, would add to the latest solution's mean."""
        return float(self.chain.law @ (self._pass_down(cost, self._price, self._charged)[0] - self.saving[0]))

    def solve(self, cost: np.ndarray, price: np.ndarray) -> float:
        """A lower bound on the least mean, and close to it, at these (channels, levels) prices."""
        law, price = self.chain.law, self.chain.in_each_state(price)
        self._price = price
        charged, best, length = np.minimum(self._charged, cost[-1]), -np.inf, np.ones(1)
        for iteration in range(_ITERATIONS):
            saving = self._pass_down(cost, price, charged)
            miss, mean = saving[0], law @ charged
            if (bound := mean + law @ np.minimum(miss, 0)) > best:
                best, self._charged, self.saving = bound, charged, saving
            if (
                law @ np.abs(np.where(charged < cost[-1], miss, np.minimum(miss, 0))) <= _TOLERANCE * mean
                or not cost[-1]
            ):
                break
            if iteration % 3 == 0:
                nudge = _NUDGE * (abs(mean) or cost[-1])
                length = np.maximum((miss - self._pass_down(cost, price, charged + nudge)[0]) / nudge, 1)
            # Newton's step for y. D(0) sums y over the `length` steps until a recovery, so it has that slope
            # along what the chain remembers, and a slope of 1 along what the chain forgets.
            remembered = self.chain.expect(miss)
            charged = np.minimum(charged + miss - remembered + remembered / length, cost[-1])
        return float(best)
