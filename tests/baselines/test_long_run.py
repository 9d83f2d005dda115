"""Long-run means against an independent program's, which are good to 0.3%, and 1% on the bank."""

import itertools

import numpy as np
import pytest

import baselines
from relay_gym import Decision, InputError, Scenario, UnsupportedError, evaluate
from tests.cases import Always, scalar

BUDGETS = (1, 4, 10, 20)
MEANS = {
    ("paper-two-relay", "exhaustive"): (2.856, 1.712, 1.429, 1.357),
    ("paper-two-relay", "per-relay"): (2.860, 1.724, 1.445, 1.369),
    ("paper-two-relay", "always-xor"): (3.992, 2.152, 1.595, 1.424),
    ("paper-two-relay", "half-bits"): (2.804, 1.690, 1.435, 1.372),
    ("paper-two-relay", "no-relay"): (3.012, 1.802, 1.513, 1.419),
    ("paper-one-relay", "joint"): (2.206, 1.539, 1.389, 1.348),
    ("paper-one-relay", "select-then-power"): (2.211, 1.540, 1.390, 1.348),
    ("paper-one-relay", "exhaustive"): (2.701, 1.613, 1.417, 1.362),
    ("paper-one-relay", "always-xor"): (3.576, 1.967, 1.529, 1.401),
    ("paper-one-relay", "always-xor-power"): (2.539, 1.680, 1.439, 1.365),
    ("paper-one-relay", "no-relay-power"): (2.537, 1.698, 1.486, 1.405),
}


def simulate(name, scenario, episodes, **options):
    """The mean, and a margin of three standard errors."""
    result = evaluate(baselines.make(name, scenario, **options), scenario, episodes, warmup=25)
    return result.mean, 1.5 * (result.interval[1] - result.mean)


@pytest.mark.parametrize(("preset", "name"), MEANS)
def test_the_papers_schedulers(preset, name):
    for budget, expected in zip(BUDGETS, MEANS[preset, name], strict=True):
        mean, margin = simulate(name, Scenario.load(preset, power_budget=budget, horizon=100), 150)
        assert mean == pytest.approx(expected, abs=margin + 0.003 * expected)


@pytest.mark.parametrize(("budget", "expected"), [(1, 2.206), (4, 1.539)])
def test_without_a_bank_the_optimum_is_the_papers_scheduler(budget, expected):
    optimal = baselines.make("optimal", Scenario.load("paper-one-relay", power_budget=budget))
    assert optimal.value == pytest.approx(expected, rel=0.003)
    assert optimal.error < 1e-3 * expected
    assert baselines.lower_bound(optimal.scenario) < optimal.value


def test_the_bank():
    bank, optimal = Scenario.load("bank"), baselines.make("optimal", "bank")
    assert optimal.value == pytest.approx(3.35, rel=0.01) and optimal.error < 0.03
    assert baselines.lower_bound(bank) < optimal.value
    best, margin = simulate("optimal", bank, 100)
    assert best == pytest.approx(optimal.value, abs=margin + optimal.error)
    joint, margin = simulate("joint", bank, 300)
    assert joint == pytest.approx(4.27, abs=margin + 0.04)
    assert best < simulate("power-price", bank, 100, price=1.1, decay=1.6)[0] < 0.85 * joint


def test_a_harvesting_bank_its_optimum_and_a_tuned_price():
    scenario = scalar(1.1, bank={"capacity": 8, "refill": "bernoulli"}, horizon=100)
    optimal, (best, margin) = baselines.make("optimal", scenario), simulate("optimal", scenario, 300)
    assert best == pytest.approx(optimal.value, abs=margin + optimal.error)
    tuned = simulate("power-price", scenario, 300)[0]
    price, decay = baselines.make("power-price", scenario).prices
    assert best < tuned < 1.03 * best
    for factor in (0.3, 3):
        assert tuned < simulate("power-price", scenario, 300, price=price * factor, decay=decay)[0]


@pytest.mark.usefixtures("no_tail_check")
def test_the_tuned_price_holds_a_heavy_tail_in_any_unit():
    def harvesting(power, variance):
        bank = {"capacity": 20 * power, "refill": "exponential"}
        process = {"A": 1.2, "Q": variance}
        return scalar(R=variance, gain=1 / power, power_budget=power, process=process, bank=bank)

    scenario = harvesting(1e-11, 1e9)
    assert simulate("power-price", scenario, 100)[0] < 1.06 * simulate("optimal", scenario, 100)[0]
    scaled, plain = (baselines.make("power-price", each).tariff for each in (scenario, harvesting(1, 1)))
    in_plain_units = scaled.price * 1e-20, scaled.decay, scaled.growth * 1e9
    assert in_plain_units == pytest.approx((plain.price, plain.decay, plain.growth), rel=1e-3)


class AtThresholds:
    """Gives some of two sensors an SNR of just 0.5 dB, and picks them by the optimal values."""

    batched = True

    def __init__(self, optimal):
        self.optimal = optimal

    def decide(self, state):
        chosen = np.array(list(itertools.product([0, 1], repeat=2)))
        power = chosen * 10**0.05 / state.sensor_gain[:, None]
        level = state.power_budget if state.bank_level is None else state.bank_level
        leftover = level[:, None] - power.sum(axis=2)
        P = state.covariance[:, 0]
        cost = self.optimal._optimum.at(1.1 * P / (1 + P * (chosen @ [1, 0.25])) + 1, leftover)
        best = np.where(leftover >= 0, cost, np.inf).argmin(axis=1)
        return Decision(np.zeros((len(P), 0), int), power[np.arange(len(P)), best])


@pytest.mark.parametrize("bank", [None, {"capacity": 12}])
def test_under_a_steep_curve_the_optimum_is_what_powers_at_the_thresholds_reach(bank):
    sensors = [{"C": 1, "R": 1}, {"C": 1, "R": 4, "gain": 3}]
    link = {"quantizer": "none", "reception": "table", "table": [[0.4, 0], [0.5, 1]]}
    scenario = scalar(1.1**0.5, sensors=sensors, link=link, bank=bank)
    optimal = baselines.make("optimal", scenario)
    low, high = evaluate(AtThresholds(optimal), scenario, 2000).interval
    assert optimal.value - optimal.error < high and low < 1.01 * optimal.value
    assert optimal.error < 0.02 * optimal.value


@pytest.mark.parametrize(("preset", "name"), [("tracking", "joint"), ("mesh", "select-then-power")])
def test_the_lower_bound_is_below_a_good_scheduler(preset, name):
    assert baselines.lower_bound(preset) < simulate(name, Scenario.load(preset, horizon=50), 4)[0]


def test_the_lower_bound_is_reached_on_a_perfect_link():
    scenario = scalar(gain="perfect")
    assert baselines.lower_bound(scenario) == pytest.approx(evaluate(Always([], [1]), scenario, 2).mean)


def test_refusals_name_the_alternative():
    with pytest.raises(UnsupportedError, match=r"scalar plant.*lower_bound"):
        baselines.make("optimal", "tracking")
    with pytest.raises(UnsupportedError, match="needs a bank"):
        baselines.make("power-price", "paper-one-relay")
    with pytest.raises(InputError, match="both price and decay"):
        baselines.make("power-price", "bank", price=1)
    with pytest.raises(InputError, match="decay must be a finite number"):
        baselines.make("power-price", "bank", price=1, decay="fast")
    with pytest.raises(UnsupportedError, match="may be unbounded"):
        _ = baselines.make("optimal", scalar(1.5, power_budget=0.1)).value
