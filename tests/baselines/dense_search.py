"""The one-step optimum under any reception law, by brute force and with none of the project's code."""

import itertools
import math

import numpy as np
from scipy.special import log_ndtr, ndtr

from tests import reference


def success(link, snr):
    """The exact law."""
    snr = np.clip(snr, 1e-300, 1e300)
    if link.reception == "table":
        points, chance = np.array(link.table).T
        decibels = 10 * np.log10(snr)
        return np.interp(decibels, points, chance) * 10 ** (np.minimum(decibels - points[0], 0) / 10)
    if link.reception == "finite-blocklength":
        n = link.blocklength or 2 * link.bits
        nats = n * np.log1p(snr) / 2 + math.log(n) / 2 - link.bits * math.log(2)
        return ndtr(nats / np.sqrt(n * (1 - (1 + snr) ** -2.0) / 2 + 1e-300))
    return np.exp(link.bits * log_ndtr(np.sqrt(snr / (2 if link.reception == "qpsk" else 1))))


def thresholds(link):
    """SNRs all along the law's waterfalls."""
    if link.reception == "table":
        points, chance = np.array(link.table).T
        rising = np.diff(chance) > 0
        middles = (points[1:] + points[:-1])[rising] / 2
        return 10 ** (np.concatenate([points[1:][rising], middles]) / 10)
    snr = np.geomspace(1e-5, 1e5, 20_000)
    return np.interp([0.05, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.99, 0.999, 0.99999], success(link, snr), snr)


def objective(scenario, state, configuration):
    """The expected trace, as a function of (transmitters, ...) powers."""
    m, link = scenario.num_sensors, scenario.link
    packets = [1 << i for i in range(m)] + [int(mask) for mask in configuration]
    fates = itertools.product([False, True], repeat=len(packets))
    recovered = [reference.decodable(itertools.compress(packets, fate), m) for fate in fates]
    leaves = reference.traces(scenario, state.covariance)[recovered]

    def value(power):
        shape, power = power.shape[1:], power.reshape(len(power), -1)
        chances = [success(link, state.sensor_gain[i] * power[i]) for i in range(m)]
        for r, mask in enumerate(configuration):
            chance = success(link, state.relay_gain[r] * power[m + r])
            for i in range(m):
                chance = chance * (success(link, state.listen_gain[r, i] * power[i]) if mask >> i & 1 else 1)
            chances.append(chance * (1 - scenario.relays[r].failure_probability))
        mean = leaves[:, None]
        for chance in chances:
            lost, arrived = np.split(mean, 2)
            mean = lost + chance * (arrived - lost)
        return mean.reshape(shape)

    return value


def least_value(scenario, state, candidates=None, points=20_000, kept=12, seed=0):
    """Each node in turn takes what the others leave, on a lattice of their thresholds and of even steps.

    The best points then zoom in, by random steps of ever smaller size in random sets of nodes.
    """
    rng, m, budget = np.random.default_rng(seed), scenario.num_sensors, scenario.power_budget
    nodes = (*scenario.sensors, *scenario.relays)
    most = np.array([min(node.peak_power or np.inf, budget) for node in nodes])
    snr, size, best = thresholds(scenario.link), len(nodes), np.inf

    def complete(power, last):
        """Give the node `last` the rest. Where there is none, send nothing."""
        power = np.minimum(power.T, most).T
        power[last] = 0
        rest = budget - power.sum(axis=0)
        power[last] = np.clip(rest, 0, most[last])
        return power * (rest >= 0)

    for configuration in reference.configurations(scenario) if candidates is None else candidates:
        value, levels = objective(scenario, state, configuration), []
        for t, gain in enumerate([*state.sensor_gain, *state.relay_gain]):
            heard = [
                state.listen_gain[r, t] for r, mask in enumerate(configuration) if t < m and mask >> t & 1
            ]
            power = np.append(
                np.outer(1 / np.array([gain, *heard]), snr), most[t] * np.linspace(0, 1, 9) ** 2
            )
            levels.append(power[power <= most[t]])
        for last in range(size):
            axes = [[0.0] if t == last else each for t, each in enumerate(levels)]
            if math.prod(map(len, axes)) <= points:
                lattice = np.array(np.meshgrid(*axes)).reshape(size, -1)
            else:
                lattice = np.array([rng.choice(axis, points) * (rng.random(points) < 0.8) for axis in axes])
            lattice = complete(lattice, last)
            values, distinct = np.unique(value(lattice).round(9), return_index=True)
            centres = lattice[:, distinct[:kept]]
            if values[0] > 1.03 * best:
                continue
            for reach in np.geomspace(0.2, 1e-4, 14):
                shape = (*centres.shape, 24)
                steps = reach * rng.normal(size=shape) * (rng.random(shape) < 0.6) * (np.arange(24) > 0)
                tried = complete(centres[..., None] * np.exp(steps), last)
                values = value(tried)
                centres = tried[:, np.arange(len(values)), values.argmin(axis=1)]
                best = min(best, values.min())
    return best
