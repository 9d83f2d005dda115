import itertools

import gymnasium as gym
import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose

from relay_gym import Decision, Scenario, evaluate, generate_scenario, recovery_probabilities
from tests import reference
from tests.cases import Always, random_decision, random_scenario, scalar


def started(scenario, count, **arguments):
    envs = gym.make_vec("RelayKF-v0", count, scenario=scenario, **arguments)
    envs.reset(seed=0)
    return envs


def as_masks(recovered):
    return recovered @ (1 << np.arange(recovered.shape[1]))


@pytest.mark.parametrize("quantizer", ["auto", "innovation", "none"])
def test_the_filter_is_filterpys_for_every_arrival_pattern(quantizer):
    rng = np.random.default_rng(1)
    scenario = random_scenario(rng, 3, 3, 1, power_budget=12, link={"quantizer": quantizer})
    envs, decision = started(scenario, 200), Decision(random_decision(rng, scenario).configuration, [3] * 4)
    envs.step(decision)
    copies = envs.simulator.copies
    before, errors = envs.state.covariance, copies.estimate.error.T.copy()
    recovered = envs.step(decision)[4]["recovered"]
    assert set(as_masks(recovered)) == set(range(8))
    for j, rows in enumerate(recovered):
        A, Q, C, noise = reference.matrices(scenario, before[j])
        sensor_noise, plant_noise = copies.seen.noise[:3, j], copies.seen.noise[3:, j]
        estimate, P, x = np.zeros(3), before[j], errors[j]  # with a zero estimate, the state is the error
        if rows.any():
            y = C @ x + np.sqrt(noise) * sensor_noise
            estimate, P = kalman.update(estimate, P, y[rows], np.diag(noise[rows]), C[rows])
        estimate, P = kalman.predict(estimate, P, A, Q)
        spread, axes = np.linalg.eigh(Q)
        x = A @ x + (axes * np.sqrt(spread)) @ axes.T @ plant_noise
        assert_allclose(envs.simulator.covariance[j], P, rtol=1e-8, atol=1e-10)
        assert_allclose(copies.estimate.error[:, j], x - estimate, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_recovered_sets_come_with_their_probabilities(seed):
    rng = np.random.default_rng(seed)
    scenario = random_scenario(rng, sensors=3, relays=3, power_budget=12, channel={"fading": "constant"})
    envs, decision = started(scenario, 40_000), random_decision(rng, scenario)
    expected = reference.recovery(scenario, envs.state[0], decision.configuration, decision.power)
    found = np.bincount(as_masks(envs.step(decision)[4]["recovered"]), minlength=8) / 40_000
    assert_allclose(found, expected, atol=0.008)


def test_decoding_at_the_limit_of_sensors_is_by_span():
    rng, scenario = np.random.default_rng(0), generate_scenario(64, 64, 2)
    envs, decision = started(scenario, 8), random_decision(rng, scenario)
    recovered, air = envs.step(decision)[4]["recovered"], envs.simulator.copies.air
    for j in range(8):
        arrived, basis = air.arrived[:, j].astype(bool), []
        packets = [1 << i for i in range(64) if arrived[i]]
        for r, mask in enumerate(decision.configuration.tolist()):
            inputs = [
                arrived[128 + 3 * r + k] for k, (i, _) in enumerate(scenario.relays[r].heard) if mask >> i & 1
            ]
            packets += [mask] * int(arrived[64 + r] and all(inputs))

        def reduced(v, basis=basis):
            for b in basis:
                v = min(v, v ^ b)
            return v

        for packet in packets:
            basis.append(reduced(packet))
        assert recovered[j].tolist() == [reduced(1 << i) == 0 for i in range(64)]


def test_an_xor_alone_leaves_only_the_prediction():
    deaf, relay = (
        {"C": 1, "R": 1, "gain": 0},
        {"listens": [0, 1], "listen_gain": "perfect", "gain": "perfect"},
    )
    envs = started(Scenario.load("paper-one-relay", link={"bits": 64}, sensors=[deaf] * 2, relays=[relay]), 4)
    info = envs.step(Decision([0b11], [1, 1, 2]))[4]
    assert not info["recovered"].any()
    assert_allclose(info["trace"], 0.95**2 + 1)
    assert envs.step(Decision([0b10], [1, 1, 2]))[4]["recovered"].tolist() == [[False, True]] * 4


@pytest.mark.parametrize(
    ("preset", "policy"),
    [
        ("paper-one-relay", Always([3], [1, 1, 2])),
        ("tracking", Always([1], [2, 1, 1])),
        ("paper-two-relay", Always([3, 3], [1] * 4, "half-bits")),
        ("paper-one-relay", Always([0], [1, 1, 0], "retransmit")),
    ],
)
def test_the_squared_error_agrees_with_the_covariance(preset, policy):
    steady = Scenario.load(preset, channel={"correlation": 0})
    result = evaluate(policy, steady, episodes=1500)
    assert result.squared_error == pytest.approx(result.mean, rel=0.015)


def test_a_half_is_used_only_where_the_direct_packet_is_lost():
    relay = {"listens": [0, 1], "listen_gain": "perfect", "gain": "perfect"}
    scenario = Scenario.load("paper-one-relay", relays=[relay])
    envs, P = started(scenario, 100), np.eye(1)
    traces = envs.step(Decision([3], [2, 2, 0], "half-bits"))[4]["trace"]
    direct = envs.simulator.copies.air.arrived[:2, :100].T
    assert set(as_masks(direct)) == {0, 1, 2, 3}
    full, half = (reference.matrices(scenario, P, bits)[3] for bits in (6, 3))
    expected = [reference.riccati(scenario, P, 3, np.where(row, full, half)).item() for row in direct]
    assert_allclose(traces, expected)


def test_retransmission_against_its_enumeration():
    scenario = scalar(power_budget=2, channel={"fading": "constant"})
    envs, p = started(scenario, 100_000), float(reference.success(1, 2))
    for _ in range(3):
        info = envs.step(Decision([], [2], "retransmit"))[4]
    expected = 0.0
    # The two older packets have had two tries, and the newest only one.
    for fates in itertools.product([0, 1], repeat=3):
        P, chance = np.eye(1), 1.0
        for fate, arrival in zip(fates, [1 - (1 - p) ** 2] * 2 + [p], strict=True):
            P, chance = reference.riccati(scenario, P, fate), chance * (arrival if fate else 1 - arrival)
        expected += chance * P.item()
    assert info["trace"].mean() == pytest.approx(expected, rel=0.004)
    assert info["power"].mean() == pytest.approx(2 * (2 - p), rel=0.004)


@pytest.mark.parametrize("preset", ["paper-one-relay", "mesh", "large"])
def test_the_expected_reward_has_the_same_mean_and_less_noise(preset):
    scenario = Scenario.load(preset, channel={"fading": "constant"})
    envs = started(scenario, 600, reward="expected")
    _, reward, _, _, info = envs.step(random_decision(np.random.default_rng(0), scenario))
    assert abs(reward.mean() + info["trace"].mean()) < 4 * info["trace"].std() / np.sqrt(600)
    assert reward.std() < info["trace"].std() / 4


def test_the_bank_keeps_what_is_not_spent():
    envs, levels = started("bank", 1), []
    for spend in [0.25, 0, 2.75] + [0] * 11:
        levels.append(envs.state.bank_level.item())
        envs.step(Decision([1], [spend, 0, 0]))
    assert_allclose(levels, [1, 1.75, 2.75, *range(1, 11), 10])


@pytest.mark.parametrize(("bank", "variance"), [({"refill": "exponential"}, 4), ({"refill": "bernoulli"}, 4)])
def test_a_harvest_has_the_budget_as_its_mean(bank, variance):
    envs = started(scalar(power_budget=2, bank=bank | {"capacity": 1e6}), 50_000)
    envs.step(Decision([], [2]))
    assert envs.state.bank_level.mean() == pytest.approx(2, rel=0.02)
    assert envs.state.bank_level.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("reward", ["trace", "expected", "log"])
def test_divergence_is_finite_flagged_and_never_rewarded(reward):
    env = gym.make("RelayKF-v0", scenario=scalar(1.4, gain=0, link={"bits": 64}), horizon=5000, reward=reward)
    env.reset(seed=0)
    steps = [env.step([1.0]) for _ in range(5000)]
    rewards = np.array([step[1] for step in steps])
    assert all(step[0] in env.observation_space for step in steps)
    assert np.isfinite(rewards).all() and (np.diff(rewards) <= 0).all()
    assert not steps[0][4]["diverged"] and steps[-1][4]["diverged"]
    assert np.isfinite(steps[-1][4]["squared_error"])


def test_no_power_leaves_the_coin_toss():
    scenario = Scenario.load("paper-one-relay", power_budget=0)
    envs = started(scenario, 20_000)
    chance = recovery_probabilities(scenario, envs.state[0], Decision([1], [0] * 3))
    info = envs.step(np.ones((20_000, 6)))[4]
    assert (info["power"] == 0).all()
    assert info["recovered"][:, 1].mean() == pytest.approx(2**-6, abs=0.003)
    assert chance[2:].sum() == pytest.approx(2**-6)
