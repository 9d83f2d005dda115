from relay_gym.model.estimators.kalman import measurement_variance  # noqa  MOVED
