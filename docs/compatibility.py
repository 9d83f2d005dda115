"""Writes compatibility.md from what each scheduler and bound declares: python docs/compatibility.py"""

from pathlib import Path

import baselines
from baselines.bounds.best import BOUNDS
from baselines.mdp.features import unmet
from relay_gym import Scenario

# Each column's heading, what it means, and a preset with the keys that give it that feature.
EXAMPLES = {
    "paper": ("The paper's scalar plant, two sensors and one relay.", "paper-one-relay", {}),
    "vector": ("A plant with coupled states.", "tracking", {"channel": {"correlation": 0}}),
    "memory": ("Fading that is correlated in time.", "paper-one-relay", {"channel": {"correlation": 0.9}}),
    "no CSI": ("Only the gains' law is known.", "paper-one-relay", {"channel": {"knowledge": "statistics"}}),
    "slots": ("Only some nodes transmit in a step.", "paper-one-relay", {"slots": 2}),
    "bank": ("Power can be saved in one store.", "bank", {}),
    "batteries": ("Each node has a small battery.", "battery", {}),
    "plants": ("Independent scalar plants that share slots.", "fleet", {}),
    "solar": ("Independent scalar plants, slots and solar batteries.", "solar", {}),
    "large": ("32 sensors and 16 relays.", "large", {}),
    "blends": ("A relay may blend.", "paper-one-relay", {"operations": ["forward", "xor", "blend"]}),
    "hops": ("Relays hear relays.", "chain", {}),
    "channels": ("Sensors send estimates, on channels given by `success`.", "channels", {}),
    "estimates": ("Sensors send estimates, with slots and power.", "fleet", {"link": {"sends": "estimate"}}),
}
PREFACE = """# What works with what

A method that cannot serve a scenario refuses it at once, and says what to use instead. For a scenario of
your own, `python train.py scenario check FILE` lists the schedulers that run. `python docs/compatibility.py`
writes this page from what the methods declare.
"""
ABOUT_BOUNDS = """A bound can still decline once it has started: `battery-levels` under a steep reception
curve, and it and `pooled-batteries` beyond the size that `optimal` serves. `baselines.lower_bound` is the
largest of the others.
"""


def table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def ticks(name: str, served: list[bool]) -> list[str]:
    return [f"`{name}`", *("yes" if each else "" for each in served)]


def page() -> str:
    scenarios = [Scenario.load(preset, **keys) for _, preset, keys in EXAMPLES.values()]
    runnable = [baselines.names(scenario) for scenario in scenarios]
    columns = [[name, meaning, f"`{preset}`"] for name, (meaning, preset, _) in EXAMPLES.items()]
    schedulers = [ticks(name, [name in each for each in runnable]) for name in baselines.names()]
    bounds = [
        ticks(name, [not unmet(bound.assumes, each) for each in scenarios]) for name, bound in BOUNDS.items()
    ]
    needs = [
        [f"`{name}`", "; ".join(each.words for each in bound.assumes) or "nothing"]
        for name, bound in BOUNDS.items()
    ]
    return "\n".join(
        [
            PREFACE,
            table(["column", "feature", "tried on"], columns),
            "## Schedulers\n",
            table(["scheduler", *EXAMPLES], schedulers),
            "## Lower bounds\n",
            table(["bound", *EXAMPLES], bounds),
            table(["bound", "needs"], needs),
            ABOUT_BOUNDS,
        ]
    )


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
