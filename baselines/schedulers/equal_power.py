"""Schedulers without power control."""

from collections.abc import Sequence

import numpy as np

from baselines.optimiser.landmarks import TIE_BREAK, soft_losses
from baselines.optimiser.local import equal_power, one_step_problem
from baselines.optimiser.order import node_ranks
from baselines.optimiser.per_relay import check_per_relay, choose_per_relay
from baselines.optimiser.selection import independent_groups, select
from baselines.optimiser.slots.choose import any_operations, choose_at_equal_power
from baselines.optimiser.slots.crew import ALL_HOLDERS, WHOLE_MASK, Operations
from baselines.optimiser.slots.crowd import among
from baselines.optimiser.slots.equal import Crews
from baselines.optimiser.slots.search import all_crews, search_all
from baselines.schedulers.base import Scheduler
from relay_gym.errors import UnsupportedError
from relay_gym.model.knowledge import belief
from relay_gym.model.network import Network, as_masks
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, States, unpack_decision


def _divided(net: Network, states: States, weights: np.ndarray) -> np.ndarray:
    """Powers in proportion to the weights. No slot goes to a node with an empty battery."""
    allowance = net.limits.steady(states.level, states.budget)
    return allowance.divided(weights * (allowance.cap > 0))


class Exhaustive(Scheduler):
    """The configuration with the least expected cost; with slots, the best set of holders too."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.net.limits.slotted:
            self._crews = all_crews(self.net, "exhaustive", "local-search or per-relay")
        else:
            self._coupled = (scenario.process.covariance("P0") != 0) | np.eye(self.net.states, dtype=bool)
            self._groups = independent_groups(self.net, self._coupled)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        if self.net.limits.slotted:
            problem, operations = (
                one_step_problem(self.scenario, states),
                any_operations(self.net, len(states.gain)),
            )
            return search_all(Crews(self.net, problem, operations), self._crews)[:2]
        coupled = self._coupled | states.covariance.any(axis=0)
        if (coupled != self._coupled).any():
            self._groups, self._coupled = independent_groups(self.net, coupled), coupled
        power = equal_power(self.net, states)
        return select(self.scenario, self._groups, states, power), power


class EqualPower(Scheduler):
    """Those who transmit share the budget equally, and the relays follow a rule of the subclass.

    With slots, a local search chooses the holders that do best with the `operations` of that rule.
    """

    def operations(self, count: int) -> Operations:
        """What the relays may do in each of `count` states; by default, anything."""
        return any_operations(self.net, count)

    def configure(self, states: States, power: np.ndarray) -> np.ndarray:
        """The (states, relays) masks at these powers, as if there were no slots."""
        return self.operations(len(power)).masks

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, operations = self.net, self.operations(len(states.gain))
        if not net.limits.slotted:
            power = equal_power(net, states, relays=operations.masks != 0)
            return self.configure(states, power), power
        power = choose_at_equal_power(net, one_step_problem(self.scenario, states), operations)
        return among(net, self.configure(states, power), power > 0), power


class PerRelay(EqualPower):
    """Each relay's best operation, were it the only relay and the sensors that it hears the only sensors."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        check_per_relay(self.net)

    def configure(self, states: States, power: np.ndarray) -> np.ndarray:
        return choose_per_relay(self.net, belief(self.scenario, states.gain), states.covariance, power)


class AlwaysXor(EqualPower):
    """Every relay XORs all that it hears; with slots, that is those of its sensors that hold one."""

    def operations(self, count: int) -> Operations:
        return Operations(np.tile(self.net.listen_masks, (count, 1)), ALL_HOLDERS)


class NoRelay(EqualPower):
    """The relays are silent and the sensors share the budget."""

    def operations(self, count: int) -> Operations:
        return Operations(np.zeros((count, self.net.relays), np.int64), WHOLE_MASK)


class Retransmit(NoRelay):
    """No relay; a lost packet is sent once more in the next step, on top of the budget."""

    scheme = "retransmit"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if self.net.limits.keeps:
            store = "a bank does" if scenario.bank else "batteries do"
            raise UnsupportedError(
                f"retransmit spends beyond the budget, which {store} not allow; use no-relay"
            )
        if self.net.limits.slotted:
            raise UnsupportedError("retransmit sends its second tries outside the slots; use no-relay")


class HalfBits(EqualPower):
    """Each relay sends the top half of two measurements: of more, the two likeliest to need it."""

    scheme = "half-bits"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.link.bits < 2 or not any(len(heard) > 1 for heard in self.net.heard):
            raise UnsupportedError(
                "half-bits needs 2 or more bits and a relay that hears two sensors; use per-relay"
            )

    def configure(self, states: States, power: np.ndarray) -> np.ndarray:
        net, known = self.net, belief(self.scenario, states.gain)
        loss, ranks = soft_losses(net, known, power, TIE_BREAK), node_ranks(net, known, states.covariance)
        configuration = np.zeros((len(power), net.relays), np.int64)
        unheard = (power == 0) & net.limits.slotted
        for relay, heard in enumerate(net.heard):
            need = loss[:, heard] * (1 - loss[:, net.links.first[relay] : net.links.first[relay + 1]])
            pair = np.lexsort([ranks[:, heard], -need, unheard[:, heard]])[:, :2]
            configuration[:, relay] = np.bitwise_or.reduce(as_masks([1 << i for i in heard])[pair], axis=1)
        return configuration


class Fixed(EqualPower):
    """One configuration at all times, with the budget split equally or in proportion to `weights`.

    Slots go to the largest weights, or without any to the holders that do best with this configuration.
    """

    def __init__(
        self, scenario: Scenario, configuration: Sequence[int], weights: Sequence[float] | None = None
    ) -> None:
        super().__init__(scenario)
        given = Decision(configuration, np.ones(self.net.transmitters) if weights is None else weights)
        self._configuration, shares = unpack_decision(scenario, given, 1)
        self._weights = None if weights is None else shares

    def operations(self, count: int) -> Operations:
        return Operations(np.tile(self._configuration, (count, 1)), WHOLE_MASK)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        if self._weights is None:
            power = super().schedule(states)[1]
        else:
            power = _divided(self.net, states, self._weights)
        return self.operations(len(power)).masks, power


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
        return configuration, _divided(net, states, weights)
