"""Whether the tables of a scenario fit together. Each is already valid on its own."""

from typing import TYPE_CHECKING

import numpy as np

from relay_gym.scenario import modes
from relay_gym.scenario.discretisation import looks_continuous
from relay_gym.scenario.links import fading_hops
from relay_gym.scenario.loading import FORMAT_VERSION

if TYPE_CHECKING:
    from relay_gym.scenario import Scenario

MAX_SENSORS = 64  # a set of sensors is one machine word
MAX_RELAYS = 256


def check(scenario: "Scenario") -> None:
    """Raise a ValueError that names the key and the fix."""
    _check_network(scenario)
    _check_batteries(scenario)
    _check_plant(scenario)
    _check_objective(scenario)


def _check_network(scenario: "Scenario") -> None:
    m = scenario.num_sensors
    if scenario.format_version != FORMAT_VERSION:
        raise ValueError(f"format_version: this release reads version {FORMAT_VERSION}")
    if not 1 <= m <= MAX_SENSORS:
        raise ValueError(f"sensors: there are {m}; give from 1 to the limit of {MAX_SENSORS}")
    if scenario.num_relays > MAX_RELAYS:
        raise ValueError(f"relays: there are {scenario.num_relays}; the limit is {MAX_RELAYS}")
    _check_nodes(scenario)
    if scenario.bank and scenario.bank.capacity < scenario.power_budget:
        budget = scenario.format_power(scenario.power_budget)
        raise ValueError(f"bank.capacity: raise it to at least power_budget, {budget}")


def _check_nodes(scenario: "Scenario") -> None:
    gateway = scenario.radio.gateway if scenario.radio else None
    names = [node.node for node in scenario.sensors] + [node.node for node in scenario.relays]
    if gateway is not None and gateway in names:
        raise ValueError(f"radio.gateway: {gateway!r} is also a sensor's or a relay's node; choose another")
    links = tuple(map(str, fading_hops(scenario.sensors, scenario.relays, scenario.radio)))
    if (recording := scenario.channel.file) is None:
        return
    if (columns := recording.gains.shape[1]) != len(links):
        raise ValueError(
            f"channel.file: has {columns} columns of gains; give {len(links)}, one for each link that is not "
            "perfect: sensors, relays, then each relay's listening links"
        )
    if recording.links not in ((), links):
        raise ValueError(
            "channel.file: was read for other nodes; load the scenario's file with these overrides"
        )


def _check_plant(scenario: "Scenario") -> None:
    n = scenario.num_states
    for index, sensor in enumerate(scenario.sensors):
        if (width := sensor.rows.shape[1]) != n:
            entries = "entries" if len(sensor.rows) == 1 else "entries a row"
            raise ValueError(f"sensors[{index}].C: has {width} {entries}; give {n}, one per state of A")
    A, C = np.array(scenario.process.A), np.vstack([sensor.rows for sensor in scenario.sensors])
    if (size := modes.hidden_mode(A, C)) is not None:
        other_fix = ", or if A is in continuous time set continuous = true and dt" * looks_continuous(A)
        raise ValueError(
            f"process.A: the plant is not detectable, as no sensor sees its mode of size "
            f"{size:.4g}; add a sensor whose C does{other_fix}"
        )
    if scenario.link.quantizer == "stationary" and not modes.decays(A):
        raise ValueError('link.quantizer: an unstable plant has no stationary variance; use "innovation"')


def _check_batteries(scenario: "Scenario") -> None:
    keys = [f"{kind}[{i}]" for kind in ("sensors", "relays") for i in range(len(getattr(scenario, kind)))]
    nodes = dict(zip(keys, scenario.nodes, strict=True))
    if scenario.battery is None:
        for key, node in nodes.items():
            if node.capacity is not None or node.harvest_share != 1:
                raise ValueError(
                    f"{key}: capacity and harvest_share apply only with [battery]; add that table"
                )
        return
    if scenario.bank:
        raise ValueError("battery: [bank] is one store for all nodes and [battery] one for each; keep one")
    if not any(node.harvest_share for node in nodes.values()):
        raise ValueError("harvest_share: is 0 for every node; for no harvest, set power_budget = 0")
    for key, capacity, portion in zip(
        nodes, scenario.battery_capacities(), scenario.harvest_portions(), strict=True
    ):
        if capacity is None:
            raise ValueError(f"battery.capacity: is missing; add it, or give {key} a capacity of its own")
        if capacity < (1 - 1e-12) * (harvest := portion * scenario.power_budget):
            where = key if nodes[key].capacity else "battery"
            raise ValueError(
                f"{where}.capacity: raise it to at least the mean harvest of {key}, "
                f"{scenario.format_power(harvest)}"
            )


def _check_objective(scenario: "Scenario") -> None:
    if scenario.cost and scenario.control:
        raise ValueError("control: it sets the weight on P itself; remove [cost] or [control]")
    if objective := scenario.cost or scenario.control:
        objective.check(np.array(scenario.process.A))
