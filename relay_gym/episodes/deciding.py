from relay_gym.evaluation.deciding import show_simulator  # noqa  MOVED
