"""`graph` as a policy."""

import functools

import numpy as np

from agents.learners.graph.network import GraphNetwork
from agents.learners.graph.rounds import Layout, Outcome, Rounds
from baselines.schedulers.base import Scheduler
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LINKS_AT_A_TIME = 2**14  # states are decided in parts of about this many links, which stay in the cache


def take_states(states: States, rows: np.ndarray | slice) -> States:
    """Some of a batch."""
    return States(*(part[rows] for part in states[:-1]))  # type: ignore[arg-type]


class GraphPolicy(Scheduler):
    """Spends what a scheduler that does not plan ahead may: from each store, at most its mean harvest."""

    def __init__(self, scenario: Scenario, network: GraphNetwork) -> None:
        super().__init__(scenario)
        self.network, self.layout = network, Layout(scenario)

    def _best_of_the_starts(self, states: States) -> Outcome:
        count, hopes = len(states.gain), self.layout.hopes
        repeated = take_states(states, np.repeat(np.arange(count), len(hopes)))
        found = Rounds(self.layout, repeated, np.tile(hopes, count)).play(self.network.advise)
        each = (found.take(slice(start, None, len(hopes))) for start in range(len(hopes)))
        return functools.reduce(Outcome.or_better, each)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        count, links = len(states.gain), len(self.net.links.sender) * len(self.layout.hopes)
        size = max(1, _LINKS_AT_A_TIME // links)
        configuration = np.empty((count, self.net.relays), np.int64)
        power = np.empty((count, self.net.transmitters))

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, size):
                part = slice(first, min(first + size, stop))
                found = self._best_of_the_starts(take_states(states, part))
                configuration[part], power[part] = found.configuration, found.power

        in_parallel(work, count, size)
        return configuration, power
