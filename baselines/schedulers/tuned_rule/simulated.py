"""The scenario that tuning simulates: the training part, in a standard numbering, with short days."""

import numpy as np

from baselines.caching import timeless
from baselines.one_step.ranks import node_ranks
from baselines.schedulers.tuned_rule.rule import FULL_STEPS
from relay_gym.expectation import lossless_covariance
from relay_gym.model.knowledge import certain
from relay_gym.model.network import network
from relay_gym.scenario import Scenario

_LONGEST_CYCLE = 48  # steps


def simulated_scenario(scenario: Scenario) -> Scenario:
    """Links draw their fades in order of number, so only a standard order makes tuning free of numbering."""
    scenario = timeless(scenario.for_training())
    if scenario.battery:  # for the nodes that `node_ranks` cannot tell apart
        limits = network(scenario).limits
        is_relay = np.arange(limits.stores) >= scenario.num_sensors
        scenario = renumbered(scenario, np.lexsort([limits.capacity, limits.portion, is_relay]))
    net = network(scenario)
    ranks = node_ranks(net, certain(scenario, net.fading.mean[None]), lossless_covariance(scenario)[None])
    return _with_short_cycle(renumbered(scenario, ranks[0].argsort()))


def renumbered(scenario: Scenario, order: np.ndarray) -> Scenario:
    """The same network, in which transmitter t is the former order[t]. Sensors must stay before relays."""
    net, new_number = network(scenario), order.argsort()
    nodes, links = [scenario.nodes[old] for old in order], order.tolist()
    for new in range(net.sensors, net.transmitters):
        relay = order[new] - net.sensors
        heard = sorted(
            (int(new_number[sensor]), gain, net.links.first[relay] + place)
            for place, (sensor, gain) in enumerate(scenario.relays[relay].heard)
        )
        listens, gains, former_links = zip(*heard, strict=True)
        nodes[new] = nodes[new].model_copy(update={"listens": listens, "listen_gain": gains})
        links += former_links
    fades = np.isfinite(net.fading.mean)  # a recording has a column for each link that is not perfect
    channel = scenario.channel.reordered((np.cumsum(fades) - 1)[links][fades[links]])
    sensors, relays = tuple(nodes[: net.sensors]), tuple(nodes[net.sensors :])
    return scenario.model_copy(update={"sensors": sensors, "relays": relays, "channel": channel})


def _with_short_cycle(scenario: Scenario) -> Scenario:
    """Long days, or long waits for a harvest, shrink to fit an episode, and the stores shrink with them.

    The rule's numbers are relative to a mean harvest and to a full store, so they carry over.
    """
    net, source = network(scenario), scenario.battery or scenario.bank
    ratio = _LONGEST_CYCLE / net.harvest.cycle
    if source is None or ratio >= 1:
        return scenario
    least = np.minimum(net.limits.capacity, FULL_STEPS * net.limits.income(scenario.power_budget))
    capacity = np.maximum(ratio * net.limits.capacity, least).tolist()
    cycle = {"day": _LONGEST_CYCLE} if source.refill == "solar" else {"probability": 1 / _LONGEST_CYCLE}
    if scenario.bank:
        return scenario.model_copy(
            update={"bank": source.model_copy(update=cycle | {"capacity": capacity[0]})}
        )
    nodes = tuple(
        node.model_copy(update={"capacity": each})
        for node, each in zip(scenario.nodes, capacity, strict=True)
    )
    sensors, relays = nodes[: net.sensors], nodes[net.sensors :]
    return scenario.model_copy(
        update={"battery": source.model_copy(update=cycle), "sensors": sensors, "relays": relays}
    )
