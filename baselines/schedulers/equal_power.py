"""Schedulers without power control."""

from collections.abc import Sequence

import numpy as np

from baselines.mdp import features
from baselines.one_step.assignment import best_channels
from baselines.one_step.per_relay import check_per_relay, choose_per_relay
from baselines.one_step.power.breakpoints import TIE_BREAK, smoothed_losses
from baselines.one_step.problem import ANY, SCHEDULED_INPUTS, WHOLE_MASK, Request, among, myopic_problem
from baselines.one_step.ranks import node_ranks
from baselines.one_step.size import count_slots
from baselines.one_step.solve import choose_method, solve
from baselines.schedulers.base import Scheduler
from relay_gym.errors import UnsupportedError
from relay_gym.model.knowledge import belief
from relay_gym.model.links import as_masks
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, States, unpack_decision


def _divided(net: Network, states: States, weights: np.ndarray) -> np.ndarray:
    """Powers in proportion to the weights. No slot goes to a node with an empty battery."""
    allowance = net.limits.steady(states.level, states.budget)
    return allowance.divided(weights * (allowance.cap > 0))


class Exhaustive(Scheduler):
    """The configuration with the least expected cost; with slots or channels, the best senders too."""

    assumes = (features.INDEPENDENT_LOSSES,)
    instead = "per-relay, which takes the losses as independent"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        coupled = False if scenario.sends_estimates else scenario.process.covariance("P0") != 0
        self._request = Request("exhaustive", "global", "equal", coupled=coupled)
        choose_method(self.net, self._request)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return solve(self.net, myopic_problem(self.scenario, states), self._request)[:2]


class EqualPower(Scheduler):
    """Those who transmit share the budget equally, and the relays follow a rule of the subclass.

    With slots, a local search chooses the scheduled set that does best under the `rule`.
    """

    rule = ANY
    assumes: tuple[features.Feature, ...] = (features.NO_CHANNELS,)
    instead = "exhaustive"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        relaying_of(self.net, self.scheme)
        self._request = Request(self.title, "local", "equal", rule=self.rule)
        if count_slots(self.net):
            choose_method(self.net, self._request)

    def masks(self, count: int) -> np.ndarray:
        """The sensors that the `rule` lets each relay use, in each of `count` states."""
        return np.tile(self.net.listen_masks, (count, 1))

    def configure(self, states: States, power: np.ndarray) -> np.ndarray:
        """The (states, relays) masks at these powers, as if there were no slots."""
        return self.masks(len(power))

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        net, masks = self.net, self.masks(len(states.gain))
        if not count_slots(net):
            weights = np.ones((len(masks), net.transmitters))
            weights[:, net.sensors :] = masks != 0
            power = net.limits.steady(states.level, states.budget).divided(weights)
            return self.configure(states, power), power
        request = self._request._replace(masks=lambda: masks)
        power = solve(net, myopic_problem(self.scenario, states), request).power
        return among(net, self.configure(states, power), power > 0), power


class PerRelay(EqualPower):
    """Each relay's best operation, were it the only relay and the sensors that it hears the only sensors."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        check_per_relay(self.net, "per-relay")

    def configure(self, states: States, power: np.ndarray) -> np.ndarray:
        return choose_per_relay(self.net, belief(self.scenario, states.gain), states.covariance, power)


class AlwaysXor(EqualPower):
    """Every relay XORs all that it hears; with slots, that is those of its sensors that are scheduled."""

    rule = SCHEDULED_INPUTS
    assumes = (
        features.NO_CHANNELS,
        features.Feature("relays that may XOR", lambda each: not each.relays or "xor" in each.operations),
    )


class NoRelay(EqualPower):
    """The relays are silent and the sensors share the budget."""

    rule = WHOLE_MASK

    def masks(self, count: int) -> np.ndarray:
        return np.zeros((count, self.net.relays), np.int64)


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
        loss, ranks = smoothed_losses(net, known, power, TIE_BREAK), node_ranks(net, known, states.covariance)
        configuration = np.zeros((len(power), net.relays), np.int64)
        unheard = (power == 0) & net.limits.slotted
        for relay, heard in enumerate(net.heard):
            need = loss[:, heard] * (1 - loss[:, net.links.first[relay] : net.links.first[relay + 1]])
            pair = np.lexsort([ranks[:, heard], -need, unheard[:, heard]])[:, :2]
            configuration[:, relay] = np.bitwise_or.reduce(as_masks([1 << i for i in heard])[pair], axis=1)
        return configuration


class Fixed(EqualPower):
    """One configuration at all times, with the budget split equally or in proportion to `weights`.

    Slots go to the largest weights, or without any to the nodes that do best with this configuration.
    """

    rule = WHOLE_MASK

    def __init__(
        self, scenario: Scenario, configuration: Sequence[int], weights: Sequence[float] | None = None
    ) -> None:
        super().__init__(scenario)
        given = Decision(configuration, np.ones(self.net.transmitters) if weights is None else weights)
        self._configuration, shares = unpack_decision(scenario, given, 1)
        self._weights = None if weights is None else shares

    def masks(self, count: int) -> np.ndarray:
        return np.tile(self._configuration, (count, 1))

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        if self._weights is None:
            power = super().schedule(states)[1]
        else:
            power = _divided(self.net, states, self._weights)
        return self.masks(len(power)), power


class Random(Scheduler):
    """Uniform operations and senders, and a uniform split of the budget. Senders get their best channels.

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
        for relay in range(net.relays if net.links.listed else 0):
            configuration[:, relay] = self._rng.choice(net.links.operations(relay), count)
        while (silent := configuration == 0).any():
            drawn = (
                self._rng.integers(0, 2**64, configuration.shape, np.uint64).view(np.int64) & net.listen_masks
            )
            configuration[silent] = drawn[silent]
        power = _divided(net, states, self._rng.exponential(size=(count, net.transmitters)))
        if net.channels:
            return best_channels(net, belief(self.scenario, states.gain), power), power
        return configuration, power
