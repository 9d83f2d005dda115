"""What a step of tuning is expected to take. It follows from sizes alone, so a tuning can be repeated."""

from typing import NamedTuple

from baselines.optimiser.joint import count_starts
from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.local import has_few_slots, is_exact
from baselines.schedulers.one_step import OneStep


class Work(NamedTuple):
    """Nominal milliseconds of a slow core, fitted to generated networks to within a factor of about 3."""

    batch: float  # for each step, however many copies take it
    free: float  # for each decision without a price on power
    priced: float  # for each decision with one


def work_of_a_step(one_step: OneStep) -> Work:
    net = one_step.net
    nodes, slots, steep = net.transmitters, net.limits.slots, landmarks(net.curves).steep
    filtering = 2e-6 * net.states**3
    if has_few_slots(net):
        priced = 0.02 + min(0.02 * nodes * 2.5 ** (slots - 3), 1e-4 * nodes**slots * 2**slots)
        batch, free = 2.0 * slots, priced * (15 * 2 ** max(slots - 4, 0) if steep else 1)
    else:
        if is_exact(net):
            priced = 0.025 * nodes + 3e-4 * 2**nodes
            filtering *= 2**net.sensors
        else:
            priced = 0.2 * nodes * (1 + net.states**2 / 400)
        batch, free = (30.0, 6 * priced) if steep and not one_step.is_global else (7.0, priced / 2)
        if net.limits.slotted:  # the search is repeated on ever fewer nodes
            batch, free, priced = 10 * batch, 4 * free, 2 * priced
        elif one_step.is_global:
            free = 0.0015 * count_starts(net) * (8 if steep else 1)
    if net.limits.stores == 1:  # a bank's cap binds in some of the steps, which are then solved again
        priced += free / 2
    return Work(batch, free + filtering, priced + filtering)
