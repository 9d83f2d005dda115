"""Who transmits, with what and how loudly: the local searches under slots, for any number of them."""

import numpy as np

from baselines.optimiser.charges import Charges, buy_power
from baselines.optimiser.landmarks import landmarks
from baselines.optimiser.local import control_power, has_few_slots, search_locally
from baselines.optimiser.problem import Problem, Solution
from baselines.optimiser.slots.charged import ChargedCrews
from baselines.optimiser.slots.controlled import ControlledCrews, keep_slots
from baselines.optimiser.slots.crew import ANY, WHOLE_MASK, Operations
from baselines.optimiser.slots.crowd import only, thin_out
from baselines.optimiser.slots.equal import Crews
from baselines.optimiser.slots.search import revalue, search_nearby
from relay_gym.model.network import Network
from relay_gym.model.spending import shared

_GENTLE_FINALISTS, _STEEP_FINALISTS = 4, 16  # the crews that get power control in a pass


def any_operations(net: Network, count: int) -> Operations:
    """For `count` states: each relay may XOR any of the holders that it hears."""
    return Operations(np.tile(net.listen_masks, (count, 1)), ANY)


def _thin_out_equally(
    net: Network, problem: Problem, operations: Operations, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """`thin_out`, with each node at the power that it would have among as many holders as slots."""
    supply = problem.spend * net.transmitters / net.limits.slots
    power = shared(np.ones(problem.cap.shape), supply, problem.most)
    return thin_out(net, problem, operations, power, seed=seed)


def _holding_on(found: Solution, problem: Problem) -> Solution:
    return found._replace(power=keep_slots(found.power, problem.most, problem.spend))


def choose_at_equal_power(net: Network, problem: Problem, operations: Operations) -> np.ndarray:
    """(states, transmitters) powers for the best holders that share the spend equally."""
    if has_few_slots(net):
        return search_nearby(Crews(net, problem, operations)).power
    _, holding = _thin_out_equally(net, problem, operations)
    return shared(holding.astype(float), problem.spend, problem.cap)


def control_holders(
    net: Network, problem: Problem, configuration: np.ndarray, power: np.ndarray, seed: int = 0
) -> Solution:
    """The best powers for (states, relays) masks, among the nodes that have some `power` now."""
    if has_few_slots(net):
        return revalue(ControlledCrews(net, problem, Operations(configuration, WHOLE_MASK)), power)
    problem = only(net, problem, power > 0)
    return _holding_on(control_power(net, problem, configuration, seed), problem)


def choose_with_power(net: Network, problem: Problem, operations: Operations, seed: int = 0) -> Solution:
    """Holders, operations and powers together. `seed` fixes the samples, if the network needs any."""
    if has_few_slots(net):
        finalists = _STEEP_FINALISTS if landmarks(problem.belief.curves).steep else _GENTLE_FINALISTS
        return search_nearby(ControlledCrews(net, problem, operations, finalists))
    masks, holding = _thin_out_equally(net, problem, operations, seed)
    problem, refine = only(net, problem, holding), search_locally if operations.rule == ANY else control_power
    return _holding_on(refine(net, problem, masks, seed), problem)


def choose_with_charges(net: Network, problem: Problem, charges: Charges) -> Solution:
    """Holders, operations and powers, for the least expected cost plus the charges."""
    operations = any_operations(net, len(problem.spend))
    if has_few_slots(net):
        crews = ChargedCrews(net, problem, operations, charges)
        best = search_nearby(crews)
        crews.zoom(best)
        return revalue(crews, best.power, best)
    wanted = buy_power(net, problem, charges, operations.masks).power
    masks, holding = thin_out(net, problem, operations, wanted, charges.at(wanted[:, None])[:, 0])
    return buy_power(net, only(net, problem, holding), charges, masks)
