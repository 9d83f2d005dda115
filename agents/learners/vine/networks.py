"""The actor and the critic. Each is one small network that all its units share, with some weights apart.

Both take observations as (features, batch).
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from agents.learners.layers import register_constants
from agents.learners.vine.features import Features, Inputs
from agents.learners.vine.options import Options, options_of
from relay_gym import Scenario
from relay_gym.model.network import Network, network
from relay_gym.spaces.observation import observation_size

_OWN_RATE = 0.3  # a unit's own weights have less data than the shared ones, so they learn more slowly
_SCORE_SCALE = 4.0  # scores must part by ten or so before a pick is sure
# Powers must learn more slowly than picks. Otherwise an option that is seldom good loses its power in all
# states, and comes to stand for silence.
_POWER_SCALE = 0.4
_VALUE_SCALE = 4.0  # a value adds up the rewards of many steps


class UnitLinear(nn.Module):
    """From (units, inputs, batch) to (units, outputs, batch), by weights for each kind and for each unit."""

    kind: Tensor  # (units,)

    def __init__(self, kind: Sequence[int], inputs: int, outputs: int, scale: float = 1.0) -> None:
        super().__init__()
        register_constants(self, kind=torch.tensor(kind))
        self.shared = nn.Parameter(scale * torch.randn(max(kind) + 1, outputs, inputs) / inputs**0.5)
        self.own = nn.Parameter(torch.zeros(len(kind), outputs, inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.bmm(self.shared[self.kind].add(self.own, alpha=_OWN_RATE), inputs)


class UnitNetwork(nn.Module):
    """A perceptron for each unit. Its second layer also reads the mean of all units' first layers."""

    def __init__(self, kind: Sequence[int], example: Inputs, widths: Sequence[int], outputs: int) -> None:
        super().__init__()
        inputs = example.own.shape[1] + len(example.common) + 1
        widths = [*widths] * (2 if len(widths) == 1 else 1)
        self.first = UnitLinear(kind, inputs, widths[0])
        self.hidden = nn.ParameterList(torch.randn(b, a) / a**0.5 for a, b in itertools.pairwise(widths))
        self.others = nn.Parameter(torch.zeros(widths[1], widths[0]))
        self.head = UnitLinear(kind, widths[-1], outputs, scale=0.01)
        self.direct = UnitLinear(kind, inputs, outputs, scale=0)
        self.bias = nn.Parameter(torch.zeros(len(kind), outputs, 1))

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The (units, outputs, batch) outputs, and the (widths[0], batch) mean of the first layers."""
        own, common = inputs
        common = torch.cat([common, torch.ones_like(common[:1])])
        features = torch.cat([own, common.expand(len(own), -1, -1)], dim=1)
        hidden = relu(self.first(features), inplace=True)
        mean = hidden.mean(dim=0)
        for layer, weight in enumerate(self.hidden):
            hidden = torch.bmm(weight.expand(len(own), -1, -1), hidden)
            hidden = relu(hidden if layer else hidden.add_(self.others @ mean), inplace=True)
        return self.head(hidden) + self.direct(features) + self.bias, mean


def _wiring(net: Network, options: Options) -> list[tuple[int, int, int, float]]:
    """(row, unit, output, weight) of each term in the sums that the actor makes of its units' outputs.

    The rows are the options' scores, and then the members' log powers. A sensor has a score and a power for
    each channel. A listening link has a score and a power for each end, once for forwarding and once for
    each way of combining packets. An operation adds up the scores of its links.
    """
    count, channels = len(options.column), max(net.channels, 1)
    terms = []
    for option in range(net.sensors * channels):
        sensor, channel = divmod(option, channels)
        terms += [(option, sensor, channel, _SCORE_SCALE), (count + option, sensor, channels + channel, 1.0)]
    for option in range(net.sensors * channels, count):
        relay, word = options.column[option], options.value[option : option + 1]
        inputs, combine = net.links.inputs(relay, int(word[0])), int(net.links.split(word)[1][0])
        score, row = 3 * (combine + (len(inputs) > 1)), count + int(options.first[option])
        links = np.flatnonzero((net.listener == relay) & np.isin(net.speaker, inputs)).tolist()
        for place, link in enumerate(links):
            unit = net.sensors + link
            terms += [(option, unit, score, _SCORE_SCALE), (row, unit, score + 1, 1 / len(inputs))]
            if net.speaker[link] < net.sensors:  # a relay that it hears has an option of its own
                terms.append((row + 1 + place, unit, score + 2, 1.0))
    return terms


class Actor(nn.Module):
    rows: Tensor  # (terms,) these three are those of `_wiring`
    outputs: Tensor  # (terms,) among those of all units
    weights: Tensor  # (terms, 1)

    def __init__(self, scenario: Scenario, widths: Sequence[int]) -> None:
        super().__init__()
        net = network(scenario)
        self.options = options = options_of(net)
        self.features = Features(scenario)
        rows, units, outputs, weights = map(torch.tensor, zip(*_wiring(net, options), strict=True))
        per_unit = int(outputs.max()) + 1
        register_constants(self, rows=rows, outputs=units * per_unit + outputs, weights=weights[:, None])
        example = self.features.for_actor(torch.zeros(observation_size(scenario), 1))
        self.units = UnitNetwork([0] * net.sensors + [1] * len(net.speaker), example, widths, per_unit)
        self.stop = nn.Parameter(torch.zeros(options.slots, widths[0]))
        # At first an option is the less likely the more nodes it needs.
        start = np.pad(1 - np.diff(options.first), (0, len(options.node) + options.slots))
        self.bias = nn.Parameter(torch.tensor(start, dtype=torch.float32)[:, None])

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, options + slots) logits of `options.draw`, and the (batch, members) log powers."""
        outputs, mean = self.units(self.features.for_actor(observation))
        terms = outputs.flatten(0, 1).index_select(0, self.outputs) * self.weights
        sums = self.bias.expand(-1, terms.shape[1]).index_add(0, self.rows, terms)
        scores, log_powers, stops = sums.tensor_split([len(self.options.column), -len(self.stop)])
        logits = torch.cat([scores, stops + _SCORE_SCALE * (self.stop @ mean)])
        return logits.T.contiguous(), _POWER_SCALE * log_powers.T


class Critic(nn.Module):
    cost_unit: Tensor  # (sensors, 1) of each sensor's part of the cost; 0 until the first rollout sets it
    reward_unit: Tensor  # (sensors, 1) and of its part of the reward

    def __init__(self, scenario: Scenario, widths: Sequence[int]) -> None:
        super().__init__()
        self.features, sensors = Features(scenario), scenario.num_sensors
        example = self.features.for_critic(torch.zeros(observation_size(scenario), 1))
        self.units = UnitNetwork([0] * sensors, example, widths, outputs=2)
        self.register_buffer("cost_unit", torch.zeros(sensors, 1))
        self.register_buffer("reward_unit", torch.zeros(sensors, 1))

    def share(self) -> Tensor:
        """(sensors,) each one's usual share of the reward."""
        return self.reward_unit[:, 0] / self.reward_unit.sum()

    def forward(self, observation: Tensor, cost: Tensor) -> Tensor:
        """(sensors, batch) relative values in reward units, given the last costs in cost units.

        A value is linear in a large cost, as the true one is.
        """
        slope, rest = self.units(self.features.for_critic(observation))[0].unbind(dim=1)
        return _VALUE_SCALE * rest + slope * cost
