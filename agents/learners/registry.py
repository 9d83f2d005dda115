"""The learners by name. Importing this imports torch."""

from agents.learners.base import Learner
from agents.learners.graph.learner import GraphLearner
from agents.learners.lookahead.learner import LookaheadLearner
from agents.learners.sb3 import NAMES, SB3Learner

LEARNERS: dict[str, type[Learner]] = {
    **dict.fromkeys(NAMES, SB3Learner),
    "lookahead": LookaheadLearner,
    "graph": GraphLearner,
}
