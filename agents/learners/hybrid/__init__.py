"""`hybrid-ppo`: proximal policy optimisation with a distribution over discrete and continuous choices."""

from agents.learners.hybrid.policy import HybridPolicy, RelativeBuffer

__all__ = ["HybridPolicy", "RelativeBuffer"]  # released checkpoints name them here
