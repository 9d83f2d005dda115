"""The one-step problem under slots, batteries and weights, by brute force and without the project's code."""

import functools
import itertools
import math

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from tests import reference
from tests.baselines import dense_search

TOKEN = 1e-14  # of a node's most: it holds a slot, and adds nothing to a signal


def next_covariance(scenario, P, recovered):
    """P' when the sensors in the mask are recovered; they may have several outputs."""
    A, Q, link = np.array(scenario.process.A), scenario.process.covariance("Q"), scenario.link
    sensors = [sensor for i, sensor in enumerate(scenario.sensors) if recovered >> i & 1]
    if sensors:
        C, R = np.vstack([s.rows for s in sensors]), block_diag(*(s.noise for s in sensors))
        stationary = link.quantizer != "innovation" and np.abs(np.linalg.eigvals(A)).max() < 1
        signal = solve_discrete_lyapunov(A, Q) if stationary else P
        delta = 4 * link.bits * math.log(2) / (3 * 4**link.bits) * (link.quantizer != "none")
        R = R + delta * np.diag(np.diag(C @ signal @ C.T + R))
        P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)
    return A @ P @ A.T + Q


class OneStep:
    """One state's problem. `price` maps P' to its cost, which is Tr(W P') by default."""

    def __init__(self, scenario, state, price=None):
        self.scenario, self.state, self.m = scenario, state, scenario.num_sensors
        nodes, budget = (*scenario.sensors, *scenario.relays), scenario.power_budget
        self.size, self.slots = len(nodes), scenario.slots or len(nodes)
        self.most = np.array([min(node.peak_power or np.inf, budget) for node in nodes])
        if scenario.battery:
            level = np.inf if state.battery_level is None else state.battery_level
            self.most = np.minimum(self.most, np.minimum(level, budget / self.size))
        weight = np.eye(scenario.num_states) if scenario.cost is None else np.array(scenario.cost.weight)
        weight = np.diag(weight) if weight.ndim == 1 else weight
        price = price or (lambda P: np.sum(weight * P))
        self.cost = functools.cache(lambda mask: price(next_covariance(scenario, state.covariance, mask)))

    def _success(self, node, gain, power):
        """A relay's packet is as long as the longest that it hears."""
        sensors, link = self.scenario.sensors, self.scenario.link
        sources = [node] if node < self.m else self.scenario.relays[node - self.m].listens
        outputs = max(len(sensors[i].rows) for i in sources)
        if np.isinf(gain):
            return np.ones(power.shape)
        return dense_search.success(link, gain * power) ** outputs  # which holds for bits and tables

    def objective(self, members, configuration):
        """The expected cost as a function of the (members, points) powers, when all others are silent."""
        state, m = self.state, self.m
        packets = [1 << t if t < m else int(configuration[t - m]) for t in members]
        fates = itertools.product([False, True], repeat=len(packets))
        leaves = np.array([self.cost(reference.decodable(itertools.compress(packets, f), m)) for f in fates])

        def value(power):
            mean, own = leaves[:, None], dict(zip(members, power, strict=True))
            for t, packet in zip(members, packets, strict=True):
                chance = self._success(t, state.sensor_gain[t] if t < m else state.relay_gain[t - m], own[t])
                if t >= m:
                    chance = chance * (1 - self.scenario.relays[t - m].failure_probability)
                    for i in (i for i in range(m) if packet >> i & 1):
                        chance = chance * (
                            self._success(i, state.listen_gain[t - m, i], own[i]) if i in own else 0
                        )
                lost, arrived = np.split(mean, 2)
                mean = lost + chance * (arrived - lost)
            return mean[0]

        return value

    def value(self, configuration, power):
        """A decision's expected cost."""
        members = np.flatnonzero(power).tolist() if self.scenario.slots else range(self.size)
        return self.objective(members, configuration)(power[members, None])[0]

    def check(self, power):
        """Powers keep to the slots, and to what a scheduler that does not plan may spend."""
        assert np.count_nonzero(power) <= self.slots
        assert power.sum() <= self.scenario.power_budget * (1 + 1e-12)
        assert (power <= self.most * (1 + 1e-12)).all()

    def choices(self, operations="any"):
        """Each scheduled set with each configuration among them; relays do "any", "xor" or "none"."""
        able = np.flatnonzero(self.most).tolist()
        sizes = range(1, self.slots + 1) if self.scenario.slots else [self.size]
        for size in sizes:
            for members in itertools.combinations(able if self.scenario.slots else range(self.size), size):
                masks = []
                for r, relay in enumerate(self.scenario.relays):
                    heard = sum(1 << i for i in relay.listens if i in members)
                    subsets = [x for x in range(1, heard + 1) if x & heard == x]
                    allowed = {"any": subsets, "xor": subsets[-1:], "none": []}[operations]
                    masks.append(allowed if self.m + r in members else [0])
                for configuration in itertools.product(*masks):
                    yield list(members), configuration

    def _shared(self, members, weights):
        """(members, points) powers in proportion to the weights, with what a cap cuts off passed on."""
        most, power = self.most[members, None], np.zeros(weights.shape)
        for _ in members:
            free = weights * (power < most)
            spare = np.maximum(self.scenario.power_budget - power.sum(axis=0), 0)
            power = np.minimum(power + spare * free / (free.sum(axis=0) + 1e-300), most)
        return power

    def least_at_equal_power(self, operations="any"):
        return min(
            self.objective(members, masks)(self._shared(members, np.ones((len(members), 1))))[0]
            for members, masks in self.choices(operations)
        )

    def least(self, operations="any", points=1500):
        """Random splits of the budget for each choice, and then ever smaller steps from the best few."""
        rng, best = np.random.default_rng(0), self.cost(0)
        choices = [(members, self.objective(members, masks)) for members, masks in self.choices(operations)]
        bounds = [value(self.most[members, None])[0] for members, value in choices]
        for index in np.argsort(bounds):
            (members, value), shape = choices[index], (len(choices[index][0]), points)
            if bounds[index] >= best:  # more power never hurts
                break
            weights = rng.exponential(size=shape) ** 2 * (rng.random(shape) < 0.85) + TOKEN
            centres = weights[:, np.argsort(value(self._shared(members, weights)))[:4]]
            for reach in np.geomspace(0.5, 1e-3, 12):
                steps = reach * rng.normal(size=(*centres.shape, 24)) * (np.arange(24) > 0)
                tried = centres[..., None] * np.exp(steps)
                values = value(self._shared(members, tried.reshape(len(members), -1))).reshape(-1, 24)
                centres = tried[:, np.arange(len(values)), values.argmin(axis=1)]
            best = min(best, values.min())
        return best
