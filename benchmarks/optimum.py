"""`optimal` and every bound against plain value iteration, on problems where the best decision depends on P.

One sensor is precise on a poor link, and the others are noisy on good ones.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq

import baselines
from baselines.bounds.best import BOUNDS
from baselines.bounds.terms import read_terms
from benchmarks.measure import Row
from benchmarks.value_iteration import Case, optimum, optimum_of_two
from relay_gym import Scenario, UnsupportedError

_REFERENCE_ERROR = 2e-6  # relative, of value iteration's own grid of P

Draw = Callable[[np.random.Generator], Case]


def unlike_sensors(rng: np.random.Generator, sensors: int = 2, **keys: Any) -> Case:
    """The gains give chances of 0.55 to 0.8 and of 0.9 to 0.99 at an even share of the power."""
    keys.setdefault("fading", str(rng.choice(["constant", "unknown"])))
    keys.setdefault("bits", int(rng.choice([6, 8, 64])))
    noises = (rng.uniform(0.05, 1), *rng.uniform(1.5, 8, sensors - 1))
    case = Case(
        rng.uniform(0.95, 1.2 if keys.get("bursts") else 1.35), noises, (), 10 ** rng.uniform(-1, 1), **keys
    )
    law = dataclasses.replace(case, fading="unknown") if case.fading == "known" else case
    power = case.budget / (sensors if case.battery else 1)
    chances = rng.uniform(0.65 if sensors == 1 else 0.55, 0.8), *rng.uniform(0.9, 0.99, sensors - 1)
    snrs = [brentq(lambda snr, p=p: law.success(np.array(snr)) - p, 1e-3, 1e4, rtol=1e-3) for p in chances]
    return dataclasses.replace(case, gains=tuple(snr / power for snr in snrs))


def _store(rng: np.random.Generator, kind: str, most: int) -> dict[str, Any]:
    bursts = bool(rng.integers(2))
    return {kind: int(rng.integers(1 + bursts, most + 1)), "bursts": bursts}


# Each family's name, its count of cases, and the quanta of a mean refill in its value iteration.
FAMILIES: dict[str, tuple[Draw, int, int]] = {
    "two sensors, one slot": (unlike_sensors, 120, 0),
    "three sensors, one slot": (lambda rng: unlike_sensors(rng, 3), 40, 0),
    "one slot, known fades": (lambda rng: unlike_sensors(rng, fading="known"), 40, 0),
    "shared power": (lambda rng: unlike_sensors(rng, one_slot=False), 60, 0),
    "a bank, one slot": (lambda rng: unlike_sensors(rng, **_store(rng, "bank", 4)), 40, 32),
    "a bank, shared power": (
        lambda rng: unlike_sensors(rng, one_slot=False, **_store(rng, "bank", 2)),
        10,
        24,
    ),
    "one sensor with a battery": (lambda rng: unlike_sensors(rng, 1, **_store(rng, "battery", 4)), 20, 32),
    "two batteries, one slot": (lambda rng: unlike_sensors(rng, **_store(rng, "battery", 2)), 20, 12),
}


def bounds(scenario: Scenario) -> dict[str, float]:
    """Every bound that applies, not only the best."""
    found = {name: bound(scenario, read_terms(scenario)) for name, bound in BOUNDS.items()}
    return {name: value for name, value in found.items() if value is not None}


def two_plants(rng: np.random.Generator) -> tuple[Scenario, float]:
    """Two plants that share a slot, and their optimum."""
    first = dataclasses.replace(unlike_sensors(rng, 1), a=rng.uniform(0.95, 1.15))
    noise, gain = rng.uniform(0.1, 5), first.gains[0] * rng.uniform(1, 4)
    second = dataclasses.replace(first, a=rng.uniform(1, 1.15), noises=(noise,), gains=(gain,))
    first = dataclasses.replace(first, a=max(first.a, 1))  # the quantiser treats both plants as unstable
    sensors = [
        {"C": row, "R": each.noises[0], "gain": each.gains[0]}
        for row, each in zip(np.eye(2), (first, second), strict=True)
    ]
    content = first.scenario() | {"process": {"A": np.diag([first.a, second.a]), "Q": 1}, "sensors": sensors}
    return Scenario.load(content), optimum_of_two(first, second)


def _miss_and_error(scenario: Scenario, truth: float) -> tuple[float, float]:
    """As shares of the truth. A refusal is a miss, as every case has a finite optimum."""
    try:
        optimal = baselines.make("optimal", scenario)
        return abs(optimal.value / truth - 1), optimal.error / truth
    except UnsupportedError:
        return np.inf, 0.0


def _bound_row(name: str, ratios: list[float]) -> Row:
    measured = f"{max(ratios):.5f} at most, of {len(ratios)}"
    return Row(f"bounds over the optimum: {name}", measured, "1", max(ratios) <= 1 + _REFERENCE_ERROR)


def against_value_iteration() -> Iterator[Row]:
    covered: list[bool] = []
    for number, (name, (draw, count, quanta)) in enumerate(FAMILIES.items()):
        found, ratios = [], []
        for seed in range(count):
            case = draw(np.random.default_rng([number, seed]))
            scenario, truth = Scenario.load(case.scenario()), optimum(case, quanta)
            ratios += [value / truth for value in bounds(scenario).values()]
            found += [] if case.battery else [_miss_and_error(scenario, truth)]
        yield _bound_row(name, ratios)
        if found:
            miss, error = np.array(found).T
            covered += (within := miss <= error + _REFERENCE_ERROR).tolist()
            measured = (
                f"{within.sum()} of {count}; worst miss {miss.max():.3%}, median error {np.median(error):.3%}"
            )
            yield Row(f"`optimal` within `error`: {name}", measured)
    yield Row(
        "`optimal` within `error`: all",
        f"{sum(covered)} of {len(covered)}",
        "99%",
        sum(covered) >= 0.99 * len(covered),
    )


def two_plants_on_one_slot() -> Iterator[Row]:
    cases = (two_plants(np.random.default_rng(seed)) for seed in range(20))
    yield _bound_row(
        "two plants, one slot", [value / truth for each, truth in cases for value in bounds(each).values()]
    )


BENCHMARKS = (against_value_iteration, two_plants_on_one_slot)
