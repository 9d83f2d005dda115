"""What `evaluate` takes to check a policy that declares nothing."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.measure import Row, seconds
from relay_gym import Decision, State, evaluate


class TorchPolicy:
    """A float32 network without memory, for `paper-one-relay`. It takes single states and batches."""

    def __init__(self, batched: bool | None) -> None:
        import torch

        torch.manual_seed(0)
        linear, tanh = torch.nn.Linear, torch.nn.Tanh
        self.network = torch.nn.Sequential(linear(3, 64), tanh(), linear(64, 64), tanh(), linear(64, 6))
        self.batched = batched

    def decide(self, state: State) -> Decision:
        import torch

        gains = np.concatenate([state.sensor_gain, state.relay_gain], axis=-1)
        with torch.no_grad():
            scores = self.network(torch.tensor(gains, dtype=torch.float32))
        shares = scores[..., 3:].softmax(-1).numpy().astype(float)
        power = 4 * shares / shares.sum(axis=-1, keepdims=True)
        return Decision(1 + scores[..., :3].argmax(-1, keepdim=True).numpy(), power)


def undeclared_network() -> Iterator[Row]:
    works = (partial(evaluate, TorchPolicy(batched), "paper-one-relay") for batched in (True, None))
    declared, undeclared = seconds(*works, rounds=3)
    work = "`evaluate` of a torch policy that declares nothing, over its time with `batched = True`"
    yield Row(work, f"{undeclared / declared:.1f}x", "at most 10x", undeclared <= 10 * declared)


BENCHMARKS = (undeclared_network,)
