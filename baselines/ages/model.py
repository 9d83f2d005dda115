"""The scheduling problem on ages, as arrays."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from baselines.ages.growth import Rise, minimal_rise
from baselines.caching import timeless
from baselines.gains import faded
from relay_gym.errors import InputError
from relay_gym.model.knowledge import certain, dependent_losses, link_losses
from relay_gym.model.network import Network, network
from relay_gym.scenario import Scenario

_CELLS = 64  # levels that stand for a continuous fading law, each at an end of its cell


@dataclass(frozen=True, eq=False)
class AgeModel:
    """In a step each plant may use one channel, and a packet that arrives takes its age to 0.

    A scenario without `channels` has one, with room for as many packets as there are slots.
    """

    least: np.ndarray  # (plants,) the cost of a step that ends at age 0
    rises: tuple[Rise, ...]
    success: np.ndarray  # (plants, channels, levels)
    stationary: np.ndarray  # (plants, channels, levels); 0 where a link has fewer levels
    transition: np.ndarray | None  # (plants, channels, levels, levels); None if not known
    capacity: int = 1  # packets that a channel carries in a step
    fresh: bool = False  # whether levels are drawn afresh in each step
    # Where all the links on a channel are at the same level, (channels,) a plant whose link shows it.
    leaders: np.ndarray | None = None
    late: bool = False  # whether the gateway knows the levels of the step before, and not the present ones

    @property
    def plants(self) -> int:
        return len(self.least)

    @property
    def channels(self) -> int:
        return self.success.shape[1]

    @property
    def shared(self) -> bool:
        return self.leaders is not None

    @property
    def senders(self) -> int:
        """The most plants that send in a step."""
        return min(self.plants, self.channels * self.capacity)

    @functools.cached_property
    def growth(self) -> np.ndarray:
        return np.array([rise.growth for rise in self.rises])

    @functools.cached_property
    def believed(self) -> np.ndarray:
        """`success`, given the level that the gateway knows."""
        if not self.late or self.transition is None:
            return self.success
        return np.minimum((self.transition @ self.success[..., None])[..., 0], 1)

    def costs(self, plant: int, cap: int) -> np.ndarray:
        """Of a step that ends at each age from 0 to `cap`. Unlike the simulator's, they have no ceiling."""
        return np.cumsum(np.append(self.least[plant], self.rises[plant].steps(cap)))

    def known_levels(self, net: Network, gain: np.ndarray) -> np.ndarray:
        """The (states, plants, channels) numbers of the levels, from a Markov law's known gains."""
        shape = len(gain), self.plants, self.channels
        if self.success.shape[2] == 1:
            return np.zeros(shape, np.int64)
        level = net.fading.law.chains.states(gain).reshape(shape)  # type: ignore[union-attr]
        if self.leaders is None:
            return level
        return np.broadcast_to(level[:, None, self.leaders, np.arange(self.channels)], shape)

    def averaged(self) -> "AgeModel":
        """With one level for each link, at its mean success."""
        success = np.minimum((self.success * self.stationary).sum(axis=2, keepdims=True), 1)
        one = np.ones(success.shape)
        return AgeModel(self.least, self.rises, success, one, one[..., None], self.capacity, fresh=True)


def _levels(net: Network, optimistic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each link's (links, levels) gains and their stationary law, and the transitions if they are known."""
    law, mean = net.fading
    if law.chains is not None:
        return law.chains.levels, law.chains.stationary, law.chains.transition
    count = _CELLS if law.varies else 1
    ends = np.tile(np.arange(count)[:, None] + optimistic * (1 - 1e-10), len(mean)) / count
    transition = np.broadcast_to(1 / count, (len(mean), count, count)) if net.fading.independent else None
    return faded(mean, law.quantile(ends)).T, np.full((len(mean), count), 1 / count), transition


def _on_one_chain(model: AgeModel) -> AgeModel:
    """A link that never varies joins the chain that its channel shares, so that all levels match."""
    assert model.transition is not None
    count = np.count_nonzero(model.stationary, axis=2)
    leaders = count.argmax(axis=0), np.arange(model.channels)
    return replace(
        model,
        success=np.where(count[..., None] > 1, model.success, model.averaged().success),
        stationary=np.broadcast_to(model.stationary[leaders], model.stationary.shape),
        transition=np.broadcast_to(model.transition[leaders], model.transition.shape),
        leaders=leaders[0],
    )


@functools.lru_cache(maxsize=8)
def with_estimates(scenario: Scenario) -> Scenario | None:
    """The same scenario with sensors that send their estimates; None if it can have none."""
    try:
        return scenario if scenario.sends_estimates else Scenario.load(scenario, link={"sends": "estimate"})
    except InputError:
        return None


def read_model(scenario: Scenario, power: np.ndarray, *, optimistic: bool = True) -> AgeModel:
    """Of a scenario with local estimates, whose packets have these (transmitters,) powers.

    Knowledge that is later than a step, or absent, becomes one step late; older levels and past packets then
    add nothing. An `optimistic` model rounds a continuous law of gains up, and a sensor that a relay hears
    always gets through. Otherwise gains are rounded down, and relays are silent.
    """
    return _read_model(timeless(scenario), tuple(power.tolist()), optimistic)


@functools.lru_cache(maxsize=8)  # models are compared by identity, and other caches are keyed by them
def _read_model(scenario: Scenario, power: tuple[float, ...], optimistic: bool) -> AgeModel:
    net = network(scenario)
    gain, stationary, transition = _levels(net, optimistic)
    known = certain(scenario, np.ascontiguousarray(gain.T))
    success = 1 - link_losses(known, net.links.sender, np.tile(power, (gain.shape[1], 1))).T
    success[net.speaker[net.speaker < net.sensors] if optimistic else []] = 1

    def of_sensors(by_link: np.ndarray) -> np.ndarray:
        channels = net.channels or 1
        return by_link[: net.sensors * channels].reshape(net.sensors, channels, *by_link.shape[1:])

    estimator = net.estimator
    A, fresh = estimator.A, estimator.fresh
    first = A @ fresh @ A.swapaxes(1, 2) + estimator.Q - fresh
    model = AgeModel(
        least=estimator.age_costs(1)[:, 0],
        rises=tuple(map(minimal_rise, A, first, estimator.weight)),
        success=of_sensors(success),
        stationary=of_sensors(stationary),
        transition=None if transition is None else of_sensors(transition),
        capacity=1 if net.channels else net.limits.slots,
        fresh=net.fading.independent,
        late=scenario.channel.knowledge != "current",
    )
    if model.fresh and model.late and not dependent_losses(scenario):
        return model.averaged()
    return _on_one_chain(model) if net.fading.law.together else model
