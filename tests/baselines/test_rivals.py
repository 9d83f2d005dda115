"""The planners under slots, batteries and weighted costs, between a bound and the one-step rule."""

import numpy as np
import pytest

import baselines
from baselines.bounds import packet_rate, priced, recent_losses
from baselines.bounds.terms import read_terms
from relay_gym import Scenario, State, UnsupportedError, evaluate
from relay_gym.evaluation import Start, run_episodes
from tests.cases import Always, both_needed, scalar

SOLAR = {"capacity": 12, "refill": "solar", "day": 24}
EXACT = {"quantizer": "none"}


def mean(name, scenario, episodes, warmup=48, **options):
    policy = baselines.make(name, scenario, **options)
    return run_episodes(policy, scenario, episodes, 0, Start(warmup), check_tail=False).mean


def test_on_battery_a_price_on_each_level_is_within_a_tenth_of_the_bound():
    # With energy in quanta of 0.5, an independent program finds 3.16 for a tuned price and 3.01 at best.
    scenario, bound = Scenario.load("battery", horizon=100), baselines.best_bound("battery")
    assert bound.name == "battery-levels" and 3.01 / 1.1 < bound.value < 3.0
    assert bound.value < mean("power-price", scenario, 24, warmup=25) < min(3.16, 1.1 * bound.value)


def test_on_fleet_index_is_within_a_tenth_of_the_bound():
    scenario = Scenario.load("fleet", horizon=80)
    bound = baselines.lower_bound(scenario)
    assert bound < mean("index", scenario, 4, warmup=60) < 1.1 * bound


def test_one_solar_node_meets_a_bound_that_follows_its_battery():
    scenario = scalar(0.97, battery=SOLAR, horizon=240)
    on_average = priced.price_plants(scenario, read_terms(scenario)).bound
    bound, best = baselines.lower_bound(scenario), mean("power-price", scenario, 200)
    assert 1.1 * on_average < bound < best < 1.05 * bound
    assert best < mean("index", scenario, 200) < mean("joint", scenario, 200)


def test_power_is_dearer_at_dusk_and_under_clouds():
    policy = baselines.make("power-price", scalar(0.97, battery=SOLAR))
    dawn, dusk, cloudy = (
        policy.decide(State([[3.0]], [1.0], battery_level=[6], step=step, sunlight=sunlight)).power.item()
        for step, sunlight in ((1, 1.75), (12, 1.75), (1, 0.25))
    )
    assert dawn > 1.3 * max(dusk, cloudy)


def test_batteries_are_priced_alike_in_any_unit():
    def spends(power, variance):
        sensors = [{"C": 1, "R": variance, "gain": gain / power} for gain in (1, 2)]
        battery = {"capacity": 4 * power, "refill": "exponential"}
        scenario = scalar(
            process={"A": 1.1, "Q": variance}, sensors=sensors, battery=battery, power_budget=power
        )
        state = State([[3 * variance]], np.array([1.5, 1]) / power, battery_level=np.array([2, 3]) * power)
        return baselines.make("power-price", scenario).decide(state).power / power

    assert spends(1e-11, 1e9) == pytest.approx(spends(1, 1), rel=0.02)


def test_a_large_battery_is_no_worse_than_a_small_one():
    small, large = (
        scalar(1.1, sensors=[{"C": 1, "R": 1}] * 2, battery={"capacity": capacity, "refill": "bernoulli"})
        for capacity in (2, 1000)
    )
    assert mean("power-price", large, 12) < mean("power-price", small, 12)


def test_a_given_price_holds_for_each_battery():
    scenario = both_needed(1, relays=[], battery={"capacity": 10}, power_budget=1)
    state = State(3 * np.eye(2), [1, 1], battery_level=[3, 9])
    flat, falling = (
        baselines.make("power-price", scenario, price=0.4, decay=decay).decide(state).power
        for decay in (0, 3)
    )
    assert flat[0] == pytest.approx(flat[1], rel=0.05) and falling[0] < flat[0] < falling[1]


@pytest.mark.parametrize(
    "keys",
    [
        {"slots": 1, "control": {"B": [[1.0]], "state_cost": 2, "input_cost": 0.5}},
        {
            "relays": [],
            "cost": {"weight": [3]},
            "link": {"reception": "finite-blocklength"},
            "sensors": [{"C": [[1], [1]], "R": [[1, 0.3], [0.3, 2]]}, {"C": 1, "R": 4}],
        },
    ],
    ids=["slots and control", "a weight and a long packet"],
)
def test_the_optimum_is_reached_and_lies_above_the_bounds(keys):
    scenario = Scenario.load("paper-one-relay", horizon=100, **keys)
    optimal = baselines.make("optimal", scenario)
    low, high = evaluate(optimal, scenario, 60, warmup=20).interval
    assert optimal.value == pytest.approx((low + high) / 2, abs=high - low)
    assert 0.95 * optimal.value < baselines.lower_bound(scenario) < optimal.value + optimal.error


def test_a_long_packet_that_codes_better_is_counted_on_its_own_curve():
    link = EXACT | {"reception": "finite-blocklength"}
    sensors = [{"C": [[1]] * 8, "R": 8 * np.eye(8)}, {"C": 1, "R": 1, "gain": 0}]
    scenario = scalar(1.2, sensors=sensors, link=link, channel={"fading": "constant"}, power_budget=1.6)
    high = evaluate(Always([], [1.6, 0]), scenario, 400).interval[1]
    assert 0.95 * high < packet_rate.bound(scenario, read_terms(scenario)) < high


def test_a_split_replay_is_bounded_where_it_is_evaluated():
    # The links fade together and slowly, and are far better in the testing part.
    fades = np.repeat(np.random.default_rng(0).exponential(size=40), 5) * np.repeat([0.1, 10], 100)
    channel = {"fading": "replay", "file": np.outer(fades, [1, 1]), "split": 0.5, "knowledge": "delayed"}
    scenario = both_needed(0.95, relays=[], channel=channel, slots=1, horizon=100)
    reached = min(evaluate(baselines.make(name, scenario), scenario, 8).mean for name in ("index", "joint"))
    assert baselines.lower_bound(scenario) < reached < recent_losses.bound(scenario, read_terms(scenario))


def test_a_node_with_no_harvest_is_silent_in_the_bound():
    sensors = [
        {"C": [1, 0], "R": 1, "gain": "perfect"},
        {"C": [0, 1], "R": 1, "gain": "perfect", "harvest_share": 0},
    ]
    process = {"A": 0.5 * np.eye(2), "Q": 1}
    scenario = scalar(process=process, sensors=sensors, link=EXACT, slots=2, battery={"capacity": 4})
    measured, unmeasured = (0.25 + np.sqrt(0.25**2 + 4)) / 2, 4 / 3
    assert baselines.lower_bound(scenario) == pytest.approx(measured + unmeasured, rel=1e-3)


def test_refusals_name_the_alternative():
    with pytest.raises(UnsupportedError, match=r"battery at each node.*lower_bound"):
        baselines.make("optimal", "battery")
    with pytest.raises(UnsupportedError, match=r"independent scalar plants.*use local-search"):
        baselines.make("index", "tracking")
    with pytest.raises(UnsupportedError, match=r"independent scalar plants.*use power-price"):
        baselines.make("index", "battery")
