from relay_gym.errors import check_episodes  # noqa  MOVED
