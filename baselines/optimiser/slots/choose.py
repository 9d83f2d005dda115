"""Who transmits, with what and how loudly: the local searches under slots, for any number of them."""

import numpy as np

from baselines.optimiser.charges import Charges
from baselines.optimiser.local import has_few_slots
from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.slots.charged import ChargedCrews
from baselines.optimiser.slots.controlled import ControlledCrews
from baselines.optimiser.slots.crew import ANY, Operations
from baselines.optimiser.slots.crowd import Crowd
from baselines.optimiser.slots.equal import Crews
from baselines.optimiser.slots.search import revalue, search_quickly
from relay_gym.model.network import Network

_FINALISTS = 32  # the most crews that get power control in a pass of a local search


def any_operations(net: Network, count: int) -> Operations:
    """For `count` states: each relay may XOR any of the holders that it hears."""
    return Operations(np.tile(net.listen_masks, (count, 1)), ANY)


def choose_at_equal_power(net: Network, problem: Problem, operations: Operations) -> np.ndarray:
    """(states, transmitters) powers for the best holders that share the spend equally."""
    if has_few_slots(net):
        return search_quickly(Crews(net, problem, operations)).power
    return Crowd(net, problem, operations).at_equal_power().power


def choose_with_power(net: Network, problem: Problem, operations: Operations, seed: int = 0) -> Solution:
    """Holders, operations and powers together. `seed` fixes the samples, if the network needs any."""
    if has_few_slots(net):
        return search_quickly(ControlledCrews(net, problem, operations, _FINALISTS))
    return Crowd(net, problem, operations, seed).with_power()


def choose_with_charges(net: Network, problem: Problem, charges: Charges) -> Solution:
    """Holders, operations and powers, for the least expected cost plus the charges."""
    operations = any_operations(net, len(problem.spend))
    if not has_few_slots(net):
        return Crowd(net, problem, operations).with_charges(charges)
    crews = ChargedCrews(net, problem, operations, charges)
    best = search_quickly(crews)
    crews.zoom(best)
    return revalue(crews, best.power, best)
