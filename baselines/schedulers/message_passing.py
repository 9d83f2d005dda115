"""The scheduler `message-passing`. baselines/one_step/message_passing/search.py describes its method."""

import functools

import numpy as np

from baselines.mdp import features
from baselines.one_step.message_passing.search import Iterate, MessageSearch, SearchTables
from baselines.schedulers.base import Scheduler
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario import Scenario
from relay_gym.state import States

_LINKS_AT_A_TIME = 2**14  # states are decided in parts of about this many links, which stay in the cache


class MessagePassing(Scheduler):
    """The least expected cost in one step, approximately, for a network of any size.

    It does not plan ahead, and spends from each store at most its mean harvest.
    """

    assumes = features.PAPER_MODEL
    instead = "joint, or on a large network best-route, per-relay or max-age"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.tables = SearchTables(scenario)

    def finish(self, search: MessageSearch) -> Iterate:
        """Run a search. A subclass may correct its rounds."""
        return search.run()

    def _best_of_the_starts(self, states: States) -> Iterate:
        count, starts = len(states.gain), self.tables.starts
        repeated = states.take(np.repeat(np.arange(count), len(starts)))
        found = self.finish(MessageSearch(self.tables, repeated, np.tile(starts, count)))
        each = (found.take(slice(start, None, len(starts))) for start in range(len(starts)))
        return functools.reduce(Iterate.or_better, each)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        count, links = len(states.gain), len(self.net.links.sender) * len(self.tables.starts)
        size = max(1, _LINKS_AT_A_TIME // links)
        configuration = np.empty((count, self.net.relays), np.int64)
        power = np.empty((count, self.net.transmitters))

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, size):
                part = slice(first, min(first + size, stop))
                found = self._best_of_the_starts(states.take(part))
                configuration[part], power[part] = found.configuration, found.power

        in_parallel(work, count, size)
        return configuration, power
