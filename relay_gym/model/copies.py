"""The arrays of a batch of networks. Each has the copy on its last axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relay_gym.model.air import Air
from relay_gym.model.channels import Fades, allocate_fades
from relay_gym.model.harvest import Stores
from relay_gym.model.kalman import Estimate, Measurements, Workspace, workspace
from relay_gym.model.network import Network
from relay_gym.model.retransmission import Buffer


class Outcome(NamedTuple):
    trace: np.ndarray  # (copies,) Tr P_{k+1}
    cost: np.ndarray  # (copies,)
    squared_error: np.ndarray  # (copies,)
    recovered: np.ndarray  # (sensors, copies) bool
    age: np.ndarray  # (sensors, copies) steps since each sensor was last recovered
    diverged: np.ndarray  # (copies,) whether Tr P has met the ceiling in this episode
    steps: np.ndarray  # (copies,) taken in this episode


class Copies(NamedTuple):
    stream: np.ndarray  # (copies,) random state
    stores: Stores
    estimate: Estimate
    fades: Fades
    air: Air
    seen: Measurements
    halved: np.ndarray  # (copies,) the sensors recovered with half their bits
    buffer: Buffer
    outcome: Outcome
    work: Workspace


def allocate(net: Network, width: int) -> Copies:
    """Room for `width` copies."""
    links, rows, size = len(net.links.sender), len(net.plant.C), net.states + net.plant.noise_states
    draws = rows + net.states + rows * (net.plant.noise_states > 0)

    def zeros(*shape: int, dtype: type = float) -> np.ndarray:
        return np.zeros((*shape, width), dtype)

    def estimate() -> Estimate:
        return Estimate(covariance=zeros(size, size), error=zeros(size))

    def measurements() -> Measurements:
        return Measurements(recovered=zeros(dtype=np.int64), variance=zeros(rows), noise=zeros(draws))

    return Copies(
        stream=zeros(dtype=np.uint64),
        stores=Stores(budget=zeros(), level=zeros(net.limits.stores), sunlight=zeros() + 1),
        estimate=estimate(),
        fades=allocate_fades(net.fading, net.delay, width),
        air=Air(
            configuration=zeros(net.relays, dtype=np.int64),
            power=zeros(net.transmitters),
            arrived=zeros(links, dtype=np.uint8),
            packets=zeros(net.relays, dtype=np.int64),
        ),
        seen=measurements(),
        halved=zeros(dtype=np.int64),
        buffer=Buffer(zeros(dtype=bool), estimate(), measurements(), zeros(net.sensors)),
        outcome=Outcome(
            trace=zeros(),
            cost=zeros(),
            squared_error=zeros(),
            recovered=zeros(net.sensors, dtype=bool),
            age=zeros(net.sensors, dtype=np.int64),
            diverged=zeros(dtype=bool),
            steps=zeros(dtype=np.int64),
        ),
        work=workspace(size, width),
    )


def arrays_in(parts: tuple) -> Iterator[np.ndarray]:
    """Every array in nested tuples, in order."""
    for part in parts:
        yield from arrays_in(part) if isinstance(part, tuple) else [part]
