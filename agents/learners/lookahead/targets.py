"""What `lookahead` learns from a rollout: TD(lambda) targets for a value, or for its slopes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from agents.learners.lookahead.marginal import MarginalValue
from agents.learners.lookahead.values import Afterstate, SumOfTerms
from baselines.one_step.problem import MINIMUM_SHARE, Solution
from relay_gym import Scenario
from relay_gym.expectation import decision_losses, next_covariances, stratified_uniforms
from relay_gym.model.knowledge import belief
from relay_gym.model.links import as_masks
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of
from relay_gym.state import States

_DIFFERENCE = 1e-4  # of a standard deviation, for a derivative
_SHORTFALL = 0.2  # of a mean harvest
_SAMPLES = 256  # of the packets' fates, for the chance that a sensor is recovered
_SMALL_SLOPE = 0.1  # below it, errors count as absolute and not as relative


class RolloutStep(NamedTuple):
    """One step of a batch of episodes."""

    states: States
    plan: Solution
    recovered: np.ndarray  # (states, 1) outcomes; (states, 0) with local estimates, which need none
    after: Afterstate


class Targets(NamedTuple):
    data: Sequence[np.ndarray | Tensor]  # each (steps, copies, ...)
    loss: Callable[..., Tensor]  # of some rows of each


def _afterstates(steps: Sequence[RolloutStep]) -> Afterstate:
    return Afterstate(*map(np.array, zip(*(step.after for step in steps), strict=True)))


def value_targets(value: SumOfTerms, steps: Sequence[RolloutStep], td_lambda: float) -> Targets:
    """Relative value iteration, with weights that even out the targets' noise, which grows with P.

    The optimiser's expected cost stands in for the sampled one, which takes out the packets' luck.
    """
    after, priced = _afterstates(steps[:-1]), value.net.cost
    estimate, size = value.value(after), priced.of(after.covariance) - priced.constant
    weight = 1 / (size + 2 * np.median(size) + 1e-100) ** 2
    td_error = np.array([step.plan.value[:, 0] for step in steps[1:]]) - estimate
    td_error -= np.average(td_error, weights=weight)  # the mean cost of a step
    for t in reversed(range(len(td_error) - 1)):
        td_error[t] += td_lambda * td_error[t + 1]

    def loss(features: Tensor, terms: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        return (weight * (value(features, terms) - target) ** 2).mean()

    return Targets([*value.inputs(after), estimate + td_error, weight], loss)


def slope_targets(
    value: MarginalValue, scenario: Scenario, steps: Sequence[RolloutStep], td_lambda: float
) -> Targets:
    """Each slope is carried back through the steps that followed, with their decisions held as they were.

    At a best decision, the gain from changing it is of second order (the envelope theorem). So every curve
    has a target of its own, which is free of the other plants' luck and yet counts the effect on them.
    """
    net, features = value.net, value.features(_afterstates(steps))
    slopes = value.slopes(features) * value.units
    target, later = np.empty(slopes[1:].shape), slopes[-1]
    for t in reversed(range(len(target))):
        step = steps[t + 1]
        of_states, of_stores = np.split(later, [net.states], axis=1)
        target[t, :, : net.states] = variance_slopes(net, step, of_states)
        if value.stores:
            marginal = of_stores + shadow_price(value, scenario, step, slopes[t + 1, :, net.states :])
            has_room = step.states.level < net.limits.capacity  # or it overflowed
            target[t, :, net.states :] = marginal * has_room
        later = td_lambda * target[t] + (1 - td_lambda) * slopes[t]

    def loss(features: Tensor, target: Tensor) -> Tensor:
        """Poisson's deviance, which is least at the targets' mean, relative to the slope."""
        logarithm = value(features)
        slope = logarithm.exp()
        return ((slope - target * logarithm) / (slope.detach() + _SMALL_SLOPE)).mean()

    return Targets([features[:-1], (target / value.units).astype(np.float32)], loss)


def variance_slopes(net: Network, step: RolloutStep, later: np.ndarray) -> np.ndarray:
    """(states, n) the slopes of this step's cost and of all that follows, in each variance before it.

    `later` has the slopes in the variances after it. A variance is moved with its correlations kept.
    """
    prior, n = step.states.covariance, net.states
    stretch = 1 + _DIFFERENCE * np.eye(n)
    perturbed = (prior[:, None] * stretch[:, :, None] * stretch[:, None, :]).reshape(-1, n, n)
    following = next_covariances(net, perturbed, np.repeat(step.recovered, n, axis=0)).reshape(-1, n, n, n)
    weight = net.cost.weight + later[:, :, None] * np.eye(n)
    rise = np.einsum("skab,sab->sk", following - step.after.covariance[:, None], weight)
    moved = _DIFFERENCE * (2 + _DIFFERENCE) * np.diagonal(prior, axis1=1, axis2=2)
    return np.divide(np.maximum(rise, 0), moved, out=np.zeros(rise.shape), where=moved > 0)


def shadow_price(
    value: MarginalValue, scenario: Scenario, step: RolloutStep, price: np.ndarray
) -> np.ndarray:
    """(states, stores) what a unit in each store was worth to this step, beyond its `price` after it.

    That is 0 unless the step all but emptied the store. With a little less, its nodes would have sent more
    softly, or not at all. The difference is finite, since under a steep curve a derivative misses the cliff.
    """
    net, states, excess = value.net, step.states, np.zeros(price.shape)
    less, spent = _SHORTFALL * net.limits.income(states.budget), net.limits.drawn(step.plan.power)
    lower = np.maximum(states.level - less, 0)
    short = rows, stores = np.nonzero((spent > lower) & (less > 0))
    if not len(rows):
        return excess
    curves, plan = value.ahead(states), step.plan.take(rows)

    bits = as_masks([1 << i for i in range(net.sensors)])
    flipped = next_covariances(net, states.covariance, np.hstack([step.recovered, step.recovered ^ bits]))
    cost = net.cost.of(flipped) + curves.of_variances(flipped)
    information = np.abs(cost[:, 1:] - cost[:, :1])[rows]  # each sensor's value, given the others' fates
    known, relaying = belief(scenario, states.gain[rows]), relaying_of(net)
    fates = stratified_uniforms(relaying.event_count(net), _SAMPLES, 0)

    def benefit(spend: np.ndarray) -> np.ndarray:
        """Of the step, had the short store spent this. Its nodes keep their slots."""
        factor = np.maximum(spend[short] / spent[short], MINIMUM_SHARE)
        power = plan.power * np.where(net.limits.store == stores[:, None], factor[:, None], 1)
        loss = decision_losses(net, known, plan.configuration, power)
        sets = relaying.outcomes(net, plan.configuration, fates > loss[..., None])
        return (information * (sets[:, :, None] & bits != 0).mean(axis=1)).sum(axis=1)

    softer, silent = benefit(lower), benefit(0 * lower) + curves.of_levels(lower[:, None])[rows, 0, stores]
    lost = benefit(spent) - np.maximum(softer, silent)
    excess[short] = np.maximum(lost - (price * (spent - lower))[short], 0) / less[short]
    return excess
