from relay_gym.evaluation.playing import WARMUP  # noqa  MOVED
from relay_gym.evaluation.playing import Start  # noqa  MOVED
from relay_gym.evaluation.playing import cost_name  # noqa  MOVED
from relay_gym.evaluation.playing import cost_of  # noqa  MOVED
from relay_gym.evaluation.playing import whole_days  # noqa  MOVED
from relay_gym.evaluation.deciding import Decide  # noqa  MOVED
