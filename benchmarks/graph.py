"""The shipped `graph` agents against the best schedulers, on networks that they never trained on."""

from collections.abc import Iterator
from unittest import mock

import agents
import baselines
from agents.learners.graph.network import GraphNetwork
from agents.learners.graph.policy import GraphPolicy
from agents.studies.across_suite import compare_across
from agents.studies.gaps import paired_gap
from agents.studies.tables import duration, percent
from benchmarks.measure import Row, seconds, typical_states
from relay_gym import Scenario, evaluate, suite

SEEDS = (0, 1, 2)
# Episodes on each network, and their counted steps. Local search takes up to 0.1 s a step on the largest.
EFFORT = {"small": (24, 100), "medium": (5, 100), "large": (2, 60)}
WARMUP = 10
PAPER_EPISODES, BATCH = 200, 256


class Unadvised(GraphPolicy):
    """The same rounds with an untrained network, whose advice is neutral. It shows what training adds."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, GraphNetwork([]))


def rate() -> Iterator[Row]:
    scenario = Scenario.load("large")
    states = typical_states(scenario, BATCH)
    graph, search = agents.pretrained("graph", scenario), baselines.make("local-search", scenario)
    with mock.patch.dict("os.environ", RELAY_GYM_THREADS="1"):
        ours, theirs = seconds(lambda: graph.decide(states), lambda: search.decide(states))
    measured = f"{theirs / ours:.1f}x ({duration(ours / BATCH)} against {duration(theirs / BATCH)})"
    yield Row("`graph` on `large`, over `local-search`'s rate", measured, "10x", theirs >= 10 * ours)


def papers_networks() -> Iterator[Row]:
    for preset in ("paper-one-relay", "paper-two-relay"):
        joint = evaluate(baselines.make("joint", preset), preset, PAPER_EPISODES)
        for seed in SEEDS:
            gap = paired_gap(
                evaluate(agents.pretrained("graph", preset, seed), preset, PAPER_EPISODES), joint
            )
            yield Row(f"seed {seed} on `{preset}`, above `joint`", percent(gap), "0.5%", gap["mean"] <= 0.005)


def suites() -> Iterator[Row]:
    words = [f"pretrained:graph:{seed}" for seed in SEEDS]
    unadvised = "benchmarks.graph:Unadvised"
    for name, (episodes, horizon) in EFFORT.items():
        networks = [Scenario.load(each, horizon=horizon) for each in suite(name)]
        rows = {
            row["name"]: row
            for row in compare_across(networks, [*words, unadvised], episodes, 0, WARMUP)["policies"]
        }
        for seed, word in zip(SEEDS, words, strict=True):
            gap, worst = rows[word]["gap"], rows[word]["worst"]["gap"]
            yield Row(
                f"seed {seed} on the {name} suite, above `local-search`",
                f"{percent(gap)}, at worst {worst:+.2%}",
                "1%, at worst 3%",
                gap["mean"] <= 0.01 and worst <= 0.03,
            )
        gap, worst = rows[unadvised]["gap"], rows[unadvised]["worst"]["gap"]
        yield Row(f"no advice on the {name} suite", f"{percent(gap)}, at worst {worst:+.2%}")


BENCHMARKS = [rate, papers_networks, suites]
