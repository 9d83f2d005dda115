from relay_gym.evaluation.stretches import weighted_sum  # noqa  MOVED
