"""The distribution of hybrid-ppo, against SciPy and against listing every set of scheduled."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from agents.learners.hybrid.distribution import JointDistribution, Subset
from agents.learners.hybrid.layout import layout_of
from relay_gym import Scenario
from relay_gym.simulator import Simulator

DRAWS = 4000


def chances_of_sets(logits, size):
    sets = list(itertools.combinations(range(len(logits)), size))
    weights = np.exp([logits[list(members)].sum() for members in sets])
    return dict(zip(sets, weights / weights.sum(), strict=True))


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_subsets_are_drawn_and_scored_as_a_list_of_all_says(size):
    torch.manual_seed(size)
    logits = torch.randn(1, 5).double()
    chances = chances_of_sets(logits[0].numpy(), size)
    subset = Subset(logits.repeat(DRAWS, 1), size)
    members = subset.sample()
    drawn = [tuple(row) for row in members.tolist()]
    assert_allclose([drawn.count(each) / DRAWS for each in chances], list(chances.values()), atol=0.025)
    assert_allclose(subset.log_prob(members).exp(), [chances[each] for each in drawn])
    assert tuple(subset.mode()[0].tolist()) == max(chances, key=chances.get)


@pytest.mark.parametrize("slots", [None, 2])
@pytest.mark.parametrize("preset", ["paper-one-relay", "bank", "battery"])
def test_actions_have_the_density_of_the_decisions_that_they_stand_for(preset, slots):
    torch.manual_seed(0)
    scenario = Scenario.load(preset, slots=slots, relays=[{"listens": [0, 1]}, {"listens": [1]}])
    layout, offered = layout_of(scenario), torch.tensor([[True] * 3, [True, False, False]])
    outputs = torch.randn(1, sum(layout.logits.values())).double()
    scores, power, spend, slot = (part[0].numpy() for part in outputs.split(list(layout.logits.values()), 1))
    concentrations = torch.tensor([7.0, 3.0]).double()
    distribution = JointDistribution(outputs.repeat(DRAWS, 1), concentrations.log(), offered, layout)
    actions = distribution.get_actions()

    simulator = Simulator(scenario, DRAWS, "flat")
    simulator.restart()
    decision = simulator.codec.decode(actions.numpy(), simulator.state())
    chances = np.exp(scores[:3]) / np.exp(scores[:3]).sum()
    assert_allclose(np.bincount(decision.configuration[:, 0])[1:] / DRAWS, chances, atol=0.03)
    assert_array_equal((decision.power > 0).sum(axis=1), slots or 4)

    def beta(fraction, logit):
        mode = 1 / (1 + np.exp(2 - 2 * logit))
        return stats.beta.logpdf(fraction, 1 + 3 * mode, 1 + 3 * (1 - mode))

    level, found = simulator.level[0], distribution.log_prob(actions)
    for row, spent in enumerate(decision.power[:20]):
        scheduled = np.flatnonzero(spent)
        expected = np.log(chances[decision.configuration[row, 0] - 1]) if 2 in scheduled else 0.0
        if slots:
            expected += np.log(chances_of_sets(slot, slots)[tuple(scheduled)])
        if scenario.battery:
            expected += beta(spent / level, spend)[scheduled].sum()
        else:
            mode = np.exp(power[scheduled]) / np.exp(power[scheduled]).sum()
            expected += stats.dirichlet.logpdf(spent[scheduled] / spent.sum(), 1 + 7 * mode)
        if scenario.bank:
            expected += beta(spent.sum() / level, spend)[0]
        assert found[row].item() == pytest.approx(expected, abs=1e-3)
