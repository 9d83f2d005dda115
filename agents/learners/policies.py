from agents.policies import ObservationPolicy  # noqa  MOVED
