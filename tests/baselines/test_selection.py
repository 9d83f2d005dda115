"""The schedulers at equal power."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import baselines
from relay_gym import (
    Decision,
    InputError,
    Scenario,
    State,
    UnsupportedError,
    evaluate,
    expected_covariance,
    generate_scenario,
)
from tests import reference
from tests.cases import ONE_RELAY_STATE, random_scenario, random_state, random_states, scalar


def value(scenario, state, configuration, power):
    return reference.traces(scenario, state.covariance) @ reference.recovery(
        scenario, state, configuration, power
    )


@pytest.mark.parametrize("seed", range(25))
def test_exhaustive_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, sensors=rng.integers(1, 4))
    state = random_state(rng, scenario)
    found = baselines.make("exhaustive", scenario).decide(state)
    assert_allclose(found.power, scenario.power_budget / len(found.power))
    best = min(value(scenario, state, each, found.power) for each in reference.configurations(scenario))
    assert value(scenario, state, found.configuration, found.power) == pytest.approx(best, rel=1e-9)


def test_exhaustive_prunes_no_optimum_of_four_relays():
    rng = np.random.default_rng(0)
    scenario = random_scenario(rng, states=2, sensors=4, relays=4, hears=3, power_budget=20)
    states, masks = random_states(rng, scenario, 10), np.array(reference.configurations(scenario))
    found = baselines.make("exhaustive", scenario).decide(states)
    chosen = np.trace(expected_covariance(scenario, states, found), axis1=1, axis2=2)
    for i in range(10):
        every = expected_covariance(scenario, states[i], Decision(masks, found.power[i]))
        assert chosen[i] == pytest.approx(np.trace(every, axis1=1, axis2=2).min(), rel=1e-12)


def test_exhaustive_solves_independent_groups_apart():
    sensors = [{"C": np.eye(20)[i // 2], "R": 1} for i in range(40)]
    relays = [{"listens": [2 * r, 2 * r + 1]} for r in range(20)]
    scenario = scalar(0.95 * np.eye(20), power_budget=80, sensors=sensors, relays=relays)
    one, drawn = Scenario.load("paper-one-relay"), random_state(np.random.default_rng(0), scenario)
    found = baselines.make("exhaustive", scenario).decide(
        State(**vars(drawn) | {"covariance": 2 * np.eye(20)})
    )
    for r in range(20):
        pair = slice(2 * r, 2 * r + 2)
        alone = State([[2]], drawn.sensor_gain[pair], drawn.relay_gain[[r]], drawn.listen_gain[[r], pair])
        best = min((1, 2, 3), key=lambda mask, alone=alone: value(one, alone, [mask], np.full(3, 4 / 3)))
        assert found.configuration[r] == best << 2 * r


@pytest.mark.parametrize("seed", range(10))
def test_per_relay_sees_only_its_relay_and_sensors(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, sensors=4, relays=3)
    state = random_state(rng, scenario)
    found = baselines.make("per-relay", scenario).decide(state)
    for r, relay in enumerate(scenario.relays):
        heard = sum(1 << i for i in relay.listens)
        cost = reference.traces(scenario, state.covariance)[np.arange(16) & heard]
        scores = {
            mask: cost @ reference.recovery(scenario, state, mask * (np.arange(3) == r), found.power)
            for mask in range(1, 16)
            if mask & heard == mask
        }
        assert scores[found.configuration[r]] == pytest.approx(min(scores.values()), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "mask", "power", "scheme"),
    [
        ("always-xor", 3, [4 / 3] * 3, "coded"),
        ("no-relay", 0, [2, 2, 0], "coded"),
        ("half-bits", 3, [4 / 3] * 3, "half-bits"),
        ("retransmit", 0, [2, 2, 0], "retransmit"),
    ],
)
def test_the_fixed_schemes(name, mask, power, scheme):
    decision = baselines.make(name, "paper-one-relay").decide(ONE_RELAY_STATE)
    assert (decision.configuration.tolist(), decision.scheme) == ([mask], scheme)
    assert_allclose(decision.power, power)


def test_random_repeats_with_its_seed():
    policy = baselines.make("random", "mesh")
    first, again, fresh = (evaluate(p, "mesh", 2) for p in (policy, policy, baselines.make("random", "mesh")))
    assert_array_equal(evaluate(policy, "mesh", 5).episode_means[:2], first.episode_means)
    assert first.mean == again.mean == fresh.mean
    assert evaluate(baselines.make("random", "mesh", seed=1), "mesh", 2).mean != first.mean


def test_per_relay_takes_the_operation_nearest_to_working():
    scenario = Scenario.load("paper-one-relay", link={"reception": "table", "table": [[20, 0], [21, 1]]})
    states = State([[2]], [1, 1], [1], [[[3, 1]], [[1, 3]]])
    assert baselines.make("per-relay", scenario).decide(states).configuration.tolist() == [[1], [2]]


AWKWARD = {
    "no relay": scalar(),
    "no power": Scenario.load("paper-one-relay", power_budget=0),
    "dead and noiseless": Scenario.load(
        "paper-one-relay", sensors=[{"C": 1, "R": 0, "gain": 0}, {"C": 1, "R": 0, "gain": 1e12}]
    ),
    "every option": Scenario.load(
        "tracking",
        link={"reception": "finite-blocklength"},
        channel={"fading": "nakagami", "m": 2},
        bank={"capacity": 9, "refill": "bernoulli"},
        relays=[{"listens": [0, 1], "peak_power": 0.5, "failure_probability": 0.1}],
    ),
    "steep, with no relay": generate_scenario(9, 0, 2, link={"bits": 500}),
    "steep, with no power": Scenario.load("mesh", link={"bits": 500}, power_budget=0),
    "steep and sampled": generate_scenario(12, 4, 2, link={"bits": 64}, bank={"capacity": 100}),
    "large": Scenario.load("large"),
    "at the limit": generate_scenario(64, 64, 2),
}


@pytest.mark.parametrize("scenario", AWKWARD.values(), ids=AWKWARD)
def test_every_scheduler_that_accepts_a_scenario_runs_on_it(scenario):
    envs = gym.make_vec("RelayKF-v0", 2, scenario=scenario)
    rule = {"price": 1, "decay": 1, "burst": 2} if scenario.bank or scenario.battery else {}
    untuned = {"power-price": {"price": 1, "decay": 1}, "tuned-rule": {"numbers": rule | {"exponent": 0.5}}}
    for name in set(baselines.names(scenario)) - {"optimal"}:
        policy = baselines.make(name, scenario, **untuned.get(name, {}))
        envs.reset(seed=0)
        for _ in range(2):
            together = policy.decide(envs.state)
            if name != "random":
                assert_array_equal(policy.decide(envs.state[1]).power, together.power[1], name)
            assert np.isfinite(envs.step(together)[1]).all(), name


@pytest.mark.parametrize("name", ["exhaustive", "joint", "fmincon"])
def test_an_exact_method_refuses_past_its_limit(name):
    with pytest.raises(UnsupportedError, match=r"10\^13.5 configurations.*limit.*local-search"):
        baselines.make(name, "large")


def test_a_misspelt_name_or_option():
    with pytest.raises(InputError, match="did you mean 'per-relay'"):
        baselines.make("per_relay", "bank")
    with pytest.raises(InputError, match="no option 'sed'; it takes seed"):
        baselines.make("random", "bank", sed=1)
