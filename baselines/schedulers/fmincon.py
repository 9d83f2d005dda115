from baselines.schedulers.power_control import Fmincon  # noqa  MOVED
