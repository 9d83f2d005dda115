"""What a fading law must answer. A link's power gain is its mean gain times a `fade` of mean 1.

The simulator, the schedulers, the bounds and the evaluation know a law only through this class.
"""

import enum
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict

from relay_gym.errors import UnsupportedError
from relay_gym.fading.jit import Stage
from relay_gym.fading.link_chains import LinkChains
from relay_gym.schema import Section

# Quadrature nodes for sqrt(fade), dense near zero, where a strong link loses its packets.
ROOTS = (np.arange(2000) + 0.5) / 2000
AMPLITUDES = 7 * ROOTS**2
# Probabilities that cut up a quantile function, dense in both tails.
_LEVELS = np.sin(np.linspace(0, math.pi / 2, 3001)) ** 4


class ChannelMemory(enum.Enum):
    NONE = "each step's fades are drawn afresh, as the paper assumes"
    MARKOV = "given a link's last fade, its earlier ones tell nothing of the next"
    OTHER = "no claim is made, which is always safe"


class Arrays(NamedTuple):
    """What a law's stages work on."""

    links: np.ndarray  # the numbers of the links that fade; the others are perfect
    fade: np.ndarray  # (all links, copies) the last step's fades, to be overwritten
    state: tuple[np.ndarray, ...]  # from `Law.allocate`
    stream: np.ndarray  # (copies,) random state


class Posterior(NamedTuple):
    """The law of the present amplitude, sqrt(fade), given a late one, as a quadrature rule."""

    amplitudes: np.ndarray  # (nodes,)
    weights: np.ndarray  # (late.size, nodes); each row sums to 1
    # The ascending late amplitudes that the rows are conditioned on, between which rows are interpolated.
    # It is (rows,), or (links, rows) if each link has rows of its own.
    late: np.ndarray
    unit: Callable[[np.ndarray], np.ndarray] | None = None  # of `amplitudes`, given late ones; None for 1


class Law(Section):
    """Its fields are its keys in [channel]. Links must fade independently, unless it overrides `points`."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    varies: ClassVar[bool] = True  # False if every fade is 1
    # Whether a peak, trough or atom that decides the cost may be too rare for a sample of points to show it.
    has_rare_fades: ClassVar[bool] = True
    refusals: ClassVar[dict[str, str]] = {}  # messages for other laws' keys that a user may expect to work

    def check(self) -> None:
        """Raise a ValueError if the keys, each valid on its own, do not fit together."""

    @property
    @abstractmethod
    def memory(self) -> ChannelMemory:
        """The optimum, the bounds and the stability check are valid only if this is true."""

    @property
    @abstractmethod
    def coherence_time(self) -> float:
        """The sum of the fade's autocorrelation over the lags 0, 1, ..., in steps, to a factor of about 2."""

    @property
    def period(self) -> int:
        """After how many steps the fades repeat, or 0. If they do, `state[0]` holds each copy's place."""
        return 0

    @property
    def chains(self) -> LinkChains | None:
        """Each link's finite Markov chain, if the law is made of such."""
        return None

    @property
    def together(self) -> bool:
        """Whether some links follow one and the same of the `chains`."""
        return False

    def allocate(self, links: int, copies: int) -> tuple[np.ndarray, ...]:
        """Arrays for what the law remembers beside the last fades. The copy is their last axis."""
        return ()

    @abstractmethod
    def start(self, arrays: Arrays) -> list[Stage]:
        """The stages that draw the fades, and the state, from the stationary law."""

    @abstractmethod
    def advance(self, arrays: Arrays) -> list[Stage]:
        """The stages that draw the next step's fades."""

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The stationary law's fades at (points, links) probabilities in [0, 1)."""

    def points(self, levels: np.ndarray) -> np.ndarray:
        """Fades with the joint law of all links, from (points, links) uniform numbers."""
        return self.quantile(levels)

    def jumps(self) -> np.ndarray:
        """The probabilities at which `quantile` jumps or bends, so that `posterior` is exact on atoms."""
        return np.empty(0)

    def posterior(self, delay: int) -> Posterior:
        """The gateway's belief, given the fade of `delay` steps ago; given nothing if `delay` is 0."""
        if delay and self.memory is not ChannelMemory.NONE:
            raise UnsupportedError(
                f"the fading law {type(self).__name__} does not say what a late gain tells of the present "
                'one; write its `posterior`, or set channel.knowledge = "current"'
            )
        edges = np.union1d(self.jumps(), _LEVELS)
        middles = np.minimum((edges[:-1] + edges[1:]) / 2, np.nextafter(1, 0))
        fades, cell_fade = np.unique(self.quantile(middles[:, None])[:, 0], return_inverse=True)
        return Posterior(np.sqrt(fades), np.bincount(cell_fade, np.diff(edges))[None], late=np.ones(1))

    def gains_of(self, fade: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The gains that a State shows."""
        return fade * mean

    # Only a law that differs from link to link needs the remaining methods.

    def mean_gains(self, stated: np.ndarray, noise: float) -> np.ndarray:
        """Each link's mean SNR per unit of power, from the gains that the scenario states; inf if perfect."""
        return stated / noise

    def on_links(self, mean: np.ndarray, noise: float) -> Self:
        """The law that is simulated on links with these `mean_gains`."""
        return self

    def reordered(self, columns: np.ndarray) -> Self:
        """The law whose i-th link that fades is the former columns[i]."""
        return self


class Independent(Law):
    """A law that declares each step's fades to be drawn afresh."""

    @property
    def memory(self) -> ChannelMemory:
        return ChannelMemory.NONE

    @property
    def coherence_time(self) -> float:
        return 1.0

    def start(self, arrays: Arrays) -> list[Stage]:
        return self.advance(arrays)
