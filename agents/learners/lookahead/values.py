"""The value networks of `lookahead`: from what a step leaves to the cost to come."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.learners.layers import perceptron, register_constants
from relay_gym import Scenario
from relay_gym.expectation import steady_covariance
from relay_gym.model.network import Network, network
from relay_gym.spaces.observation import fade_feature, observation_layout
from relay_gym.state import States

# These bring the networks' inputs to order one. Stored weights depend on them, so they cannot be retuned.
_FULLNESS_SLOPE, _FULLNESS_OFFSET = 4.0, 1.0  # a store's level as a share of its capacity
_ROOT_SLOPE, _ROOT_OFFSET = 3.0, 1.5  # its square root, which tells nearly empty stores apart
_ROOT_FLOOR = 0.01  # under that root, to keep its slope finite
_LEAST_VARIANCE = 1e-6  # in the network's unit of variance
_MOST_LOG_VARIANCE, _TYPICAL_LOG_VARIANCE = 7.0, 1.0  # past the first, W stays put and the value is linear
_MOST_FADE_FEATURE = 6.0
_TYPICAL_VARIANCE = 1.25  # taken off P, so that learning W hardly moves the value of a typical state
_CONSTANT_TERM = 5.0  # multiplies the output for c, so that it is learnt about as fast as W
_KNEES = np.array([0.5, 2.0, 8.0])  # in typical variances, where the value of a variance may bend
_LEAST_COST = 0.1  # of a state, over the mean: one that costs nothing itself can still feed one that does
_IDENTITY_SIZE = 4  # learnt numbers that tell the stores apart


class Afterstate(NamedTuple):
    """What a step leaves. The leading axes broadcast."""

    covariance: np.ndarray  # (..., n, n), or (..., plants, n, n) with local estimates
    leftover: np.ndarray  # (..., stores) before the refill
    fade: np.ndarray  # (..., links) as known before the step
    step: np.ndarray  # (...) of the episode, which gives the time of day
    sunlight: np.ndarray  # (...) the cloud factor

    @classmethod
    def at(cls, net: Network, states: States) -> "Afterstate":
        """The states as they are before a decision, with an axis of one after the batch's."""
        parts = states.covariance, states.level, net.fade(states.gain), states.step, states.sunlight
        return cls(*(part[:, None] for part in parts))


# From (states, outcomes, n, n) covariances and (states, spends, stores) leftovers to costs, as in a Planner.
CostToCome = Callable[[np.ndarray, np.ndarray], np.ndarray]


def typical_variances(scenario: Scenario) -> np.ndarray:
    """(n,) each state's variance, if the sensors take turns in the slots."""
    net = network(scenario)
    steady = steady_covariance(scenario, np.full(net.sensors, net.limits.slots / net.transmitters))
    variance = np.diag(net.plant.Q if steady is None else steady)
    return np.where(variance > 0, variance, variance.max() or 1.0)


def state_costs(net: Network, variances: np.ndarray) -> np.ndarray:
    """(n,) what each state costs at these variances, but not much less than the others."""
    costs = np.diag(net.cost.weight) * variances
    return np.maximum(costs, _LEAST_COST * costs.mean())


def served_states(scenario: Scenario) -> np.ndarray:
    """(transmitters, n) whether a node measures or relays a state."""
    served = [sensor.rows.any(axis=0) for sensor in scenario.sensors]
    for heard in network(scenario).heard:  # a relay hears only nodes that stand before it
        served.append(np.any([served[node] for node in heard], axis=0))
    return np.array(served)


def side_by_side(parts: list[np.ndarray]) -> Tensor:
    """(..., features) from parts whose leading axes broadcast."""
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    whole = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    return torch.from_numpy(np.concatenate(whole, axis=-1, dtype=np.float32))


class Value(nn.Module, ABC):
    """The cost to come after a step. It is linear in a large P, as the true value is."""

    links: Tensor  # (links,) whether a link's fade says something of the next step

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.net = net = network(scenario)
        self.capacity, self.clock = net.limits.capacity, observation_layout(scenario).clock.T
        self.weather_size = self.clock.shape[1] + 1 if self.clock.size else 0
        # Gains say something of the next step only if they have memory and the gateway sees them.
        telling = not net.fading.independent and scenario.channel.knowledge != "statistics"
        self.register_buffer("links", torch.from_numpy(np.isfinite(net.fading.mean) & telling))

    @abstractmethod
    def ahead(self, states: States) -> CostToCome:
        """The costs of what decisions in these states may leave."""

    def _weather(self, after: Afterstate) -> list[np.ndarray]:
        """The time of day and the clouds, as the observation shows them; nothing without a solar harvest."""
        if not self.weather_size:
            return []
        return [self.clock[after.step % len(self.clock)], after.sunlight[..., None] - 1]

    def _fades(self, after: Afterstate) -> np.ndarray:
        return np.where(self.links.cpu().numpy(), np.minimum(fade_feature(after.fade), _MOST_FADE_FEATURE), 0)


class SumOfTerms(Value):
    """Terms in P, whose coefficients a network computes. It starts at zero, the paper's scheduler."""

    def ahead(self, states: States) -> CostToCome:
        known = [part[:, None] for part in Afterstate.at(self.net, states)[2:]]
        return lambda P, leftover: self.value(Afterstate(P[:, None], leftover[:, :, None], *known))

    @abstractmethod
    def _inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]: ...

    def inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]:
        """The features and the terms, which `forward` takes, on the network's device."""
        features, terms = self._inputs(after)
        return features.to(self.links.device), terms.to(self.links.device)

    @torch.no_grad()
    def value(self, after: Afterstate) -> np.ndarray:
        return self(*self.inputs(after)).cpu().numpy()

    def _levels(self, after: Afterstate) -> list[np.ndarray]:
        """Two (..., stores) features of each level over its capacity."""
        share = after.leftover / self.capacity
        root = np.sqrt(np.maximum(share, 0) + _ROOT_FLOOR)
        return [_FULLNESS_SLOPE * share - _FULLNESS_OFFSET, _ROOT_SLOPE * root - _ROOT_OFFSET]


class DenseValue(SumOfTerms):
    """Tr(W P) + c. W and c depend on the whole afterstate; with no hidden layers, only on the stores."""

    unit: Tensor  # of variance: the mean process noise

    def __init__(self, scenario: Scenario, hidden: list[int]) -> None:
        super().__init__(scenario)
        net = network(scenario)
        self.rows, self.columns = np.triu_indices(net.states)
        self.constant, self.mean_weight = not hidden, float(np.trace(net.cost.weight)) / net.states
        self.register_buffer(
            "unit", torch.tensor(np.trace(net.plant.Q) / net.states or 1.0, dtype=torch.float64)
        )
        inputs = 2 * net.limits.stores + self.weather_size + (len(self.rows) + len(self.links)) * bool(hidden)
        self.layers = perceptron(inputs, hidden, len(self.rows) + 1, 0.0)

    def _inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]:
        """The terms are the entries of P for W, and a constant for c."""
        P, diagonal = after.covariance / self.unit.item(), self.rows == self.columns
        entries = P[..., self.rows, self.columns]
        parts = self._levels(after) + self._weather(after)
        if not self.constant:
            variance = np.maximum(np.diagonal(P, axis1=-2, axis2=-1), _LEAST_VARIANCE)
            spread = np.sqrt(variance[..., self.rows] * variance[..., self.columns])
            log_variance = np.minimum(np.log(spread), _MOST_LOG_VARIANCE) - _TYPICAL_LOG_VARIANCE
            correlation = entries / spread
            parts += [np.where(diagonal, log_variance, correlation), self._fades(after)]
        constant = np.full((*P.shape[:-2], 1), _CONSTANT_TERM)
        terms = np.concatenate([entries - _TYPICAL_VARIANCE * diagonal, constant], axis=-1)
        return side_by_side(parts), torch.from_numpy(terms)

    def forward(self, features: Tensor, terms: Tensor) -> Tensor:
        return self.unit * self.mean_weight * (self.layers(features) * terms).sum(dim=-1)


class SeparableValue(SumOfTerms):
    """For many plants or batteries: a curve for each state's own variance, and one for each store's level.

    One small network serves all stores. From a store's level, the weather and its nodes' fades it gives the
    store's own value, and bends the curves of the states that those nodes measure or relay. Covariances
    between states count linearly. Since the network never reads P, many outcomes cost little more than one.
    """

    typical: Tensor  # (n,) each state's variance, if the sensors take turns in the slots
    serves: Tensor  # (stores, n) 1 where a store's nodes measure or relay a state

    def __init__(self, scenario: Scenario, hidden: list[int]) -> None:
        super().__init__(scenario)
        net = network(scenario)
        self.register_buffer("typical", torch.from_numpy(typical_variances(scenario)))
        self.pairs, served = np.triu_indices(net.states, 1), served_states(scenario)
        feeds = np.eye(net.limits.stores)[net.limits.store]  # (transmitters, stores)
        self.to_stores = feeds / feeds.sum(axis=0)
        register_constants(self, serves=torch.tensor(feeds.T @ served > 0, dtype=torch.float32))

        shapes = 1 + len(_KNEES)  # of which a curve is made
        self.identity = nn.Parameter(torch.randn(net.limits.stores, _IDENTITY_SIZE))
        self.layers = perceptron(3 + self.weather_size + _IDENTITY_SIZE, hidden, shapes + 1, 0.0)
        self.own = nn.Parameter(torch.zeros(net.states * shapes + len(self.pairs[0]) + 1))

    def _inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]:
        """Features are (..., stores, features). Terms are the shapes, the covariances and a constant."""
        fades = self._fades(after)[..., : len(self.to_stores)] @ self.to_stores
        each_store = [part[..., None] for part in (*self._levels(after), fades)]
        features = side_by_side(each_store + [part[..., None, :] for part in self._weather(after)])

        typical, (a, b) = self.typical.cpu().numpy(), self.pairs
        costs = state_costs(self.net, typical)
        size = np.diagonal(after.covariance, axis1=-2, axis2=-1)[..., None] / typical[:, None]
        shapes = np.concatenate([size - 1, _KNEES * np.log((_KNEES + size) / (_KNEES + 1))], axis=-1)
        scale, leading = np.sqrt(costs / typical), after.covariance.shape[:-2]
        terms = [
            (costs[:, None] * shapes).reshape(*leading, -1),
            after.covariance[..., a, b] * scale[a] * scale[b],
            np.full((*leading, 1), _CONSTANT_TERM * costs.sum() / len(self.capacity)),
        ]
        return features, torch.from_numpy(np.concatenate(terms, axis=-1))

    def forward(self, features: Tensor, terms: Tensor) -> Tensor:
        identity = self.identity.expand(*features.shape[:-1], -1)
        outputs = self.layers(torch.cat([features, identity], dim=-1))
        bends, stores = (self.serves.T @ outputs[..., :-1]).flatten(-2), outputs[..., -1:].sum(dim=-2)
        covariances = bends.new_zeros(*bends.shape[:-1], len(self.pairs[0]))
        coefficients = self.own + torch.cat([bends, covariances, stores], dim=-1)
        return torch.einsum("...t,...t->...", coefficients.double(), terms)
