"""The value network of `lookahead` for local estimates: a sum of one curve for each plant."""

import numpy as np
import torch
from torch import Tensor, nn

from agents.learners.layers import perceptron
from agents.learners.lookahead.values import Afterstate, SumOfTerms, side_by_side
from relay_gym import Scenario

_KNEES = np.array([0.5, 2.0, 8.0])  # in a plant's unit of cost, where its curve may bend
_CONSTANT_TERM = 3.0  # multiplies each plant's constant, so that it is learnt about as fast as the curve
_IDENTITY_SIZE = 4  # learnt numbers that tell the plants apart


class PlantValue(SumOfTerms):
    """Each curve is a function of what its plant costs above age 0, and is linear where that is large.

    One small network serves all plants. It bends a plant's curve by the fades of that plant's links, the
    levels and the weather. It never reads the ages, so many outcomes cost little more than one.
    """

    fresh: Tensor  # (plants,) the cost at age 0
    unit: Tensor  # (plants,) how much more a plant costs when it has waited for its turn

    def __init__(self, scenario: Scenario, hidden: list[int]) -> None:
        super().__init__(scenario)
        net, shapes = self.net, len(_KNEES) + 2
        wait = max(net.transmitters // net.limits.slots // 2, 1)
        fresh, waited = net.estimator.cost_at(np.repeat([[0], [wait]], net.sensors, axis=1))
        self.register_buffer("fresh", torch.from_numpy(fresh))
        self.register_buffer("unit", torch.from_numpy(np.where(waited > fresh, waited - fresh, 1.0)))
        self.links_each = net.channels or 1
        inputs = self.links_each + 2 * net.limits.stores * net.limits.keeps + self.weather_size
        self.identity = nn.Parameter(torch.randn(net.sensors, _IDENTITY_SIZE))
        self.layers = perceptron(inputs + _IDENTITY_SIZE, hidden, shapes, 0.0)
        self.own = nn.Parameter(torch.zeros(net.sensors, shapes))

    def _inputs(self, after: Afterstate) -> tuple[Tensor, Tensor]:
        """Features are (..., plants, features), and terms (..., plants, shapes)."""
        net, unit = self.net, self.unit.cpu().numpy()[:, None]
        fades = self._fades(after)[..., : net.sensors * self.links_each]
        best_last = np.sort(fades.reshape(*fades.shape[:-1], net.sensors, -1))
        common = self._levels(after) * net.limits.keeps + self._weather(after)
        features = side_by_side([best_last, *(part[..., None, :] for part in common)])

        cost = np.einsum("...pab,pab->...p", after.covariance, net.cost.weight)
        size = np.maximum(cost - self.fresh.cpu().numpy(), 0)[..., None] / unit
        shapes = (
            size - 1,
            _KNEES * np.log((_KNEES + size) / (_KNEES + 1)),
            np.full(size.shape, _CONSTANT_TERM),
        )
        return features, torch.from_numpy(unit * np.concatenate(shapes, axis=-1))

    def forward(self, features: Tensor, terms: Tensor) -> Tensor:
        identity = self.identity.expand(*features.shape[:-1], -1)
        coefficients = self.own + self.layers(torch.cat([features, identity], dim=-1))
        return torch.einsum("...pt,...pt->...", coefficients.double(), terms)
