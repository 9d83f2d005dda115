"""Periodic Markov chains can stay in phase, so that their joint chain has several recurrent classes."""

import functools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import baselines
from baselines.ages.chains import ProductChain
from benchmarks.age_iteration import AgeCase, least_mean
from relay_gym.fading.chain import stationary_law


def cycle(period):
    """On six levels, each of which may be followed by any of the next phase."""
    phase = np.arange(6) % period
    return (phase == (phase[:, None] + 1) % period) * period / 6


@pytest.mark.parametrize(("periods", "count"), [((1, 1), 1), ((2, 3), 1), ((2, 1, 2), 2), ((6, 2, 3), 6)])
def test_the_classes_are_the_components_of_the_kronecker_product(periods, count):
    transition = np.array([cycle(period) for period in periods])
    classes = ProductChain(transition, np.array(list(map(stationary_law, transition)))).classes()
    found, components = connected_components(functools.reduce(np.kron, transition))
    assert found == count == len(set(classes)) == len(set(zip(classes, components, strict=True)))


@pytest.mark.parametrize("late", [False, True])
def test_the_optimum_is_the_mean_of_those_in_phase_and_out_of_phase(late):
    alternating = np.broadcast_to([[0.0, 1.0], [1.0, 0.0]], (2, 1, 2, 2))
    case = AgeCase(np.array([1.05, 0.9]), np.ones(2), np.tile([0.5, 0.9], (2, 1, 1)), alternating, late=late)
    in_phase, out_of_phase = (
        least_mean(case._replace(success=np.array([[[0.5, 0.9]], [second]]), shared=True), 16)
        for second in ([0.5, 0.9], [0.9, 0.5])
    )
    assert in_phase > 1.1 * out_of_phase
    optimal = baselines.make("optimal", case.scenario())
    assert optimal.value == pytest.approx((in_phase + out_of_phase) / 2, rel=2e-6)
    assert optimal.error < 1e-5
