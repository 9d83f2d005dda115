"""A lower bound on the long-run mean of Tr P under any policy that keeps to the budget.

1. Each recovered measurement needs a received packet of its own. Even with the gains known ahead,
   the budget buys only so many packets a step on average; weak duality bounds that number.
2. The filter's step is concave and increasing in the information matrix, and Tr P is convex and
   decreasing in it. By Jensen's inequality, recovering sensor i in a share s_i of the steps is no
   better than recovering it always, with noise variance r_i / s_i.
3. That filter's steady Tr P is convex in s. We minimise it over the shares that 1 allows, and
   subtract the duality gap, so that stopping early cannot raise the bound.
"""

import functools

import numpy as np

from baselines.gains import fade_quantiles
from relay_gym.model.kalman import Plant
from relay_gym.model.network import network
from relay_gym.model.reception import loss_on_curve
from relay_gym.scenario import Scenario, Source


def _packet_limits(scenario: Scenario) -> tuple[np.ndarray, float]:
    """The most packets a step that each transmitter, and all together, can deliver on average."""
    net = network(scenario)
    snr = net.curves.knee**2 * np.concatenate([[0], np.geomspace(1e-8, 1e8, 8000)])
    success = 1 - loss_on_curve(net.curves, np.sqrt(snr))
    # The best success less its price, per unit of SNR. Each cell is credited with the success at its
    # top, and the result is convex in the price, so both the grid and the interpolation err upwards.
    prices = np.concatenate([[0], np.geomspace(1e-9, 1e9, 800)]) / net.curves.knee**2
    surplus = np.array([(np.append(success[1:], success[-1]) - price * snr).max() for price in prices])
    levels = np.tile((np.arange(2048)[:, None] + 0.5) / 2048, len(net.fading.mean))
    gain = (net.fading.mean * np.maximum(fade_quantiles(scenario, levels), 1e-300))[:, : net.transmitters]
    up = 1 - net.links.failure
    multipliers = np.geomspace(1e-8, 1e4, 120) / max(scenario.power_budget, 1e-30)
    worth = np.maximum(up, 1e-30) * np.maximum(gain, 1e-200)
    packets = np.array(
        [up * np.interp(multiplier / worth, prices, surplus).mean(axis=0) for multiplier in multipliers]
    )
    packets = np.where(np.isinf(gain[0]), up, packets)
    cost = multipliers * scenario.power_budget
    return np.minimum((packets + cost[:, None]).min(axis=0), 1), float((packets.sum(axis=1) + cost).min())


def _steady_trace(plant: Plant, precision: np.ndarray) -> float:
    """Tr P after 2^14 steps from P = 0, which approaches the steady value from below; by doubling."""
    A, G, P = plant.A.T, plant.C.T @ (precision[:, None] * plant.C), plant.Q
    for _ in range(14):
        if not np.trace(P) < plant.ceiling or np.abs(A).max() > 1e100:
            break
        step = np.linalg.inv(np.eye(len(A)) + G @ P)
        A, G, P = A @ step @ A, G + A @ step @ G @ A.T, P + A.T @ P @ step @ A
    return min(float(np.trace(P)), plant.ceiling)


@functools.lru_cache(maxsize=16)
def _bound(scenario: Scenario) -> float:
    from scipy.optimize import minimize

    net = network(scenario)
    plant, (each, total) = net.plant, _packet_limits(scenario)
    most = each[: net.sensors].copy()
    np.add.at(most, net.speaker, each[net.sensors + net.listener])
    most = np.clip(most, 1e-9, 1)
    # The innovation quantiser's noise is least at P = Q.
    floor = np.einsum("ia,ab,ib->i", plant.C, plant.Q, plant.C)
    noise = np.maximum(
        plant.R + plant.delta * (plant.signal + plant.innovation * floor), 1e-10 * floor + 1e-100
    )

    def trace(share: np.ndarray) -> float:
        return _steady_trace(plant, np.maximum(share, 0) / noise)

    if most.sum() <= total or trace(most) == 0:
        return trace(most)
    share = most * total / most.sum()
    scale, budget = trace(share), {"type": "ineq", "fun": lambda s: total - s.sum()}
    share = minimize(
        lambda s: trace(s) / scale,
        share,
        method="SLSQP",
        bounds=[(1e-9, m) for m in most],
        constraints=budget,
        tol=1e-9,
    ).x
    value = trace(share)
    slope = np.array([(trace(share + 1e-6 * axis) - value) / 1e-6 for axis in np.eye(net.sensors)])
    order = np.argsort(slope)
    corner = np.diff(np.minimum(np.cumsum(most[order]), total), prepend=0)
    return max(value + float(slope[order] @ (corner - share[order])), trace(most))


def lower_bound(scenario: Source) -> float:
    """No policy that forwards or XORs within the budget has a lower long-run mean of Tr P."""
    return _bound(Scenario.load(scenario))
