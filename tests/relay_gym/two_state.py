"""Two-state Markov fading (Gilbert-Elliott), as an example of a law that is added to `relay_gym/fading`."""

from typing import Annotated

import numpy as np
from pydantic import Field

from relay_gym.fading import jit
from relay_gym.fading.law import ChannelMemory, Law, Posterior
from relay_gym.schema import Number


def _draw(keep, depth, links, fade, stream, start, stop):
    for link in links:
        for j in jit.span(start, stop):
            if jit.uniform(stream, j) >= keep:
                fade[link, j] = 1 - depth if jit.uniform(stream, j) < 0.5 else 1 + depth


class TwoState(Law):
    """The fade is 1 - depth or 1 + depth. It is kept with probability `keep`, or else drawn afresh."""

    depth: Annotated[Number, Field(gt=0, le=1)] = 0.9
    keep: Annotated[Number, Field(ge=0, lt=1)] = 0.7

    @property
    def memory(self):
        return ChannelMemory.MARKOV

    @property
    def coherence_time(self):
        return 1 / (1 - self.keep)

    def start(self, arrays):
        return [jit.stage(_draw, 0.0, self.depth, arrays.links, arrays.fade, arrays.stream)]

    def advance(self, arrays):
        return [jit.stage(_draw, self.keep, self.depth, arrays.links, arrays.fade, arrays.stream)]

    def quantile(self, levels):
        return np.where(levels < 0.5, 1 - self.depth, 1 + self.depth)

    def posterior(self, delay):
        kept = self.keep**delay if delay else 0.0
        amplitudes = np.sqrt([1 - self.depth, 1 + self.depth])
        return Posterior(amplitudes, kept * np.eye(2) + (1 - kept) / 2, late=amplitudes)
