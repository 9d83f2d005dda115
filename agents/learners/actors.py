from agents.actors import Actor  # noqa  MOVED
from agents.actors import sb3_contrib  # noqa  MOVED
