"""Recovery as Boolean algebra, and how many configurations there are."""

import functools
import itertools
import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from relay_gym.errors import UnsupportedError
from relay_gym.model.network import network
from relay_gym.scenario import Scenario, Source
from relay_gym.state import Decision, unpack_decision

MAX_RELAYS = 16


@dataclass(frozen=True)
class Expression:
    """A sum of products of link outcomes, none of which contains another.

    `direct[i]` is the paper's gamma_i, `relay[l]` its gamma-tilde_l, and `heard[l,i]` its zeta_i^l.
    """

    terms: tuple[tuple[str, ...], ...]

    def __call__(self, arrived: Collection[str]) -> bool:
        return any(all(link in arrived for link in term) for term in self.terms)

    def __str__(self) -> str:
        return " | ".join(term[0] if len(term) == 1 else f"({' & '.join(term)})" for term in self.terms)


def recovery_expressions(scenario: Source, configuration: Sequence[int]) -> list[Expression]:
    """For each sensor, when the gateway recovers its measurement: the paper's theta_i."""
    scenario = Scenario.load(scenario)
    net, sensors = network(scenario), range(scenario.num_sensors)
    if net.several_hops or net.channels:
        raise UnsupportedError(
            "recovery_expressions is for forwarding and XOR over one hop, and does not cover "
            f"{'channels' if net.channels else 'several hops'}; use relay_gym.recovery_probabilities"
        )
    decision = Decision(configuration, np.zeros(net.transmitters))
    masks = unpack_decision(scenario, decision, 1)[0][0].tolist()
    active = [relay for relay, mask in enumerate(masks) if mask]
    if len(active) > MAX_RELAYS:
        raise UnsupportedError(
            f"expressions have a limit of {MAX_RELAYS} transmitting relays; use relay_gym.evaluate"
        )
    terms: list[list[tuple[str, ...]]] = [[(f"direct[{i}]",)] for i in sensors]
    # Some relays' packets XOR to one mask; the direct packets of its other sensors then reveal i.
    for size in range(1, len(active) + 1):
        for relays in itertools.combinations(active, size):
            combined = functools.reduce(operator.xor, (masks[relay] for relay in relays))
            members = [i for i in sensors if combined >> i & 1]
            uplinks = [f"relay[{relay}]" for relay in relays]
            inputs = [f"heard[{relay},{i}]" for relay in relays for i in sensors if masks[relay] >> i & 1]
            for i in members:
                term = (*uplinks, *(f"direct[{j}]" for j in members if j != i), *inputs)
                if not any(map(set(term).issuperset, terms[i])):
                    terms[i].append(term)
    return [Expression(tuple(each)) for each in terms]


def count_configurations(scenario: Source) -> tuple[int, int]:
    """What the exhaustive and the per-relay searches choose among.

    These are the product and the sum of the relays' numbers of operations, by default 2^M_l - 1.
    """
    net = network(Scenario.load(scenario))
    if net.channels:
        raise UnsupportedError(
            "count_configurations counts what relays may do, and does not cover channels; the full "
            "assignments of M sensors to C channels number math.perm(max(M, C), min(M, C))"
        )
    return math.prod(net.operation_counts), sum(net.operation_counts)
