from relay_gym.evaluation.grouping import Player  # noqa  MOVED
from relay_gym.evaluation.playing import ByEpisode as Outcome  # noqa  MOVED
