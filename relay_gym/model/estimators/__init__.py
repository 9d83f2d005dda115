"""Estimators: the gateway's next error covariance, from the present one and what the step delivered."""

from relay_gym.model.estimators.base import Estimator
from relay_gym.model.estimators.estimates import LocalEstimates
from relay_gym.model.estimators.measurements import MeasurementFilter

ESTIMATORS: dict[str, type[Estimator]] = {"measurement": MeasurementFilter, "estimate": LocalEstimates}
