"""Packets on their way: which links carry them, and what the gateway gets out of those that arrive."""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.coding import Links, decode
from relay_gym.model.draws import uniform
from relay_gym.model.reception import Curves, curve_position, loss_at
from relay_gym.runtime.jit import compiled, kernel, span


class Air(NamedTuple):
    """This step's transmissions."""

    configuration: np.ndarray  # (relays, copies)
    power: np.ndarray  # (transmitters, copies)
    arrived: np.ndarray  # (links, copies) 1 where the link carried its packet
    packets: np.ndarray  # (relays, copies) what the gateway has from each relay


class Propagation(NamedTuple):
    """All that fixes a link's chance of loss, but the power."""

    curves: Curves
    mean: np.ndarray  # (links,) gain
    fade: np.ndarray  # (links, copies)


@compiled
def link_losses_now(over: Propagation, link: int, power: np.ndarray, out: np.ndarray, lanes: range) -> None:
    """The chance that one link loses a packet sent at these (copies,) powers."""
    mean, fade = over.mean[link], over.fade[link]
    if mean == math.inf:
        for j in lanes:
            out[j] = 0.0
        return
    for j in lanes:
        out[j] = curve_position(over.curves, math.sqrt(mean * fade[j] * power[j]))
    for j in lanes:
        out[j] = loss_at(over.curves, 0, out[j])[0]


@kernel
def transmit(
    links: Links, over: Propagation, air: Air, stream: np.ndarray, loss: np.ndarray, start: int, stop: int
) -> None:
    """Draw every link's fate, used or not, so that all policies meet the same luck."""
    lanes = span(start, stop)
    for link in range(len(links.sender)):
        link_losses_now(over, link, air.power[links.sender[link]], loss, lanes)
        down, arrived = links.failure[link] if link < len(links.failure) else 0.0, air.arrived[link]
        for j in lanes:
            arrived[j] = uniform(stream, j) > down + (1 - down) * loss[j]


@compiled
def _collect(links: Links, air: Air, needs_all: bool, direct: np.ndarray, lanes: range) -> None:
    """Fill the masks of what reached the gateway: `direct` from the sensors, `air.packets` from the relays.

    An XOR needs all of its inputs; a packet of halves carries whichever it has.
    """
    for j in lanes:
        direct[j] = 0
    for i in range(links.sensors):
        for j in lanes:
            direct[j] |= np.int64(air.arrived[i, j]) << i
    for relay in range(len(air.packets)):
        packet, operation = air.packets[relay], air.configuration[relay]
        for j in lanes:
            packet[j] = 0
        for k in range(links.first[relay], links.first[relay + 1]):
            sensor = links.sender[k]
            for j in lanes:
                packet[j] |= np.int64(air.arrived[k, j]) << sensor
        for j in lanes:
            inputs = packet[j] & operation[j]
            sent = (inputs == operation[j]) | (not needs_all)
            packet[j] = inputs if sent & (air.arrived[links.sensors + relay, j] == 1) else 0


@kernel
def receive(links: Links, air: Air, recovered: np.ndarray, start: int, stop: int) -> None:
    """Fill `recovered` with the sensors that the gateway can decode."""
    _collect(links, air, needs_all=True, direct=recovered, lanes=span(start, stop))
    decode(recovered, air.packets, span(start, stop))


@kernel
def receive_halves(
    links: Links, air: Air, recovered: np.ndarray, halved: np.ndarray, start: int, stop: int
) -> None:
    """`receive` for the scheme "half-bits". `halved` gets the sensors of which no full copy came.

    A relay with one sensor to send forwards it whole.
    """
    _collect(links, air, needs_all=False, direct=recovered, lanes=span(start, stop))
    for j in span(start, stop):
        halves = 0
        for relay in range(len(air.packets)):
            operation = air.configuration[relay, j]
            if operation & (operation - 1):
                halves |= air.packets[relay, j]
            else:
                recovered[j] |= air.packets[relay, j]
        halved[j] = halves & ~recovered[j]
        recovered[j] |= halves
