"""One plant that pays a price for each packet, on links whose levels are drawn afresh in each step.

With c(a) the cost of a step that ends at age a and g the least mean of cost and charges, let D(a) be what
it saves to end a step at age 0 instead of age a. The Bellman equation is

    D(a) = c(a) - g + E min(D(a + 1), min over links of (1 - success) D(a + 1) + price),    D(0) = 0.

For a given g, one pass down the ages gives D(0). Newton's method on g is then policy iteration.

Ages end at a cap L, in the plant's favour: from there it may be recovered at the least price for a success,
with no further wait, or stay for ever at the cost c(L). As costs rise with age, g is a lower bound.
"""

import numpy as np

from relay_gym.runtime.jit import compiled, entry

_ITERATIONS, _TOLERANCE = 200, 1e-12


@compiled
def _choose(
    saving: float,
    links: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    open_: np.ndarray,
    taken: np.ndarray,
) -> tuple[float, float]:
    """The chance of not being recovered and the mean charge, with the best link that is on offer.

    `taken` gets the chance of using each. `order` ranks them, and changes little from one age to the next.
    """
    channel, success, chance, price = links
    for end in range(1, len(order)):
        link, place = order[end], end
        surplus = success[link] * saving - price[link]
        while place and success[order[place - 1]] * saving - price[order[place - 1]] < surplus:
            order[place] = order[place - 1]
            place -= 1
        order[place] = link
    open_[:], taken[:] = 1.0, 0.0  # for each channel, the chance that it is at none of the better levels
    waiting, lost, charge = 1.0, 0.0, 0.0
    for link in order:
        if waiting <= 0 or success[link] * saving <= price[link]:
            break
        share = chance[link] / max(open_[channel[link]], chance[link])
        taken[link] = waiting * (1.0 if share > 1 - 1e-12 else share)
        open_[channel[link]] -= chance[link]
        waiting -= taken[link]
        lost += taken[link] * (1 - success[link])
        charge += taken[link] * price[link]
    return lost + waiting, charge


@entry
def solve_fresh(
    cost: np.ndarray,
    channel: np.ndarray,
    success: np.ndarray,
    chance: np.ndarray,
    price: np.ndarray,
    mean: float,
) -> tuple[float, np.ndarray, np.ndarray]:
    """g, the (ages,) savings D, and how often a step uses each of the offers.

    An offer is one level of one link: its `channel`, `success` above 0, `chance` above 0 and `price`. Offers
    on one channel exclude each other, and channels are independent. `mean` is a guess at g.
    """
    links, cap = (channel, success, chance, price), len(cost) - 1
    order, open_, taken = np.arange(len(price)), np.empty(len(price)), np.empty(len(price))
    saving, used = np.empty(cap + 1), np.empty(len(price))
    for _ in range(_ITERATIONS):
        mean = min(mean, cost[cap])
        # D, and the steps and packets until a recovery.
        later, steps, used[:] = len(cost) * cost[cap], 0.0, 0.0
        for link in range(len(price)):
            if price[link] < later * success[link]:
                later, used[:] = price[link] / success[link], 0.0
                used[link] = 1 / success[link]
        for age in range(cap, -1, -1):
            lost, charge = _choose(later, links, order, open_, taken)
            later = saving[age] = cost[age] - mean + lost * later + charge
            steps = 1 + lost * steps
            for link in range(len(price)):
                used[link] = taken[link] + lost * used[link]
        if mean == cost[cap] and later >= 0:  # never to send is best
            return mean, saving, np.zeros(len(price))
        proven = mean + min(later, 0.0)  # a step ends at age 0 with a probability of at most 1
        mean += later / steps
        if abs(later / steps) <= _TOLERANCE * mean:
            break
    return proven, saving, used / steps
