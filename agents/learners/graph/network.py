"""What `graph` learns: a small network for each round, which every node runs on its own features."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

# A node's features. None has a unit, or depends on a node's number. Stored weights rely on this order.
FEATURES = (
    "is_relay",
    "few_nodes",  # 2 / transmitters
    "slots",  # the share of the nodes that must go without one
    "steepness",  # of the reception curve
    "hope",  # how near the node's own link is to working at an equal share
    "power",  # in equal shares
    "capped",  # power over the most that the node may have
    "loss",  # of its own link, at present
    "stake",  # its links' weights, over the mean of all nodes
    "relayed",  # the part of that which is on links to relays
    "surplus",  # its stake over what its power cost at the last round's price
    "bought",  # whether it bought any power in the last round
    "miss",  # a sensor's chance of not being recovered
    "worth",  # of its measurement, over the worth if no other arrives
    "overlap",  # how much of that the others are likely to take
    "doubt",  # and how unsure that is
)
_MOST_ADVICE = 2.0
_REACHES = (0.4, 0.4, 0.4, 0.3, 0.15)  # with no advice, in each round: ln of the ratio of nearby offers
_STEP_ODDS = (2.3, 1.0)  # and the odds of the step, in the first rounds; the others take a whole one
ROUNDS, DRAFTS = len(_REACHES), len(_STEP_ODDS)
OUTPUTS = 4


class Advice(NamedTuple):
    """What the network tells each node in a round, as (states, transmitters)."""

    bid: np.ndarray  # a factor on the weights of its links
    keenness: np.ndarray  # a factor on the cost of having no power
    ratio: np.ndarray  # of the offers around its present power
    step: np.ndarray  # how far it moves towards what it buys, in a draft

    @classmethod
    def read(cls, outputs: np.ndarray, turn: int) -> "Advice":
        """From the (OUTPUTS, states, transmitters) outputs of round `turn`. Zeros give the plain search."""
        bid, keenness, reach, odds = np.exp(np.clip(outputs, -_MOST_ADVICE, _MOST_ADVICE))
        step = 1 - 1 / (1 + _STEP_ODDS[turn] * odds) if turn < DRAFTS else np.ones_like(odds)
        return cls(bid, np.sqrt(keenness), np.exp(_REACHES[turn] * reach), step)


class GraphNetwork(nn.Module):
    def __init__(self, hidden: Sequence[int]) -> None:
        super().__init__()
        sizes = [len(FEATURES), *hidden, OUTPUTS]
        rounds = [list(map(nn.Linear, sizes, sizes[1:])) for _ in range(ROUNDS)]
        self.rounds: Any = nn.ModuleList(map(nn.ModuleList, rounds))
        for *_, head in rounds:  # so that the advice starts neutral
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)

    def forward(self, turn: int, features: Tensor) -> Tensor:
        """(FEATURES, nodes) to (OUTPUTS, nodes). With so few features, this way round is the quicker."""
        *hidden, head = self.rounds[turn]
        for layer in hidden:
            features = torch.addmm(layer.bias[:, None], layer.weight, features).relu_()
        return torch.addmm(head.bias[:, None], head.weight, features)

    def advise(self, turn: int, features: np.ndarray) -> np.ndarray:
        """`forward` on (FEATURES, states, transmitters) arrays, without gradients."""
        device = self.rounds[turn][0].weight.device
        with torch.no_grad():
            outputs = self(turn, torch.as_tensor(features, device=device).flatten(1))
        return outputs.cpu().numpy().reshape(OUTPUTS, *features.shape[1:])
