"""The network's links, and how a relay's operation is written.

An operation is the bit mask of the sensors that a relay uses, and 0 is silence. Masks are int64, so the 64th
sensor is the sign bit. A relay's operations are numbered: the bits of index + 1 select among the sensors
that it hears.
"""

from typing import NamedTuple

import numpy as np

from relay_gym.runtime.jit import inlined


def as_masks(masks: object) -> np.ndarray:
    """Python integers below 2^64 as the int64 masks of compiled code."""
    return np.array(masks, dtype=np.uint64).view(np.int64)


class Links(NamedTuple):
    """Link t < transmitters carries transmitter t to the gateway; the listening links follow."""

    sensors: int
    sender: np.ndarray  # (links,) the transmitter whose power drives the link
    first: np.ndarray  # (relays + 1,) relay r listens on links first[r] to first[r + 1] - 1
    failure: np.ndarray  # (transmitters,) probability of being down for a step

    def heard(self, relay: int) -> np.ndarray:
        """The sensors that a relay listens to, in ascending order."""
        return self.sender[self.first[relay] : self.first[relay + 1]]

    def inputs(self, relay: int, operation: int) -> list[int]:
        """The sensors that an operation uses."""
        return [i for i in self.heard(relay).tolist() if operation >> i & 1]

    def operations(self, relay: int) -> np.ndarray:
        """The masks of a relay's operations, by index."""
        masks = np.zeros(1, dtype=np.int64)
        for bit in 1 << self.heard(relay):
            masks = np.concatenate([masks, masks | bit])
        return masks[1:]

    def operation_masks(self, relay: int, indices: np.ndarray) -> np.ndarray:
        """The masks of some operations, without listing all. The index after the last is silence."""
        heard = self.heard(relay)
        return ((indices[..., None] + 1) >> np.arange(len(heard)) & 1) @ (1 << heard)

    def operation_indices(self, configuration: np.ndarray) -> np.ndarray:
        """The indices of (states, relays) masks; -1 for a silent relay."""
        indices = np.full(configuration.shape, -1, dtype=np.int64)
        for relay in range(configuration.shape[1]):
            for place, sensor in enumerate(self.heard(relay)):
                indices[:, relay] += (configuration[:, relay] >> sensor & 1) << place
        return indices


@inlined
def operation_mask(links: Links, relay: int, index: int) -> int:
    """`Links.operation_masks`, for compiled code."""
    mask = 0
    for k in range(links.first[relay], links.first[relay + 1]):
        mask |= ((index + 1) >> (k - links.first[relay]) & 1) << links.sender[k]
    return mask
