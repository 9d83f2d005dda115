"""Most reliable paths to the gateway, by Dijkstra's algorithm on the links of a log.

    a link's length = -ln(its chance of delivery) + HOP_PENALTY

Nothing is sent twice, so a route delivers with the product of its links' chances. A link's chance is the
share of its packets that the log holds, times the chance of a packet under BPSK at its mean SNR.
"""

import itertools
import math
from statistics import NormalDist, median
from typing import NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.names import listed
from relay_gym.scenario.measured.survey import Survey
from relay_gym.scenario.sections import Link

HOP_PENALTY = 0.05  # a relay takes a share of the power, so it must raise a route's chance by about this much
_SENSOR_PENALTY = 1e6  # longer than any other route, so that a sensor relays only where nothing else can


class Route(NamedTuple):
    nodes: list[str]  # from a sensor to the gateway
    chance: float  # that a packet passes every link, at the power with which the log was measured


def most_reliable_routes(survey: Survey, gateway: str, sensors: list[str], noise: float) -> list[Route]:
    """A route for each sensor. Together they form a tree. `noise` is in mW."""
    from scipy.sparse.csgraph import dijkstra

    nodes = [gateway, *(node for node in survey.nodes if node != gateway)]
    chance = _delivery_chances(survey, nodes, noise)
    with np.errstate(divide="ignore"):  # no link has an infinite length
        length = HOP_PENALTY - np.log(chance) + _SENSOR_PENALTY * np.isin(nodes, sensors)
    distance, onward = dijkstra(length.T, indices=0, return_predecessors=True)
    starts = [nodes.index(sensor) for sensor in sensors]
    if cut_off := [start for start in starts if distance[start] == math.inf]:
        neighbours = [nodes[i] for i in np.flatnonzero(chance[cut_off].any(axis=0))]
        raise InputError(
            f"{survey.path}: no route leads to the gateway {gateway} from "
            f"{listed([nodes[start] for start in cut_off], 20)}, heard by {listed(neighbours) or 'no node'}; "
            "choose other sensors or another gateway"
        )
    routes = []
    for start in starts:
        path = [start]
        while path[-1] != 0:
            path.append(onward[path[-1]])
        delivery = math.prod(chance[hop] for hop in itertools.pairwise(path))
        routes.append(Route([nodes[i] for i in path], float(delivery)))
    return routes


def relays_in_order(routes: list[Route]) -> list[str]:
    """The nodes that forward, those with the most hops to go first, so each follows all that it hears."""
    to_go = {node: len(nodes) - place for nodes, _ in routes for place, node in enumerate(nodes[1:-1])}
    return sorted(to_go, key=lambda node: -to_go[node])


def _delivery_chances(survey: Survey, nodes: list[str], noise: float) -> np.ndarray:
    """(senders, receivers), where node 0 is the gateway."""
    # A log does not say how many packets were sent, but a typical node's best link misses few.
    best: dict[str, int] = {}
    for heard in survey.links.values():
        best[heard.sender] = max(best.get(heard.sender, 0), heard.samples)
    sent, bits = median(best.values()), Link().bits
    chance = np.zeros((len(nodes), len(nodes)))
    for (i, sender), (j, receiver) in itertools.permutations(enumerate(nodes), 2):
        if (link := survey.between(sender, receiver, is_gateway=j == 0)) and (level := survey.level(link)):
            chance[i, j] = min(link.samples / sent, 1) * NormalDist().cdf(math.sqrt(level / noise)) ** bits
    return chance
