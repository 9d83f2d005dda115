from relay_gym.evaluation.intervals import DRAINED  # noqa  MOVED
from relay_gym.evaluation.intervals import HEAVY_TAIL  # noqa  MOVED
from relay_gym.evaluation.intervals import NO_INTERVAL  # noqa  MOVED
from relay_gym.evaluation.intervals import RARE_EVENTS  # noqa  MOVED
from relay_gym.evaluation.intervals import UNCHECKED  # noqa  MOVED
from relay_gym.evaluation.intervals import UNSETTLED  # noqa  MOVED
from relay_gym.evaluation.intervals import mean_interval  # noqa  MOVED
