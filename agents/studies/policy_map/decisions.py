"""What a map shows of a decision: who transmits, a relay's operation, and powers."""

from collections.abc import Iterator, Sequence

import numpy as np

from agents.studies.policy_map.parts import Part
from relay_gym import Decision, InputError, Scenario, State
from relay_gym.model.network import network
from relay_gym.state import unpack, unpack_decision

SILENT, NOBODY = "silent", "none"


def _node_names(scenario: Scenario) -> list[str]:
    return [f"s{i}" for i in range(scenario.num_sensors)] + [f"r{r}" for r in range(scenario.num_relays)]


def parse_node(word: str, scenario: Scenario) -> int:
    if word not in (names := _node_names(scenario)):
        relays = f" and r0 to {names[-1]}" * bool(scenario.relays)
        raise InputError(f"{word}: no such node; there are s0 to s{scenario.num_sensors - 1}{relays}")
    return names.index(word)


def usual_nodes(scenario: Scenario, parts: Sequence[Part]) -> list[int]:
    """The sensors that the parts belong to, or else the first two; and the first relay."""
    own = [part.index[0] for part in parts if part.index and part.field in ("age", "sensor_gain")]
    sensors = list(dict.fromkeys([*own, *range(scenario.num_sensors)]))[:2]
    return sorted(sensors) + [scenario.num_sensors] * bool(scenario.relays)


def describe(
    scenario: Scenario, state: State, decision: Decision, nodes: Sequence[int]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each panel's title, and its word or its power in each decision."""
    net, names = network(scenario), _node_names(scenario)
    configuration, power = unpack_decision(scenario, decision, len(state.sensor_gain))
    decision = unpack(scenario, state).decision(configuration, power, decision.scheme)  # with all its axes
    if net.limits.slotted or net.channels:
        senders = [" and ".join(names[t] for t in nodes if row[t] > 0) or NOBODY for row in power]
        yield f"who of {', '.join(names[t] for t in nodes)} transmits", np.array(senders)
    for t in nodes:
        if t >= net.sensors:
            yield (
                f"operation of {names[t]}",
                _operations(scenario, decision, t - net.sensors, power[:, t] > 0),
            )
    if scenario.has_power:
        if net.limits.keeps:
            yield "total power", power.sum(axis=1)
        yield from ((f"power of {names[t]}", power[:, t]) for t in nodes)


def _operations(scenario: Scenario, decision: Decision, relay: int, sends: np.ndarray) -> np.ndarray:
    names, words = _node_names(scenario), []
    usual = "halves" if decision.scheme == "half-bits" else "xor"
    for row, mask in enumerate((decision.configuration[:, relay] * sends).tolist()):
        inputs = [name for t, name in enumerate(names) if mask >> t & 1]
        if len(inputs) < 2:
            words.append(f"forward {inputs[0]}" if inputs else SILENT)
        else:
            combine = usual if decision.combine is None else decision.combine[row, relay]
            words.append(f"{combine} of {', '.join(inputs)}")
    return np.array(words)
