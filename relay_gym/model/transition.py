"""One step of many copies of a network: the only simulation in the project."""

import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.coding import Links, decode
from relay_gym.model.draws import fill_normal, side_uniform, uniform
from relay_gym.model.fading import Fades, Fading, advance_fades
from relay_gym.model.kalman import (
    Estimate,
    Measurements,
    Plant,
    Workspace,
    filter_step,
    measurement_variance,
    workspace,
)
from relay_gym.model.network import Network
from relay_gym.model.power import Supply, settle
from relay_gym.model.reception import Curves, curve_position, loss_at
from relay_gym.runtime.jit import compiled

CODED, HALF_BITS, RETRANSMIT = range(3)
SCHEMES = {"coded": CODED, "half-bits": HALF_BITS, "retransmit": RETRANSMIT}


class Model(NamedTuple):
    plant: Plant
    links: Links
    fading: Fading
    curves: Curves
    supply: Supply


class Air(NamedTuple):
    """This step's transmissions."""

    configuration: np.ndarray  # (relays, copies)
    power: np.ndarray  # (transmitters, copies)
    arrived: np.ndarray  # (links, copies) 1 where the link carried its packet
    packets: np.ndarray  # (relays, copies) what the gateway has from each relay
    halved: np.ndarray  # (copies,) the sensors recovered with half their bits


class Buffer(NamedTuple):
    """The last step, kept so that the filter can run it again with a retransmitted packet."""

    filled: np.ndarray  # (copies,)
    estimate: Estimate
    seen: Measurements
    power: np.ndarray  # (sensors, copies)


class Outcome(NamedTuple):
    trace: np.ndarray  # (copies,) Tr P_{k+1}
    squared_error: np.ndarray  # (copies,)
    diverged: np.ndarray  # (copies,) whether Tr P has met the ceiling in this episode


class Copies(NamedTuple):
    stream: np.ndarray  # (copies,) random state
    budget: np.ndarray  # (copies,)
    level: np.ndarray  # (copies,) the most that this step may spend
    estimate: Estimate
    fades: Fades
    air: Air
    seen: Measurements
    buffer: Buffer
    outcome: Outcome
    work: Workspace


def allocate(net: Network, width: int) -> Copies:
    n, links = net.states, len(net.links.sender)

    def reals(*shape: int) -> np.ndarray:
        return np.zeros((*shape, width))

    def masks(*shape: int) -> np.ndarray:
        return np.zeros((*shape, width), dtype=np.int64)

    def estimate() -> Estimate:
        return Estimate(reals(n, n), reals(n))

    def measurements() -> Measurements:
        return Measurements(masks(), reals(net.sensors), reals(net.sensors + n))

    return Copies(
        np.zeros(width, dtype=np.uint64),
        reals(),
        reals(),
        estimate(),
        Fades(reals(net.delay + 1, links) + 1, reals(2, links), masks()),
        Air(
            masks(net.relays),
            reals(net.transmitters),
            np.zeros((links, width), np.uint8),
            masks(net.relays),
            masks(),
        ),
        measurements(),
        Buffer(np.zeros(width, dtype=bool), estimate(), measurements(), reals(net.sensors)),
        Outcome(reals(), reals(), np.zeros(width, dtype=bool)),
        workspace(n, width),
    )


@compiled
def _losses(
    curves: Curves, mean: float, fade: np.ndarray, power: np.ndarray, out: np.ndarray, lanes: range
) -> None:
    if mean == math.inf:
        for j in lanes:
            out[j] = 0.0
        return
    for j in lanes:
        out[j] = curve_position(curves, math.sqrt(mean * fade[j] * power[j]))
    for j in lanes:
        out[j] = loss_at(curves, 0, out[j])[0]


@compiled
def _transmit(model: Model, copies: Copies, lanes: range) -> None:
    """Draw every link's fate, used or not, so that all policies meet the same luck."""
    links, air, loss, stream = model.links, copies.air, copies.work.scalar, copies.stream
    for k in range(len(links.sender)):
        fade, power, arrived = copies.fades.history[0, k], air.power[links.sender[k]], air.arrived[k]
        _losses(model.curves, model.fading.mean[k], fade, power, loss, lanes)
        down = links.failure[k] if k < len(links.failure) else 0.0
        for j in lanes:
            arrived[j] = uniform(stream, j) > down + (1 - down) * loss[j]


@compiled
def _receive(links: Links, air: Air, scheme: int, recovered: np.ndarray, lanes: range) -> None:
    for j in lanes:
        recovered[j] = 0
    for i in range(links.sensors):
        for j in lanes:
            recovered[j] |= np.int64(air.arrived[i, j]) << i
    for relay in range(len(air.packets)):
        packet, operation = air.packets[relay], air.configuration[relay]
        for j in lanes:
            packet[j] = 0
        for k in range(links.first[relay], links.first[relay + 1]):
            sensor = links.sender[k]
            for j in lanes:
                packet[j] |= np.int64(air.arrived[k, j]) << sensor
        # An XOR needs all of its inputs; a packet of halves carries whichever it has.
        for j in lanes:
            inputs = packet[j] & operation[j]
            sent = (inputs == operation[j]) | (scheme == HALF_BITS)
            packet[j] = inputs if sent & (air.arrived[links.sensors + relay, j] == 1) else 0
    if scheme == HALF_BITS:
        _unpack_halves(air, recovered, lanes)
    else:
        decode(recovered, air.packets, lanes)


@compiled
def _unpack_halves(air: Air, recovered: np.ndarray, lanes: range) -> None:
    """A half counts only where no full copy came. A relay with one sensor to send forwards it whole."""
    for j in lanes:
        halves = 0
        for relay in range(len(air.packets)):
            operation = air.configuration[relay, j]
            if operation & (operation - 1):
                halves |= air.packets[relay, j]
            else:
                recovered[j] |= air.packets[relay, j]
        air.halved[j] = halves & ~recovered[j]
        recovered[j] |= halves


@compiled
def _measure(plant: Plant, copies: Copies, scheme: int, lanes: range) -> None:
    seen, P, coarse = copies.seen, copies.estimate.covariance, copies.work.scalar
    fill_normal(copies.stream, seen.noise, lanes)
    for i in range(len(plant.C)):
        measurement_variance(plant, i, plant.delta, P, seen.variance[i], lanes)
        if scheme == HALF_BITS:
            measurement_variance(plant, i, plant.half_delta, P, coarse, lanes)
            for j in lanes:
                if copies.air.halved[j] >> i & 1:
                    seen.variance[i, j] = coarse[j]


@compiled
def _copy_rows(source: np.ndarray, target: np.ndarray, lanes: range) -> None:
    for row in range(len(source)):
        for j in lanes:
            target[row, j] = source[row, j]


@compiled
def _copy_estimate(source: Estimate, target: Estimate, lanes: range) -> None:
    _copy_rows(source.error, target.error, lanes)
    for a in range(len(source.error)):
        _copy_rows(source.covariance[a], target.covariance[a], lanes)


@compiled
def _retransmit(model: Model, copies: Copies, lanes: range) -> None:
    """Send the last step's lost packets again over this step's fading, and redo that step with them."""
    buffer, power, loss = copies.buffer, copies.air.power, copies.work.scalar
    redo = buffer.filled[lanes.start]  # the copies of a batch follow one scheme
    for i in range(len(buffer.power)):
        _losses(model.curves, model.fading.mean[i], copies.fades.history[0, i], buffer.power[i], loss, lanes)
        for j in lanes:
            again, buffer.power[i, j] = buffer.power[i, j], power[i, j]
            if redo and not buffer.seen.recovered[j] >> i & 1:
                power[i, j] += again
                buffer.seen.recovered[j] |= np.int64(side_uniform(copies.stream, j, i) > loss[j]) << i
    if redo:
        filter_step(model.plant, buffer.estimate, buffer.seen, copies.work, lanes)
        _copy_estimate(buffer.estimate, copies.estimate, lanes)
    _copy_estimate(copies.estimate, buffer.estimate, lanes)
    _copy_rows(copies.seen.variance, buffer.seen.variance, lanes)
    _copy_rows(copies.seen.noise, buffer.seen.noise, lanes)
    for j in lanes:
        buffer.seen.recovered[j] = copies.seen.recovered[j]


@compiled
def _score(ceiling: float, estimate: Estimate, outcome: Outcome, lanes: range) -> None:
    """Record Tr P and the squared error. Past the ceiling, hold P there and flag the episode."""
    P, error, trace, n = estimate.covariance, estimate.error, outcome.trace, len(estimate.error)
    for j in lanes:
        trace[j] = outcome.squared_error[j] = 0.0
    for a in range(n):
        for j in lanes:
            trace[j] += P[a, a, j]
            outcome.squared_error[j] += error[a, j] * error[a, j]
    for j in lanes:
        if trace[j] > ceiling:
            shrink = ceiling / trace[j]
            for a in range(n):
                error[a, j] *= math.sqrt(shrink)
                for b in range(n):
                    P[a, b, j] *= shrink
            trace[j], outcome.diverged[j] = ceiling, True
            outcome.squared_error[j] *= shrink


@compiled
def advance(model: Model, copies: Copies, scheme: int, lanes: range) -> None:
    """Carry out the decision in `copies.air`."""
    _transmit(model, copies, lanes)
    _receive(model.links, copies.air, scheme, copies.seen.recovered, lanes)
    _measure(model.plant, copies, scheme, lanes)
    if scheme == RETRANSMIT:
        _retransmit(model, copies, lanes)
    for j in lanes:
        copies.buffer.filled[j] = scheme == RETRANSMIT
    filter_step(model.plant, copies.estimate, copies.seen, copies.work, lanes)
    _score(model.plant.ceiling, copies.estimate, copies.outcome, lanes)
    settle(model.supply, copies.budget, copies.air.power, copies.level, copies.stream, lanes)
    advance_fades(model.fading, model.fading.correlation, copies.fades, copies.stream, lanes)
