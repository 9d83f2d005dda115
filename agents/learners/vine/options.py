"""The discrete part of a decision, as a Plackett-Luce draw without replacement.

An *option* is a sensor on one of its links to the gateway, or a relay's operation together with the sensors
that it uses. Options are picked one after another. Pick t takes one of those that still fit the slots and
the channels, or stops:

    P(option o) = exp(score_o) / (exp(stop_t) + sum of exp(score) over the options that still fit).

In the end, a node whose packet has no way to the gateway stays off.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from relay_gym.model.network import Network
from relay_gym.runtime.jit import entry, inlined

_LEAST_LOGIT = -600.0  # below the largest; its exponential is still above 0 in double precision


class Options(NamedTuple):
    """Option o switches on the members first[o] to first[o + 1] - 1, and belongs to the first of them."""

    first: np.ndarray  # (options + 1,)
    node: np.ndarray  # (members,) the transmitter
    column: np.ndarray  # (options,) the entry of the configuration that it sets, or -1
    value: np.ndarray  # (options,) what it sets there: an operation or a channel
    channel: np.ndarray  # (options,) the channel that it takes, or -1
    idle: np.ndarray  # (choices,) the configuration before any pick
    direct: np.ndarray  # (transmitters,) whether the node has a link to the gateway
    sensors: int
    slots: int  # the most nodes that may be on, and so the most picks


class Draw(NamedTuple):
    """Each array begins with the axes (draws, states)."""

    picks: np.ndarray  # (..., slots) options; from a stop on, the number of options plus that of the pick
    last: np.ndarray  # (..., options) the last pick at which each option could be taken
    member: np.ndarray  # (..., transmitters) as which member each node is on, or -1
    configuration: np.ndarray  # (..., choices)


def options_of(net: Network) -> Options:
    """The sensors' options in link order, and then each relay's operations in the order of the actions."""
    nodes, column, value = [], [], []
    for sensor in range(net.sensors):
        for channel in range(net.channels) or [-1]:
            nodes.append([sensor])
            column.append(sensor if net.channels else -1)
            value.append(channel)
    channels, slots = value.copy(), net.limits.slots
    for relay in range(net.relays):
        for word in net.links.operations(relay).tolist():
            sensors = [node for node in net.links.inputs(relay, word) if node < net.sensors]
            if len(sensors) < slots:
                nodes.append([net.sensors + relay, *sensors])
                column.append(relay)
                value.append(word)
                channels.append(-1)
    uplinks = net.fading.mean[: net.transmitters * max(net.channels, 1)]
    return Options(
        np.cumsum([0, *map(len, nodes)]),
        np.concatenate(nodes),
        np.array(column),
        np.array(value),
        np.array(channels),
        idle=np.full(net.choices, -1 if net.channels else 0),
        direct=uplinks.reshape(net.transmitters, -1).max(axis=1) > 0,
        sensors=net.sensors,
        slots=slots,
    )


def draw(options: Options, logits: np.ndarray, uniforms: np.ndarray | None = None) -> Draw:
    """One draw for each row of the (draws, states, slots) `uniforms`; without them, the likeliest picks.

    `logits` is (states, options + slots): the scores, and then those of stopping at each pick. The likeliest
    picks stop only where that is likelier than all options together.
    """
    likeliest = uniforms is None
    if uniforms is None:
        uniforms = np.zeros((1, len(logits), options.slots))
    logits = logits.astype(float, order="C")
    odds = np.exp(np.maximum(logits - logits.max(1, keepdims=True), _LEAST_LOGIT))
    shape, count = uniforms.shape[:2], len(options.column)
    result = Draw(
        np.tile(count + np.arange(options.slots), (*shape, 1)),
        np.full((*shape, count), options.slots - 1),
        np.full((*shape, len(options.direct)), -1),
        np.tile(options.idle, (*shape, 1)),
    )
    _pick_all(options, odds, uniforms, likeliest, result)
    return result


def log_probability(logits: Tensor, picks: Tensor, last: Tensor) -> Tensor:
    """(draws, states) of a `Draw`'s picks, in their order."""
    logits = (logits - logits.detach().amax(dim=1, keepdim=True)).clamp_min(_LEAST_LOGIT).double()
    odds, stops = logits.exp().tensor_split([last.shape[2]], dim=1)
    leaving = odds.new_zeros(picks.shape).scatter_add(2, last, odds.expand(last.shape))
    fitting = leaving @ odds.new_ones(picks.shape[2], picks.shape[2]).tril()
    picked = logits.expand(len(picks), -1, -1).gather(2, picks)
    return (picked - torch.log(fitting + stops)).sum(dim=2).float()


@inlined
def _choose(odds: np.ndarray, stop: float, fitting: np.ndarray, uniform: float, likeliest: bool) -> int:
    """One of the `fitting` options, or -1 to stop."""
    total, best = 0.0, fitting[0]
    for option in fitting:
        total += odds[option]
        best = option if odds[option] > odds[best] else best
    if likeliest:
        return best if total >= stop else -1
    left = uniform * (total + stop)
    for option in fitting:
        left -= odds[option]
        if left < 0:
            return option
    return -1


@inlined
def _drop_unheard(options: Options, member: np.ndarray, configuration: np.ndarray) -> None:
    heard = 0  # the mask of the nodes that the relays nearer to the gateway use
    for node in range(len(member) - 1, -1, -1):
        relay = node - options.sensors
        if not (options.direct[node] or (node < 64 and heard >> node & 1)):
            member[node] = -1
        if relay >= 0:
            configuration[relay] *= member[node] >= 0
            heard |= configuration[relay]


@entry
def _pick_all(options: Options, odds: np.ndarray, uniforms: np.ndarray, likeliest: bool, out: Draw) -> None:
    first, node, count = options.first, options.node, len(options.column)
    fitting = np.empty(count, np.int64)  # its first `left` entries are the options that still fit
    for d in range(uniforms.shape[0]):
        for s in range(uniforms.shape[1]):
            member, free, left = out.member[d, s], options.slots, count
            for option in range(count):
                fitting[option] = option
            for pick in range(options.slots):
                stop = odds[s, count + pick]
                chosen = _choose(odds[s], stop, fitting[:left], uniforms[d, s, pick], likeliest)
                if chosen >= 0:
                    out.picks[d, s, pick] = chosen
                    if options.column[chosen] >= 0:
                        out.configuration[d, s, options.column[chosen]] = options.value[chosen]
                    for m in range(first[chosen], first[chosen + 1]):
                        free -= member[node[m]] < 0
                        member[node[m]] = m
                kept = 0
                for k in range(left):
                    option, needs = fitting[k], 0
                    for m in range(first[option], first[option + 1]):
                        needs += member[node[m]] < 0
                    clashes = options.channel[option] == options.channel[chosen] >= 0
                    if chosen < 0 or needs > free or clashes or member[node[first[option]]] >= 0:
                        out.last[d, s, option] = pick
                    else:
                        fitting[kept] = option
                        kept += 1
                left = kept
                if not left:
                    break
            _drop_unheard(options, member, out.configuration[d, s])
