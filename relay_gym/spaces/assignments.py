"""The discrete part of an action with `channels`: which sensor sends on which channel.

Every action is a valid assignment, and reading one takes time linear in the links.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from relay_gym.model.network import Network
from relay_gym.runtime.jit import Stage, inlined, kernel, span


class Assignments:
    """A score for each link, or a choice for each channel. With fewer sensors, each sensor chooses."""

    def __init__(self, net: Network) -> None:
        self.sensors, self.channels = net.transmitters, net.channels
        self.pairs, self.options = sorted((self.sensors, self.channels))
        self.by_channel = self.channels <= self.sensors
        self.scores = self.sensors * self.channels
        self.counts = [self.options] * self.pairs
        self.distinct = math.perm(self.options, self.pairs)

    def listed(self) -> np.ndarray:
        """Each full assignment once, as (distinct, pairs) choices in lexicographic order."""
        return np.array(list(itertools.permutations(range(self.options), self.pairs)))

    def read_scores(self, values: np.ndarray, channel: np.ndarray, stage: Callable[..., Stage]) -> Stage:
        room = np.zeros((len(values), self.sensors + self.channels + 2 * self.pairs + 1), np.int32)
        return stage(match_greedily, self.channels, values, channel, room)

    def read_choices(self, choice: np.ndarray, channel: np.ndarray, stage: Callable[..., Stage]) -> Stage:
        taken = np.zeros((choice.shape[1], self.options), bool)
        return stage(_take_in_turn, self.by_channel, choice, channel, taken)

    def matched(self, scores: np.ndarray) -> np.ndarray:
        """The (states, sensors) channels that (states, sensors, channels) scores lead to."""
        values = np.ascontiguousarray(scores, np.float32).reshape(len(scores), -1)
        channel = np.empty((self.sensors, len(values)), np.int64)
        self.read_scores(values, channel, functools.partial)(0, len(values))
        return channel.T

    def as_scores(self, channel: np.ndarray) -> np.ndarray:
        """(states, scores) booleans of the links that (states, sensors) channels use."""
        return (channel[..., None] == np.arange(self.channels)).reshape(len(channel), -1)

    def as_choices(self, channel: np.ndarray) -> np.ndarray:
        """(states, pairs) choices. The idle channels go to the first idle sensors."""
        rows, sensors = np.nonzero(channel >= 0)
        chooser, option = (channel[rows, sensors], sensors)[:: 1 if self.by_channel else -1]
        choice = np.full((len(channel), self.pairs), -1)
        taken = np.zeros((len(channel), self.options), bool)
        choice[rows, chooser], taken[rows, option] = option, True
        free_first, idle = np.argsort(taken, axis=1, kind="stable"), choice < 0
        return np.where(idle, np.take_along_axis(free_first, idle.cumsum(axis=1) - 1, axis=1), choice)


@kernel
def _take_in_turn(
    by_channel: bool, choice: np.ndarray, channel: np.ndarray, taken: np.ndarray, start: int, stop: int
) -> None:
    """Each gets its choice or, if an earlier one has taken that, the next that is free."""
    options = taken.shape[1]
    for j in span(start, stop):
        for option in range(options):
            taken[j, option] = False
        for sensor in range(len(channel)):
            channel[sensor, j] = -1
        for chooser in range(len(choice)):
            option = choice[chooser, j]
            while taken[j, option]:
                option = (option + 1) % options
            taken[j, option] = True
            if by_channel:
                channel[option, j] = chooser
            else:
                channel[chooser, j] = option


@inlined
def _best_free(scores: np.ndarray, first: int, stride: int, done: np.ndarray) -> int:
    """The first k with the highest scores[first + k * stride] above -1 among those not `done`, or -1."""
    best, highest = -1, np.float32(-1)
    for k in range(len(done)):
        score = np.float32(-1) if done[k] else min(scores[np.uint64(first + k * stride)], np.float32(1))
        best = k if score > highest else best
        highest = max(highest, score)
    return best


@kernel
def match_greedily(
    channels: int, values: np.ndarray, channel: np.ndarray, room: np.ndarray, start: int, stop: int
) -> None:
    """Greedy matching: use the best scored link whose two ends are free, until none is above -1.

    That needs no sorting, since a link that is the best of both its ends is sure to be used. A path from a
    channel to its best sensor, on to that sensor's best channel, and so on, ends in such a link. Each node
    on the path is visited a few times, as in the nearest-neighbour chain algorithm.
    """
    sensors = len(channel)
    for j in span(start, stop):
        scores, path = values[j], room[j, sensors + channels :]
        sensor_done, channel_done = room[j, :sensors], room[j, sensors : sensors + channels]
        for k in range(sensors + channels):
            room[j, k] = 0
        for sensor in range(sensors):
            channel[sensor, j] = -1
        for root in range(channels):
            path[0], last = root, 0  # channels stand at the even places of the path, and sensors at the odd
            while not channel_done[root]:
                if last % 2:
                    best = _best_free(scores, path[last] * channels, 1, channel_done)
                else:
                    best = _best_free(scores, path[last], channels, sensor_done)
                if best < 0:  # only the root can be without a link
                    channel_done[root] = 1
                elif last and best == path[last - 1]:
                    sensor, chosen = (path[last], best) if last % 2 else (best, path[last])
                    channel[sensor, j] = chosen
                    sensor_done[sensor] = channel_done[chosen] = 1
                    last -= 2
                else:
                    last += 1
                    path[last] = best
