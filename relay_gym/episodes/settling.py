from relay_gym.evaluation.warmup import steady_covariance  # noqa  MOVED
