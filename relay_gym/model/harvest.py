from relay_gym.model.spending.harvest import Harvest  # noqa  MOVED

CONSTANT, EXPONENTIAL, BERNOULLI, SOLAR = range(4)  # TEMPORARY
