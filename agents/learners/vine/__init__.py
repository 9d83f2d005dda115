"""`hybrid-ppo` with vine sampling: from each state it tries several decisions, on common random numbers.

options.py    what a decision is made of, and how one is drawn
features.py   what the networks read from an observation
networks.py   the actor and the critic
agent.py      from the actor's outputs to a decision
rollout.py    the branching episodes, their advantages and the critic's targets
learner.py    the settings and the update
"""
