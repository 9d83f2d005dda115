"""A mean is the long-run mean, however slow the plant and wherever it starts; or the result says not."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from relay_gym import Decision, Scenario, evaluate
from relay_gym.evaluation.intervals import DRAINED
from relay_gym.expectation import steady_covariance
from tests.cases import Always, random_covariance, scalar

ON_OFF = {"quantizer": "none", "reception": "table", "table": [[-0.001, 0], [0.001, 1]]}
SAMPLED = {
    "power_budget": 30,
    "process": {"A": [[1, 0.01], [0, 1]], "Q": np.diag([0, 1e-4])},
    "sensors": [{"C": [1, 0], "R": 25}] * 2,
}


@pytest.mark.parametrize("seed", range(10))
def test_the_steady_start_is_right_with_a_noiseless_sensor(seed):
    rng = np.random.default_rng(seed)
    A, C, Q = rng.normal(size=(3, 3)) / 2, rng.normal(size=(1, 3)), np.diag([0, 1.0, 1.0])
    keys = {"process": {"A": A, "Q": Q}, "sensors": [{"C": C, "R": 0}], "link": {"quantizer": "none"}}
    found = steady_covariance(scalar(**keys), np.ones(1))
    assert np.trace(found) == pytest.approx(np.trace(solve_discrete_are(A.T, C.T, Q, 1e-12)), rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.usefixtures("no_tail_check")
def test_perfect_links_give_the_riccati_solution_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    n, scale, step = rng.integers(1, 4), 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-3, -0.5)
    A, C = np.eye(n) + step * rng.normal(size=(n, n)), rng.normal(size=(2, n))
    Q, R = step**2 * random_covariance(rng, n), rng.uniform(0.5, 2, 2)
    content = {
        "power_budget": 1,
        "process": {"A": A, "Q": scale * Q, "P0": scale * 10 ** rng.uniform(-9, 9)},
        "link": {"quantizer": "none"},
        "sensors": [{"C": c, "R": scale * r, "gain": "perfect"} for c, r in zip(C, R, strict=True)],
    }
    result = evaluate(Always([], [0.5, 0.5]), content, 2)
    assert result.settled
    assert result.mean == pytest.approx(
        scale * np.trace(solve_discrete_are(A.T, C.T, Q, np.diag(R))), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("P0", [1e-9, 1e6])
def test_a_plant_sampled_at_10_ms_scores_as_after_a_very_long_warmup(P0):
    scenario, policy = Scenario.load(SAMPLED, process={"P0": P0}), Always([], [2, 2])
    result, patient = (evaluate(policy, scenario, 100, warmup=warmup) for warmup in (None, 8000))
    assert result.settled and result.interval[0] > 0.121
    assert result.mean == pytest.approx(patient.mean, abs=np.ptp(result.interval))


def test_the_warmup_follows_the_policys_own_losses():
    # With R = 0 a packet resets P to Q, so a random walk has the mean Q over the chance of a packet.
    scenario = scalar(A=1, R=0, link=ON_OFF)
    strong, weak = (evaluate(Always([], [power]), scenario, 1000) for power in (1, 0.2))
    assert strong.warmup == 50 < weak.warmup
    assert strong.interval[0] < math.e < strong.interval[1]
    assert weak.mean == pytest.approx(math.exp(5), abs=np.ptp(weak.interval))


class Trickle:
    """Spends a two-hundredth of the bank, which therefore settles where that equals the refill."""

    batched = True

    def decide(self, state):
        return Decision([], state.bank_level[:, None] / 200)


@pytest.mark.parametrize("refill", ["constant", "bernoulli"])
@pytest.mark.usefixtures("no_tail_check")
def test_a_bank_that_fills_slowly(refill):
    result = evaluate(Trickle(), scalar(A=0.5, bank={"capacity": 1000, "refill": refill}), 50)
    assert result.settled and result.mean_power == pytest.approx(1, rel=0.02)


class Spender:
    """Spends `usual` a step from each store, but nothing in the steps `saves` and all it has in `drains`."""

    batched = True

    def __init__(self, usual, saves=(), drains=()):
        self.usual, self.saves, self.drains = usual, saves, drains

    def decide(self, state):
        level = state.battery_level if state.bank_level is None else state.bank_level[:, None]
        most = 0 if state.step[0] in self.saves else math.inf if state.step[0] in self.drains else self.usual
        return Decision([], np.minimum(level, most))


STORES = [
    {"bank": {"capacity": 10}},
    {"battery": {"capacity": 8, "refill": "bernoulli", "probability": 0.5}},
    {"battery": {"capacity": 30, "refill": "solar", "day": 10}},
]


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("policy", [Spender(1.1, saves=range(50)), Spender(0.9, drains=range(145, 150))])
@pytest.mark.usefixtures("no_tail_check")
def test_spending_what_was_stored_before_the_counted_steps_is_not_settled(store, policy):
    with pytest.warns(RuntimeWarning, match="not settled: it spends energy"):
        result = evaluate(policy, scalar(A=0.5, horizon=100, **store), 40, warmup=50)
    assert (result.settled, result.note) == (False, DRAINED)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.usefixtures("no_tail_check")
def test_a_stationary_policy_is_not_taken_to_drain_the_stores(store):
    scenario = scalar(A=0.5, horizon=20, **store)
    for seed, episodes in enumerate([1, 2, 3, 3, 4, 10, 2000]):
        assert evaluate(Spender(1), scenario, episodes, seed, warmup=50).settled


def test_policies_with_different_warmups_meet_the_same_draws():
    scenario = scalar(A=1, R=0, link=ON_OFF)
    more, less = (evaluate(Always([], [power]), scenario, 20, record=True) for power in (1, 0.2))
    assert more.warmup == 50 < less.warmup
    assert less.steps["recovered"].any() and (more.steps["recovered"] >= less.steps["recovered"]).all()


def test_a_callers_warmup_is_kept_and_said_to_be_too_short():
    scenario, policy = (
        Scenario.load(
            SAMPLED, link={"quantizer": "none"}, sensors=[{"C": [1, 0], "R": 25, "gain": "perfect"}]
        ),
        Always([], [1]),
    )
    with pytest.warns(RuntimeWarning, match="not settled"):
        result = evaluate(policy, scenario, 2, warmup=7)
    env = gym.make("RelayKF-v0", scenario=scenario, horizon=207)
    env.reset(seed=0)
    traces = [env.step(policy.decision)[4]["trace"] for _ in range(207)]
    assert (result.warmup, result.settled) == (7, False)
    assert result.mean == pytest.approx(np.mean(traces[7:]))


def test_a_mean_that_never_settles_has_no_interval(monkeypatch):
    monkeypatch.setattr("relay_gym.evaluation.warmup.LONGEST_WARMUP", 400)
    with pytest.warns(RuntimeWarning, match="not settled"):
        result = evaluate(Always([], [0]), scalar(A=1, link=ON_OFF), 2)
    assert not result.settled and result.interval == (-math.inf, math.inf)
