"""Several hops, halves and blends: `best-route`, the bound, and long-run means."""

from collections.abc import Iterator

import numpy as np

import baselines
from baselines.bounds import route_rate
from baselines.bounds.terms import read_terms
from benchmarks.measure import Row
from relay_gym import Scenario, evaluate

# Long-run means of the best step on `paper-one-relay` at budgets 2, 4 and 8, from an independent program.
# Its grid of powers is coarse, so they are up to 0.3% high.
_MEANS = {"xor": (1.764, 1.541, 1.415), "halves": (1.758, 1.529, 1.408), "blend": (1.735, 1.496, 1.385)}


def best_route() -> Iterator[Row]:
    for budget in (14, 5, 40):
        scenario = Scenario.load("chain", power_budget=budget)
        own, joint = (
            evaluate(baselines.make(name, scenario), scenario, 20).mean for name in ("best-route", "joint")
        )
        bound = baselines.lower_bound(scenario)
        measured = f"{own:.2f} against {joint:.2f}, {own / joint - 1:+.1%}; bound {bound:.2f}"
        yield Row(
            f"`best-route` against `joint` on `chain`, budget {budget}", measured, "10%", own < 1.1 * joint
        )


def long_run_means() -> Iterator[Row]:
    for operation, means in _MEANS.items():
        operations = {"forward", "xor", operation}
        scenarios = (
            Scenario.load("paper-one-relay", operations=list(operations), power_budget=u) for u in (2, 4, 8)
        )
        found = np.array([baselines.make("optimal", scenario).value for scenario in scenarios])
        off = np.abs(found / means - 1).max()
        measured = f"{', '.join(f'{mean:.4f}' for mean in found)}; off by at most {off:.2%}"
        yield Row(f"`optimal` with {operation} at budgets 2, 4 and 8", measured, "0.5%", off < 0.005)


def bound_on_random_networks(count: int = 24) -> Iterator[Row]:
    ratios = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        gains = 10 ** rng.uniform(-1, 1, 8)
        scenario = Scenario.load(
            "paper-one-relay",
            power_budget=10 ** rng.uniform(0, 1.5),
            process={"A": rng.uniform(0.5, 1.05)},
            channel={"fading": "constant"},
            slots=[None, 2, 3][seed % 3],
            sensors=[{"C": 1, "R": 10 ** rng.uniform(-1, 1), "gain": gain / 10} for gain in gains[:2]],
            relays=[
                {"listens": [0, 1], "gain": gains[2], "listen_gain": gains[3:5], "failure_probability": 0.1},
                {"listens": [1, "r0"], "gain": gains[5], "listen_gain": gains[6:]},
            ],
        )
        ratios.append(
            route_rate.bound(scenario, read_terms(scenario)) / baselines.make("optimal", scenario).value
        )
    measured = f"{min(ratios):.2f} to {max(ratios):.4f}, median {np.median(ratios):.2f}"
    yield Row(
        f"`route-rate` over the optimum on {count} random networks", measured, "below 1", max(ratios) < 1
    )


BENCHMARKS = (best_route, long_run_means, bound_on_random_networks)
