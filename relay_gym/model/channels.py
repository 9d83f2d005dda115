"""A network's channel: each link's mean gain, and the fades of a batch. The laws are in relay_gym/fading."""

from typing import NamedTuple

import numpy as np

from relay_gym.fading.law import Arrays, ChannelMemory, Law
from relay_gym.runtime.jit import Stage, kernel, span, stage


class Fades(NamedTuple):
    history: np.ndarray  # (delay + 1, links, copies); row 0 is now
    state: tuple[np.ndarray, ...]  # the law's own


class Fading(NamedTuple):
    law: Law
    mean: np.ndarray  # (links,) power gain; inf for a perfect link

    @property
    def independent(self) -> bool:
        """Whether each step's gains are drawn afresh, as the paper assumes."""
        return self.law.memory is ChannelMemory.NONE

    @property
    def markov(self) -> bool:
        """Whether a link's earlier gains tell nothing that its last one does not."""
        return self.law.memory in (ChannelMemory.NONE, ChannelMemory.MARKOV)


@kernel
def _age(history: np.ndarray, start: int, stop: int) -> None:
    for age in range(len(history) - 1, 0, -1):
        for link in range(history.shape[1]):
            for j in span(start, stop):
                history[age, link, j] = history[age - 1, link, j]


def _arrays(fading: Fading, fades: Fades, stream: np.ndarray) -> Arrays:
    return Arrays(np.flatnonzero(np.isfinite(fading.mean)), fades.history[0], fades.state, stream)


def advance_fades(fading: Fading, fades: Fades, stream: np.ndarray) -> list[Stage]:
    """The stages that age the history and draw the next block's fades."""
    ageing = [stage(_age, fades.history)] if len(fades.history) > 1 else []
    return ageing + fading.law.advance(_arrays(fading, fades, stream))


def start_fades(fading: Fading, fades: Fades, stream: np.ndarray) -> list[Stage]:
    """The stages that fill the history from the stationary law."""
    first = fading.law.start(_arrays(fading, fades, stream))
    return first + advance_fades(fading, fades, stream) * (len(fades.history) - 1)
