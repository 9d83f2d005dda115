"""Each link's Markov chain: the keys of [channel], with a sensor's own keys in their place."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_gym.fading.chain import Chain, ChainKeys
from relay_gym.scenario.links import Hop
from relay_gym.scenario.sections import OWN_CHAIN_KEYS, Channel, Sensor

_ONE_STATE = Chain(np.ones(1), np.ones((1, 1)), np.ones(1))


def link_chains(
    channel: Channel, channels: int, sensors: Sequence[Sensor], hops: Sequence[Hop], table: str
) -> list[Chain]:
    """The chain of hop h on channel c, at h * channels + c. `table` is what errors call the sensors."""
    common = {key: getattr(channel, key) for key in ChainKeys.model_fields}
    fading: dict[int, list[Chain]] = {}
    for h, hop in enumerate(hops):
        own = sensors[h].own_chain if h < len(sensors) else {}
        if not 0 < hop.gain < math.inf:
            if own:
                raise ValueError(
                    f"{table}[{h}].{next(iter(own))}: a link that is perfect or has gain 0 does not fade; "
                    "remove this key, or gain"
                )
            continue
        try:
            fading[h] = [_chain(common, keys) for keys in _by_channel(common, own, channels)]
        except ValueError as error:
            where = f"{table}[{h}].{error}" if own else f"channel.{error} (for the link {hop})"
            raise ValueError(where) from None
    # A link that does not fade ignores its chain, so it gets one that agrees with the others.
    first = next(iter(fading.values()), [_ONE_STATE] * channels)
    for h, chains in fading.items() if channel.shared else ():
        if not all(map(_move_alike, chains, first)):
            raise ValueError(
                f"channel.shared: the links of a channel meet one chain, but {hops[h]} and "
                f"{hops[min(fading)]} differ in their transition or probabilities; "
                "give them the same, or set shared = false"
            )
    return [chain for h in range(len(hops)) for chain in fading.get(h, first)]


def _move_alike(one: Chain, other: Chain) -> bool:
    return np.array_equal(one.transition, other.transition)


def _by_channel(common: dict[str, Any], own: dict[str, Any], channels: int) -> list[dict[str, Any]]:
    """A sensor's own keys for each channel."""
    result: list[dict[str, Any]] = [{} for _ in range(channels)]
    moves = any(keys.get("transition") or keys.get("probabilities") for keys in (common, own))
    for key, value in own.items():
        entry = value
        for _ in range(OWN_CHAIN_KEYS[key]):
            entry = entry[0]
        if isinstance(entry, tuple):
            each = value
        elif key == "success" and not moves and len(value) == channels:  # they cannot be states
            each = [(chance,) for chance in value]
        else:
            each = [value] * channels
        if len(each) != channels:
            raise ValueError(
                f"{key}: is given for {len(each)} channels, but the scenario has {channels}; "
                "give it once, or once for each channel"
            )
        for keys, on_channel in zip(result, each, strict=True):
            keys[key] = on_channel
    return result


def _chain(common: dict[str, Any], own: dict[str, Any]) -> Chain:
    if "transition" in own or "probabilities" in own or len(own.get("success", ())) == 1:
        common = common | {"transition": None, "probabilities": None}
    return _from_keys(**common | own)


@functools.lru_cache(maxsize=8192)  # links often have the same keys, and a scenario is asked more than once
def _from_keys(**keys: Any) -> Chain:
    chain = ChainKeys.model_construct(**keys).chain()
    for array in chain:
        array.flags.writeable = False
    return chain
