"""How long `tuned-rule` takes to tune, and its mean on the leaderboard's episodes against simple rules."""

import time
from collections.abc import Iterator

import baselines
from agents.studies.leaderboard import EPISODES
from benchmarks.measure import Row, typical_states
from relay_gym import Scenario, evaluate, generate_scenario

_MOST_SECONDS = 60
# Rules written for each preset, with their means on the same episodes.
_SIMPLE_RULES = {
    "bank": (3.63, "spend 0.05 P of the level"),
    "battery": (3.27, "a constant price of 0.7 on power"),
    "fleet": (87.4, "weigh plant i by q_i^-1/2"),
    "solar": (69.9, "10% of each level, a ration for the night, and weights q_i^-1/4"),
}


def _tuning(label: str, scenario: Scenario) -> Row:
    states = typical_states(scenario, 1)
    for price in (0, 1) if scenario.bank or scenario.battery else (0,):  # to compile first
        baselines.make("tuned-rule", scenario, numbers={"price": price}).decide(states)
    start = time.process_time()
    numbers = baselines.make("tuned-rule", scenario).numbers
    seconds = time.process_time() - start
    found = ", ".join(f"{name} {value:g}" for name, value in numbers._asdict().items() if value) or "all 0"
    return Row(
        f"tuning on {label}",
        f"{seconds:.0f} s of CPU: {found}",
        f"{_MOST_SECONDS} s",
        seconds <= _MOST_SECONDS,
    )


def presets() -> Iterator[Row]:
    for preset, (target, rule) in _SIMPLE_RULES.items():
        yield _tuning(f"`{preset}`", Scenario.load(preset))
        mean = evaluate(baselines.make("tuned-rule", preset), preset, EPISODES[preset]).mean
        yield Row(f"mean Tr P on `{preset}`", f"{mean:.4g}", f"{target} ({rule})", mean <= target)


def other_networks() -> Iterator[Row]:
    for label, scenario in {
        "`bank` with 256-bit packets and 2 slots": Scenario.load("bank", link={"bits": 256}, slots=2),
        "10 batteries with 500-bit packets": generate_scenario(
            7, 3, 2, link={"bits": 500}, battery={"capacity": 20}
        ),
        "48 nodes with a bank": generate_scenario(32, 16, 2, bank={"capacity": 500}),
    }.items():
        yield _tuning(label, scenario)


BENCHMARKS = (presets, other_networks)
