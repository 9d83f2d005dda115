"""What every registered fading law must satisfy, and the recipe for adding one."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import baselines
from relay_gym import Decision, InputError, Scenario, UnsupportedError, evaluate
from relay_gym.fading import LAWS
from relay_gym.fading.law import Law
from relay_gym.model.network import network
from tests.cases import scalar
from tests.relay_gym.test_channel import known_gains, reception
from tests.relay_gym.two_state import TwoState

# A law that is not listed here is tested at its defaults.
KEYS = {
    "rayleigh": [{}, {"correlation": 0.9}],
    "rician": [{"k_factor": 3}, {"k_factor": 3, "correlation": 0.9}],
    "nakagami": [{"m": 2.3}, {"m": 2.3, "correlation": 0.9}],
    "replay": [{"file": 1 + 0.95 * np.sin(np.arange(4000) * 0.4)}],
    "markov": [
        {"gains": [3, 0, 1], "transition": [[0.9, 0.1, 0], [0, 0.7, 0.3], [0.2, 0, 0.8]]},
        {"gains": [0.2, 1], "transition": [[0.3, 0.7], [0.3, 0.7]]},
    ],
    "custom": [{"quantiles": [[0, 0], [0.1, 0], [0.1, 1], [1, 5]]}],
}
CHANNELS = [keys | {"fading": name} for name in LAWS for keys in KEYS.get(name, [{}])]


def check_marginal(fading, fades):
    levels = np.linspace(0.02, 0.98, 25)
    for fade in fades[[0, -1], :, None]:
        assert fade.mean() == pytest.approx(1, abs=0.025)
        for points in (fading.law.quantile(levels[:, None])[:, 0], evenly_spread_points(fading.law, levels)):
            assert ((fade < points * (1 - 1e-9)).mean(axis=0) < levels + 0.015).all()
            assert ((fade <= points * (1 + 1e-9)).mean(axis=0) > levels - 0.015).all()


def evenly_spread_points(law, levels):
    points = law.points((np.arange(4000)[:, None] + 0.5) / 4000)
    return np.quantile(points, levels, method="lower")


def check_memory(fading, fades):
    assert fading.law.varies == (np.ptp(fades) > 0)
    if not fading.law.varies:
        return
    correlation = np.corrcoef(fades)[0]
    assert fading.independent == (np.abs(correlation[1:]).max() < 0.03)
    until_gone = np.minimum.accumulate(correlation) > 0.03
    assert 0.45 < fading.law.coherence_time / correlation[until_gone].sum() < 2.2
    if fading.markov:  # what the last fade leaves unexplained of the next, it leaves of the one before too
        last = np.vander(np.sqrt(fades[1]), 5)
        unexplained = fades[[0, 2]].T - last @ np.linalg.lstsq(last, fades[[0, 2]].T)[0]
        assert abs(np.corrcoef(unexplained.T)[0, 1]) < 0.03


def check_belief(channel):
    scenario = scalar(power_budget=3, channel=channel)
    envs = gym.make_vec("RelayKF-v0", 100_000, scenario=scenario)
    envs.reset(seed=0)
    late = envs.state.sensor_gain[:, 0]
    predicted, arrived = reception(scenario, late, 3), envs.step(Decision([], [3]))[4]["recovered"][:, 0]
    for quarter in np.split(np.argsort(late), 4):
        assert arrived[quarter].mean() == pytest.approx(predicted[quarter].mean(), abs=0.012)


@pytest.mark.parametrize("channel", CHANNELS, ids=lambda channel: channel["fading"])
def test_a_law_draws_what_it_declares(channel):
    fading, gains = network(scalar(channel=channel)).fading, known_gains(channel, 20_000, 30)
    check_marginal(fading, gains / fading.mean)
    check_memory(fading, gains / fading.mean)
    assert_array_equal(known_gains(channel, 3, 30), gains[:, :3])
    check_belief(channel | {"knowledge": "statistics" if fading.independent else "delayed"})


def test_a_belief_follows_the_delay_or_the_lack_of_any_gain():
    check_belief({"correlation": 0.9, "knowledge": "delayed", "delay": 3})
    check_belief(KEYS["replay"][0] | {"fading": "replay", "knowledge": "statistics"})


def test_a_law_must_declare_its_memory():
    class Silent(Law):
        start, advance, quantile = TwoState.start, TwoState.advance, TwoState.quantile

    with pytest.raises(TypeError, match="memory"):
        Silent()


def test_late_knowledge_of_a_law_with_memory_needs_its_posterior():
    with pytest.raises(UnsupportedError, match="TwoState does not say what a late gain tells"):
        Law.posterior(TwoState(), delay=1)


def check_the_added_law():
    channel = {"fading": "Two State", "Keep": "0.8"}
    test_a_law_draws_what_it_declares(channel)
    gains = known_gains(channel, 20_000, 2)
    assert set(gains.ravel().round(9)) == {0.1, 1.9}
    assert (gains[0] == gains[1]).mean() == pytest.approx(0.8 + 0.2 / 2, abs=0.01)

    with pytest.raises(InputError, match='keep applies only with fading = "two-state"'):
        scalar(channel={"keep": 0.5})
    with pytest.raises(InputError, match=r"channel\.keep: should be less than 1"):
        scalar(channel={"fading": "two-state", "keep": 1})

    scenario = scalar(1.02, power_budget=6, channel=channel | {"knowledge": "statistics"})
    assert Scenario.load(scenario, horizon=100).channel.keep == 0.8
    with pytest.raises(UnsupportedError, match="independent in time"):
        baselines.make("optimal", scenario)
    condition = baselines.stability(scenario, samples=64)
    assert not condition.guaranteed and "independent in time" in condition.note
    lowest_mean, _ = evaluate(baselines.make("no-relay", scenario), scenario).interval
    assert 1 < baselines.lower_bound(scenario) < lowest_mean


def test_one_file_and_one_line_add_a_law_with_memory():
    """In a new process, as a scenario's keys are gathered from the laws when it is first imported."""
    code = (
        "from pkgutil import resolve_name; from relay_gym.fading import LAWS\n"
        'LAWS["two-state"] = resolve_name("tests.relay_gym.two_state:TwoState")\n'
        "from tests.relay_gym.test_fading_laws import check_the_added_law; check_the_added_law()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
