"""`message-passing` against the best schedulers, and what the weights of `graph` add to it."""

from collections.abc import Iterator
from unittest import mock

import baselines
from agents.studies.across_suite import compare_across
from agents.studies.gaps import paired_gap
from agents.studies.tables import duration, percent
from benchmarks.measure import Row, seconds, typical_states
from relay_gym import Scenario, evaluate, suite

NAME = "message-passing"
# Episodes on each network, and their counted steps. Local search takes up to 0.1 s a step on the largest.
EFFORT = {"small": (24, 100), "medium": (5, 100), "large": (2, 60)}
WARMUP = 10
PAPER_EPISODES, BATCH = 200, 256


def rate() -> Iterator[Row]:
    scenario = Scenario.load("large")
    states = typical_states(scenario, BATCH)
    messages, search = baselines.make(NAME, scenario), baselines.make("local-search", scenario)
    with mock.patch.dict("os.environ", RELAY_GYM_THREADS="1"):
        ours, theirs = seconds(lambda: messages.decide(states), lambda: search.decide(states))
    measured = f"{theirs / ours:.1f}x ({duration(ours / BATCH)} against {duration(theirs / BATCH)})"
    yield Row(f"`{NAME}` on `large`, over `local-search`'s rate", measured, "10x", theirs >= 10 * ours)


def papers_networks() -> Iterator[Row]:
    for preset in ("paper-one-relay", "paper-two-relay"):
        joint = evaluate(baselines.make("joint", preset), preset, PAPER_EPISODES)
        gap = paired_gap(evaluate(baselines.make(NAME, preset), preset, PAPER_EPISODES), joint)
        yield Row(f"`{NAME}` on `{preset}`, above `joint`", percent(gap), "0.5%", gap["mean"] <= 0.005)


def suites() -> Iterator[Row]:
    words = [NAME, "pretrained:graph"]
    for name, (episodes, horizon) in EFFORT.items():
        networks = [Scenario.load(each, horizon=horizon) for each in suite(name)]
        for row in compare_across(networks, words, episodes, 0, WARMUP)["policies"]:
            if row["name"] in words:
                gap, worst = row["gap"], row["worst"]["gap"]
                yield Row(
                    f"`{row['name']}` on the {name} suite, above `local-search`",
                    f"{percent(gap)}, at worst {worst:+.2%}",
                    "1%, at worst 3%",
                    gap["mean"] <= 0.01 and worst <= 0.03,
                )


BENCHMARKS = [rate, papers_networks, suites]
