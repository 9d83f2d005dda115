"""How the sensors share a relay's charge. Under each rule they pay no more than the charge in all.

A rule gives a sensor's share if its direct packet arrives, and if that is lost. For that share the sensor
gains as if the relay forwarded it alone, which no XOR beats.
"""

from collections.abc import Callable

import numpy as np

from baselines.bounds.terms import Terms
from relay_gym.model.network import Network

# From the network, the terms and the relays that hear one sensor, that sensor's two shares.
CostSharing = Callable[[Network, Terms, np.ndarray], tuple[float, float]]
_SLOTS_OF_A_CHAIN = 4  # two sensors and two relays


def _may_chain(net: Network, terms: Terms, relays: np.ndarray) -> bool:
    """Whether another relay's packet may help to undo an XOR of one of these."""
    listeners = np.bincount(net.speaker, minlength=net.sensors)
    overlaps = any(listeners[net.heard[relay]].max() > 1 for relay in relays)
    return overlaps and (terms.slots is None or terms.slots >= _SLOTS_OF_A_CHAIN)


def evenly(net: Network, terms: Terms, relays: np.ndarray) -> tuple[float, float]:
    """A packet serves at most k sensors: those heard, and fewer than there are slots. Each pays 1 / k.

    Without a mdp, an XOR rescues a sensor only if all its others arrived, so that one can pay it all.
    """
    heard = max((len(net.heard[relay]) for relay in relays), default=1)
    served = heard if terms.slots is None else max(min(heard, terms.slots - 1), 1)
    return 1 / served, 1 / served if _may_chain(net, terms, relays) else 1.0


def by_rescue(net: Network, terms: Terms, relays: np.ndarray) -> tuple[float, float]:
    """Even in a chain, each rescued sensor can be matched to a relay's packet of its own, and pays for it.

    A sensor with several relays pays nothing, as it could be matched to a cheap one while a dear one waits.
    """
    if not _may_chain(net, terms, relays):
        return evenly(net, terms, relays)
    return 0.0, float(len(relays) == 1)


def sharing_rules(net: Network, terms: Terms) -> list[CostSharing]:
    """The rules that differ on this network. Either may give the better bound."""
    return [evenly, by_rescue] if _may_chain(net, terms, np.arange(net.relays)) else [evenly]
