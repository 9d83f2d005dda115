"""Released checkpoints of hybrid-ppo name this module. The code is in hybrid/."""

from agents.learners.hybrid.layout import PolicyLayout

Layout = PolicyLayout
