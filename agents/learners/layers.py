"""Building blocks that the networks of several algorithms share."""

import itertools
from collections.abc import Sequence

from torch import Tensor, nn


def register_constants(module: nn.Module, **tensors: Tensor) -> None:
    """Attributes that move with the module to any device, and are not saved with its weights."""
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor, persistent=False)


def perceptron(inputs: int, hidden: Sequence[int], outputs: int, scale: float = 1.0) -> nn.Sequential:
    """SiLU layers and a linear head, whose first weights are multiplied by `scale`."""
    sizes = [inputs, *hidden]
    layers = [layer for a, b in itertools.pairwise(sizes) for layer in (nn.Linear(a, b), nn.SiLU())]
    head = nn.Linear(sizes[-1], outputs)
    head.weight.data *= scale
    head.bias.data.zero_()
    return nn.Sequential(*layers, head)
