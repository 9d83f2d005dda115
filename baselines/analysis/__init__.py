"""The paper's analytical results, and a bound on what any policy can reach."""

from baselines.analysis.boolean import count_configurations, recovery_expressions
from baselines.analysis.special_case import special_case_covariance, xor_margins, xor_thresholds
from baselines.analysis.theorem import stability
from baselines.bounds.best import lower_bound

__all__ = [
    "count_configurations",
    "lower_bound",
    "recovery_expressions",
    "special_case_covariance",
    "stability",
    "xor_margins",
    "xor_thresholds",
]
