"""The learners by name. Importing this imports torch."""

from agents.learners.base import Learner
from agents.learners.graph.learner import GraphLearner
from agents.learners.lookahead.learner import LookaheadLearner
from agents.learners.sb3 import NAMES, SB3Learner
from agents.learners.settings import Settings
from agents.learners.vine.learner import VineLearner

LEARNERS: dict[str, type[Learner]] = {
    **dict.fromkeys(NAMES, SB3Learner),
    "lookahead": LookaheadLearner,
    "graph": GraphLearner,
}


def learner_of(settings: Settings) -> type[Learner]:
    """`hybrid-ppo` is SB3's PPO only with one branch, as in stored runs that name no number."""
    if settings.algo == "hybrid-ppo" and settings.hyperparams.get("branches", 1) != 1:
        return VineLearner
    return LEARNERS[settings.algo]
