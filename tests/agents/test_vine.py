"""Vine sampling of hybrid-ppo: its picks against a list of all, its advantages, and what it learns."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import agents
import baselines
from agents.learners.devices import CPU
from agents.learners.registry import learner_of
from agents.learners.sb3 import SB3Learner
from agents.learners.settings import Settings
from agents.learners.vine.learner import VineLearner
from agents.learners.vine.options import draw, log_probability, options_of
from relay_gym import InputError, Scenario, evaluate, generate_plants
from relay_gym.model.network import network

pytestmark = pytest.mark.usefixtures("no_tail_check")

DRAWS = 20_000
TINY = {"n_envs": 16, "n_steps": 2, "batch_size": 16, "net_arch": [8]}


def chances_of_orders(wants, slots, logits, order=()):
    """Each whole sequence of picks with its chance. An option wants (its nodes, owner first; its channel)."""
    on = {node for option in order for node in wants[option][0]}
    used = {wants[option][1] for option in order} - {None}
    fitting = [
        option
        for option, (nodes, channel) in enumerate(wants)
        if nodes[0] not in on and channel not in used and len(on | set(nodes)) <= slots
    ]
    if not fitting:
        return {order: 1.0}
    odds = np.exp(logits[[*fitting, len(wants) + len(order)]])
    *going_on, stop = odds / odds.sum()
    chances = {order: stop}
    for option, chance in zip(fitting, going_on, strict=True):
        later = chances_of_orders(wants, slots, logits, (*order, option))
        chances |= {whole: chance * each for whole, each in later.items()}
    return chances


RELAYED = [([0], None), ([1], None), ([2, 0], None), ([2, 1], None), ([2, 0, 1], None)]


@pytest.mark.parametrize(
    ("scenario", "wants", "slots"),
    [
        (Scenario.load("paper-one-relay"), RELAYED, 3),
        (Scenario.load("paper-one-relay", slots=2), RELAYED[:4], 2),
        (generate_plants(3, 2), [([i], c) for i, c in itertools.product(range(3), range(2))], 2),
    ],
    ids=["budget", "slots", "channels"],
)
def test_picks_are_drawn_and_scored_as_a_list_of_all_says(scenario, wants, slots):
    rng, options = np.random.default_rng(slots), options_of(network(scenario))
    logits = rng.normal(size=(1, len(wants) + slots))
    chances = chances_of_orders(wants, slots, logits[0])
    drawn = draw(options, logits, rng.random((DRAWS, 1, slots)))
    orders = [tuple(pick for pick in row if pick < len(wants)) for row in drawn.picks[:, 0].tolist()]
    counts = Counter(orders)
    assert_allclose([counts[each] / DRAWS for each in chances], list(chances.values()), atol=0.012)
    found = log_probability(*map(torch.tensor, (logits, drawn.picks, drawn.last)))
    assert_allclose(found[:, 0].exp(), [chances[each] for each in orders], rtol=1e-5)
    for order, member in zip(orders[:100], drawn.member[:, 0], strict=False):
        assert set(np.flatnonzero(member >= 0)) == {node for option in order for node in wants[option][0]}


def test_a_node_that_nobody_listens_to_stays_off():
    """On `chain` only s3, r1 and r2 reach the gateway. r1 hears s2 and r0, and r0 hears s0 and s1."""
    rng, options = np.random.default_rng(0), options_of(network(Scenario.load("chain")))
    drawn = draw(options, np.zeros((200, len(options.column) + 7)), rng.random((1, 200, 7)))
    on, (r0, r1, _) = drawn.member[0] >= 0, drawn.configuration[0].T
    assert (on[:, :2] == r0[:, None] >> np.arange(2) & 1).all() and (on[:, 2] == r1 >> 2 & 1).all()
    assert on[:, 4].any() and (r1[on[:, 4]] >> 4 & 1).all() and not r0[~on[:, 4]].any()


def test_branches_that_decide_alike_meet_the_same_luck():
    scenario = Scenario.load("battery")
    learner = VineLearner(scenario, Settings.choose("hybrid-ppo", scenario, hyperparams={"n_envs": 256}), CPU)
    rollout = learner.vines.roll_out(steps=4, power_std=0.0, gamma=0.9, td_lambda=0.5)
    picks, advantage = rollout.choices.picks, rollout.pick_advantage
    alike = (picks[:, 0] == picks[:, 1]).all(dim=1)
    assert alike.any() and (advantage[~alike, 0] != advantage[~alike, 1]).any()
    assert_allclose(advantage[alike, 0], advantage[alike, 1], atol=1e-6)
    assert_allclose(rollout.power_advantage, 0, atol=1e-6)


def test_it_learns_to_share_channels_better_than_by_age(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.runs.training.CURVE_POINTS", 1)
    scenario = Scenario.load("channels", horizon=40)
    hyperparams = {"n_envs": 512, "batch_size": 1024}
    folder = agents.train("hybrid-ppo", scenario, n_timesteps=60_000, hyperparams=hyperparams, out=tmp_path)
    learnt, rule = (
        evaluate(policy, scenario, 50, warmup=10).mean
        for policy in (agents.load(folder), baselines.make("max-age", scenario))
    )
    assert learnt < rule


def test_an_agent_acts_where_fading_has_a_memory_that_it_never_met(tmp_path):
    folder = agents.train("hybrid-ppo", "bank", n_timesteps=32, hyperparams=TINY, out=tmp_path)
    slow = Scenario.load("bank", horizon=5, channel={"correlation": 0.9})
    assert np.isfinite(evaluate(agents.load(folder, slow), slow, 2, warmup=0).mean)


@pytest.mark.parametrize(
    ("hyperparams", "learner"),
    [({}, VineLearner), ({"gamma": 0.5, "net_arch": [8]}, VineLearner)]
    + [(each, SB3Learner) for each in ({"branches": 1}, {"share_weights": True}, {"target_kl": 0.1})],
)
def test_settings_that_only_sb3_takes_choose_the_single_path(hyperparams, learner):
    assert (
        learner_of(Settings.choose("hybrid-ppo", Scenario.load("bank"), hyperparams=hyperparams)) is learner
    )


@pytest.mark.parametrize(
    ("hyperparams", "message"),
    [
        ({"branches": 5}, "branches must be 1, or an even number"),
        ({"power_std": [0.5, 0]}, "power_std must be two positive numbers"),
        ({"net_arch": {"pi": [8]}}, "net_arch needs widths"),
        ({"reward": "best"}, "unknown reward"),
        ({"branches": 8, "separable": True}, "no hyperparameter 'separable'"),
    ],
)
def test_a_bad_setting_is_named_before_a_folder_is_made(tmp_path, hyperparams, message):
    with pytest.raises(InputError, match=message):
        agents.train("hybrid-ppo", hyperparams=hyperparams, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
