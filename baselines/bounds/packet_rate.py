"""A bound by Jensen's inequality on the Riccati equation, at the highest packet rates that the power allows.

1. Each recovered measurement needs a slot, and a received packet of its own. Even with the gains known
   ahead, the power buys only so many packets a step on average; weak duality bounds that number.
2. The filter's step is concave and increasing in the information matrix, and Tr(W P) is convex and
   decreasing in it. By Jensen's inequality, recovering sensor i in a share s_i of the steps is no
   better than recovering it always, with noise R_i / s_i.
3. That filter's steady cost is convex in s. We minimise it over the shares that 1 allows, and
   subtract the duality gap, so that stopping early cannot raise the bound.

Every grid rounds in favour of the packets, and so lowers the bound.
"""

from collections.abc import Callable

import numpy as np

from baselines.bounds.method import BoundMethod
from baselines.bounds.terms import Terms
from baselines.gains import faded
from baselines.mdp import features
from relay_gym.expectation import lossless_covariance
from relay_gym.model.estimators.whitening import optimistic_rows
from relay_gym.model.network import network
from relay_gym.model.reception import loss_on_curve
from relay_gym.model.riccati import steady_prediction, total_weight, update
from relay_gym.scenario import Scenario

_FADES = 2048
_LEAST_SHARE = 1e-9


def priced_packets(scenario: Scenario, terms: Terms, links: int) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers, and for each the most packets less multiplier times power on each of the first `links`.

    So at the mean power u, link k delivers at most packets[m, k] + multipliers[m] * u a step, for every m.
    """
    net = network(scenario)
    snr = net.curves.knee**2 * np.concatenate([[0], np.geomspace(1e-8, 1e8, 8000)])
    # The best success less its price, per unit of SNR. Each cell is credited with the success at its
    # top, and the result is convex in the price, so both the grid and the interpolation err upwards.
    prices = np.concatenate([[0], np.geomspace(1e-9, 1e9, 800)]) / net.curves.knee**2
    surplus = []  # for each length of packet
    for curve in range(len(net.packet_lengths)):
        success = 1 - loss_on_curve(net.curves, np.append(np.sqrt(snr[1:]), np.sqrt(snr[-1])), curve)
        surplus.append(np.array([(success - price * snr).max() for price in prices]))

    tops = np.tile(np.arange(1, _FADES + 1)[:, None] / _FADES - 1e-12, len(net.fading.mean))
    gain = faded(net.fading.mean, net.fading.law.quantile(tops))[:, :links]
    up = 1 - net.links.failure[net.links.sender[:links]]
    strength = np.maximum(up, 1e-30) * np.maximum(gain, 1e-200)
    alive = (gain > 0) / _FADES  # a link in outage delivers nothing
    multipliers = np.geomspace(1e-8, 1e4, 120) / (terms.supply or 1e-60)  # packets for a unit of power
    by_link = [
        np.interp(multipliers[:, None] / strength[:, k], prices, surplus[net.curve[k]]) @ alive[:, k]
        for k in range(links)
    ]
    return multipliers, up * np.where(np.isinf(gain[0]), 1, np.column_stack(by_link))


def _packet_limits(scenario: Scenario, terms: Terms) -> tuple[np.ndarray, float]:
    """The most packets a step that each transmitter, and all together, can deliver on average."""
    multipliers, packets = priced_packets(scenario, terms, network(scenario).transmitters)
    own_supply = terms.supply if terms.harvest is None else terms.harvest
    each = np.minimum((packets + multipliers[:, None] * own_supply).min(axis=0), 1)
    total = float((packets.sum(axis=1) + multipliers * terms.supply).min())
    return each, min(total, each.sum(), np.inf if terms.slots is None else terms.slots)


def steady_cost(scenario: Scenario, terms: Terms) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The convex function of step 3: from the (sensors,) shares, the steady Tr(W P) and its gradient."""
    net = network(scenario)
    A, Q = net.plant.A, net.plant.Q
    rows = np.split(optimistic_rows(net.plant, lossless_covariance(scenario)), net.plant.outputs.first[1:-1])

    def cost_and_slope(share: np.ndarray) -> tuple[float, np.ndarray]:
        H = np.vstack([np.sqrt(s) * part for s, part in zip(share, rows, strict=True)])
        P, _ = steady_prediction(A, Q, H)
        posterior, kept, _ = update(P, H)
        lasting = total_weight(A @ kept, terms.weight)
        effects = [part @ posterior @ A.T for part in rows]
        return float(np.sum(terms.weight * P)), -np.array([np.sum(e @ lasting * e) for e in effects])

    return cost_and_slope


def _compute(scenario: Scenario, terms: Terms) -> float:
    """The least steady Tr(W P) over the shares of steps in which each sensor could be recovered."""
    from scipy.optimize import minimize

    net = network(scenario)
    each, total = _packet_limits(scenario, terms)
    most = each[: net.sensors].copy()
    hears = net.fading.mean[net.transmitters :] > 0
    np.add.at(most, net.speaker, hears * each[net.sensors + net.listener])
    most, total = np.clip(most, _LEAST_SHARE, 1), max(total, net.sensors * _LEAST_SHARE)
    cost_and_slope = steady_cost(scenario, terms)
    unlimited = cost_and_slope(most)[0]
    if most.sum() <= total or unlimited == 0:
        return unlimited

    # Search near 1 in both the cost and the shares, as the optimiser's tolerances are absolute.
    start = most * total / most.sum()
    scale, unit = cost_and_slope(start)[0], total / net.sensors

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        cost, slope = cost_and_slope(np.maximum(x * unit, _LEAST_SHARE))
        return cost / scale, slope * unit / scale

    within_total = {"type": "ineq", "fun": lambda x: net.sensors - x.sum(), "jac": lambda x: -np.ones(len(x))}
    limits = [(_LEAST_SHARE / unit, limit / unit) for limit in most]
    found = minimize(
        scaled, start / unit, jac=True, method="SLSQP", bounds=limits, constraints=within_total, tol=1e-12
    )

    share = np.maximum(found.x * unit, _LEAST_SHARE)
    cost, slope = cost_and_slope(share)
    order = np.argsort(slope)
    corner = np.diff(np.minimum(np.cumsum(most[order]), total), prepend=0)
    return max(unlimited, cost + float(slope[order] @ (corner - share[order])))


bound = BoundMethod(
    _compute,
    assumes=[
        features.MEASUREMENTS,
        features.POWER,
        features.NO_CHANNELS,
        features.ONE_HOP,
        features.FORWARD_OR_XOR,
    ],
    ignores=[
        features.FINITE_BANK,
        features.FINITE_BATTERIES,
        features.RUNS_OF_LOSSES,
        features.LASTING_FADES,
        features.IMPERFECT_CSI,
    ],
)
