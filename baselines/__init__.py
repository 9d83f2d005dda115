"""Schedulers that compute their decision, and in `baselines.analysis` the paper's analysis."""

from baselines import analysis
from baselines.analysis import lower_bound, stability
from baselines.bounds.best import best_bound
from baselines.schedulers.registry import make, names

__all__ = ["analysis", "best_bound", "lower_bound", "make", "names", "stability"]
