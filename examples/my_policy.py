"""Policies of your own, for the paired comparison:

python train.py compare --policies examples/my_policy.py:HelpTheWeaker examples/my_policy.py:always_xor joint
"""

import numpy as np

from relay_gym import Decision


class HelpTheWeaker:
    """Each relay forwards the sensor with the weakest direct link, at equal power."""

    def __init__(self, scenario):
        self.scenario = scenario

    def decide(self, state):
        weakest = [min(relay.listens, key=lambda i: state.sensor_gain[i]) for relay in self.scenario.relays]
        nodes = self.scenario.num_sensors + self.scenario.num_relays
        return Decision([1 << i for i in weakest], np.full(nodes, self.scenario.power_budget / nodes))


class TakeTurns:
    """A policy with memory: each relay forwards its sensors in turn. Each episode gets its own copy."""

    def __init__(self, scenario):
        self.scenario = scenario
        self.reset()

    def reset(self):
        self.step = 0

    def decide(self, state):
        self.step += 1
        turns = [relay.listens[self.step % len(relay.listens)] for relay in self.scenario.relays]
        nodes = self.scenario.num_sensors + self.scenario.num_relays
        return Decision([1 << i for i in turns], np.full(nodes, self.scenario.power_budget / nodes))


def always_xor(observation):
    """A flat action on RelayKF-v0: three scores (forward 0, forward 1, XOR), then three power weights."""
    return [0, 0, 1, 0, 0, 0]
