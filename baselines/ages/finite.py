"""Whether any policy keeps the mean cost finite.

Let a plant's cost rise by the factor `growth` a step, which is the squared spectral radius of A. Let n steps
in a row fail with a probability of about decay^n when the plant always has its best channel. Then

    growth * decay < 1 for each plant,    decay = spectral radius of diag(least loss in each state) T,

is necessary, since no policy treats a plant better. It is also sufficient, however many plants there are.
Rank the plants by growth, and let each send once its age passes a threshold, if no faster one is waiting.
A faster plant's run of failures costs a slower one less than it costs itself, and high thresholds make such
runs rare.

With late knowledge, or too many channel states, decay lies between two figures, and the answer may be open.
"""

import functools
from typing import NamedTuple

import numpy as np

from baselines.ages.chains import ProductChain, count_states
from baselines.ages.model import AgeModel, read_model, with_estimates
from relay_gym.model.network import network
from relay_gym.scenario import Scenario, is_stable

_MOST_STATES, _ITERATIONS = 4096, 200
_ROUND_OFF = 1e-9  # a rate this close to 1 is 1


class Rates(NamedTuple):
    """(plants,) limits on growth * decay."""

    low: np.ndarray
    high: np.ndarray

    @property
    def infinite(self) -> bool:
        return bool(self.low.max() >= 1 - _ROUND_OFF)

    @property
    def finite(self) -> bool:
        return bool(self.high.max() < 1 - _ROUND_OFF)


def _radii(loss: np.ndarray, transition: np.ndarray, stationary: np.ndarray) -> np.ndarray:
    """(channels,) the decay on each link alone."""
    return np.abs(np.linalg.eigvals((loss * (stationary > 0))[..., None] * transition)).max(axis=1)


def _mean_of_least(loss: np.ndarray, stationary: np.ndarray) -> float:
    """Over independent links, as the integral of the probability that all their losses exceed a value."""
    values = np.unique(loss)
    exceeds = ((loss >= values[:, None, None]) * stationary).sum(axis=2).prod(axis=1)
    return float(exceeds @ np.diff(values, prepend=0))


def _decay(model: AgeModel, plant: int) -> tuple[float, float]:
    """A lower and an upper limit."""
    loss, stationary = 1 - model.success[plant], model.stationary[plant]
    if model.fresh:
        return (_mean_of_least(1 - model.believed[plant], stationary),) * 2
    low = float(loss[stationary > 0].min())
    if model.transition is None:
        return low, 1.0
    transition = model.transition[plant]
    high = one_channel = _radii(loss, transition, stationary).min()
    if model.channels == 1:
        return high, high
    # The least loss is at most the geometric mean of all, whose decay is a product over the links.
    high = min(high, _radii(loss ** (1 / model.channels), transition, stationary).prod())
    if count_states(stationary) <= _MOST_STATES:
        chain = ProductChain(transition, stationary)
        least = chain.in_each_state(loss).min(axis=0)
        vector = (least > 0).astype(float)
        for _ in range(_ITERATIONS):  # the power method, with Collatz and Wielandt's limits
            image, kept = least * chain.expect(vector), vector > 0
            ratios = image[kept] / vector[kept] if kept.any() else np.zeros(1)
            low, high = max(low, ratios.min()), min(high, ratios.max())
            if high - low <= _ROUND_OFF * high:
                break
            vector = image + 0.1 * ratios.max() * vector  # the second term serves periodic chains
            vector /= vector.max()
    return low, one_channel if model.late else high


@functools.lru_cache(maxsize=8)
def rates(model: AgeModel) -> Rates:
    low, high = np.transpose([_decay(model, plant) for plant in range(model.plants)])
    return Rates(model.growth * low, model.growth * high)


class Verdict(NamedTuple):
    finite: bool | None  # whether some policy keeps the long-run mean finite; None if that is not known
    words: str  # a clause that says so, and why
    rate: float | None = None  # the growth * decay that decides it
    plant: int | None = None  # whose rate that is


def finite_mean(scenario: Scenario) -> Verdict:
    """For any scenario. Unstable plants have an answer if they are separate; with measurements only "no"."""
    if is_stable(scenario):
        return Verdict(True, "every policy keeps the mean finite, since all the plants are stable")
    unknown = "whether any policy keeps the mean finite is not known"
    if (local := with_estimates(scenario)) is None:
        return Verdict(None, f"{unknown}, as the sensors have no separate plants")
    limits = network(local).limits
    most = limits.capacity[limits.store] if limits.keeps else local.power_budget
    best = rates(read_model(local, np.minimum(limits.peak, most)))
    product = "its cost's growth in a step times the rate of its losses on its best channel"
    if best.infinite:
        plant, rate = int(best.low.argmax()), float(best.low.max())
        return Verdict(
            False,
            f"no policy keeps the mean finite, since for plant {plant} {product} is at least {rate:.4g}, "
            "and must be below 1; give it a better link",
            rate,
            plant,
        )
    if not scenario.sends_estimates:
        return Verdict(None, f"{unknown}; with local estimates in place of measurements, it is not ruled out")
    # A store may be empty when it is needed, so only a plant that needs no packets is safe with one.
    sure = rates(read_model(local, np.minimum(limits.peak, 0 if limits.keeps else most), optimistic=False))
    plant, rate = int(sure.high.argmax()), float(sure.high.max())
    if sure.finite:
        words = f"some policy keeps the mean finite, since for each plant {product} is at most {rate:.4g}"
        return Verdict(True, f"{words} (plant {plant}), which is below 1", rate, plant)
    words = f"for plant {plant} {product} lies between {best.low[plant]:.4g} and {rate:.4g}"
    return Verdict(None, f"{unknown}, since {words}, and must be below 1", rate, plant)
