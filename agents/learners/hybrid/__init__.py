"""`hybrid-ppo` with `branches=1`: SB3's PPO, with a distribution over discrete and continuous choices.

It follows a single path from each state, so it can train on a user's environment. The default is in vine/.
"""

from agents.learners.hybrid.policy import HybridPolicy, RelativeBuffer

__all__ = ["HybridPolicy", "RelativeBuffer"]  # released checkpoints name them here
