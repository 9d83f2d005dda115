"""The optimum, the bound and the stability check away from the presets: other units, scales and curves."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.special import ndtri
from scipy.stats import ortho_group

import baselines
from baselines.bounds import priced
from baselines.bounds.terms import read_terms
from relay_gym import Scenario
from tests.cases import both_needed, random_scenario, scalar

EXACT = {"quantizer": "none"}
COIN = EXACT | {"reception": "table", "table": [[0, 0.5], [1, 0.5]], "table_unit": "linear"}


def disguised(scenario, rng, renumber):
    """The same problem in other units and coordinates, and the units of its covariance and power."""
    n, m = scenario.num_states, scenario.num_sensors
    variance, power, *readings = 10 ** rng.uniform(-12, 12, 2 + m)
    turn = ortho_group.rvs(n, random_state=rng) if n > 1 else -np.eye(1)
    order = rng.permutation(m) if renumber else np.arange(m)
    sensors = [
        {"C": turn @ s.C * np.sqrt(unit / variance), "R": s.R * unit, "gain": s.gain / power}
        for s, unit in zip(scenario.sensors, readings, strict=True)
    ]
    relays = [
        {
            "listens": np.argsort(order)[[i for i, _ in relay.heard]],
            "listen_gain": [gain / power for _, gain in relay.heard],
            "gain": relay.gain / power,
            "failure_probability": relay.failure_probability,
        }
        for relay in scenario.relays
    ]
    Q = variance * turn @ scenario.process.covariance("Q") @ turn.T
    other = Scenario.load(
        scenario,
        power_budget=scenario.power_budget * power,
        process={"A": turn @ scenario.process.A @ turn.T, "Q": (Q + Q.T) / 2},
        sensors=[sensors[i] for i in order],
        relays=relays[::-1] if renumber else relays,
        bank=scenario.bank and {"capacity": scenario.bank.capacity * power, "refill": scenario.bank.refill},
    )
    return other, variance, power


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_and_stability_ignore_units_coordinates_and_numbering(seed):
    rng, renumber = np.random.default_rng(seed), seed % 2
    scenario = random_scenario(rng, states=2, sensors=2 + seed % 3, relays=seed // 2)
    A = np.array(scenario.process.A)
    scenario = Scenario.load(scenario, process={"A": 1.1 * A / np.linalg.norm(A, 2)})
    other, variance, power = disguised(scenario, rng, renumber)
    # Other numbers give the links other sample points.
    bound = baselines.lower_bound(scenario)
    assert baselines.lower_bound(other) / variance == pytest.approx(bound, rel=0.02 if renumber else 1e-3)
    first, second = (baselines.stability(each, samples=1024) for each in (scenario, other))
    margin = 1e-9 + renumber * 2 * (first.error + second.error)
    assert second.failure_probability == pytest.approx(first.failure_probability, abs=margin)
    assert second.least_budget / power == pytest.approx(first.least_budget, rel=0.05 if renumber else 1e-3)


def test_independent_plants_are_found_in_any_coordinates():
    scenario = both_needed([1.2, 0.9], relays=[], power_budget=3)
    other, variance, _ = disguised(scenario, np.random.default_rng(0), renumber=True)
    first, second = (priced.bound(each, read_terms(each)) for each in (scenario, other))
    assert second / variance == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_ignores_units_and_numbering(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, states=1, sensors=2, relays=0)
    other, variance, _ = disguised(scenario, rng, renumber=seed > 0)
    first, second = (baselines.make("optimal", each) for each in (scenario, other))
    margin = first.error if seed else 1e-6 * first.value
    assert second.value / variance == pytest.approx(first.value, abs=margin)
    assert baselines.lower_bound(scenario) <= first.value + first.error


@pytest.mark.parametrize(
    ("A", "Q", "R", "expected"),
    [
        (1.2, 1e-6, 1, 0.4400033),
        (1.2, 1e-12, 1e6, 440_000),
        (1, 1e-12, 1, 1.0000005e-6),
        (1, 1e-12, 1e12, 1),
        (0.9999, 1e-8, 1, 4.1424285e-5),
        (1.2, 1e12, 0, 1e12),
        (0, 3, 1, 3),
    ],
)
def test_a_perfect_link_gives_the_riccati_value(A, Q, R, expected):
    scenario = scalar(R=R, gain="perfect", process={"A": A, "Q": Q}, link=EXACT)
    optimal = baselines.make("optimal", scenario)
    assert abs(optimal.value - expected) < optimal.error < 2e-3 * expected
    assert baselines.lower_bound(scenario) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_with_perfect_links_the_bound_is_scipys_riccati_solution(seed):
    rng = np.random.default_rng(seed)
    plain = random_scenario(rng, states=2 + seed % 3, relays=0)
    A, C = np.array(plain.process.A), np.array([sensor.C for sensor in plain.sensors])
    A *= (0.9999, 1, 1.2)[seed // 4] / np.abs(np.linalg.eigvals(A)).max()
    Q = plain.process.covariance("Q") * (1e-10, 1e-6, 1, 1e4)[seed % 4]
    R = rng.uniform(0.5, 2, len(C)) * (np.arange(len(C)) > 0 if seed % 4 == 2 else 1)
    sensors = [{"C": c, "R": r, "gain": "perfect"} for c, r in zip(C, R, strict=True)]
    scenario = Scenario.load(plain, process={"A": A, "Q": Q}, sensors=sensors, link=EXACT)
    other, variance, _ = disguised(scenario, rng, renumber=True)
    expected = np.trace(solve_discrete_are(A.T, C.T, Q, np.diag(R)))
    assert baselines.lower_bound(other) / variance == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("bank", [None, {"capacity": 5}])
def test_a_slow_walk_that_loses_half_of_its_packets_has_twice_the_noise(bank):
    scenario = scalar(process={"A": 1, "Q": 1e-12}, link=COIN, bank=bank, channel={"fading": "constant"})
    optimal, expected = baselines.make("optimal", scenario), np.sqrt(2e-12)
    assert abs(optimal.value - expected) < optimal.error < 0.01 * expected
    assert baselines.lower_bound(scenario) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("growth", [1.5, 1.9, 1.98])
def test_the_optimum_counts_the_whole_of_a_heavy_tail(growth):
    # A noiseless measurement resets P to 1, so the mean is the geometric series of a^2 / 2.
    optimal = baselines.make("optimal", scalar(np.sqrt(growth), R=0, link=COIN))
    assert optimal.value == pytest.approx(1 / (1 - growth / 2), rel=1e-6)


@pytest.mark.parametrize("gain", [1e-20, 1e-11, 1e15])
def test_the_least_budget_in_any_unit(gain):
    scenario = scalar(1.25, gain=gain, channel={"fading": "constant"}, link=EXACT)
    expected = ndtri((1 - 1 / 1.25**2) ** (1 / 6)) ** 2
    assert baselines.stability(scenario).least_budget * gain == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_round_off_guarantees_no_random_walk_without_packets(seed):
    scenario = both_needed(1, power_budget=0, link={"reception": "table", "table": [[-1, 0], [1, 1]]})
    assert not baselines.stability(
        disguised(scenario, np.random.default_rng(seed), 0)[0], samples=64
    ).guaranteed
