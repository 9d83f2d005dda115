"""Relaying: what relays send, and what the gateway gets out of it.

`Decision.scheme` names the kind. What the default, "coded", means is up to the scenario.
"""

from relay_gym.errors import UnsupportedError
from relay_gym.model.network import Network
from relay_gym.model.relaying.assignment import ASSIGNMENT
from relay_gym.model.relaying.base import Relaying
from relay_gym.model.relaying.halves import HalvesRelaying
from relay_gym.model.relaying.hops import HOPS
from relay_gym.model.relaying.mixed import MIXED
from relay_gym.model.relaying.retransmission import Retransmission
from relay_gym.model.relaying.xor import XOR

SCHEMES: dict[str, Relaying] = {kind.name: kind for kind in (XOR, HalvesRelaying(), Retransmission())}
KINDS: tuple[Relaying, ...] = (*SCHEMES.values(), HOPS, MIXED, ASSIGNMENT)


def relaying_of(net: Network, scheme: str = XOR.name) -> Relaying:
    """The kind that a scheme means on this network."""
    for kind in KINDS:
        if kind.name == scheme and kind.serves(net):
            return kind
    obstacles = {
        "channels": net.channels,
        "local estimates": net.estimator.by_age,
        "links given by `success`": not net.has_power,
        "several hops": net.several_hops,
    }
    obstacle = next((name for name, present in obstacles.items() if present), "this network")
    raise UnsupportedError(f'{scheme} does not work with {obstacle}; use the scheme "{XOR.name}"')
