"""The model written again, slowly and plainly, with none of the project's code: the tests' reference."""

import itertools
import math

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import ndtr


def success(gain, power, bits=6):
    """A perfect link always delivers and one with no gain never does, whatever the power."""
    law = ndtr(np.sqrt(np.where(np.isinf(gain), 0, gain) * power)) ** bits
    return np.where(np.isinf(gain), 1.0, np.where(np.equal(gain, 0), 0.0, law))


def decodable(packets, sensors):
    """The mask of the measurements that some XOR of the packets isolates."""
    span = {0}
    for packet in packets:
        span |= {v ^ packet for v in span}
    return sum(1 << i for i in range(sensors) if 1 << i in span)


def packet_successes(scenario, state, configuration, power):
    """One entry per transmitter. `power` may carry more axes after its first."""
    m, bits = scenario.num_sensors, scenario.link.bits
    result = [success(state.sensor_gain[i], power[i], bits) for i in range(m)]
    for r, mask in enumerate(configuration):
        p = success(state.relay_gain[r], power[m + r], bits) * (1 - scenario.relays[r].failure_probability)
        for i in range(m):
            p = p * (success(state.listen_gain[r, i], power[i], bits) if mask >> i & 1 else 1)
        result.append(p)
    return result


def recovery(scenario, state, configuration, power):
    """The probability of each recovered set, summed over every fate of every packet."""
    m, chances = scenario.num_sensors, packet_successes(scenario, state, configuration, power)
    packets = [1 << i for i in range(m)] + [int(mask) for mask in configuration]
    result = np.zeros((2**m, *np.shape(power)[1:]))
    for fates in itertools.product([False, True], repeat=len(packets)):
        chance = math.prod(p if fate else 1 - p for p, fate in zip(chances, fates, strict=True))
        result[decodable(itertools.compress(packets, fates), m)] += chance
    return result


def matrices(scenario, P, bits=None):
    """A, Q, C, and each measurement's noise variance with the quantiser's in it."""
    A, Q = np.array(scenario.process.A), scenario.process.covariance("Q")
    C, R = np.array([s.C for s in scenario.sensors]), np.array([s.R for s in scenario.sensors])
    bits, quantizer = bits or scenario.link.bits, scenario.link.quantizer
    if quantizer == "none":
        return A, Q, C, R
    stationary = quantizer != "innovation" and np.abs(np.linalg.eigvals(A)).max() < 1
    signal = solve_discrete_lyapunov(A, Q) if stationary else P
    return A, Q, C, R + 4 * bits * math.log(2) / (3 * 4**bits) * (np.diag(C @ signal @ C.T) + R)


def riccati(scenario, P, recovered, noise=None):
    """P' when the sensors in the mask are recovered."""
    A, Q, C, own = matrices(scenario, P)
    rows = [i for i in range(len(C)) if recovered >> i & 1]
    C, R = C[rows], np.diag((own if noise is None else noise)[rows])
    return A @ (P - P @ C.T @ np.linalg.pinv(C @ P @ C.T + R) @ C @ P) @ A.T + Q


def traces(scenario, P):
    return np.array([np.trace(riccati(scenario, P, s)) for s in range(2**scenario.num_sensors)])


def configurations(scenario):
    def operations(listens):
        subsets = (s for size in range(len(listens)) for s in itertools.combinations(listens, size + 1))
        return [sum(1 << i for i in subset) for subset in subsets]

    return list(itertools.product(*(operations(relay.listens) for relay in scenario.relays)))


def dense_search(scenario, state, candidates=None, points=24):
    """The least expected trace: a grid over the sphere of amplitudes, zoomed in on its best cells."""
    cost, size = traces(scenario, state.covariance), scenario.num_sensors + scenario.num_relays
    nodes = (*scenario.sensors, *scenario.relays)
    peak = np.array([[np.inf if node.peak_power is None else node.peak_power] for node in nodes])

    def objective(configuration, angles):
        sines = np.cumprod(np.vstack([np.ones(angles.shape[1]), np.sin(angles)]), axis=0)
        amplitude = sines * np.vstack([np.cos(angles), np.ones(angles.shape[1])])
        power = np.minimum(scenario.power_budget * amplitude**2, peak)
        return cost @ recovery(scenario, state, configuration, power)

    def grid(axis):
        return np.array(np.meshgrid(*[axis] * (size - 1))).reshape(size - 1, -1)

    best, coarse, near = np.inf, grid(np.linspace(0, np.pi / 2, points)), grid(np.linspace(-1, 1, 5))
    for configuration in candidates or configurations(scenario):
        centres, reach = coarse[:, np.argsort(objective(configuration, coarse))[:6]], np.pi / 2 / points
        for _ in range(12):
            tried = np.clip(centres[:, :, None] + reach * near[:, None], 0, np.pi / 2)
            values = objective(configuration, tried.reshape(size - 1, -1)).reshape(tried.shape[1:])
            centres, reach = tried[:, np.arange(len(values)), values.argmin(axis=1)], reach / 2
            best = min(best, values.min())
    return best


def link_fates(scenario, state, masks, power):
    """Every fate of every link and relay, as (chance, delivered). A link is (sender, receiver).

    The gateway is the receiver None. The links from a relay that is down never deliver.
    """
    m, bits = scenario.num_sensors, scenario.link.bits
    gains = {(t, None): gain for t, gain in enumerate([*state.sensor_gain, *state.relay_gain])}
    for r, relay in enumerate(scenario.relays):
        gains |= {(t, m + r): state.listen_gain[r, t] for t, _ in relay.heard if masks[r] >> t & 1}
    chances = {link: float(success(gain, power[link[0]], bits)) for link, gain in gains.items()}
    if scenario.slots:
        chances = {link: p * (power[link[0]] > 0) for link, p in chances.items()}
    chances |= {m + r: 1 - relay.failure_probability for r, relay in enumerate(scenario.relays)}
    options = [[(q, fate) for q, fate in ((p, True), (1 - p, False)) if q > 0] for p in chances.values()]
    for case in itertools.product(*options):
        fates = dict(zip(chances, (fate for _, fate in case), strict=True))
        yield math.prod(q for q, _ in case), {k for k in gains if fates[k] and fates.get(k[0], True)}


def received(sensors, masks, combine, delivered):
    """The mask of the whole measurements, the mask of the further halves, and the masks of the blends."""
    content, halves, blends = {i: 1 << i for i in range(sensors)}, 0, set()
    for relay, (mask, how) in enumerate(zip(masks, combine, strict=True), sensors):
        inputs = [t for t in range(relay) if mask >> t & 1]
        heard = [content[t] for t in inputs if t in content and (t, relay) in delivered]
        arrives = (relay, None) in delivered
        if how == "halves" and len(inputs) > 1:
            halves |= sum(heard) * arrives
        elif how == "blend" and len(heard) > 1:
            blends |= {sum(heard)} if arrives else set()
        elif heard and (how == "blend" or len(heard) == len(inputs)):
            content[relay] = int(np.bitwise_xor.reduce(heard))
    whole = decodable([packet for t, packet in content.items() if (t, None) in delivered], sensors)
    return whole, halves & ~whole, sorted(blends)


def packet_model(scenario, P, whole, halves, blends, weights):
    """The packets as mixing @ y + e, with y the quantised measurements: `mixing`, and the variances of e.

    `weights` maps a blend's mask to its (sensors,) weights.
    """
    A, Q, C, noise = matrices(scenario, P)
    bits, quantizer, unit = scenario.link.bits, scenario.link.quantizer, np.eye(len(C))
    stationary = quantizer != "innovation" and np.abs(np.linalg.eigvals(A)).max() < 1
    signal = C @ (solve_discrete_lyapunov(A, Q) if stationary else P) @ C.T + np.diag(noise)
    delta = 4 * bits * math.log(2) / (3 * 4**bits) * (quantizer != "none")
    lost = matrices(scenario, P, bits // 2)[3] - noise
    rows = [(unit[i], lost[i] * (halves >> i & 1)) for i in range(len(C)) if (whole | halves) >> i & 1]
    rows += [(weights[mask], delta * weights[mask] @ signal @ weights[mask]) for mask in blends]
    return np.reshape([row for row, _ in rows], (-1, len(C))), np.array([extra for _, extra in rows])


def gain_and_next(scenario, P, mixing, extra):
    """The Kalman gain for such packets, and P'."""
    A, Q, C, noise = matrices(scenario, P)
    H, N = mixing @ C, mixing * noise @ mixing.T + np.diag(extra)
    K = P @ H.T @ np.linalg.pinv(H @ P @ H.T + N, rcond=1e-12)
    return K, A @ (P - K @ H @ P) @ A.T + Q
