"""Schedulers without power control."""

from collections.abc import Sequence

import numpy as np

from baselines.optimiser.landmarks import TIE_BREAK, soft_losses
from baselines.optimiser.local import equal_power
from baselines.optimiser.order import node_ranks
from baselines.optimiser.per_relay import check_per_relay, choose_per_relay
from baselines.optimiser.selection import independent_groups, select
from baselines.schedulers.base import Scheduler
from relay_gym.errors import UnsupportedError
from relay_gym.model.knowledge import belief
from relay_gym.model.network import as_masks
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, States, unpack_decision


class Exhaustive(Scheduler):
    """The configuration with the least expected Tr P'."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._coupled = (scenario.process.covariance("P0") != 0) | np.eye(self.net.states, dtype=bool)
        self._groups = independent_groups(self.net, self._coupled)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        coupled = self._coupled | states.covariance.any(axis=0)
        if (coupled != self._coupled).any():
            self._groups, self._coupled = independent_groups(self.net, coupled), coupled
        power = equal_power(self.net, states)
        return select(self.scenario, self._groups, states, power), power


class PerRelay(Scheduler):
    """Each relay's best operation, were it the only relay and the sensors that it hears the only sensors."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        check_per_relay(self.net)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        known, power = belief(self.scenario, states.gain), equal_power(self.net, states)
        return choose_per_relay(self.net, known, states.covariance, power), power


class AlwaysXor(Scheduler):
    """Every relay XORs all that it hears."""

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self.net.listen_masks, (len(states.gain), 1)), equal_power(self.net, states)


class NoRelay(Scheduler):
    """The relays are silent and the sensors share the budget."""

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        silent = np.zeros((len(states.gain), self.net.relays), np.int64)
        return silent, equal_power(self.net, states, relays=False)


class Retransmit(NoRelay):
    """No relay; a lost packet is sent once more in the next step, on top of the budget."""

    scheme = "retransmit"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.bank:
            raise UnsupportedError(
                "retransmit spends beyond the budget, which a bank does not allow; use no-relay"
            )


class HalfBits(Scheduler):
    """Each relay sends the top half of two measurements: of more, the two likeliest to need it."""

    scheme = "half-bits"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.link.bits < 2 or not any(len(heard) > 1 for heard in self.net.heard):
            raise UnsupportedError(
                "half-bits needs 2 or more bits and a relay that hears two sensors; use per-relay"
            )

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, power = self.net, equal_power(self.net, states)
        known = belief(self.scenario, states.gain)
        loss, ranks = soft_losses(net, known, power, TIE_BREAK), node_ranks(net, known, states.covariance)
        configuration = np.zeros((len(power), net.relays), np.int64)
        for relay, heard in enumerate(net.heard):
            need = loss[:, heard] * (1 - loss[:, net.links.first[relay] : net.links.first[relay + 1]])
            pair = np.lexsort([ranks[:, heard], -need])[:, :2]
            configuration[:, relay] = np.bitwise_or.reduce(as_masks([1 << i for i in heard])[pair], axis=1)
        return configuration, power


class Fixed(Scheduler):
    """One configuration at all times, with the budget split equally or in proportion to `weights`."""

    def __init__(
        self, scenario: Scenario, configuration: Sequence[int], weights: Sequence[float] | None = None
    ) -> None:
        super().__init__(scenario)
        shares = (
            [1.0] * self.net.sensors + [float(mask != 0) for mask in configuration]
            if weights is None
            else weights
        )
        self._configuration, self._weights = unpack_decision(scenario, Decision(configuration, shares), 1)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        rows = np.zeros(len(states.gain), int)
        return self._configuration[rows], self.net.limits.steady(states.level, states.budget).divided(
            self._weights
        )


class Random(Scheduler):
    """Uniform operations, and a uniform split of the budget.

    One generator serves a batch. Because it has `reseed`, an evaluation plays its episodes in groups of
    a fixed size with a seed each, so that an episode's draws do not depend on how many others there are.
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(scenario)
        self._seed, self._rng = seed, np.random.default_rng(seed)

    def reseed(self, seed: int) -> None:
        """Start the draws that belong to this seed and the constructor's together."""
        self._rng = np.random.default_rng([self._seed, seed])

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, count = self.net, len(states.gain)
        configuration = np.zeros((count, net.relays), np.int64)
        while (silent := configuration == 0).any():
            drawn = (
                self._rng.integers(0, 2**64, configuration.shape, np.uint64).view(np.int64) & net.listen_masks
            )
            configuration[silent] = drawn[silent]
        weights = self._rng.exponential(size=(count, net.transmitters))
        return configuration, net.limits.steady(states.level, states.budget).divided(weights)
