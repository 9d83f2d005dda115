"""Fading and reception laws against their closed forms, and what the gateway knows."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from relay_gym import Decision, Scenario, State, recovery_probabilities
from tests.cases import scalar

LAWS = {
    "rayleigh": ({}, stats.expon()),
    "rician": ({"k_factor": 3}, stats.ncx2(2, 6, scale=1 / 8)),
    "nakagami": ({"m": 2.3}, stats.gamma(2.3, scale=1 / 2.3)),
}


def known_gains(channel, count, steps, gain=1.0):
    """(steps, copies) gains of a lone sensor."""
    envs = gym.make_vec("RelayKF-v0", count, scenario=scalar(gain=gain, channel=channel))
    envs.reset(seed=0)
    result = []
    for _ in range(steps):
        result.append(envs.state.sensor_gain[:, 0])
        envs.step(Decision([], [1]))
    return np.array(result)


def reception(scenario, gain, power=1.0):
    states = State([[1.0]], np.reshape(gain, (-1, 1)))
    return recovery_probabilities(scenario, states, Decision([], [power]))[:, 1]


@pytest.mark.parametrize("rho", [0, 0.8])
@pytest.mark.parametrize("law", LAWS)
def test_fading_has_its_law_and_autocorrelation(law, rho):
    keys, distribution = LAWS[law]
    fade = known_gains(keys | {"fading": law, "correlation": rho}, 60_000, 4, gain=2.5) / 2.5
    for step in fade[[0, -1]]:
        assert stats.kstest(step, distribution.cdf).pvalue > 1e-3
        assert (step.mean(), step.var()) == pytest.approx(distribution.stats(), rel=0.04)
    k = keys.get("k_factor", 0)
    for lag in (1, 3):
        expected = (rho ** (2 * lag) + 2 * k * rho**lag) / (1 + 2 * k)
        assert np.corrcoef(fade[0], fade[lag])[0, 1] == pytest.approx(expected, abs=0.015)


def test_links_and_copies_fade_independently():
    envs = gym.make_vec("RelayKF-v0", 50_000)
    envs.reset(seed=0)
    state = envs.state
    gain = np.hstack([state.sensor_gain, state.relay_gain, state.listen_gain[:, 0]])
    assert_allclose(gain.mean(axis=0), [1, 1, 4, 4, 4], rtol=0.02)
    assert_allclose(np.corrcoef(np.hstack([gain[1:], gain[:-1]]).T), np.eye(10), atol=0.02)


def test_constant_gains_stay():
    assert (known_gains({"fading": "constant"}, 3, 3, gain=2.5) == 2.5).all()


def test_a_replay_runs_through_the_recording_from_any_row():
    gains = known_gains({"fading": "replay", "file": [1, 2, 3, 4, 5]}, 100, 7)
    assert set(gains[0].round(9)) == {1, 2, 3, 4, 5}
    assert_allclose(gains[1:], gains[:-1].round() % 5 + 1)


@pytest.mark.parametrize(
    ("link", "law"),
    [
        ({}, lambda snr: stats.norm.cdf(np.sqrt(snr)) ** 6),
        ({"bits": 200}, lambda snr: stats.norm.cdf(np.sqrt(snr)) ** 200),
        ({"reception": "qpsk"}, lambda snr: stats.norm.cdf(np.sqrt(snr / 2)) ** 6),
        (
            {"reception": "finite-blocklength", "blocklength": 20},
            lambda snr: stats.norm.cdf(
                (10 * np.log1p(snr) + np.log(20) / 2 - 6 * np.log(2)) / np.sqrt(10 * (1 - (1 + snr) ** -2.0))
            ),
        ),
    ],
)
def test_reception_laws(link, law):
    snr = np.geomspace(1e-4, 1e4, 500)
    assert_allclose(reception(scalar(link=link), snr), law(snr), atol=1e-9)


def test_a_reception_table_is_interpolated_in_its_unit():
    scenario = scalar(link={"reception": "table", "table": [[0, 0.2], [10, 0.8], [20, 0.9]]})
    found = reception(scenario, [0, 0.5, 1, 10**0.5, 10, 1e5])
    assert_allclose(found, [0, 0.1, 0.2, 0.5, 0.8, 0.9], atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        [[-0.5, 0], [0.5, 1]],
        [[3, 0], [3.0001, 0.4], [3.0002, 0.45], [3.001, 1]],
        [[-200, 0], [-199, 0.5], [-150, 0.5], [-149, 1]],
    ],
)
def test_a_table_keeps_its_corners(table):
    points, success = np.array(table).T
    decibels = (points[:, None] + [-0.01, -1e-5, 0, 1e-5, 0.003]).ravel()
    found = reception(scalar(link={"reception": "table", "table": table}), 10 ** (decibels / 10))
    assert_allclose(found, np.interp(decibels, points, success), atol=1e-7)


def test_six_bits_in_twelve_uses():
    assert 1 - reception(scalar(link={"reception": "finite-blocklength"}), 10**0.3) == pytest.approx(
        0.056, abs=5e-4
    )


@pytest.mark.parametrize(
    ("bits", "uses"), [(1, 1), (1, 4), (1, 5), (2, 100), (6, 4095), (6, 4096), (8, 100_000), (4096, 4096)]
)
def test_a_finite_block_needs_a_signal_and_gains_from_more(bits, uses):
    link = {"reception": "finite-blocklength", "bits": bits, "blocklength": uses}
    found = reception(scalar(link=link), np.append(0, np.geomspace(1e-12, 1e4, 4000)))
    assert found[0] <= 2.0**-bits + 1e-12 and found[-1] > 0.999
    assert (np.diff(found) > -1e-8).all()


@pytest.mark.parametrize("rho", [0, 0.9, 0.999])
def test_a_waterfall_is_averaged_over_the_true_gain(rho):
    link = {"reception": "table", "table": [[-0.5, 0], [0.5, 1]]}
    scenario = scalar(link=link, channel={"correlation": rho, "knowledge": "delayed"})
    decibels, fresh = np.linspace(-0.5, 0.5, 201), (1 - rho * rho) / 2
    for late in (0.003, 0.2, 1.3, 6):
        for power in np.array([0.5, 0.95, 1.1, 3]) / (rho * rho * late + 2 * fresh):
            # The chance of success is that of passing a threshold which is uniform on the waterfall.
            passing = stats.ncx2.sf(10 ** (decibels / 10) / power, 2, rho * rho * late / fresh, scale=fresh)
            assert reception(scenario, late, power) == pytest.approx(
                integrate.simpson(passing, x=decibels), abs=1e-4
            )


@pytest.mark.parametrize(("snr", "mean"), [(1, 0.314899), (4, 0.657626), (10, 0.830031)])
def test_mean_reception_under_rayleigh_fading(snr, mean):
    assert reception(scalar(channel={"knowledge": "statistics"}), 1, snr) == pytest.approx([mean], abs=2e-6)


def test_late_gains_are_the_true_ones_of_earlier_steps():
    envs = gym.make_vec("RelayKF-v0", 3, channel={"correlation": 0.5, "knowledge": "delayed", "delay": 2})
    envs.reset(seed=0)
    true, known = [], []
    for _ in range(6):
        true.append(envs.simulator.gains()[:, :2])
        known.append(envs.state.sensor_gain)
        envs.step(np.zeros((3, 6)))
    assert_array_equal(known[2:], true[:-2])


@pytest.mark.parametrize("knowledge", ["delayed", "statistics"])
def test_nothing_leaks_of_the_gains_that_the_gateway_does_not_know(knowledge):
    envs = gym.make_vec(
        "RelayKF-v0", 20_000, scenario=Scenario.load("bank", channel={"knowledge": knowledge})
    )
    envs.reset(seed=0)
    observation, _, _, _, info = envs.step(np.zeros((20_000, 7)))
    shown = [observation, *vars(envs.state).values(), *info.values()]
    seen = np.hstack([np.reshape(part, (20_000, -1)) for part in shown if part is not None]).astype(float)
    hidden = envs.simulator.gains() ** 0.25
    unexplained = hidden - seen @ np.linalg.lstsq(seen, hidden)[0]
    assert (unexplained.var(axis=0) > 0.995 * hidden.var(axis=0)).all()
