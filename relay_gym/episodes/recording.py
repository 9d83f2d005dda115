from relay_gym.evaluation.recording import check_record  # noqa  MOVED
