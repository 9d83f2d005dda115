"""Independent plants, each with one sensor: [[plants]], joined into one process or found within one."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from relay_gym.scenario import modes
from relay_gym.scenario.discretisation import looks_continuous
from relay_gym.scenario.objective import check_sees_growth, weight_matrix
from relay_gym.scenario.sections import Process, Sensor
from relay_gym.schema import Matrix, values

MAX_JOINED_STATES = 1024  # of all plants together, where the gateway runs one filter for them


class OwnPlant(NamedTuple):
    """The plant that one sensor alone observes, with n states and p outputs."""

    A: np.ndarray  # (n, n)
    Q: np.ndarray  # (n, n)
    C: np.ndarray  # (p, n)
    R: np.ndarray  # (p, p)
    weight: np.ndarray  # (n, n)


def check_detectable(A: np.ndarray, C: np.ndarray, key: str, nobody: str, fix: str) -> None:
    if (size := modes.hidden_mode(A, C)) is not None:
        other_fix = ", or if A is in continuous time set continuous = true and dt" * looks_continuous(A)
        raise ValueError(
            f"{key}: the plant is not detectable, as {nobody} its mode of size {size:.4g}; {fix}{other_fix}"
        )


def check_width(sensor: Sensor, states: int, key: str) -> None:
    if (width := sensor.rows.shape[1]) != states:
        entries = "entries" if len(sensor.rows) == 1 else "entries a row"
        raise ValueError(f"{key}: has {width} {entries}; give {states}, one per state of A")


class Plant(Sensor, Process):
    """An independent plant with its one sensor. `weight` is its own part of the cost's W."""

    weight: Matrix = ((1.0,),)

    @property
    def matrices(self) -> OwnPlant:
        weight = weight_matrix(self.weight, len(self.A), "weight")
        return OwnPlant(np.array(self.A), self.covariance("Q"), self.rows, self.noise, weight)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_width(self, len(self.A), "C")
        A, _, C, _, weight = self.matrices
        check_detectable(A, C, "C", "its sensor cannot observe", "give C a row that does")
        check_sees_growth(A, weight, "weight")
        return self

    def sensor(self, before: int = 0, after: int = 0) -> Sensor:
        """Its sensor, blind to so many states of other plants before and after its own."""
        keys = {key: getattr(self, key) for key in Sensor.model_fields}
        keys["C"] = values.row_or_rows(np.pad(self.rows, ((0, 0), (before, after))))
        return Sensor.model_construct(**keys)


def _block_diagonal(blocks: Sequence[np.ndarray]) -> values.Matrix:
    ends = np.cumsum([len(block) for block in blocks])
    matrix = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        matrix[end - len(block) : end, end - len(block) : end] = block
    return tuple(map(tuple, matrix.tolist()))


def joined(plants: Sequence[Plant]) -> tuple[Process, tuple[Sensor, ...], values.Matrix]:
    """The plants as one block-diagonal process, with its sensors and the weight on its P."""
    ends = np.cumsum([len(plant.A) for plant in plants]).tolist()
    if ends[-1] > MAX_JOINED_STATES:
        raise ValueError(
            f"plants: have {ends[-1]} states in all, and the limit for sensors that send measurements is "
            f'{MAX_JOINED_STATES}; set link.sends = "estimate"'
        )
    own, has_start = [plant.matrices for plant in plants], any(plant.P0 for plant in plants)
    process = Process.model_construct(
        A=_block_diagonal([each.A for each in own]),
        Q=_block_diagonal([each.Q for each in own]),
        P0=_block_diagonal([plant.covariance("P0") for plant in plants]) if has_start else None,
    )
    sensors = tuple(
        plant.sensor(before=end - len(plant.A), after=ends[-1] - end)
        for plant, end in zip(plants, ends, strict=True)
    )
    return process, sensors, _block_diagonal([each.weight for each in own])


def owned_states(reads: np.ndarray, *matrices: np.ndarray) -> np.ndarray:
    """(sensors, states) those that each sensor `reads`, and all that these (n, n) matrices tie to them."""
    tied = np.any([(matrix != 0) | (matrix.T != 0) for matrix in matrices], axis=0)
    while (more := reads | reads @ tied).sum() > reads.sum():
        reads = more
    return reads


def separated(process: Process, sensors: Sequence[Sensor], weight: np.ndarray) -> tuple[OwnPlant, ...]:
    """The plant of each sensor's `owned_states`; a ValueError unless each state has just one owner."""
    A, Q = np.array(process.A), process.covariance("Q")
    owns = owned_states(np.array([sensor.rows.any(axis=0) for sensor in sensors]), A, Q, weight)
    if len(shared := np.flatnonzero(owns.sum(axis=0) > 1)):
        first, second = np.flatnonzero(owns[:, shared[0]])[:2]
        raise ValueError(
            f"sensors {first} and {second} are coupled at state {shared[0]}, by C, A, Q or the cost's weight"
        )
    if len(blind := np.flatnonzero(~owns.any(axis=1))):
        raise ValueError(f"sensor {blind[0]} observes no state")
    if len(unseen := np.flatnonzero(~owns.any(axis=0))):
        raise ValueError(f"state {unseen[0]} belongs to no sensor")
    blocks = [np.ix_(own, own) for own in owns]
    return tuple(
        OwnPlant(A[block], Q[block], sensor.rows[:, own], sensor.noise, weight[block])
        for sensor, own, block in zip(sensors, owns, blocks, strict=True)
    )
