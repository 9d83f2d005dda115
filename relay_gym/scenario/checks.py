"""Whether the tables of a scenario fit together. Each is already valid on its own."""

import math
from typing import Any

import numpy as np

from relay_gym.scenario.links import check_routes, fading_hops, hops
from relay_gym.scenario.loading import FORMAT_VERSION
from relay_gym.scenario.objective import Cost
from relay_gym.scenario.plants import check_detectable, check_width, joined
from relay_gym.scenario.sections import Link, Relay, Sensor
from relay_gym.scenario.tables import Tables, is_stable, link_gains, link_law, sensor_table, separate_plants

MAX_SENSORS = 64  # a set of sensors is one machine word
MAX_RELAYS = 256
MAX_PLANTS = 4096  # that send estimates without relays, where no such set is needed
_MOST_COMBINED = 31  # sensors, if half of the word says how a relay combines them
_MISSING = "is missing; add it (`relay-gym scenario new` writes an example)"


def check_and_fill_in(scenario: Tables) -> None:
    """Raise a ValueError that begins with the key to change. Later checks rely on earlier ones."""
    _check_size(scenario)
    _fill_in_plants(scenario)
    _check_channels(scenario)
    _check_nodes(scenario)
    _check_chains(scenario)
    _check_power(scenario)
    _check_batteries(scenario)
    _check_relaying(scenario)
    _check_plant(scenario)
    _check_cost(scenario)


def _fill_in(scenario: Tables, **derived: Any) -> None:
    """Set keys while the scenario is validated, after which it is frozen."""
    scenario.__dict__.update(derived)


def _keyed_nodes(scenario: Tables) -> dict[str, Sensor | Relay]:
    keys = [f"{sensor_table(scenario)}[{i}]" for i in range(scenario.num_sensors)]
    keys += [f"relays[{r}]" for r in range(scenario.num_relays)]
    return dict(zip(keys, scenario.nodes, strict=True))


def _check_size(scenario: Tables) -> None:
    if scenario.format_version != FORMAT_VERSION:
        raise ValueError(f"format_version: this release reads version {FORMAT_VERSION}")
    if not scenario.plants and scenario.process is None:
        raise ValueError(f"process: {_MISSING}, or give [[plants]]")
    if not scenario.plants and "sensors" not in scenario.model_fields_set:
        raise ValueError(f"sensors: {_MISSING}")
    count, unmasked = (
        len(scenario.plants or scenario.sensors),
        scenario.sends_estimates and not scenario.relays,
    )
    if not 1 <= count <= (limit := MAX_PLANTS if scenario.plants and unmasked else MAX_SENSORS):
        more = ', or use link.sends = "estimate" without relays' * (bool(scenario.plants) and not unmasked)
        raise ValueError(
            f"{sensor_table(scenario)}: there are {count}; give from 1 to the limit of {limit}{more}"
        )
    if scenario.num_relays > MAX_RELAYS:
        raise ValueError(f"relays: there are {scenario.num_relays}; the limit is {MAX_RELAYS}")


def _fill_in_plants(scenario: Tables) -> None:
    if scenario.cost == Cost():
        _fill_in(scenario, cost=None)
    if not scenario.plants:
        return
    if scenario.cost and scenario.cost.weight:
        raise ValueError("cost.weight: with [[plants]], give each plant its own weight, and remove this")
    if scenario.sends_estimates:
        _fill_in(scenario, sensors=tuple(plant.sensor() for plant in scenario.plants))
        return
    process, sensors, weight = joined(scenario.plants)
    _fill_in(scenario, process=process, sensors=sensors)
    if scenario.weighted:
        _fill_in(scenario, cost=(scenario.cost or Cost()).model_copy(update={"weight": weight}))


def _check_channels(scenario: Tables) -> None:
    if scenario.channels and scenario.slots:
        raise ValueError("channels: each carries one packet a step, so they replace slots; keep one")
    if scenario.channels and scenario.relays:
        raise ValueError(f"channels: cannot be combined with relays; use slots = {scenario.channels} instead")
    if scenario.channels and scenario.channel.file:
        raise ValueError("channels: a replay has one gain for each link; use slots, or another fading law")


def _check_nodes(scenario: Tables) -> None:
    _fill_in(scenario, relays=tuple(relay.after_sensors(scenario.num_sensors) for relay in scenario.relays))
    gateway = scenario.radio.gateway if scenario.radio else None
    if gateway is not None and any(node.node == gateway for node in scenario.nodes):
        raise ValueError(f"radio.gateway: {gateway!r} is also a sensor's or a relay's node; choose another")
    links = tuple(map(str, fading_hops(scenario.sensors, scenario.relays, scenario.radio)))
    if (recording := scenario.channel.file) is None:
        return
    if (columns := recording.gains.shape[1]) != len(links):
        raise ValueError(
            f"channel.file: has {columns} columns of gains; give {len(links)}, one for each link that "
            "is not perfect: sensors, relays, then each relay's listening links"
        )
    if recording.links not in ((), links):
        raise ValueError(
            "channel.file: was read for other nodes; load the scenario's file with these overrides"
        )


def _check_chains(scenario: Tables) -> None:
    if scenario.channel.fading == "markov":
        link_law(scenario)
        return
    for index, sensor in enumerate(scenario.sensors):
        for key in sensor.own_chain:
            raise ValueError(
                f'{sensor_table(scenario)}[{index}].{key}: applies only with fading = "markov" in [channel]; '
                f"set that, or remove {key}"
            )


def _check_power(scenario: Tables) -> None:
    if not scenario.has_power:
        for key in _power_keys(scenario):
            raise ValueError(
                f"{key}: with success there is no power, and a packet's chance is given; "
                "remove this key, or give the chain gains in the place of success"
            )
        _fill_in(scenario, power_budget=float(len(scenario.nodes)))
    if scenario.power_budget is None:
        raise ValueError(f"power_budget: {_MISSING}")
    if scenario.bank and scenario.bank.capacity < scenario.power_budget:
        budget = scenario.format_power(scenario.power_budget)
        raise ValueError(f"bank.capacity: raise it to at least power_budget, {budget}")


def _power_keys(scenario: Tables) -> list[str]:
    """The given keys that mean something only with power. A gain may say "perfect", or 0 for no link."""
    keys = [key for key in ("power_budget", "radio", "bank", "battery") if getattr(scenario, key) is not None]
    keys += ["link.reception"] * (scenario.link.reception != Link().reception)
    for key, node in _keyed_nodes(scenario).items():
        keys += [f"{key}.{own}" for own in ("peak_power", "capacity") if getattr(node, own) is not None]
        for own, gains in (("gain", [node.gain]), ("listen_gain", getattr(node, "listen_gain", ()))):
            keys += [f"{key}.{own}"] * any(gain not in (0, 1, math.inf) for gain in gains)
    return keys


def _check_relaying(scenario: Tables) -> None:
    if scenario.several_hops:
        last = max(r for relay in scenario.relays for r in relay.heard_relays)
        if scenario.num_sensors + last >= MAX_SENSORS:
            raise ValueError(
                f'relays: "r{last}" is transmitter {scenario.num_sensors + last}, but a relay can hear only '
                f"the first {MAX_SENSORS}; list the relays that others hear first, or use fewer nodes"
            )
        check_routes(hops(scenario.sensors, scenario.relays, scenario.radio), link_gains(scenario))
    obstacles = {
        "relays that hear relays": scenario.several_hops,
        'link.sends = "estimate"': scenario.sends_estimates,
        f"more than {_MOST_COMBINED} sensors": scenario.num_sensors > _MOST_COMBINED,
        "sensors of several outputs": any(len(sensor.rows) > 1 for sensor in scenario.sensors),
    }
    for operation in [each for each in scenario.operations if each in ("halves", "blend")]:
        for obstacle in [name for name, present in obstacles.items() if present]:
            raise ValueError(
                f'operations: "{operation}" cannot be combined with {obstacle}; use ["forward", "xor"]'
            )
    if "halves" in scenario.operations and scenario.link.bits < 2:
        raise ValueError('operations: "halves" needs link.bits of 2 or more; raise it, or remove "halves"')


def _check_plant(scenario: Tables) -> None:
    if not scenario.plants:  # which check themselves
        for index, sensor in enumerate(scenario.sensors):
            check_width(sensor, scenario.num_states, f"sensors[{index}].C")
        A, C = np.array(scenario.process.A), np.vstack([sensor.rows for sensor in scenario.sensors])
        check_detectable(A, C, "process.A", "no sensor sees", "add a sensor whose C does")
    if scenario.link.quantizer == "stationary" and not is_stable(scenario):
        raise ValueError('link.quantizer: an unstable plant has no stationary variance; use "innovation"')


def _check_cost(scenario: Tables) -> None:
    if scenario.cost and scenario.control:
        raise ValueError("control: it sets the weight on P itself; remove [cost] or [control]")
    if scenario.control and (scenario.plants or scenario.sends_estimates):
        raise ValueError(
            'control: cannot be combined with [[plants]] or link.sends = "estimate"; '
            "give weights instead, or use [process] and send measurements"
        )
    if not scenario.plants and (objective := scenario.cost or scenario.control):
        objective.check(np.array(scenario.process.A))
    if scenario.sends_estimates:
        separate_plants(scenario)
    elif scenario.cost:
        for plant in scenario.plants or [scenario.process]:
            scenario.cost.check_invertible(np.array(plant.A))


def _check_batteries(scenario: Tables) -> None:
    nodes = _keyed_nodes(scenario)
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
