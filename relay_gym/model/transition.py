"""One step of many copies of a network: the only simulation in the project.

A step is a list of compiled stages, each tied to the arrays that it works on. Only the stages that a
scenario uses are compiled.
"""

import numpy as np

from relay_gym.model.air import Propagation, deliver, transmit, tune
from relay_gym.model.channels import advance_fades, start_fades
from relay_gym.model.copies import Copies
from relay_gym.model.network import Network
from relay_gym.model.relaying import Relaying, relaying_of
from relay_gym.model.spending.slots import need_slots
from relay_gym.runtime.jit import Stage, kernel, span, stage


def begin(net: Network, copies: Copies) -> list[Stage]:
    """The stages that draw an episode's first fades and clouds, and a standard normal error."""
    return [
        *start_fades(net.fading, copies.fades, copies.stream),
        *net.harvest.begin(copies.stores, copies.stream),
        net.estimator.draw_error(copies.estimate, copies.stream),
    ]


def advance(net: Network, copies: Copies, scheme: str) -> list[Stage]:
    """The stages that carry out the decision in `copies.air`, in order."""
    relaying, stream, result = relaying_of(net, scheme), copies.stream, copies.result
    over = Propagation(net.curves, net.brackets, net.curve, net.fading.mean, copies.fades.history[0])
    return [
        *_send(net, copies, over, relaying.uplink_failure(net)),
        net.estimator.sense(copies.estimate, copies.seen, stream),
        *_recover(net, copies, over, relaying),
        *net.harvest.settle(net.limits, copies.stores, copies.air.power, result.steps, stream),
        *net.estimator.advance(copies.estimate, copies.seen, copies.work, result),
        *advance_fades(net.fading, copies.fades, stream),
    ]


def _send(net: Network, copies: Copies, over: Propagation, failure: np.ndarray) -> list[Stage]:
    """The stages that fill `air.arrived`."""
    air, stream, sender, stages = copies.air, copies.stream, net.links.sender, []
    if net.channels:  # each transmitter then has one link, whose gain is that on its channel
        sender, gain = np.arange(net.transmitters), np.zeros(air.power.shape)
        stages.append(stage(tune, over.mean, over.fade, air.configuration, gain))
        over = over._replace(curve=over.curve[:: net.channels].copy(), mean=np.ones(len(gain)), fade=gain)
    if not net.has_power:
        return [
            *stages,
            stage(deliver, sender, failure, over.mean, over.fade, air.power, air.arrived, stream),
        ]
    room = copies.work.scalar, copies.work.vector[0], np.zeros(len(stream), np.uint32)
    stages.append(stage(transmit, sender, failure, over, air.power, air.arrived, stream, *room))
    return [*stages, stage(need_slots, sender, air.power, air.arrived)] if net.limits.slotted else stages


def _recover(net: Network, copies: Copies, over: Propagation, relaying: Relaying) -> list[Stage]:
    """The stages that tell the estimator which sensors are recovered, in the form that it reads."""
    if not net.estimator.by_age:
        return relaying.stages(net, copies, over)
    if net.relays:
        unpacking = stage(_from_masks, copies.seen.recovered, copies.result.recovered)
        return [*relaying.stages(net, copies, over), unpacking]
    return [stage(_from_links, copies.air.arrived, copies.result.recovered)]


@kernel
def _from_masks(masks: np.ndarray, recovered: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(recovered)):
        for j in span(start, stop):
            recovered[i, j] = masks[j] >> i & 1


@kernel
def _from_links(arrived: np.ndarray, recovered: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(recovered)):
        for j in span(start, stop):
            recovered[i, j] = arrived[i, j]
