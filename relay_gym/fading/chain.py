"""A finite-state Markov chain of a link, from the keys that describe it."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from relay_gym.schema import Section, values

MAX_LEVELS = 64
_ROUNDING = 1e-3 + 1e-12  # by how much probabilities that were typed to three decimals may miss a sum of 1


def _entries(value: Any) -> list[Any]:
    entries = values.items(value)
    if len(entries) == 1 and isinstance(entries[0], list | tuple):
        entries = list(entries[0])
    if not 1 <= len(entries) <= MAX_LEVELS:
        raise ValueError(f"has {len(entries)} entries; give one for each state, from 1 to {MAX_LEVELS}")
    return entries


def chances(value: Any) -> tuple[float, ...]:
    """A probability for each state."""
    row = tuple(values.number(entry) for entry in _entries(value))
    if outside := [entry for entry in row if not 0 <= entry <= 1]:
        fix = "; divide percentages by 100" * (1 < outside[0] <= 100)
        raise ValueError(f"has {outside[0]:g}, but a probability is from 0 to 1{fix}")
    return row


def _gain_levels(value: Any) -> tuple[float, ...]:
    levels = tuple(values.ratio(entry) for entry in _entries(value))
    if max(levels) > values.MAX_MAGNITUDE:
        raise ValueError(f"has an entry beyond the limit of {values.MAX_MAGNITUDE:g}; the gains are relative")
    return levels


def distribution(value: Any) -> tuple[float, ...]:
    row = chances(value)
    if abs(sum(row) - 1) > _ROUNDING:
        raise ValueError(f"sums to {sum(row):.6g}; make it sum to 1")
    return row


def stochastic_matrix(value: Any) -> values.Matrix:
    """Row i is the law of the state that follows state i."""
    rows = values.matrix(value)
    if len(rows) != len(rows[0]):
        raise ValueError(f"is {len(rows)} x {len(rows[0])}; give a row and a column for each state")
    for index, row in enumerate(rows):
        if abs(sum(chances(row)) - 1) > _ROUNDING:
            by_column = np.abs(np.sum(rows, axis=0) - 1).max() <= _ROUNDING
            fix = "its columns do, so transpose it" if by_column else "correct that row"
            raise ValueError(
                f"row {index} sums to {sum(row):.6g}, but the chances of the next state must sum to 1; {fix}"
            )
    reaches = _reaches(np.array(rows))
    if not reaches.all(axis=0).any():
        recurrent = np.flatnonzero((reaches <= reaches.T).all(axis=1))
        other = recurrent[~reaches[recurrent[0], recurrent]][0]
        raise ValueError(
            f"has no single stationary law, as states {recurrent[0]} and {other} never lead to each other; "
            "give a move between them a small probability"
        )
    return rows


def _reaches(transition: np.ndarray) -> np.ndarray:
    """Whether the row's state leads to the column's, in any number of steps."""
    reaches = (transition > 0) | np.eye(len(transition), dtype=bool)
    for _ in range(0 if reaches.all() else len(transition).bit_length()):
        reaches = reaches @ reaches
    return reaches


def stationary_law(transition: np.ndarray) -> np.ndarray:
    """By the Grassmann-Taksar-Heyman elimination, which never subtracts, so a slow chain keeps its digits."""
    recurrent = _reaches(transition).all(axis=0)
    moves = transition[np.ix_(recurrent, recurrent)]
    for last in range(len(moves) - 1, 0, -1):
        moves[:last, last] /= moves[last, :last].sum()
        moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
    weights = np.ones(len(moves))
    for state in range(1, len(moves)):
        weights[state] = weights[:state] @ moves[:state, state]
    law = np.zeros(len(transition))
    law[recurrent] = weights / weights.sum()
    return law


class Chain(NamedTuple):
    levels: np.ndarray  # (states,) a packet's chances, or relative gains
    transition: np.ndarray  # (states, states)
    stationary: np.ndarray  # (states,)


class ChainKeys(Section):
    """The keys of [channel] that describe a chain. Some may be left for each plant to give."""

    success: Annotated[tuple[float, ...], BeforeValidator(chances)] | None = None
    gains: Annotated[tuple[float, ...], BeforeValidator(_gain_levels)] | None = None
    transition: Annotated[values.Matrix, BeforeValidator(stochastic_matrix)] | None = None
    probabilities: Annotated[tuple[float, ...], BeforeValidator(distribution)] | None = None

    def chain(self) -> Chain:
        """The chain of these keys, or a ValueError that begins with the key that does not fit."""
        if self.success and self.gains:
            raise ValueError("success: gives a packet's chances, and gains a link's strengths; keep one")
        if self.transition and self.probabilities:
            raise ValueError("probabilities: is for states drawn afresh; remove it, or transition")
        name, levels = ("gains", self.gains) if self.gains else ("success", self.success)
        if levels is None:
            raise ValueError("success: is missing; give a packet's chance in each state, or gains")
        moves = self.transition or [self.probabilities or (1.0,)] * len(levels)
        if len(moves[0]) != len(levels):
            if not (self.transition or self.probabilities):
                raise ValueError(
                    f"transition: is missing; {name} has {len(levels)} states, so give their "
                    "transition matrix, or probabilities if they are drawn afresh"
                )
            key = "transition" if self.transition else "probabilities"
            raise ValueError(
                f"{key}: is for {len(moves[0])} states, but {name} has {len(levels)}; match them"
                + ", or for one chance on each channel write [[0.8], [0.9]]" * (name == "success")
            )
        # The gateway sees a link's level, and must be able to tell the state from it.
        if repeated := [level for level in levels if levels.count(level) > 1]:
            raise ValueError(f"{name}: two states have the level {repeated[0]:g}; make them differ slightly")
        transition = np.array(moves) / np.sum(moves, axis=1, keepdims=True)
        stationary = stationary_law(transition) if self.transition else transition[0]
        if self.gains and not stationary @ levels:
            raise ValueError("gains: is 0 in every state that recurs; for no link, give the node gain = 0")
        return Chain(np.array(levels), transition, stationary)
