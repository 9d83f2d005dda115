"""A policy scores the same however it keeps its memory, and however its episodes are grouped."""

import functools
import itertools
import sys
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import baselines
from agents import ObservationPolicy
from relay_gym import Decision, Scenario, evaluate
from relay_gym.evaluation import Start, grouping, run_episodes
from relay_gym.evaluation.deciding import Batched
from tests.cases import random_states

pytestmark = pytest.mark.usefixtures("no_tail_check")

TWO_PLANTS = Scenario.load(
    {
        "power_budget": 1,
        "horizon": 21,  # with a warm-up of 10, an odd number of steps: memory that leaks would show
        "process": {"A": 0.98 * np.eye(2), "Q": 1},
        "sensors": [{"C": row, "R": 1, "gain": 100} for row in np.eye(2)],
    }
)
SHORT = Scenario.load("paper-one-relay", horizon=20)
turn = 0


def means(policy, episodes):
    return run_episodes(policy, TWO_PLANTS, episodes, 0, Start(warmup=10), check_tail=False).episode_means


def serve(step):
    return Decision([], np.eye(2)[step % 2])


class Counter:
    def __init__(self):
        self.step = 0

    def decide(self, state):
        self.step += 1
        return serve(self.step - 1)


class BatchCounter(Counter):
    batched = True


class OnlyBatches(Counter):
    def decide(self, state):
        return Decision([], np.ones_like(state.sensor_gain[:, :1]) * super().decide(state).power)


class Iterating:
    def __init__(self, turns=range(10**6)):
        self.turns = iter(turns)

    def decide(self, state):
        return serve(next(self.turns))


class Uncopyable(Counter):
    def reset(self):
        self.step, self.lock = 0, threading.Lock()

    __init__ = reset


class InClass:
    step = 0

    def reset(self):
        InClass.step = 0

    def decide(self, state):
        InClass.step += 1
        return serve(InClass.step - 1)


class InGlobal:
    def reset(self):
        global turn
        turn = 0

    def decide(self, state):
        global turn
        turn += 1
        return serve(turn - 1)


class InOwnClosure:
    def __init__(self):
        self.read = lambda: serve(self.step - 1)

    def reset(self):
        self.step = 0

    def decide(self, state):
        self.step += 1
        return self.read()


class InSlots:
    __slots__ = ("step",)

    def __init__(self):
        self.step = np.zeros((), int)

    def decide(self, state):
        self.step += 1
        return serve(self.step - 1)

    def reset(self, needs_an_argument):
        raise AssertionError


class InTensor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("step", torch.zeros((), dtype=int))

    def decide(self, state):
        self.step += 1
        return serve(int(self.step) - 1)


class Acting(Counter):
    def __call__(self, observation):
        return 2 * self.decide(None).power - 1


def function_with_state():
    def act(observation):
        act.step += 1
        return 2 * serve(act.step - 1).power - 1

    act.reset = lambda: setattr(act, "step", 0)
    return ObservationPolicy(act, TWO_PLANTS)


@pytest.mark.parametrize(
    "make",
    [
        *(Counter, OnlyBatches, Iterating, InSlots, InTensor),
        *(Uncopyable, InClass, InGlobal, InOwnClosure, function_with_state),
        lambda: ObservationPolicy(Acting(), TWO_PLANTS),
        lambda: ObservationPolicy(Acting().__call__, TWO_PLANTS),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_round_robin_scores_the_same_wherever_it_counts(make, monkeypatch):
    expected = means(BatchCounter(), 21)
    monkeypatch.setattr(grouping, "_GROUP", 8)
    for episodes in (2, 20):
        assert_allclose(means(make(), episodes), expected[:episodes], rtol=1e-12)


def test_memory_that_can_be_neither_copied_nor_reset_gets_a_warning():
    policy = Iterating(turn for turn in range(10**6))
    with pytest.warns(RuntimeWarning, match="Iterating cannot be copied and has no reset") as caught:
        means(policy, 3)
    assert len(caught) == 1


def test_an_itertools_object_is_copied_where_python_can_and_warned_of_elsewhere():
    policy = Iterating(itertools.cycle([0, 1]))
    if sys.version_info < (3, 14):
        assert_allclose(means(policy, 3), means(Counter(), 3), rtol=1e-12)
    else:
        with pytest.warns(RuntimeWarning, match="cannot be copied"):
            means(policy, 3)


def test_a_round_robin_scores_as_in_a_gymnasium_loop():
    scenario = Scenario.load(TWO_PLANTS, horizon=200)
    env, policy = gym.make("RelayKF-v0", scenario=scenario, horizon=4050), Counter()
    env.reset(seed=0)
    traces = [env.step(policy.decide(env.unwrapped.state))[4]["trace"] for _ in range(4050)]
    assert evaluate(Counter(), scenario, 20).mean == pytest.approx(np.mean(traces[50:]), rel=0.01)
    assert np.mean(traces[50:]) == pytest.approx(4.43, rel=0.01)


@pytest.mark.parametrize("latch_at", [0, 2])
def test_memory_that_nothing_resets_sees_one_episode_after_another(latch_at):
    """Also where it first changes in a rare state, which the first episode does not meet."""
    ordinary = evaluate(Counter(), TWO_PLANTS, 1, warmup=10)
    seen = []

    class Spy:
        def decide(self, state):
            if seen or state.sensor_gain.max() > 300 * latch_at:
                seen.append(state.sensor_gain.ndim)
            return serve(len(seen))

    found = means(Spy(), 30)
    assert found[-1] == pytest.approx(ordinary.mean, rel=0.2)  # turns are taken within an episode
    assert set(seen[-31 * 29 :]) == {1}


def weighted(state, total):
    weights = np.concatenate([state.sensor_gain, state.relay_gain], axis=-1)
    return Decision(np.ones_like(state.relay_gain, dtype=int), 4 * weights / total(weights))


def rarely_weighted(state, is_rare):
    equal = np.full((*state.sensor_gain.shape[:-1], 3), 4 / 3)
    return (
        weighted(state, row_sum)
        if is_rare(state.sensor_gain[..., 0] > 5)
        else Decision(np.ones_like(state.relay_gain, dtype=int), equal)
    )


row_sum = functools.partial(np.sum, axis=-1, keepdims=True)


class Rule:
    def __init__(self, rule, batched=None):
        self.decide, self.batched = rule, batched


@pytest.mark.parametrize(
    "rule",
    [
        functools.partial(weighted, total=np.sum),
        functools.partial(weighted, total=row_sum),
        functools.partial(rarely_weighted, is_rare=np.any),
        functools.partial(rarely_weighted, is_rare=np.all),
    ],
)
def test_a_rule_written_for_one_state_is_never_misled_by_a_batch(rule):
    result = evaluate(Rule(rule), SHORT, 40)
    assert result.mean_power == pytest.approx(4)
    assert_array_equal(result.episode_means, evaluate(Rule(rule, batched=False), SHORT, 40).episode_means)
    states = random_states(np.random.default_rng(0), SHORT, 50)
    assert_allclose(Batched(Rule(rule)).decide(states).power.sum(axis=1), 4)


class Net(torch.nn.Module):
    """Its float32 answers to a batch and to single states differ by round-off."""

    def __init__(self, asked, batched=None):
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 3))
        self.note, self.batched = asked.append, batched

    @torch.no_grad()
    def decide(self, state):
        self.note(state.sensor_gain.size // 2)
        shares = self.layers(torch.tensor(state.sensor_gain).float()).softmax(-1).numpy()
        return Decision(np.ones_like(state.relay_gain, dtype=int), 3.9 * shares)


def test_a_network_that_is_right_for_batches_gets_them():
    asked = []
    found, declared = (evaluate(net, SHORT, 100, warmup=5) for net in (Net(asked), Net([], batched=True)))
    assert_array_equal(found.episode_means, declared.episode_means)
    assert asked.count(100) == 25 and len(asked) < 400  # of 2,500 decisions


class Hysteresis:
    """Its memory shows only after a rare state, and not for long."""

    def __init__(self):
        self.left = 0

    def __call__(self, state):
        self.left = 3 if state.sensor_gain[0] > 550 else max(self.left - 1, 0)
        return Decision([], [0.0, 1.0] if self.left else [0.5, 0.5])


@pytest.mark.parametrize("where", ["attribute", "closure"])
def test_memory_of_rare_states_stays_in_its_episode(where):
    outside = Hysteresis()

    def in_closure(state):
        outside.left *= int(state.step > 0)
        return outside(state)

    declared = Rule(Hysteresis(), batched=False)
    declared.reset = lambda: None
    expected = means(declared, 30)
    assert 0 < (expected != means(Rule(lambda _: Decision([], [0.5, 0.5])), 30)).sum() < 8
    assert_array_equal(means(Rule(Hysteresis() if where == "attribute" else in_closure), 30), expected)


def test_memory_in_a_closure_never_takes_the_shape_of_a_batch():
    mean_gain = 0.0

    def above_the_mean(state):
        nonlocal mean_gain
        mean_gain = 0.5 * mean_gain * (state.step[..., None] > 0) + 0.5 * state.sensor_gain
        return Decision([], 0.5 * (state.sensor_gain > mean_gain))

    declared = Rule(above_the_mean)
    declared.reset = lambda: None
    assert_array_equal(means(Rule(above_the_mean), 17), means(declared, 17))


@pytest.mark.parametrize("batched", [None, True])
def test_a_policy_that_cannot_be_copied_is_warned_of_only_if_it_remembers(batched, recwarn):
    constant, counter = Rule(lambda _: serve(0), batched), Counter()
    constant.lock, counter.batched = threading.Lock(), batched
    means(constant, 3)
    assert not recwarn
    counter.read = lambda: counter.step  # a copy would read the original's count
    with pytest.warns(RuntimeWarning, match="cannot be copied"):
        means(counter, 3)


def test_a_batch_policy_built_for_its_number_of_episodes():
    class Smoothing:
        def __init__(self):
            self.gain = np.zeros((12, 2))

        def decide(self, state):
            self.gain = (self.gain + state.sensor_gain[:, :]) / 2
            return Decision([], self.gain / row_sum(self.gain))

    assert evaluate(Smoothing(), TWO_PLANTS, 12).mean_power == pytest.approx(1)


class Dice:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def decide(self, state):
        return Decision([1], 4 * self.rng.dirichlet(np.ones(3)))


class SeededDice(Dice):
    def reseed(self, seed):
        self.rng = np.random.default_rng(seed)


@pytest.mark.parametrize("make", [Dice, SeededDice, lambda: baselines.make("random", SHORT)])
def test_a_random_policy_draws_anew_in_each_episode_and_repeats_with_the_seed(make):
    policy = make()
    few, more = (evaluate(policy, SHORT, episodes, record=True).steps["power"] for episodes in (3, 18))
    assert_array_equal(few, more[:3])
    assert len(np.unique(more[:, 0, 0])) == 18


@pytest.mark.parametrize("own", [True, False])
def test_the_checks_use_up_no_draws(own):
    policy = Dice()
    if not own:
        policy.rng = np.random
        np.random.seed(0)
    power = evaluate(policy, SHORT, 18, warmup=0, record=True).steps["power"]
    rng = np.random.default_rng(0) if own else np.random.RandomState(0)
    assert_allclose(power, 4 * rng.dirichlet(np.ones(3), (18, 20)))
