"""The network's links, and how a relay's operation is written.

An operation is one int64, its *word*: the bit mask of the transmitters that the relay uses, and 0 for
silence. The 64th transmitter is the sign bit. Where relays may send halves or blends, the word's upper half
says how the inputs are combined, as an index into `COMBINES`; with one input it is 0.

A relay's operations are numbered. By default the bits of index + 1 select among the transmitters that it
hears. A scenario with its own `operations` has them in a list instead.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.runtime.jit import inlined

COMBINES = ("xor", "halves", "blend")
HALVES, BLEND = COMBINES.index("halves"), COMBINES.index("blend")
COMBINE_SHIFT = 32
_MOST_INPUTS = 16  # of a relay whose every subset is listed
_OUTCOME_BITS = 63


def as_masks(masks: object) -> np.ndarray:
    """Python integers below 2^64 as the int64 masks of compiled code."""
    return np.array(masks, dtype=np.uint64).view(np.int64)


def _subsets(heard: np.ndarray) -> np.ndarray:
    """The masks of all sets of these transmitters but the empty one."""
    masks = np.zeros(1, dtype=np.int64)
    for bit in 1 << heard:
        masks = np.concatenate([masks, masks | bit])
    return masks[1:]


class Links(NamedTuple):
    """Link t < transmitters carries transmitter t to the gateway; the listening links follow."""

    sensors: int
    sender: np.ndarray  # (links,) the transmitter whose power drives the link
    first: np.ndarray  # (relays + 1,) relay r listens on links first[r] to first[r + 1] - 1
    failure: np.ndarray  # (transmitters,) probability of being down for a step

    @property
    def names(self) -> tuple[str, ...]:
        """What relays may do, as the scenario's `operations` has it."""
        return ("forward", "xor")

    @property
    def listed(self) -> bool:
        """Whether the operations are in a list, which `operation_mask` does not know."""
        return False

    @property
    def combines(self) -> bool:
        """Whether a word's upper half says how the inputs are combined."""
        return "halves" in self.names or "blend" in self.names

    @property
    def blends(self) -> np.ndarray:
        """The ascending masks of the sets of sensors of which some relay may send a blend."""
        return np.zeros(0, np.int64)

    def heard(self, relay: int) -> np.ndarray:
        """The transmitters that a relay listens to, in ascending order."""
        return self.sender[self.first[relay] : self.first[relay + 1]]

    def inputs(self, relay: int, operation: int) -> list[int]:
        """The transmitters that an operation uses."""
        return [i for i in self.heard(relay).tolist() if operation >> i & 1]

    def operation_count(self, relay: int) -> int:
        return 2 ** len(self.heard(relay)) - 1

    def operations(self, relay: int) -> np.ndarray:
        """The words of a relay's operations, by index."""
        return _subsets(self.heard(relay))

    def operation_masks(self, relay: int, indices: np.ndarray) -> np.ndarray:
        """The words of some operations, without listing all. The index after the last is silence."""
        heard = self.heard(relay)
        return ((indices[..., None] + 1) >> np.arange(len(heard)) & 1) @ (1 << heard)

    def operation_indices(self, configuration: np.ndarray) -> np.ndarray:
        """The indices of (states, relays) words; -1 for a silent relay."""
        indices = np.full(configuration.shape, -1, dtype=np.int64)
        for relay in range(configuration.shape[1]):
            for place, sensor in enumerate(self.heard(relay)):
                indices[:, relay] += (configuration[:, relay] >> sensor & 1) << place
        return indices

    def split(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of some words, and their indices into `COMBINES`. Of a contiguous array, views."""
        if not self.combines:
            return words, np.zeros(words.shape, np.int32)
        parts = np.ascontiguousarray(words).view(np.int32)
        return parts[..., ::2], parts[..., 1::2]

    def join(self, masks: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The inverse of `split`. One input is forwarded, however it is to be combined."""
        if self.combines and (masks >> COMBINE_SHIFT).any():
            raise InputError(f"configuration must hold bit masks of the {self.sensors} sensors")
        if not codes.any():
            return masks
        codes = np.where(masks & (masks - 1), codes, 0).astype(np.int64)
        for name in (COMBINES[code] for code in np.unique(codes[codes > 0])):
            if name not in self.names:
                raise InputError(
                    f'combine asks for "{name}", but the scenario has operations = {list(self.names)}; '
                    f'add "{name}" to that key'
                )
        return masks | codes << COMBINE_SHIFT


class ListedLinks(Links):
    """The links of a scenario with its own `operations`. Compiled code sees only the fields of `Links`."""

    listed = True
    names: tuple[str, ...] = ()
    blends = np.zeros(0, np.int64)
    words: list[np.ndarray]  # each relay's operations

    def operation_count(self, relay: int) -> int:
        return len(self.words[relay])

    def operations(self, relay: int) -> np.ndarray:
        return self.words[relay].copy()

    def operation_masks(self, relay: int, indices: np.ndarray) -> np.ndarray:
        return np.append(self.words[relay], 0)[indices]

    def operation_indices(self, configuration: np.ndarray) -> np.ndarray:
        indices = np.empty(configuration.shape, np.int64)
        for relay, words in enumerate(self.words):
            matches = configuration[:, relay, None] == words
            indices[:, relay] = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        return indices


def _listed_words(relay: int, heard: np.ndarray, names: Collection[str]) -> np.ndarray:
    """A relay's operations: forwarding and XOR in the default order, then halves, then blends."""
    masks = 1 << heard
    if len(heard) == 1:  # there is nothing to combine, so it forwards
        return masks
    pairs = np.array(sorted(a | b for a, b in itertools.combinations(masks.tolist(), 2)), np.int64)
    if "xor" in names or "blend" in names:
        if len(heard) > _MOST_INPUTS:
            raise UnsupportedError(
                f"relays[{relay}] listens to {len(heard)} nodes; with operations = {list(names)} the most "
                f"is {_MOST_INPUTS}. Shorten its listens, or leave operations out"
            )
        masks = _subsets(heard)
    several = masks & (masks - 1) != 0
    words = [masks[np.where(several, "xor" in names, "forward" in names)]]
    words += [pairs | HALVES << COMBINE_SHIFT] if "halves" in names else []
    words += [masks[several] | BLEND << COMBINE_SHIFT] if "blend" in names else []
    return np.concatenate(words)


def build_links(
    sensors: int, heard: Sequence[Sequence[int]], failure: Sequence[float], operations: Collection[str]
) -> Links:
    """The links, from the ascending transmitters that each relay hears and its chance of being down."""
    transmitters = sensors + len(heard)
    links = Links(
        sensors,
        np.array([*range(transmitters), *itertools.chain(*heard)], np.int64),
        np.cumsum([transmitters, *map(len, heard)]),
        np.array([0.0] * sensors + list(failure)),
    )
    if set(operations) == set(links.names) or not heard:
        return links
    listed = ListedLinks(*links)
    listed.names = tuple(operations)
    listed.words = [_listed_words(relay, links.heard(relay), operations) for relay in range(len(heard))]
    masks, codes = listed.split(np.concatenate(listed.words))
    listed.blends = np.unique(masks[codes == BLEND]).astype(np.int64)
    if listed.combines and 2 * sensors + len(listed.blends) > _OUTCOME_BITS:
        raise UnsupportedError(
            f"operations = {list(operations)} allows {len(listed.blends)} different blends of {sensors} "
            f"sensors, but twice the sensors plus the blends must be at most {_OUTCOME_BITS}. "
            "Let the relays listen to fewer sensors, or use only forward and xor"
        )
    return listed


@inlined
def operation_mask(links: Links, relay: int, index: int) -> int:
    """`Links.operation_masks`, for compiled code, unless the operations are `listed`."""
    mask = 0
    for k in range(links.first[relay], links.first[relay + 1]):
        mask |= ((index + 1) >> (k - links.first[relay]) & 1) << links.sender[k]
    return mask
