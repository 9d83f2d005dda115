from relay_gym.expectation import steady_covariance  # noqa  MOVED
