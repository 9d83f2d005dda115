from relay_gym.model.spending.harvest import Harvest  # noqa  MOVED
