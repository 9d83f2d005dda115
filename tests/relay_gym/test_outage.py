"""A gain of 0 delivers nothing, while zero power on a working link still delivers the paper's 2^-b."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from relay_gym import Decision, Scenario, State, recovery_probabilities
from tests import reference
from tests.cases import random_decision, random_scenario, random_state, scalar
from tests.relay_gym.test_channel import reception
from tests.relay_gym.test_custom_fading import Blocked

# Each law, and what it delivers at zero power.
LINKS = [
    ({"bits": 1}, 0.5),
    ({"bits": 2, "reception": "qpsk"}, 0.25),
    ({"bits": 1, "reception": "finite-blocklength", "blocklength": 8}, 0.5),
    ({"reception": "table", "table_unit": "linear", "table": [[0, 0.4], [1, 1]]}, 0.4),
]
ONE_BIT = {"bits": 1, "quantizer": "none"}


def arrivals(scenario, decision, copies=20_000):
    """The state before one step, and (copies, sensors) what the step recovers."""
    envs = gym.make_vec("RelayKF-v0", copies, scenario=scenario)
    envs.reset(seed=0)
    state = envs.state
    return state, envs.step(decision)[4]["recovered"]


@pytest.mark.parametrize(("link", "guessed"), LINKS)
def test_zero_gain_is_not_zero_power(link, guessed):
    dead, working = scalar(gain=0, link=link), scalar(link=link)
    for power in (0, 1):
        assert not arrivals(dead, Decision([], [power]))[1].any()
        assert reception(working, 0, power) == 0
    assert arrivals(working, Decision([], [0]))[1].mean() == pytest.approx(guessed, abs=0.012)
    assert reception(working, 1, 0) == pytest.approx([guessed], abs=1e-6)


@pytest.mark.parametrize("knowledge", ["current", "delayed", "statistics"])
@pytest.mark.parametrize(("gain", "listen_gain"), [(0, "perfect"), ("perfect", 0)])
def test_a_relay_needs_a_gain_on_both_links(knowledge, gain, listen_gain):
    relays = [{"listens": [0], "gain": gain, "listen_gain": listen_gain}]
    scenario = scalar(gain=0, link=ONE_BIT, relays=relays, channel={"knowledge": knowledge})
    decision = Decision([1], [0.5, 0.5])
    state, recovered = arrivals(scenario, decision, 100)
    assert not recovered.any()
    assert (recovery_probabilities(scenario, state, decision) == [1, 0]).all()


def test_a_retransmission_needs_a_gain():
    envs = gym.make_vec("RelayKF-v0", 100, scenario=scalar(gain=0, link=ONE_BIT))
    envs.reset(seed=0)
    for step in range(3):
        trace = envs.step(Decision([], [0.5], "retransmit"))[4]["trace"]
        assert_allclose(trace, sum(0.95 ** (2 * k) for k in range(step + 2)))


@pytest.mark.parametrize("seed", range(4))
def test_recovery_with_some_links_in_outage_matches_the_reference(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, sensors=3, relays=2, link={"bits": 2})
    state, decision = random_state(rng, scenario), random_decision(rng, scenario)
    gains = state.sensor_gain, state.relay_gain, state.listen_gain
    state = State(state.covariance, *(gain * (rng.random(gain.shape) < 0.6) for gain in gains))
    expected = reference.recovery(scenario, state, decision.configuration, decision.power)
    assert_allclose(recovery_probabilities(scenario, state, decision), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ({"fading": stats.bernoulli(0.7)}, 0.7 * stats.norm.cdf(0.7**-0.5)),
        (
            {"fading": Blocked(a=0)},
            0.7 * integrate.quad(lambda x: np.exp(-x) * stats.norm.cdf(np.sqrt(x / 0.7)), 0, 40)[0],
        ),
        ({"fading": "replay", "file": [1, 1, np.nan, 1] * 5, "gaps": "outage"}, 0.75 * stats.norm.cdf(1)),
    ],
)
def test_an_average_over_unknown_gains_counts_the_outages(channel, expected):
    scenario = scalar(link=ONE_BIT, channel=channel | {"knowledge": "statistics"})
    state, recovered = arrivals(scenario, Decision([], [1]))
    assert reception(scenario, state.sensor_gain[0]) == pytest.approx([expected], abs=1e-4)
    assert recovered.mean() == pytest.approx(expected, abs=0.012)


def test_a_late_gain_of_zero_is_not_a_present_one():
    alternating = {"fading": "replay", "file": [0, 1] * 16, "knowledge": "delayed"}
    after_outage, before_outage = reception(scalar(link=ONE_BIT, channel=alternating), [0, 1])
    assert (after_outage, before_outage) == pytest.approx((stats.norm.cdf(1), 0), abs=1e-4)
    rayleigh = Scenario.load(scalar(link=ONE_BIT), channel={"knowledge": "delayed", "correlation": 0.9})
    snr = 1 - 0.9**2  # the mean of the present gain, which is exponential
    assert reception(rayleigh, 0) == pytest.approx([(1 + np.sqrt(snr / (2 + snr))) / 2], abs=1e-4)
