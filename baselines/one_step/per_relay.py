"""The paper's per-relay rule, for any operations over one hop.

Each relay takes the operation that would be best were it and the sensors that it hears alone, and were its
own link to work. Forwarding and XOR have a faster method, in `xor/per_relay.py`.
"""

import numpy as np

from baselines.one_step.general.choices import list_alone
from baselines.one_step.power.breakpoints import TIE_BREAK, smoothed_losses
from baselines.one_step.xor import per_relay as xor
from relay_gym.errors import UnsupportedError
from relay_gym.expectation import next_costs
from relay_gym.model.knowledge import Belief
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of

MAX_HEARD = 6  # each operation then has up to 2^13 patterns of events


def check_per_relay(net: Network, caller: str) -> None:
    """Refuse a network that the rule cannot serve."""
    kind, most = relaying_of(net), max(map(len, net.heard), default=0)
    if net.several_hops:
        raise UnsupportedError(
            f"{caller} lets each relay choose alone, which means nothing over several hops; "
            "use exhaustive, or best-route on a large network"
        )
    if kind.one_hop_xor:
        xor.check_heard(net, caller)
    elif most > MAX_HEARD:
        raise UnsupportedError(
            f"{caller} would weigh {kind.summary} at a relay that hears {most} sensors; its limit is "
            f"{MAX_HEARD} sensors a relay. Shorten that relay's listens, or leave operations out"
        )


def choose_per_relay(net: Network, belief: Belief, covariance: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(states, relays) operations for the least expected cost, at these (states, transmitters) powers."""
    kind = relaying_of(net)
    if kind.one_hop_xor:
        return xor.choose_masks(net, belief, covariance, power)
    loss = smoothed_losses(net, belief, power, TIE_BREAK)
    loss[:, net.sensors : net.transmitters] = 0.0
    configuration = np.zeros((len(power), net.relays), np.int64)
    for relay, choices in enumerate(list_alone(net, kind)):
        choice, _ = choices.cheapest(net, next_costs(net, covariance, choices.outcomes), loss[:, None])
        configuration[:, relay] = choices.configuration[choice[:, 0], relay]
    return configuration
