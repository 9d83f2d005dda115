"""Frank-Wolfe on a randomised relaxation, with sequential rounding: many transmitters under a steep curve.

Averaging powers is no use there, as half of a threshold buys nothing. So each transmitter draws its level at
random, and it is the losses that are averaged. In round t, `choose_levels` solves the linearised problem, and

    loss <- loss + 2 / (t + 4) * (the losses at those levels - loss)

In the relaxation a relay is of some use before its sensors are surely on, and they before it is. Groups of
nodes are then rounded to one level in turn, and the others adapt.
"""

from typing import Protocol

import numpy as np

from baselines.one_step.power.levels import FREE, PowerLevels, choose_levels

_OPEN_ROUNDS = 6  # before any node is rounded
_GROUPS = 8  # of nodes, one of which is rounded in each later round


class Objective(Protocol):
    """The objective, for (states, relays) masks and (states, links) loss probabilities."""

    def value(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """(states,) expected costs."""

    def weights(self, configuration: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """(states, links) derivatives of the cost in each link's loss."""

    def choose_operations(self, configuration: np.ndarray, loss: np.ndarray) -> None:
        """Give each relay in turn, in place, the operation that saves most if its own link works."""


def relax_and_round(
    objective: Objective,
    levels: PowerLevels,
    spend: np.ndarray,
    turns: np.ndarray,
    configuration: np.ndarray,
    loss: np.ndarray,
    *,
    choosing: bool,
) -> np.ndarray:
    """(states, transmitters) levels within the spend, from (states, links) losses to start at.

    The (states, transmitters) whole numbers `turns` put the nodes in groups. If `choosing`, the relays
    choose their operations too, in place, in every other round before the rounding.
    """
    held = np.full(turns.shape, FREE)
    for turn in range(_OPEN_ROUNDS + _GROUPS):
        if choosing and turn <= _OPEN_ROUNDS and turn % 2 == 0:
            objective.choose_operations(configuration, loss)
        level = choose_levels(levels, objective.weights(configuration, loss), spend, within=True, held=held)
        held = np.where(turns % _GROUPS <= turn - _OPEN_ROUNDS, level, FREE)
        step = np.where(held[:, levels.sender] == FREE, 2 / (turn + 4), 1.0)
        loss = np.ascontiguousarray(loss + step * (levels.losses(level) - loss))
    return held
