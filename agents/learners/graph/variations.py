"""The suites keep to BPSK over Rayleigh fading. Training also meets their networks under other conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_gym.model.reception import reception_curve
from relay_gym.scenario import Scenario, is_stable
from relay_gym.suites.plants import log_uniform

Overrides = dict[str, Any]
_CHANCE_OF_EACH = 0.25


def _with_link(scenario: Scenario, link: Overrides) -> Overrides:
    """Another law, and a budget that stands in the same ratio to the SNR that it needs."""
    before, after = (
        reception_curve(each.link).knee for each in (scenario, Scenario.load(scenario, link=link))
    )
    return {"link": link, "power_budget": scenario.power_budget * (after / before) ** 2}


def _other_channel(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    """Averaged curves take a second to fit, so late and statistical knowledge keep to one law."""
    if rng.random() < 0.5:
        return {"channel": {"fading": "rician", "k_factor": log_uniform(rng, 1, 30).item()}}
    channel = (
        {"knowledge": "delayed", "correlation": 0.9} if rng.random() < 0.5 else {"knowledge": "statistics"}
    )
    bpsk = {"reception": "bpsk", "bits": 6, "table": None}
    return _with_link(scenario, bpsk) | {"channel": channel}


def _steep_law(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    if scenario.channel.knowledge != "current":
        return {}
    if rng.random() < 0.5:
        return _with_link(
            scenario, {"reception": "finite-blocklength", "bits": int(rng.choice([8, 32, 256]))}
        )
    width_in_db = float(rng.choice([1, 3, 8]))
    return _with_link(scenario, {"reception": "table", "bits": 8, "table": [[0, 0], [width_in_db, 1]]})


def _slots(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    return {"slots": int(rng.integers(1, scenario.num_sensors + 1))}


def _other_budget(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    factor = log_uniform(rng, 0.2 if is_stable(scenario) else 1, 5).item()
    return {"power_budget": factor * scenario.power_budget}


def _other_sensors(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    """Far more or less precise, and in half of the cases with peaks."""
    factor, share = log_uniform(rng, 0.003, 10).item(), scenario.power_budget / len(scenario.nodes)
    peak = {"peak_power": rng.uniform(1, 3) * share} if rng.random() < 0.5 else {}
    return {
        "sensors": [each.model_dump() | {"R": factor * each.noise.item()} | peak for each in scenario.sensors]
    }


def _other_relays(rng: np.random.Generator, scenario: Scenario) -> Overrides:
    """None, unreliable ones, or ones that never miss a packet."""
    kind = rng.integers(4)
    change = {"failure_probability": rng.uniform(0, 0.4)} if kind == 1 else {"listen_gain": "perfect"}
    return {"relays": [each.model_dump() | change for each in scenario.relays] if kind else []}


_VARIATIONS: tuple[Callable[[np.random.Generator, Scenario], Overrides], ...] = (
    _other_channel,
    _steep_law,
    _slots,
    _other_budget,
    _other_sensors,
    _other_relays,
)


def vary(rng: np.random.Generator, scenario: Scenario) -> Scenario:
    """A suite's network with some of the variations, or none."""
    for variation in _VARIATIONS:
        if rng.random() < _CHANCE_OF_EACH:
            scenario = Scenario.load(scenario, **variation(rng, scenario))
    return scenario
