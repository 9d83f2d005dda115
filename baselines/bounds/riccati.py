from relay_gym.expectation import lossless_covariance  # noqa  MOVED
