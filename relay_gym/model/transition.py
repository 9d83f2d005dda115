"""One step of many copies of a network: the only simulation in the project.

A step is a list of compiled stages, each tied to the arrays that it works on. Only the stages that a
scenario uses are compiled.
"""

import math

import numpy as np

from relay_gym.model.air import Propagation, transmit
from relay_gym.model.channels import advance_fades, start_fades
from relay_gym.model.copies import Copies, StepResult
from relay_gym.model.cost import TraceCost
from relay_gym.model.estimators.kalman import Estimate
from relay_gym.model.network import Network
from relay_gym.model.relaying import SCHEMES
from relay_gym.model.spending.slots import need_slots
from relay_gym.runtime.draws import fill_normal
from relay_gym.runtime.jit import Stage, kernel, span, stage


def begin(net: Network, copies: Copies) -> list[Stage]:
    """The stages that draw an episode's first fades and clouds, and a standard normal error."""
    error = copies.estimate.error[: net.states]
    return [
        *start_fades(net.fading, copies.fades, copies.stream),
        *net.harvest.begin(copies.stores, copies.stream),
        stage(fill_normal, copies.stream, error),
    ]


def advance(net: Network, copies: Copies, scheme: str) -> list[Stage]:
    """The stages that carry out the decision in `copies.air`, in order."""
    air, seen, estimate, stream = copies.air, copies.seen, copies.estimate, copies.stream
    over = Propagation(net.curves, net.brackets, net.curve, net.fading.mean, copies.fades.history[0])
    sender = net.links.sender
    room = copies.work.scalar, copies.work.vector[0], np.zeros(len(stream), np.uint32)
    return [
        stage(transmit, sender, net.links.failure, over, air.power, air.arrived, stream, *room),
        *([stage(need_slots, sender, air.power, air.arrived)] if net.limits.slotted else []),
        net.estimator.sense(estimate, seen, stream),
        *SCHEMES[scheme].stages(net, copies, over),
        net.estimator.step(estimate, seen, copies.work),
        *net.harvest.settle(net.limits, copies.stores, air.power, copies.result.steps, stream),
        stage(_score, net.cost, net.plant.ceiling, estimate, seen.recovered, copies.result),
        *advance_fades(net.fading, copies.fades, stream),
    ]


@kernel
def _score(
    cost: TraceCost,
    ceiling: float,
    estimate: Estimate,
    recovered: np.ndarray,
    result: StepResult,
    start: int,
    stop: int,
) -> None:
    """Record the step. Past the ceiling, hold P there and flag the episode."""
    P, error, trace, lanes = estimate.covariance, estimate.error, result.trace, span(start, stop)
    n = len(cost.weight)
    for j in lanes:
        result.steps[j] += 1
    for i in range(len(result.recovered)):
        for j in lanes:
            result.recovered[i, j] = recovered[j] >> i & 1
        for j in lanes:
            result.age[i, j] = (result.age[i, j] + 1) * (~recovered[j] >> i & 1)
    for j in lanes:
        trace[j] = result.squared_error[j] = 0.0
    for a in range(n):
        for j in lanes:
            trace[j] += P[a, a, j]
            result.squared_error[j] += error[a, j] * error[a, j]
    for j in lanes:
        if trace[j] > ceiling:
            shrink = ceiling / trace[j]
            for a in range(n):
                error[a, j] *= math.sqrt(shrink)
                for b in range(n):
                    P[a, b, j] *= shrink
            trace[j], result.diverged[j] = ceiling, True
            result.squared_error[j] *= shrink
    for j in lanes:
        result.cost[j] = cost.constant
    for a in range(n):
        for b in range(n):
            weight = cost.weight[a, b]
            if weight != 0:
                for j in lanes:
                    result.cost[j] += weight * P[a, b, j]
