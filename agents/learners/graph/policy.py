"""The weights of `graph`, as a correction to each round of the scheduler `message-passing`.

Each node runs the round's small network on its own features, and the outputs are the logarithms of its
`Factors`. An untrained network gives zeros, and so the scheduler's own decisions.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from baselines.one_step.message_passing.search import ROUNDS, Factors, Iterate, MessageSearch
from baselines.schedulers.message_passing import MessagePassing
from relay_gym import Scenario, UnsupportedError
from relay_gym.runtime.jit import entry, span

# A node's features. None has a unit, or depends on a node's number. Stored weights rely on this order.
FEATURES = (
    "is_relay",
    "few_nodes",  # 2 / transmitters
    "slots",  # the share of the nodes that must go without one
    "steepness",  # of the reception curve
    "first_success",  # of its own link, at the start of the search
    "power",  # in equal shares
    "capped",  # power over the most that the node may have
    "loss",  # of its own link, at present
    "weight",  # of its links, over the mean of all nodes
    "relayed",  # the part of that which is on links to relays
    "surplus",  # its weight over what its power cost at the last round's price
    "bought",  # whether it bought any power in the last round
    "miss",  # a sensor's chance of not being recovered
    "value",  # of its measurement, over the value if no other arrives
    "overlap",  # how much of that the others are likely to take
    "doubt",  # and how unsure that is
)
OUTPUTS = len(Factors._fields)
_LARGEST_OUTPUT = 2.0
_TINY = 1e-300


class GraphNetwork(nn.Module):
    def __init__(self, hidden: Sequence[int]) -> None:
        super().__init__()
        sizes = [len(FEATURES), *hidden, OUTPUTS]
        rounds = [list(map(nn.Linear, sizes, sizes[1:])) for _ in range(ROUNDS)]
        self.rounds: Any = nn.ModuleList(map(nn.ModuleList, rounds))
        for *_, head in rounds:
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)

    def forward(self, turn: int, features: np.ndarray) -> Tensor:
        """From (FEATURES, states, transmitters) to (OUTPUTS, states, transmitters)."""
        *hidden, head = self.rounds[turn]
        values = torch.tensor(features, device=head.weight.device).flatten(1)
        for layer in hidden:
            values = torch.addmm(layer.bias[:, None], layer.weight, values).relu_()
        return torch.addmm(head.bias[:, None], head.weight, values).view(OUTPUTS, *features.shape[1:])


@entry
def _shares_taken(shared: np.ndarray, gram: np.ndarray, snr: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """From the (states, rows, rows) matrices C P C' and C P G P C'."""
    taken, rows = np.empty(gram.shape, np.float32), span(0, gram.shape[1])
    for s in range(len(gram)):
        energy = np.maximum(np.diag(gram[s]), 0.0)
        for j in rows:
            inverse = 1 / (1 + snr[s, j])
            for i in rows:
                gain = shared[s, j, i] * inverse
                left = max(energy[i] - gain * (2 * gram[s, j, i] - gain * energy[j]), 0.0) + _TINY
                share = 1 - left / ((1 + snr[s, i] - gain * shared[s, j, i]) * alone[s, i])
                taken[s, j, i] = max(share, -1.0)  # a larger rise in value would swamp the features
            taken[s, j, j] = 0.0
    return taken


def _overlaps(search: MessageSearch) -> np.ndarray:
    """(states, rows, rows). Entry [j, i] is the share of row i's value alone that row j takes from it."""
    rows, cross, snr, alone = search.measurements
    return _shares_taken(rows @ cross, cross.mT @ (search.tables.G @ cross), snr, alone)


def _squashed(ratio: np.ndarray) -> np.ndarray:
    """About the log near 1, and never beyond ±3."""
    return np.clip(np.log(ratio + 1e-9), -9, 9) / 3


def run_corrected(search: MessageSearch, outputs: Callable[[int, np.ndarray], np.ndarray]) -> Iterate:
    """`outputs` takes a round's number and the features, as `GraphNetwork` does."""
    net, nodes, sensors = search.net, search.net.transmitters, slice(search.net.sensors)
    overlaps, sends = _overlaps(search), np.eye(nodes)[net.links.sender]
    features = np.zeros((len(FEATURES), *search.power.shape), np.float32)
    feature = dict(zip(FEATURES, features, strict=True))
    feature["is_relay"][:, net.sensors :] = 1
    feature["few_nodes"][:] = 2 / nodes
    feature["slots"][:] = 1 - search.allowed.slots / nodes
    feature["steepness"][:] = 2 * search.tables.steepness[search.known.curve[:, :nodes].astype(int)]
    feature["first_success"][:] = 1 - 2 * search.loss[:, :nodes]

    def correct(turn: int, weight: np.ndarray) -> Factors:
        share = weight / (weight.sum(axis=1, keepdims=True) + _TINY)
        own, power = (share @ sends).astype(np.float32), search.power.astype(np.float32)
        price = np.exp(search.purchases.log_price).astype(np.float32)[:, None] if turn else 1.0
        feature["power"][:] = np.sqrt(power * nodes) - 1
        feature["capped"][:] = search.power / (search.cap + _TINY)
        feature["loss"][:] = 2 * search.loss[:, :nodes] - 1
        feature["weight"][:] = _squashed(own * nodes)
        feature["relayed"][:] = 2 * (own - share[:, :nodes]) / (own + 1e-9)
        feature["surplus"][:] = _squashed(own / (price * (power + 0.1 / nodes)))
        feature["bought"][:] = 2 * (search.purchases.power[0] > 0) - 1 if turn else 0
        feature["miss"][:, sensors] = 2 * search.miss - 1
        feature["value"][:, sensors] = _squashed(search.value / search.alone)
        miss = search.miss[:, net.plant.owner].astype(np.float32)
        sums = search.tables.by_sensor(np.stack([1 - miss, 4 * miss * (1 - miss)], axis=1) @ overlaps)
        feature["overlap"][:, sensors], feature["doubt"][:, sensors] = 2 * np.tanh(sums / 2).swapaxes(0, 1)
        factors = Factors(*np.exp(np.clip(outputs(turn, features), -_LARGEST_OUTPUT, _LARGEST_OUTPUT)))
        return factors._replace(silence=np.sqrt(factors.silence))

    return search.run(correct)


class GraphPolicy(MessagePassing):
    def __init__(self, scenario: Scenario, network: GraphNetwork) -> None:
        try:
            super().__init__(scenario)
        except UnsupportedError as error:
            raise UnsupportedError(
                f"graph corrects a scheduler that cannot serve {scenario.name!r}, so train hybrid-ppo "
                f"instead: {error}"
            ) from None
        self.network = network

    @torch.no_grad()
    def finish(self, search: MessageSearch) -> Iterate:
        return run_corrected(search, lambda turn, features: self.network(turn, features).cpu().numpy())
