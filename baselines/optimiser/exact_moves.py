"""The two moves of a local search, under the exact objective."""

import math

import numpy as np

from baselines.optimiser.descent import FINE, Descent, descend, descent_space
from baselines.optimiser.joint import solve_globally
from baselines.optimiser.objective import (
    Problem,
    Solution,
    load_costs,
    mean_cost,
    set_amplitudes,
    weigh_links,
    weigh_packets,
)
from baselines.optimiser.rebalance import Menu, fill_menu, menu_space, rebalance
from relay_gym.model.coding import Links, operation_mask
from relay_gym.model.network import Network
from relay_gym.runtime.jit import entry
from relay_gym.runtime.threads import in_parallel

GLOBAL_TRANSMITTERS = 7  # up to here, power control tries every start
_ROUNDS = 6


@entry
def _improve_relays(links: Links, problem: Problem, d: Descent, now: Solution, start: int, stop: int) -> None:
    for s in range(start, stop):
        configuration, best = now.configuration[s], math.inf
        for t in range(len(d.amplitude)):
            d.amplitude[t] = math.sqrt(now.power[s, t])
        set_amplitudes(links, problem.belief, s, d.amplitude, d.losses)
        for relay in range(len(configuration)):
            kept = first = configuration[relay]
            for index in range((1 << (links.first[relay + 1] - links.first[relay])) - 1):
                configuration[relay] = operation_mask(links, relay, index)
                if relay == 0 or configuration[relay] != first:
                    load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
                    value = mean_cost(links, configuration, d.losses, d.patterns)
                    if value < best:
                        best, kept = value, configuration[relay]
            configuration[relay] = kept
            now.value[s] = best


@entry
def _improve_power(
    links: Links, problem: Problem, d: Descent, menu: Menu, now: Solution, start: int, stop: int
) -> None:
    amplitude = np.empty(len(d.amplitude))
    for s in range(start, stop):
        configuration, power, best = now.configuration[s], now.power[s], math.inf
        load_costs(links.sensors, configuration, problem.cost[s], d.patterns)
        fill_menu(links, problem.belief, s, problem.spend[s], menu)
        for _ in range(_ROUNDS + 1):
            for t in range(len(power)):
                amplitude[t] = math.sqrt(power[t])
            set_amplitudes(links, problem.belief, s, amplitude, d.losses)
            value = mean_cost(links, configuration, d.losses, d.patterns)
            if value < best:
                best = value
                for t in range(len(power)):
                    d.amplitude[t] = amplitude[t]
            weigh_packets(d.losses, d.patterns)
            weigh_links(links, configuration, d.losses)
            rebalance(links, d.losses.link_weight, problem.spend[s], 0.5, menu, power)
        now.value[s] = descend(links, problem, s, configuration, math.inf, FINE, d)
        for t in range(len(power)):
            power[t] = d.amplitude[t] ** 2


def improve_relays(net: Network, problem: Problem, now: Solution) -> None:
    """Give each relay in turn its best operation, the others and the powers held."""
    in_parallel(
        lambda a, b: _improve_relays(net.links, problem, descent_space(net), now, a, b), len(now.value), 2
    )


def improve_power(net: Network, problem: Problem, now: Solution) -> None:
    """Optimise the powers, the configuration held."""
    if net.transmitters <= GLOBAL_TRANSMITTERS:
        _, now.power[:], now.value[:] = solve_globally(net, problem, now.configuration[:, None])
        return

    def work(start: int, stop: int) -> None:
        _improve_power(net.links, problem, descent_space(net), menu_space(net), now, start, stop)

    in_parallel(work, len(now.value), 2)
