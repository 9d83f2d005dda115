"""A value for `lookahead` that is learnt by its slopes: what more variance costs, and more power saves."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.learners.layers import perceptron, register_constants
from agents.learners.lookahead.values import Afterstate, Value, served_states, state_costs, typical_variances
from relay_gym import Scenario
from relay_gym.expectation import next_covariances
from relay_gym.model.links import as_masks
from relay_gym.state import States

# The knots at which slopes are tabulated for the planner.
_SIZES = np.append(0, np.geomspace(1 / 6, 30, 16))  # of a variance, over the typical one
_SHARES = np.linspace(0, 1, len(_SIZES)) ** 1.5  # of a store's capacity
_FIRST_PRICE = 0.2  # of a mean harvest, over the typical cost of a state that the store serves
_MOST_LOG_SLOPE = 20.0
_FEATURES = 6  # of a curve, beside the weather


def area(knots: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Integrals from 0 to x, which is (states, points, curves), of (states, curves, knots) slopes.

    A slope is linear between the knots, and constant beyond the last.
    """
    widths, (sums, bends) = np.diff(knots), np.zeros((2, *slopes.shape))
    sums[..., 1:] = np.cumsum(widths * (slopes[..., 1:] + slopes[..., :-1]) / 2, axis=-1)
    bends[..., :-1] = np.diff(slopes) / widths / 2
    cell = np.searchsorted(knots[1:], x)
    place = cell + len(knots) * np.arange(len(x) * x.shape[2]).reshape(len(x), 1, x.shape[2])
    past = x - knots[cell]
    return sums.take(place) + past * (slopes.take(place) + past * bends.take(place))


class Axes(NamedTuple):
    """The units along the curves."""

    typical: np.ndarray  # (n,) variances
    capacity: np.ndarray  # of each store that keeps power

    def sizes(self, covariance: np.ndarray) -> np.ndarray:
        return np.diagonal(covariance, axis1=-2, axis2=-1) / self.typical

    def shares(self, level: np.ndarray) -> np.ndarray:
        return np.clip(level[..., : len(self.capacity)] / self.capacity, 0, 1)


class ValueCurves:
    """A `MarginalValue` in a batch of states, from its (states, curves, knots) slopes along the axes."""

    def __init__(self, axes: Axes, slopes: np.ndarray) -> None:
        self._axes = axes
        self._of_states, self._of_stores = np.split(slopes, [len(axes.typical)], axis=1)

    def of_variances(self, covariance: np.ndarray) -> np.ndarray:
        """(states, outcomes) costs to come of (states, outcomes, n, n) covariances."""
        return area(_SIZES, self._of_states, self._axes.sizes(covariance)).sum(axis=-1)

    def of_levels(self, leftover: np.ndarray) -> np.ndarray:
        """(states, spends, stores) what it saves to leave these amounts, rather than none."""
        return area(_SHARES, self._of_stores, self._axes.shares(leftover))

    def __call__(self, covariance: np.ndarray, leftover: np.ndarray) -> np.ndarray:
        return self.of_variances(covariance)[:, None] - self.of_levels(leftover).sum(axis=-1)[:, :, None]


def _mean_over(table: np.ndarray) -> np.ndarray:
    """The matrix that averages over the rows that each column of a 0/1 table marks."""
    return table / np.maximum(table.sum(axis=0), 1)


def _log_size(size: np.ndarray) -> np.ndarray:
    return np.log(np.clip(size, _SIZES[1], _SIZES[-1]))


class MarginalValue(Value):
    """A curve for each state's variance, and one for the level of each store that keeps power.

    One small network gives the slopes of all the curves: the states' first, then the stores'. Beside the
    place on the curve, it reads the levels and variances that bear on it, the weather and the fades.
    Since slopes are positive, more variance never seems to gain, nor more power to lose.
    """

    typical: Tensor  # (n,) variances
    scale: Tensor  # (curves,) the cost of a unit along each axis, where the network gives 0
    kinds: Tensor  # (curves,) 0 for a state and 1 for a store

    def __init__(self, scenario: Scenario, hidden: list[int]) -> None:
        super().__init__(scenario)
        net, limits = self.net, self.net.limits
        self.stores = limits.stores * limits.keeps
        feeds, served = np.eye(limits.stores)[limits.store, : self.stores], served_states(scenario)
        serves, is_sensor = feeds.T @ served > 0, np.arange(net.transmitters)[:, None] < net.sensors
        self.to_stores = _mean_over(serves.T)
        self.from_sensors = _mean_over(feeds.T @ (served & is_sensor) > 0)
        self.from_relays = _mean_over(feeds.T @ (served & ~is_sensor) > 0)
        self.from_partners = _mean_over(serves @ serves.T & ~np.eye(self.stores, dtype=bool))
        self.from_nodes = _mean_over(np.hstack([served & is_sensor, feeds]))
        self.of_one_sensor = (feeds.sum(axis=0) == 1) & (feeds * is_sensor).any(axis=0)

        typical, capacity = typical_variances(scenario), self.capacity[: self.stores]
        costs, income = state_costs(net, typical), limits.income(scenario.power_budget)[: self.stores]
        costs = np.where(costs > 0, costs, 1.0)
        harvests = capacity / np.where(income > 0, income, capacity)
        full_store = _FIRST_PRICE * harvests * np.maximum(costs @ self.to_stores, costs.min())
        self.register_buffer("typical", torch.from_numpy(typical))
        self.register_buffer("scale", torch.from_numpy(np.append(costs, full_store)))

        curves, inputs, (width, *others) = len(self.scale), _FEATURES + self.weather_size, hidden or [1]
        self.shared = nn.Parameter(torch.randn(2, inputs, width) / inputs**0.5)
        self.own = nn.Parameter(torch.zeros(curves, inputs, width))
        self.identity = nn.Parameter(0.3 * torch.randn(curves, 1, width))
        self.activation = nn.SiLU() if hidden else nn.Identity()
        self.layers = perceptron(width, others, 1, 0.1)
        self.offset = nn.Parameter(torch.zeros(curves, 1))
        register_constants(self, kinds=(torch.arange(curves) >= net.states).long())

    @property
    def axes(self) -> Axes:
        return Axes(self.typical.cpu().numpy(), self.capacity[: self.stores])

    @property
    def units(self) -> np.ndarray:
        """(curves,) the cost of a unit of variance or of power, at a slope of 1."""
        return self.scale.cpu().numpy() / np.concatenate(self.axes)

    def _features(
        self, after: Afterstate, size: np.ndarray, share: np.ndarray, urgency: np.ndarray
    ) -> Tensor:
        """(..., curves, features) at these places on the curves. `urgency` is of what each store serves."""
        n, level = self.net.states, 3 * self.axes.shares(after.leftover) - 1.5
        mean, log_size = level.sum(axis=-1, keepdims=True) / max(self.stores, 1), _log_size(size)
        of_states = 2 * log_size, np.tanh(4 * log_size), level @ self.from_sensors, level @ self.from_relays
        of_stores = 4 * share - 2, 1.5 * np.log(share + 0.03) + 1.5, urgency, level @ self.from_partners
        leading = np.broadcast_shapes(size.shape[:-1], level.shape[:-1])
        features = np.empty((*leading, *self.own.shape[:2]), np.float32)
        for column, (state, store) in enumerate(zip(of_states, of_stores, strict=True)):
            features[..., :n, column], features[..., n:, column] = state, store
        features[..., _FEATURES - 2] = mean
        features[..., _FEATURES - 1] = self._fades(after)[..., : self.net.transmitters] @ self.from_nodes
        if self.weather_size:
            features[..., _FEATURES:] = 2 * np.concatenate(self._weather(after), axis=-1)[..., None, :]
        return torch.from_numpy(features).to(self.scale.device)

    def features(self, after: Afterstate) -> Tensor:
        """What `forward` takes for the slopes at these afterstates."""
        size, share = self.axes.sizes(after.covariance), self.axes.shares(after.leftover)
        return self._features(after, size, share, _log_size(size) @ self.to_stores)

    def forward(self, features: Tensor) -> Tensor:
        """(..., curves) logarithms of the slopes."""
        by_curve = features.flatten(0, -3).transpose(0, 1)
        hidden = self.activation(torch.baddbmm(self.identity, by_curve, self.shared[self.kinds] + self.own))
        logarithm = self.layers(hidden)[..., 0] + self.offset
        return logarithm.T.reshape(features.shape[:-1]).clamp_max(_MOST_LOG_SLOPE)

    @torch.no_grad()
    def slopes(self, features: Tensor) -> np.ndarray:
        return self(features).exp().cpu().numpy()

    def ahead(self, states: States) -> ValueCurves:
        """The way to an afterstate is taken in two legs: the variances move, then the stores are drawn on.

        So a sensor's battery is priced as if its packet had arrived.
        """
        net, axes, before = self.net, self.axes, Afterstate.at(self.net, states)
        measured = next_covariances(net, states.covariance, as_masks([2**net.sensors - 1]))
        if_measured, now = (_log_size(axes.sizes(P)) @ self.to_stores for P in (measured, before.covariance))
        urgency = np.where(self.of_one_sensor, if_measured, now)
        slopes = self.slopes(self._features(before, _SIZES[:, None], _SHARES[:, None], urgency))
        return ValueCurves(axes, (slopes * self.scale.cpu().numpy()).swapaxes(1, 2))
