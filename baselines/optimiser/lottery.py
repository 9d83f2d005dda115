"""Power control for many transmitters under a steep curve.

Averaging powers is no use there, as half of a threshold buys nothing. So each transmitter holds a
lottery over the menu's levels, and it is the losses that are averaged. In a lottery a relay is worth
something before its sensors are surely on, and they before it is.
"""

import numpy as np

from baselines.optimiser.menu import FREE, Menu, choose_levels
from baselines.optimiser.problem import Moves

_OPEN_ROUNDS = 6  # before any node settles
_GROUPS = 8  # of nodes, one of which settles in each later round


def settle_levels(
    moves: Moves,
    menu: Menu,
    spend: np.ndarray,
    turns: np.ndarray,
    configuration: np.ndarray,
    loss: np.ndarray,
    *,
    choosing: bool,
) -> np.ndarray:
    """(states, transmitters) levels of the menu, within the spend.

    Each round moves the lotteries towards the levels that are best for the present sensitivities.
    Groups of nodes then settle on one level in turn, and the others adapt.

    Args:
        moves: the objective.
        menu: the levels to choose from.
        spend: (states,) the power to share out.
        turns: (states, transmitters) whole numbers that put the nodes in groups.
        configuration: (states, relays) masks.
        loss: (states, links) losses to start from.
        choosing: whether relays choose their operations too, in place, every other open round.
    """
    held = np.full(turns.shape, FREE)
    for turn in range(_OPEN_ROUNDS + _GROUPS):
        if choosing and turn <= _OPEN_ROUNDS and turn % 2 == 0:
            moves.choose_operations(configuration, loss)
        level = choose_levels(menu, moves.weights(configuration, loss), spend, within=True, held=held)
        held = np.where(turns % _GROUPS <= turn - _OPEN_ROUNDS, level, FREE)
        step = np.where(held[:, menu.sender] == FREE, 2 / (turn + 4), 1.0)
        loss = np.ascontiguousarray(loss + step * (menu.losses(level) - loss))
    return held
