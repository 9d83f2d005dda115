"""PPO in one file, from training to a figure and a table: python examples/my_ppo.py [STEPS [EPISODES]]

It trains three seeds into runs/my-ppo, where each leaves a learning curve and a checkpoint.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import agents
from agents.cli import main as command

ENV_ID, SCENARIO = "RelayKF-v0", "paper-one-relay"
COPIES, ROLLOUT_STEPS, EPOCHS, MINIBATCHES = 256, 16, 4, 8
LEARNING_RATE, DISCOUNT, GAE_LAMBDA, CLIP = 3e-3, 0.3, 0.9, 0.2
CURVE_POINTS = 10


def layers(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


class Agent(nn.Module):
    def __init__(self, observations, actions):
        super().__init__()
        self.actor, self.critic = layers(observations, actions), layers(observations, 1)
        self.log_std = nn.Parameter(torch.full((actions,), -0.5))

    def distribution(self, observation):
        return torch.distributions.Normal(self.actor(observation), self.log_std.exp())

    @torch.no_grad()
    def act(self, observation):
        return self.actor(torch.as_tensor(observation)).numpy()

    act.batched = True  # it takes many observations at once, so an evaluation need not check that


@torch.no_grad()
def collect(env, agent, observation):
    """One rollout with its generalised advantages, and the observation after it."""
    observations, actions, rewards = [observation], [], []
    for _ in range(ROLLOUT_STEPS):
        actions.append(agent.distribution(observations[-1]).sample())
        observation, reward, *_ = env.step(actions[-1].numpy())
        observations.append(torch.as_tensor(observation))
        rewards.append(torch.as_tensor(reward, dtype=torch.float32))
    seen, actions = torch.stack(observations), torch.stack(actions)
    values = agent.critic(seen).squeeze(-1)
    advantages = torch.stack(rewards) + DISCOUNT * values[1:] - values[:-1]
    for t in reversed(range(ROLLOUT_STEPS - 1)):
        advantages[t] += DISCOUNT * GAE_LAMBDA * advantages[t + 1]
    log_probabilities = agent.distribution(seen[:-1]).log_prob(actions).sum(-1)
    rollout = seen[:-1], actions, log_probabilities, advantages, advantages + values[:-1]
    return [part.flatten(0, 1) for part in rollout], seen[-1]


def update(agent, optimiser, rollout):
    for _ in range(EPOCHS):
        for rows in torch.randperm(COPIES * ROLLOUT_STEPS).chunk(MINIBATCHES):
            seen, actions, old_log_probabilities, advantages, returns = (part[rows] for part in rollout)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            ratio = (agent.distribution(seen).log_prob(actions).sum(-1) - old_log_probabilities).exp()
            gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
            value_loss = (agent.critic(seen).squeeze(-1) - returns).square().mean()
            optimiser.zero_grad()
            (value_loss - gain).backward()
            optimiser.step()


def train(seed, steps, episodes):
    torch.manual_seed(seed)
    # The task never ends, so the episodes need no limit, and the loop needs no resets.
    env = gym.make_vec(f"relay_gym:{ENV_ID}", COPIES, reward="expected", max_episode_steps=-1)
    agent = Agent(env.single_observation_space.shape[0], env.single_action_space.shape[0])
    optimiser = torch.optim.Adam(agent.parameters())
    recorder = agents.Recorder(
        "my-ppo",
        SCENARIO,
        seed=seed,
        out=f"runs/my-ppo/seed{seed}",
        trained_on="expected reward",
        episodes=episodes,
    )
    observation = torch.as_tensor(env.reset(seed=seed * COPIES)[0])
    updates = int(np.ceil(steps / (COPIES * ROLLOUT_STEPS)))
    for done in range(updates):
        if done % np.ceil(updates / CURVE_POINTS) == 0:
            recorder.record(done * COPIES * ROLLOUT_STEPS, agent.act)
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / updates)
        rollout, observation = collect(env, agent, observation)
        update(agent, optimiser, rollout)
    recorder.finish(updates * COPIES * ROLLOUT_STEPS, agent.act)
    torch.save(agent.state_dict(), recorder.folder / "final.pt")


def load(path):
    """For the command line, as 'mine=examples/my_ppo.py:load(runs/my-ppo/*/final.pt)'."""
    weights = torch.load(path)
    agent = Agent(weights["actor.0.weight"].shape[1], len(weights["log_std"]))
    agent.load_state_dict(weights)
    return agent.act


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
    episodes = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    torch.set_num_threads(1)
    for seed in range(3):
        train(seed, steps, episodes)
    # The learning curves, the tails and the map.
    command(["report", "runs/my-ppo", "--out", "results/my-ppo"])

    seeds = [load(path) for path in sorted(Path("runs/my-ppo").glob("*/final.pt"))]
    table = agents.compare(
        {"joint": "joint", "per-relay": "per-relay", "my-ppo": seeds}, SCENARIO, episodes=episodes
    )
    print(table)
    Path("results/my-ppo/table.tex").write_text(table.to_latex(), encoding="utf-8")
