"""What `scenario check` says of separate plants, Markov fading, channels and what relays may do."""

import math
from typing import Any

import numpy as np

from relay_gym import Scenario
from relay_gym.model.network import network
from relay_gym.scenario import OPERATIONS, link_gains

_KNOWN = {
    "current": "the gateway knows the present states",
    "delayed": "the gateway learns the states late",
    "statistics": "the gateway never sees the states",
}


def summary(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """The facts of each of these parts that the scenario has."""
    parts = {"plants": _plants(scenario), "chains": _chains(scenario), "relaying": _relaying(scenario)}
    return {name: facts for name, facts in parts.items() if facts}


def in_words(scenario: Scenario, parts: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    if plants := parts.get("plants"):
        sends = "its own Kalman estimate" if scenario.sends_estimates else "its measurement"
        radius = f", with a spectral radius of {_span(plants['radii'])}" if "radii" in plants else ""
        lines.append(f"plants: {scenario.num_sensors}{radius}; each has a sensor that sends {sends}")
    if chains := parts.get("chains"):
        lines.append(f"fading: {_chains_in_words(scenario, chains)}")
    if scenario.channels:
        lines.append(f"channels: {scenario.channels}, each of which carries one sensor's packet in a step")
    if relaying := parts.get("relaying"):
        hops = f"a packet takes up to {relaying['hops']} hops, within one step; " * scenario.several_hops
        lines.append(f"relays: {hops}their operations are {', '.join(scenario.operations)}")
    return lines


def _plants(scenario: Scenario) -> dict[str, Any]:
    if not scenario.plants and not scenario.sends_estimates:
        return {}
    radii = [float(np.abs(np.linalg.eigvals(plant.A)).max()) for plant in scenario.plants]
    return {"sends": scenario.link.sends} | ({"radii": radii} if radii else {})


def _chains(scenario: Scenario) -> dict[str, Any]:
    """Of the links that are neither perfect nor off."""
    law, mean = network(scenario).fading.law, np.array(link_gains(scenario))
    fading = (mean > 0) & (mean < math.inf)
    if law.chains is None or not fading.any():
        return {}
    facts = {
        "states": np.count_nonzero(law.chains.stationary[fading], axis=1).tolist(),
        "memory": not law.chains.independent,
        "shared": law.together,
    }
    return facts | ({} if scenario.has_power else {"mean_success": mean[fading].tolist()})


def _chains_in_words(scenario: Scenario, chains: dict[str, Any]) -> str:
    words = ["none, as each link has one state"]
    if max(chains["states"]) > 1:
        whose = "all links of a channel share" if chains["shared"] else "each link has"
        moves = "with memory" if chains["memory"] else "drawn afresh in each step"
        words = [f"{whose} a Markov chain of {_span(chains['states'])} states, {moves}"]
        words.append(_KNOWN[scenario.channel.knowledge])
    if "mean_success" in chains:
        words.append(f"a link's mean chance of success is {_span(chains['mean_success'])}")
    return "; ".join(words)


def _relaying(scenario: Scenario) -> dict[str, Any]:
    if not scenario.relays or (not scenario.several_hops and scenario.operations == OPERATIONS[:2]):
        return {}
    return {"hops": max(network(scenario).hops), "operations": list(scenario.operations)}


def _span(numbers: list[float]) -> str:
    least, most = f"{min(numbers):.3g}", f"{max(numbers):.3g}"
    return least if least == most else f"{least} to {most}"
