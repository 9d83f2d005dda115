"""What a step of tuning is expected to take. It follows from sizes alone, so a tuning can be repeated."""

from typing import NamedTuple

from baselines.one_step.power.breakpoints import is_steep
from baselines.one_step.size import count_starts, has_few_packets, has_few_slots, has_few_starts
from relay_gym.model.network import Network


class Work(NamedTuple):
    """Nominal milliseconds of a slow core, fitted to generated networks to within a factor of about 3."""

    batch: float  # for each step, however many copies take it
    free: float  # for each decision without a price on power
    priced: float  # for each decision with one


def work_of_a_step(net: Network) -> Work:
    nodes, slots, steep = net.transmitters, net.limits.slots, is_steep(net.curves)
    filtering = 2e-6 * net.states**3
    if has_few_slots(net):
        priced = 0.02 + min(0.02 * nodes * 2.5 ** (slots - 3), 1e-4 * nodes**slots * 2**slots)
        batch, free = 2.0 * slots, priced * (15 * 2 ** max(slots - 4, 0) if steep else 1)
    else:
        if has_few_packets(net):
            priced = 0.025 * nodes + 3e-4 * 2**nodes
            filtering *= 2**net.sensors
        else:
            priced = 0.2 * nodes * (1 + net.states**2 / 400)
        batch, free = (30.0, 6 * priced) if steep and not has_few_starts(net) else (7.0, priced / 2)
        if net.limits.slotted:  # the search is repeated on ever fewer nodes
            batch, free, priced = 10 * batch, 4 * free, 2 * priced
        elif has_few_starts(net):
            free = 0.0015 * count_starts(net) * (8 if steep else 1)
    if net.limits.stores == 1:  # a bank's cap binds in some of the steps, which are then solved again
        priced += free / 2
    return Work(batch, free + filtering, priced + filtering)
