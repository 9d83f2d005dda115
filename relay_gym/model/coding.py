from relay_gym.model.links import Links  # noqa  MOVED
from relay_gym.model.links import operation_mask  # noqa  MOVED
from relay_gym.model.relaying.patterns import pattern_probabilities  # noqa  MOVED
from relay_gym.model.relaying.xor import decode  # noqa  MOVED
from relay_gym.model.relaying.xor import eliminate  # noqa  MOVED
from relay_gym.model.relaying.xor import packet_losses  # noqa  MOVED
from relay_gym.model.relaying.xor import relay_loss  # noqa  MOVED
from relay_gym.model.relaying.xor import recovery_table  # noqa  MOVED
