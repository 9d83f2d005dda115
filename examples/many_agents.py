"""Nodes that decide for themselves, in PettingZoo's loop or in the paired comparison:

python examples/many_agents.py
python train.py compare --policies examples/many_agents.py:LocalRelays per-relay no-relay
"""

import numpy as np

import relay_gym

ASK_FOR_ALL = 1.0  # when every node does, a budget is shared equally


def sensor(observation):
    return {"power": ASK_FOR_ALL}


class Relay:
    """Forwards the sensor that it hears best, for that link's mean.

    Like the paper's per-relay rule, it ignores the other relays. Unlike it, it cannot see the direct links.
    """

    def __init__(self, heard):
        self.heard = heard  # how many sensors; their links end the observation

    def __call__(self, observation):
        best = np.argmax(observation[-self.heard :])
        return {"power": ASK_FOR_ALL, "operation": 2**best - 1}


class LocalRelays(relay_gym.Team):
    """For any scenario without slots. With them, each action also has a "bid"."""

    def __init__(self, scenario):
        sensors = {f"sensor_{i}": sensor for i in range(scenario.num_sensors)}
        relays = {f"relay_{r}": Relay(len(relay.listens)) for r, relay in enumerate(scenario.relays)}
        super().__init__(sensors | relays, scenario, action_mode="hybrid")


if __name__ == "__main__":
    env = relay_gym.parallel_env("paper-one-relay", action_mode="hybrid", horizon=1000)
    policies, costs = LocalRelays(env.scenario).policies, []
    observations, infos = env.reset(seed=0)
    while env.agents:
        actions = {agent: policies[agent](observations[agent]) for agent in env.agents}
        observations, rewards, terminations, truncations, infos = env.step(actions)
        costs.append(-rewards["relay_0"])
    print(f"mean Tr P {np.mean(costs):.3f}")
