"""The arrays of a batch of networks. Each has the copy on its last axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relay_gym.model.air import Air
from relay_gym.model.channels import Fades
from relay_gym.model.estimators.base import StepResult
from relay_gym.model.estimators.kalman import Estimate, Measurements, Workspace
from relay_gym.model.network import Network
from relay_gym.model.spending.harvest import Stores


class Buffer(NamedTuple):
    """The last step, kept so that the filter can run it again with packets that come late."""

    filled: np.ndarray  # (copies,) whether the last step was kept
    estimate: Estimate
    seen: Measurements
    power: np.ndarray  # (sensors, copies)


class Copies(NamedTuple):
    stream: np.ndarray  # (copies,) random state
    stores: Stores
    estimate: Estimate
    fades: Fades
    air: Air
    seen: Measurements
    halved: np.ndarray  # (copies,) the sensors recovered with half their bits
    buffer: Buffer
    result: StepResult
    work: Workspace


def allocate(net: Network, width: int) -> Copies:
    """Room for `width` copies."""
    estimate, seen, work = net.estimator.allocate(width)
    last_estimate, last_seen, _ = net.estimator.allocate(width)
    links = len(net.links.sender)

    def zeros(*shape: int, dtype: type = float) -> np.ndarray:
        return np.zeros((*shape, width), dtype)

    return Copies(
        stream=zeros(dtype=np.uint64),
        stores=Stores(budget=zeros(), level=zeros(net.limits.stores), sunlight=zeros() + 1),
        estimate=estimate,
        fades=Fades(zeros(net.delay + 1, links) + 1, net.fading.law.allocate(links, width)),
        air=Air(
            configuration=zeros(net.choices, dtype=np.int64),
            power=zeros(net.transmitters),
            arrived=zeros(net.transmitters if net.channels else links, dtype=np.uint8),
            packets=zeros(net.relays, dtype=np.int64),
        ),
        seen=seen,
        halved=zeros(dtype=np.int64),
        buffer=Buffer(zeros(dtype=bool), last_estimate, last_seen, zeros(net.sensors)),
        result=StepResult(
            trace=zeros(),
            cost=zeros(),
            squared_error=zeros(),
            recovered=zeros(net.sensors, dtype=bool),
            age=zeros(net.sensors, dtype=np.int64),
            diverged=zeros(dtype=bool),
            steps=zeros(dtype=np.int64),
        ),
        work=work,
    )


def arrays_in(parts: tuple) -> Iterator[np.ndarray]:
    """Every array in nested tuples, in order."""
    for part in parts:
        yield from arrays_in(part) if isinstance(part, tuple) else [part]
