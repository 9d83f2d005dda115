import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest

from relay_gym import Decision, generate_scenario
from tests.cases import scalar


def test_text_tells_each_links_fate():
    sensors = [{"C": 1, "R": 1, "gain": gain} for gain in ("perfect", 0)]
    relays = [{"listens": [0, 1], "listen_gain": "perfect", "gain": "perfect"}]
    env = gym.make("RelayKF-v0", render_mode="ansi", sensors=sensors, relays=relays, link={"bits": 64})
    env.reset(seed=0)
    env.step(Decision([0b11], [1, 1, 2]))
    _, first, second, relay, history = env.render().splitlines()
    assert "gateway perfect arrived" in first
    assert "recovered" in second and "lost" in second
    assert "XOR 0,1" in relay and "2.00" in relay
    assert len(history.removeprefix("Tr P ")) == 2


@pytest.mark.parametrize(
    "scenario", ["bank", "mesh", "solar", scalar(), scalar(sensors=[{"C": 1, "R": 1}] * 2)]
)
def test_pictures_follow_the_episode_and_leave_it_alone(scenario):
    env, plain = (gym.make("RelayKF-v0", scenario=scenario, render_mode=m) for m in ("rgb_array", None))
    env.reset(seed=0), plain.reset(seed=0)
    before, action = env.render(), np.zeros(env.action_space.shape)
    assert env.step(action)[1] == plain.step(action)[1]
    assert (before.shape, before.dtype) == ((480, 960, 3), np.uint8)
    assert (env.render() != before).any()


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_window_opens_and_closes():
    plt.switch_backend("agg")
    env = gym.make("RelayKF-v0", render_mode="human")
    env.reset(seed=0)
    env.step(np.zeros(6))
    assert "step 1" in plt.gcf().axes[0].get_title()
    env.close()
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("scenario", ["paper-two-relay", generate_scenario(4, 2, listens=2), "mesh", "large"])
def test_no_label_hides_another(scenario):
    plt.switch_backend("agg")
    env = gym.make("RelayKF-v0", scenario=scenario, render_mode="human")
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape))
    figure = plt.gcf()
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    env.close()
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


RADIO = {
    "power_budget": "-20 dBm",
    "slots": 1,
    "radio": {"noise": "-100 dBm"},
    "process": {"A": 0.5, "Q": 1},
    "link": {"bits": 64},
    "channel": {"fading": "constant"},
    "cost": {"weight": 3},
    "battery": {"capacity": "-10 dBm"},
    "sensors": [{"C": 1, "R": 0, "gain": "-40 dB"}] * 2,
}


def test_text_shows_slots_levels_units_and_the_scenarios_cost():
    env = gym.make("RelayKF-v0", scenario=RADIO, render_mode="ansi")
    env.reset(seed=0)
    env.step(Decision([], [0.001, 0]))
    head, holder, other, history = env.render().splitlines()
    assert head.split("  ") == ["step 1", "Tr WP 3", "slots 1 of 1"]
    assert " ".join(holder.split()) == "S0 power -30.0 dBm battery 9% recovered -> gateway -40 dB arrived"
    assert " ".join(other.split()) == "S1 power 0 battery 10% idle -> gateway -40 dB idle"
    assert history.startswith("Tr WP ")


@pytest.mark.parametrize("preset", ["battery", "solar", "large"])
def test_text_fits_80_columns_and_only_a_node_with_power_loses_packets(preset):
    env = gym.make("RelayKF-v0", scenario=preset, render_mode="ansi")
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(70):
        env.step(env.action_space.sample())
        lines = env.render().splitlines()
        assert max(map(len, lines)) <= 80
        assert not any("power 0 " in line and "lost" in line for line in lines)
