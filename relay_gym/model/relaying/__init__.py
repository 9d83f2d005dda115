"""Relaying: what relays send, and what the gateway gets out of it. `Decision.scheme` names the kind."""

from relay_gym.model.relaying.base import Relaying
from relay_gym.model.relaying.halves import HalvesRelaying
from relay_gym.model.relaying.retransmission import Retransmission
from relay_gym.model.relaying.xor import XOR

SCHEMES: dict[str, Relaying] = {kind.name: kind for kind in (XOR, HalvesRelaying(), Retransmission())}
