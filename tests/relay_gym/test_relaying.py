"""What every kind of relaying must meet, and then each kind against a model of its own."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from relay_gym import (
    Decision,
    InputError,
    Scenario,
    State,
    UnsupportedError,
    evaluate,
    expected_covariance,
    generate_scenario,
    recovery_probabilities,
)
from relay_gym.expectation import next_costs
from relay_gym.model.network import network
from relay_gym.model.relaying import KINDS, SCHEMES, relaying_of
from relay_gym.model.relaying.patterns import all_pattern_probabilities
from tests import reference
from tests.cases import Always, masks_of, mixed_sensors, random_decision, random_scenario, scalar, started

every_kind = pytest.mark.parametrize("kind", SCHEMES.values(), ids=SCHEMES)


def options(kind, net):
    """Each relay's operations, or silence if it has none."""
    return [kind.operations(net, relay).tolist() or [0] for relay in range(net.relays)]


def test_each_scenario_has_one_coded_kind_which_lists_all_its_outcomes():
    operations = (["forward", "xor"], ["forward"], ["xor", "halves", "blend"])
    scenarios = [Scenario.load("paper-two-relay", operations=each) for each in operations]
    coded, met = [kind for kind in KINDS if kind.name == "coded"], set()
    for net in map(network, [*scenarios, Scenario.load("chain"), Scenario.load("channels")]):
        (kind,) = (each for each in coded if each.serves(net))
        met.add(relaying_of(net))
        for words in itertools.product(*options(kind, net)) if net.relays else ():
            assert set(kind.outcome_table(net, np.array(words))) <= set(kind.outcome_list(net))
    assert met == set(coded)


@every_kind
def test_a_relay_may_do_its_operations_and_nothing_else(kind):
    scenario = random_scenario(np.random.default_rng(0), sensors=4, relays=1, hears=3)
    envs, accepted = started(scenario, 1), []
    for mask in range(16):
        try:
            envs.step(Decision([mask], [0.1] * 5, kind.name))
            accepted.append(mask)
        except InputError:
            pass
    assert accepted == sorted([0, *kind.operations(network(scenario), 0)])


@every_kind
@pytest.mark.parametrize("seed", range(4))
def test_the_table_of_outcomes_is_the_simulation_or_is_refused_by_name(kind, seed):
    rng, count = np.random.default_rng(seed), 40_000
    scenario = random_scenario(rng, sensors=3, relays=3, power_budget=12, channel={"fading": "constant"})
    net, envs = network(scenario), started(scenario, count)
    configuration = np.array([rng.choice(masks) for masks in options(kind, net)])
    state, decision = envs.state[0], Decision(configuration, 12 * rng.dirichlet(np.ones(6)), kind.name)
    try:
        table = kind.outcome_table(net, configuration)
    except UnsupportedError:
        for ask in (expected_covariance, recovery_probabilities):
            with pytest.raises(UnsupportedError, match=f"{kind.name} has no one-step"):
                ask(scenario, state, decision)
        return
    loss = 1 - reference.success(net.fading.mean, decision.power[net.links.sender])
    chance = all_pattern_probabilities(kind.event_losses(net, loss[None], configuration[None]))[0]
    recovery, cost = np.bincount(table % 8, chance, 8), next_costs(net, state.covariance[None], table)[0]

    assert_allclose(recovery_probabilities(scenario, state, decision), recovery, atol=1e-9)
    assert np.trace(expected_covariance(scenario, state, decision)) == pytest.approx(chance @ cost)
    error = 4 * np.sqrt(chance @ (cost - chance @ cost) ** 2 / count)
    assert (
        abs(np.trace(expected_covariance(scenario, state, decision, samples=count)) - chance @ cost) < error
    )
    info = envs.step(decision)[4]
    assert_allclose(np.bincount(masks_of(info["recovered"]), minlength=8) / count, recovery, atol=0.008)
    assert abs(info["trace"].mean() - chance @ cost) < error
    assert np.isclose(np.unique(info["trace"])[:, None], np.unique(cost), rtol=1e-10).any(axis=1).all()


@every_kind
@pytest.mark.parametrize("name", ["paper-two-relay", "tracking", "several outputs"])
def test_the_squared_error_agrees_with_the_covariance(kind, name):
    if name == "several outputs":
        scenario = mixed_sensors(1, relays=[{"listens": [0, 3], "gain": 9, "listen_gain": 9}], horizon=50)
    else:
        scenario = Scenario.load(name, channel={"correlation": 0})
    net = network(scenario)
    power = np.full(net.transmitters, scenario.power_budget / net.transmitters)
    policy = Always([max(masks) for masks in options(kind, net)], power, kind.name)
    result = evaluate(policy, scenario, episodes=1500, warmup=5)
    assert result.squared_error == pytest.approx(result.mean, rel=0.015)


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


def test_a_half_is_used_only_where_the_direct_packet_is_lost():
    relay = {"listens": [0, 1], "listen_gain": "perfect", "gain": "perfect"}
    scenario = Scenario.load("paper-one-relay", relays=[relay])
    envs, P = started(scenario, 100), np.eye(1)
    traces = envs.step(Decision([3], [2, 2, 0], "half-bits"))[4]["trace"]
    direct = envs.simulator.copies.air.arrived[:2, :100].T
    assert set(masks_of(direct)) == {0, 1, 2, 3}
    full, half = (reference.matrices(scenario, P, bits)[3] for bits in (6, 3))
    expected = [reference.riccati(scenario, P, 3, np.where(row, full, half)).item() for row in direct]
    assert_allclose(traces, expected)


def test_a_packet_of_halves_carries_whichever_the_relay_heard():
    scenario = Scenario.load("paper-one-relay")
    state = State([[2.0]], [0, 0], [2.0], [[4.0, 0.8]])
    sent, first, second = reference.success(np.array([2.0, 4.0, 0.8]), 1)
    chances = sent * np.outer([1 - second, second], [1 - first, first]).ravel() + [1 - sent, 0, 0, 0]
    noise = reference.matrices(scenario, state.covariance, bits=3)[3]
    expected = sum(p * reference.riccati(scenario, state.covariance, s, noise) for s, p in enumerate(chances))
    assert_allclose(expected_covariance(scenario, state, Decision([3], [1] * 3, "half-bits")), expected)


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
