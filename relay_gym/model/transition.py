"""One step of many copies of a network: the only simulation in the project.

A step is a list of compiled stages, each tied to the arrays that it works on. Only the stages that a
scenario uses are compiled.
"""

import functools
import math

import numpy as np

from relay_gym.model import retransmission
from relay_gym.model.air import Propagation, need_slots, receive, receive_halves, transmit
from relay_gym.model.channels import advance_fades, start_fades
from relay_gym.model.copies import Copies, Outcome
from relay_gym.model.cost import Cost
from relay_gym.model.draws import draw_normals, fill_normal
from relay_gym.model.harvest import settle, start_weather
from relay_gym.model.kalman import Estimate, Measurements, filter_step, measurement_variance
from relay_gym.model.network import Network
from relay_gym.model.plant import Plant, RowNoise
from relay_gym.runtime.jit import Stage, kernel, span, stage

SCHEMES = ("coded", "half-bits", "retransmit")


def begin(net: Network, copies: Copies) -> list[Stage]:
    """The stages that draw an episode's first fades and clouds, and a standard normal error."""
    error = copies.estimate.error[: net.states]
    return [
        *start_fades(net.fading, copies.fades, copies.stream),
        *start_weather(net.harvest, copies.stores, copies.stream),
        stage(fill_normal, copies.stream, error),
    ]


def advance(net: Network, copies: Copies, scheme: str) -> list[Stage]:
    """The stages that carry out the decision in `copies.air`, in order."""
    plant, air, seen, estimate, stream = net.plant, copies.air, copies.seen, copies.estimate, copies.stream
    over = Propagation(net.curves, net.brackets, net.curve, net.fading.mean, copies.fades.history[0])
    filter_model = plant.A, plant.Q, plant.Q_root, plant.outputs
    sender, scratch = net.links.sender, copies.work.scalar
    room = scratch, copies.work.vector[0], np.zeros(len(stream), np.uint32)

    stages = [stage(transmit, sender, net.links.failure, over, air.power, air.arrived, stream, *room)]
    if net.limits.slotted:
        stages.append(stage(need_slots, sender, air.power, air.arrived))
    stages.append(stage(_measure, plant.row_noise, plant.delta, estimate.covariance, seen, stream))
    if scheme == "half-bits":
        stages += [
            stage(receive_halves, net.links, air, seen.recovered, copies.halved),
            stage(_measure_halves, plant, estimate.covariance, copies.halved, seen.variance, scratch),
        ]
    else:
        stages.append(stage(receive, net.links, air, seen.recovered))
    if scheme == "retransmit":
        buffer = copies.buffer
        stages += [
            stage(retransmission.resend, over, buffer, air.power, stream),
            stage(filter_step, *filter_model, buffer.estimate, buffer.seen, copies.work),
            functools.partial(retransmission.swap, buffer, estimate, seen),
        ]
    stages += [
        stage(filter_step, *filter_model, estimate, seen, copies.work),
        *settle(net.limits, net.harvest, copies.stores, air.power, copies.outcome.steps, stream),
        stage(_score, net.cost, plant.ceiling, estimate, seen.recovered, copies.outcome),
    ]
    return stages + advance_fades(net.fading, copies.fades, stream)


@kernel
def _measure(
    noise: RowNoise,
    delta: float,
    P: np.ndarray,
    seen: Measurements,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Draw the step's noise, and find the variance of each row's."""
    draw_normals(stream, seen.noise, span(start, stop))
    for row in range(len(seen.variance)):
        measurement_variance(noise, row, delta, P, seen.variance[row], span(start, stop))


@kernel
def _measure_halves(
    plant: Plant,
    P: np.ndarray,
    halved: np.ndarray,
    variance: np.ndarray,
    coarse: np.ndarray,
    start: int,
    stop: int,
) -> None:
    first = plant.outputs.first
    for i in range(len(first) - 1):
        for row in range(first[i], first[i + 1]):
            measurement_variance(plant.row_noise, row, plant.half_delta, P, coarse, span(start, stop))
            for j in span(start, stop):
                if halved[j] >> i & 1:
                    variance[row, j] = coarse[j]


@kernel
def _score(
    cost: Cost,
    ceiling: float,
    estimate: Estimate,
    recovered: np.ndarray,
    outcome: Outcome,
    start: int,
    stop: int,
) -> None:
    """Record the step's outcome. Past the ceiling, hold P there and flag the episode."""
    P, error, trace, lanes = estimate.covariance, estimate.error, outcome.trace, span(start, stop)
    n = len(cost.weight)
    for j in lanes:
        outcome.steps[j] += 1
    for i in range(len(outcome.recovered)):
        for j in lanes:
            outcome.recovered[i, j] = recovered[j] >> i & 1
        for j in lanes:
            outcome.age[i, j] = (outcome.age[i, j] + 1) * (~recovered[j] >> i & 1)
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
    for j in lanes:
        outcome.cost[j] = cost.constant
    for a in range(n):
        for b in range(n):
            weight = cost.weight[a, b]
            if weight != 0:
                for j in lanes:
                    outcome.cost[j] += weight * P[a, b, j]
