"""The value that `lookahead` learns by its slopes, against closed forms and the optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import agents
import baselines
from agents.learners.lookahead.marginal import MarginalValue, area
from agents.learners.lookahead.targets import RolloutStep, shadow_price, variance_slopes
from agents.learners.lookahead.values import Afterstate
from baselines.one_step.problem import Solution
from relay_gym import InputError, Scenario, evaluate
from relay_gym.expectation import next_covariances
from relay_gym.model.network import network
from relay_gym.state import States
from tests.cases import scalar

pytestmark = pytest.mark.usefixtures("no_tail_check")

MARGINAL = {"separable": True, "marginal": True}
A, R, P, BITS = 1.1, 1.0, 3.0, 6
ONE_SENSOR = Scenario.load(
    "bank",
    power_budget=1.0,
    process={"A": A, "Q": 1.0},
    sensors=[{"C": 1, "R": R}],
    relays=[],
    link={"bits": BITS, "quantizer": "none"},
    bank={"capacity": 8},
)


def one_step(level, power, recovered):
    """From the variance P, at a gain of 1."""
    net = network(ONE_SENSOR)
    states = States.at_start(ONE_SENSOR, np.array([[P]]), np.ones((1, 1)))._replace(level=np.array([[level]]))
    plan, masks = (
        Solution(np.zeros((1, 0), np.int64), np.array([[power]]), np.zeros(1)),
        np.array([[recovered]]),
    )
    covariance = next_covariances(net, states.covariance, masks)[:, 0]
    after = Afterstate(covariance, states.level - power, states.gain, states.step, states.sunlight)
    return RolloutStep(states, plan, masks, after)


def test_an_area_is_the_integral_of_the_interpolated_slopes():
    rng, knots = np.random.default_rng(0), np.array([0, 0.5, 2, 3])
    slopes, x = rng.random((2, 3, 4)), rng.uniform(0, 5, (2, 4, 3))
    x[0, :, 0] = knots
    found = area(knots, slopes, x)
    for state, point, curve in np.ndindex(x.shape):
        integral, _ = quad(np.interp, 0, x[state, point, curve], (knots, slopes[state, curve]), points=knots)
        assert found[state, point, curve] == pytest.approx(integral)


@pytest.mark.parametrize(("recovered", "riccati"), [(0, A**2), (1, (A * R / (P + R)) ** 2)])
def test_a_slope_goes_back_through_the_riccati_equation(recovered, riccati):
    found = variance_slopes(network(ONE_SENSOR), one_step(2, 1, recovered), later=np.array([[4.0]]))
    assert_allclose(found, (1 + 4) * riccati, rtol=1e-3)


def flat_value():
    """More variance costs as much again later, and power is worth next to nothing."""
    value = MarginalValue(ONE_SENSOR, [2])
    value.layers[-1].weight.data.zero_()
    value.offset.data[1] = -30
    return value


@pytest.mark.parametrize("recovered", [0, 1])
def test_an_emptied_store_was_worth_what_less_power_would_have_lost(recovered):
    success = norm.cdf(np.sqrt([0.8, 1.0])) ** BITS
    lost = np.diff(success) * 2 * A**2 * P**2 / (P + R)
    found = shadow_price(flat_value(), ONE_SENSOR, one_step(1, 1, recovered), price=np.array([[0.5]]))
    assert_allclose(found[0], lost / 0.2 - 0.5, rtol=0.05)


@pytest.mark.parametrize(("level", "power"), [(3, 1), (0, 0), (1e-12, 1e-12)])
def test_power_that_was_left_or_was_too_little_to_matter_adds_nothing(level, power):
    assert shadow_price(flat_value(), ONE_SENSOR, one_step(level, power, 0), price=np.zeros((1, 1))) == 0


def test_slopes_teach_lookahead_to_save_power(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.runs.training.CURVE_POINTS", 1)
    scenario = scalar(1.1, bank={"capacity": 8}, horizon=60)
    hyperparams = MARGINAL | {"n_envs": 64, "n_epochs": 4, "learning_rate": "lin_1e-2", "td_lambda": 0.9}
    agents.train("lookahead", scenario, n_timesteps=20_000, hyperparams=hyperparams, out=tmp_path)
    learned, optimal, joint = (
        evaluate(policy, scenario, 100).mean
        for policy in (
            agents.load(tmp_path),
            *(baselines.make(name, scenario) for name in ("optimal", "joint")),
        )
    )
    assert learned < optimal + 0.2 * (joint - optimal)


@pytest.mark.parametrize("key", MARGINAL)
def test_a_switch_must_be_true_or_false(tmp_path, key):
    with pytest.raises(InputError, match=f"{key} must be true or false"):
        agents.train("lookahead", hyperparams={key: "no"}, out=tmp_path)
