import contextlib
import itertools

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

import baselines
from agents.cli.stability import in_words
from baselines import analysis
from relay_gym import Decision, InputError, Scenario, State, expected_covariance
from relay_gym.runtime import progress
from tests import reference
from tests.cases import Always, both_needed, random_decision, random_scenario, scalar


def test_the_papers_table_of_boolean_expressions():
    table = {m: list(map(str, analysis.recovery_expressions("paper-one-relay", [m]))) for m in (1, 2, 3)}
    assert table == {
        0b01: ["direct[0] | (relay[0] & heard[0,0])", "direct[1]"],
        0b10: ["direct[0]", "direct[1] | (relay[0] & heard[0,1])"],
        0b11: [
            "direct[0] | (relay[0] & direct[1] & heard[0,0] & heard[0,1])",
            "direct[1] | (relay[0] & direct[0] & heard[0,0] & heard[0,1])",
        ],
    }


@pytest.mark.parametrize("seed", range(6))
def test_expressions_agree_with_decoding_for_every_fate_of_the_links(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, sensors=3, relays=3, hears=2 + seed % 2)
    masks = random_decision(rng, scenario).configuration.tolist()
    needs = [({f"direct[{i}]"}, 1 << i) for i in range(3)]
    for r, mask in enumerate(masks):
        needs.append(({f"relay[{r}]", *(f"heard[{r},{i}]" for i in range(3) if mask >> i & 1)}, mask))
    links = sorted(set().union(*(links for links, _ in needs)))
    expressions = analysis.recovery_expressions(scenario, masks)
    for fates in itertools.product([False, True], repeat=len(links)):
        arrived = set(itertools.compress(links, fates))
        expected = reference.decodable([packet for needed, packet in needs if needed <= arrived], 3)
        assert sum(each(arrived) << i for i, each in enumerate(expressions)) == expected


def test_both_counts_of_configurations():
    assert analysis.count_configurations("paper-two-relay") == (9, 6)
    assert analysis.count_configurations("mesh") == (len(reference.configurations(Scenario.load("mesh"))), 42)


def test_the_special_case_against_the_general_code():
    rng, winners = np.random.default_rng(0), set()
    for _ in range(60):
        a, P, arrival = rng.uniform(0.5, 1.3), rng.uniform(0.1, 3), rng.uniform(0.3, 1, 2)
        sensors = [{"C": rng.uniform(0.3, 2), "R": rng.uniform(0.5, 5)} for _ in range(2)]
        scenario = Scenario.load("paper-one-relay", process={"A": a}, sensors=sensors)
        state = State([[P]], ndtri(arrival ** (1 / 6)) ** 2, [np.inf], [[np.inf] * 2])
        general = expected_covariance(scenario, state, Decision([[1], [2], [3]], [1] * 3)).ravel()
        _, _, C, noise = reference.matrices(scenario, state.covariance)
        snr, xor_wins = C[:, 0] ** 2 / noise, general[2] < general[:2]
        assert_allclose(analysis.special_case_covariance(a, 1, P, snr, arrival), general, rtol=1e-8)
        assert ((arrival > analysis.xor_thresholds(P, snr)) == xor_wins).all()
        assert ((analysis.xor_margins(P, snr, arrival) > 0) == xor_wins).all()
        winners.add(general.argmin())
    assert winners == {0, 1, 2}


@pytest.mark.parametrize(("A", "verdict"), [(1.11, "guaranteed"), (1.115, "not guaranteed")])
def test_the_papers_stability_example(A, verdict):
    scenario = both_needed(A, power_budget=3, link={"quantizer": "none"})
    result = baselines.stability(scenario, Always([0b01], [1, 1, 1]))
    assert result.failure_probability == pytest.approx(0.807538, abs=2 * result.error + 1e-6)
    assert result.error < 1e-4
    assert result.max_norm == pytest.approx(1.11280, abs=1e-4)
    assert result.verdict == verdict
    assert (result.least_budget < 3) == result.guaranteed


def test_the_least_budget_against_its_closed_form():
    scenario = scalar(1.25, channel={"fading": "constant"}, link={"quantizer": "none"})
    expected = ndtri((1 - 1 / 1.25**2) ** (1 / 6)) ** 2
    assert baselines.stability(scenario).least_budget == pytest.approx(expected, rel=1e-3)
    assert baselines.stability(scalar(1.25, gain=0)).least_budget is None


def test_stability_with_a_slot_picks_the_better_link():
    # The better of two Rayleigh links has the density 2 (1 - e^-g) e^-g.
    scenario = scalar(1.1, sensors=[{"C": 1, "R": 1}] * 2, slots=1, link={"quantizer": "none"})
    expected = quad(lambda g: (1 - ndtr(np.sqrt(g)) ** 6) * 2 * -np.expm1(-g) * np.exp(-g), 0, np.inf)[0]
    assert baselines.stability(scenario, samples=2048).failure_probability == pytest.approx(
        expected, abs=2e-3
    )
    with pytest.raises(InputError, match="slots is 1"):
        baselines.stability(scenario, Always([], [0.5, 0.5]))


def test_the_theorem_needs_the_whole_state_in_one_step():
    result = baselines.stability(both_needed(1.01, slots=1, power_budget=1000), samples=64)
    assert not result.guaranteed and result.least_budget is None and "too few slots" in result.note
    sensors = [{"C": np.eye(2), "R": np.eye(2), "gain": "perfect"}, {"C": [1, 0], "R": 1}]
    scenario = scalar(
        process={"A": 1.5 * np.eye(2), "Q": 1},
        sensors=sensors,
        slots=1,
        radio={"noise": "0 dBm"},
        power_budget="0 dBm",
    )
    result = baselines.stability(scenario, samples=64)
    assert result.guaranteed and result.least_budget == 0
    assert in_words(result, scenario).endswith("least budget that meets it  0")


def test_a_battery_guarantees_only_a_constant_harvest_that_it_can_hold():
    keys = {"channel": {"fading": "constant"}, "link": {"quantizer": "none"}, "power_budget": 0.5}
    least = baselines.stability(scalar(1.25, **keys)).least_budget
    assert baselines.stability(scalar(1.25, battery={"capacity": 2}, **keys)).least_budget == pytest.approx(
        least, rel=1e-3
    )
    assert baselines.stability(scalar(1.25, battery={"capacity": 0.9 * least}, **keys)).least_budget is None
    solar = baselines.stability(scalar(1.01, battery={"capacity": 9, "refill": "solar"}, **keys))
    assert not solar.guaranteed and "varying harvest" in solar.note


def test_no_guarantee_outside_the_theorems_assumptions():
    result = baselines.stability(Scenario.load("tracking", power_budget=1000))
    assert result.condition < 1
    assert not result.guaranteed and "independent in time" in result.note


@pytest.mark.parametrize(("factor", "bounded"), [(0.9, True), (1.1, False)])
def test_the_mean_covariance_crosses_to_unbounded_at_one_over_a_squared(factor, bounded):
    a, loss = 1.1, factor / 1.1**2
    link = {
        "quantizer": "none",
        "reception": "table",
        "table": [[0, 1 - loss], [1, 1 - loss]],
        "table_unit": "linear",
    }
    scenario = scalar(a, R=0, link=link)
    assert baselines.stability(scenario).guaranteed == bounded
    envs = gym.make_vec("RelayKF-v0", 200_000, scenario=scenario)
    envs.reset(seed=0)
    means = [envs.step(Decision([], [1]))[4]["trace"].mean() for _ in range(20)]
    # A noiseless measurement resets P to 1, so the mean is the geometric series of a^2 * loss.
    assert_allclose(means, np.cumsum(factor ** np.arange(21))[1:], rtol=0.03)
    assert (means[19] - means[14] < means[5] - means[0]) == bounded


@pytest.mark.parametrize("knowledge", ["current", "statistics"])
def test_an_outage_loses_rank_at_any_budget(knowledge):
    """Off half of the time, and 1.5^2 / 2 > 1. Guessing one bit in an outage would halve that."""
    channel = {"fading": {"distribution": "bernoulli", "p": 0.5}, "knowledge": knowledge}
    scenario = scalar(1.5, gain=1e4, link={"bits": 1, "quantizer": "none"}, channel=channel)
    found = baselines.stability(scenario, samples=256)
    assert found.failure_probability == pytest.approx(0.5, abs=1e-4)
    assert found.least_budget is None


def test_the_stability_check_reports_its_progress():
    done = {}

    class Recorder:
        @contextlib.contextmanager
        def task(self, description, total):
            amounts = []
            yield amounts.append
            done[description] = sum(amounts), total

    with progress.shown_on(Recorder()):
        baselines.stability(scalar(1.25), samples=64)
    advanced, total = done["finding the least budget"]
    assert "checking stability" in done and advanced == total > 10
